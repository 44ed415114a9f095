"""A linear estimator written out as a matrix, for many fields on the same points. Start at `build`.

    values at the raw points ── means ──→ values of the sources ── blocks ──→ values at the targets

A *source* is whatever a patch is fitted to: a point, or the mean of some merged points, of a pool or of a
cell of the tree. `mesh` indexes the points and knows those means. `cardinal` finds the weight of each source
at each target, `blocks` packs those weights, and `product` multiplies them. `matrix` holds the result.
"""
