"""Cholesky's method, C = UᵀU, on strips of LANES columns.

`patch` draws the layout. The reciprocals of the factor's diagonal are kept apart, in `inverse`. Rows go four
at a time, so up to three rows past the end of a strip are overwritten.
"""

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES
from rbfpipe.rbf.compiled.jit import inline, inner
from rbfpipe.rbf.compiled.simd import Pointer, Vec, flat, lane, load, splat, store
from rbfpipe.rbf.fit.patch import in_strips

Four = tuple[Vec, Vec, Vec, Vec]


@inline
def in_factor(row: int, column: int) -> int:
    """The offset of U(row, column)."""
    first = column & -LANES
    return (first * (first + LANES) >> 1) + row * LANES + (column & (LANES - 1))


@inline
def _load_four(rows: Pointer) -> Four:
    return load(rows, 0), load(rows, LANES), load(rows, 2 * LANES), load(rows, 3 * LANES)


@inline
def store_four(rows: Pointer, four: Four) -> None:
    store(rows, 0, four[0])
    store(rows, LANES, four[1])
    store(rows, 2 * LANES, four[2])
    store(rows, 3 * LANES, four[3])


@inline
def subtract_products(four: Four, left: Pointer, down: int, across: int, right: Pointer, count: int) -> Four:
    """four[r] − Σ_k left[k · down + r · across] · (vector k of `right`). All the cubic work is here."""
    a, b, c, d = four
    for k in range(count):
        x, at = load(right, k * LANES), k * down
        a, b = a - splat(left, at) * x, b - splat(left, at + across) * x
        c, d = c - splat(left, at + 2 * across) * x, d - splat(left, at + 3 * across) * x
    return a, b, c, d


@inline
def _finish_row(x: Vec, inverse: Pointer, strip: Pointer, row: int, diagonal: int) -> Vec:
    if row >= diagonal:  # a pivot that is not positive leaves NaN or infinity, for the caller to find
        inverse[row] = 1.0 / np.sqrt(lane(x, row - diagonal))
    x = x * splat(inverse, row)
    store(strip, row * LANES, x)
    return x


@inner
def forward(
    factor: Pointer,
    inverse: Pointer,
    low_rank: Pointer,
    depth: int,
    own: Pointer,
    rank: int,
    strip: Pointer,
    rows: int,
    diagonal: int,
) -> None:
    """Take a symmetric low-rank term off a strip, then solve Uᵀx = strip in place.

    The term is Σ_a l_a(row) H_a(column) + H_a(row) l_a(column), over `rank` pivots. `low_rank` holds l and H
    for the factor's columns, and `own` for this strip's.
    If `diagonal` is below `rows`, this is the factor's own strip that starts at that column.
    """
    diagonal = diagonal if diagonal < rows else rows + 4
    for i in range(0, rows, 4):
        column, four = flat(factor, in_factor(0, i)), _load_four(flat(strip, i * LANES))
        l_rows = flat(low_rank, in_strips(0, i, 2 * depth))
        h_rows, own_h = flat(l_rows, depth * LANES), flat(own, depth * LANES)
        four = subtract_products(four, l_rows, LANES, 1, own_h, rank)
        four = subtract_products(four, h_rows, LANES, 1, own, rank)
        a, b, c, d = subtract_products(four, column, LANES, 1, strip, i)
        u = flat(factor, in_factor(i, i))  # the 4 × 4 block on the diagonal
        a = _finish_row(a, inverse, strip, i, diagonal)
        b = _finish_row(b - splat(u, 1) * a, inverse, strip, i + 1, diagonal)
        c = _finish_row(c - splat(u, 2) * a - splat(u, LANES + 2) * b, inverse, strip, i + 2, diagonal)
        d = d - splat(u, 3) * a - splat(u, LANES + 3) * b - splat(u, 2 * LANES + 3) * c
        _finish_row(d, inverse, strip, i + 3, diagonal)


@inner
def backward(factor: Pointer, inverse: Pointer, strip: Pointer, rows: int) -> None:
    """Solve Ux = strip in place."""
    for i in range((rows - 1) & -4, -1, -4):
        four, stop = _load_four(flat(strip, i * LANES)), rows
        while stop > i + 4:  # the farthest columns first: they were solved longest ago
            j = max((stop - 1) & -LANES, i + 4)
            left = flat(factor, in_factor(i, j))
            four, stop = subtract_products(four, left, 1, LANES, flat(strip, j * LANES), stop - j), j
        a, b, c, d = four
        u = flat(factor, in_factor(i, i))
        if i + 3 < rows:
            d = d * splat(inverse, i + 3)
            a, b, c = a - splat(u, 3) * d, b - splat(u, LANES + 3) * d, c - splat(u, 2 * LANES + 3) * d
        if i + 2 < rows:
            c = c * splat(inverse, i + 2)
            a, b = a - splat(u, 2) * c, b - splat(u, LANES + 2) * c
        if i + 1 < rows:
            b = b * splat(inverse, i + 1)
            a = a - splat(u, 1) * b
        store_four(flat(strip, i * LANES), (a * splat(inverse, i), b, c, d))
