"""One patch's RBF fit, and the blend of all patches. Start at `blend.blend`.

A patch goes through these modules in turn:

    frame         gives its points local coordinates
    polynomial    chooses the pivots, a few points that determine the polynomial
    solve         finds the coefficients, with the kernels of `radial` and the factorisation of `cholesky`
    evaluate      computes values, slopes and variances at the targets

`local_anisotropy` may stretch the coordinates for a second solve. `patch` defines the buffers that all these
steps share, and draws their packed layouts. `memory` estimates the size of those buffers.
"""
