"""One patch's RBF fit, and the blend of all patches. Start at `blend.blend`.

A patch goes through `frame` (local coordinates), `polynomial` (its basis and pivots), `solve` and `evaluate`.
`patch` defines the buffers that these share, and draws their packed layouts.
"""
