"""Cholesky's method, C = UᵀU, on strips of LANES columns.

A strip is a run of vectors, one for each row. The factor is its strips one after another, strip k with
(k + 1) · LANES rows, and the reciprocals of its diagonal are kept apart. Rows go four at a time, so up to
three rows past the end of a strip are overwritten.
"""

import numpy as np

from rbfpipe.rbf.jit import inline, inner
from rbfpipe.rbf.simd import LANES, Pointer, Vec, flat, lane, load, splat, store

Four = tuple[Vec, Vec, Vec, Vec]


@inline
def strip_start(column: int) -> int:
    """Where the factor's strip with this column begins."""
    first = column & -LANES
    return first * (first + LANES) >> 1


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
def less_products(four: Four, left: Pointer, down: int, across: int, right: Pointer, count: int) -> Four:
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
    half: int,
    own: Pointer,
    rank: int,
    strip: Pointer,
    rows: int,
    diagonal: int,
) -> None:
    """Take a symmetric low-rank term off a strip, then solve Uᵀx = strip in place.

    `low_rank` holds two blocks of `half` numbers, P and Q, for each strip of the factor, and `own` the same
    for this strip. The term is Σ_a P_a(row) Q_a(column) + Q_a(row) P_a(column), over `rank` vectors.
    If `diagonal` is below `rows`, this is the factor's own strip that starts at that column.
    """
    diagonal = diagonal if diagonal < rows else rows + 4
    for i in range(0, rows, 4):
        column = flat(factor, strip_start(i) + i % LANES)
        terms = flat(low_rank, i // LANES * 2 * half + i % LANES)
        four = less_products(_load_four(flat(strip, i * LANES)), terms, LANES, 1, flat(own, half), rank)
        four = less_products(four, flat(terms, half), LANES, 1, own, rank)
        a, b, c, d = less_products(four, column, LANES, 1, strip, i)
        u = flat(column, i * LANES)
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
            left = flat(factor, strip_start(j) + i * LANES + j % LANES)
            four, stop = less_products(four, left, 1, LANES, flat(strip, j * LANES), stop - j), j
        a, b, c, d = four
        u = flat(factor, strip_start(i) + i * LANES + i % LANES)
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
