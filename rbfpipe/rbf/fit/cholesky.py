"""Cholesky's method, C = UᵀU, on strips of LANES columns.

`patch` draws the layout of the factor U. The reciprocals of its diagonal are kept apart, in `reciprocals`.
Rows are worked on four at a time, so up to three rows past the end of a strip are overwritten.
"""

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES
from rbfpipe.rbf.compiled.jit import inline, inner
from rbfpipe.rbf.compiled.simd import Pointer, Vec, flat, lane, load, splat, store
from rbfpipe.rbf.fit.patch import in_strips

Four = tuple[Vec, Vec, Vec, Vec]  # four consecutive rows of a strip, which stay in registers


@inline
def in_factor(row: int, column: int) -> int:
    """The offset of U(row, column) in the packed factor."""
    first_column = column & -LANES  # LANES is a power of two, so this rounds down to a multiple of it
    column_in_strip = column & (LANES - 1)
    # The strips before this one have LANES, 2 LANES, ..., first_column rows.
    strip_start = first_column * (first_column + LANES) >> 1
    return strip_start + row * LANES + column_in_strip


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
def subtract_products(
    four: Four, left: Pointer, k_step: int, r_step: int, right: Pointer, count: int
) -> Four:
    """Subtract a matrix product from four rows. All the work that grows with the cube of the size is here.

    Row r of the result is four[r] − Σ_k left[k · k_step + r · r_step] · (row k of `right`), for k < count.
    """
    row0, row1, row2, row3 = four
    for k in range(count):
        right_row = load(right, k * LANES)
        at = k * k_step
        row0 = row0 - splat(left, at) * right_row
        row1 = row1 - splat(left, at + r_step) * right_row
        row2 = row2 - splat(left, at + 2 * r_step) * right_row
        row3 = row3 - splat(left, at + 3 * r_step) * right_row
    return row0, row1, row2, row3


@inline
def _finish_row(x: Vec, reciprocals: Pointer, strip: Pointer, row: int, diagonal: int) -> Vec:
    """Divide `x` by U(row, row), store it as that row of the strip, and return it.

    From row `diagonal` on, the strip holds the diagonal itself, and U(row, row) is the root of a lane of `x`.
    If that lane is not positive, the reciprocal is NaN or infinite, which the caller must look for.
    """
    if row >= diagonal:
        reciprocals[row] = 1.0 / np.sqrt(lane(x, row - diagonal))
    x = x * splat(reciprocals, row)
    store(strip, row * LANES, x)
    return x


@inner
def forward(
    factor: Pointer,
    reciprocals: Pointer,
    low_rank: Pointer,
    depth: int,
    strip_low_rank: Pointer,
    rank: int,
    strip: Pointer,
    rows: int,
    diagonal: int,
) -> None:
    """Take a symmetric low-rank term off a strip of `rows` rows, and then solve Uᵀx = strip in place.

        x(i, j) = (strip(i, j) − Σ_a [l_a(i) H_a(j) + H_a(i) l_a(j)] − Σ_{k<i} U(k, i) x(k, j)) / U(i, i)

    The first sum is over `rank` pivots. `low_rank` holds l and H for the rows i, and `strip_low_rank` holds
    them for the strip's columns j. With a rank of 0, neither is read.

    The same formula gives the next strip of U itself. In that case `diagonal` is the strip's first column,
    and its part of `reciprocals` is filled in. For any other strip, pass `rows` as `diagonal`.
    """
    if diagonal >= rows:
        diagonal = rows + 4  # out of reach of the rows past the end, too
    strip_l = strip_low_rank
    strip_h = flat(strip_low_rank, depth * LANES)
    for i in range(0, rows, 4):
        l_rows = flat(low_rank, in_strips(0, i, 2 * depth))
        h_rows = flat(l_rows, depth * LANES)
        factor_columns = flat(factor, in_factor(0, i))
        four = _load_four(flat(strip, i * LANES))
        four = subtract_products(four, l_rows, LANES, 1, strip_h, rank)
        four = subtract_products(four, h_rows, LANES, 1, strip_l, rank)
        x0, x1, x2, x3 = subtract_products(four, factor_columns, LANES, 1, strip, i)

        # The 4 × 4 block on the diagonal remains. U(i + r, i + c) is at u[r · LANES + c].
        u = flat(factor, in_factor(i, i))
        x0 = _finish_row(x0, reciprocals, strip, i, diagonal)
        x1 = x1 - splat(u, 1) * x0
        x1 = _finish_row(x1, reciprocals, strip, i + 1, diagonal)
        x2 = x2 - splat(u, 2) * x0 - splat(u, LANES + 2) * x1
        x2 = _finish_row(x2, reciprocals, strip, i + 2, diagonal)
        x3 = x3 - splat(u, 3) * x0 - splat(u, LANES + 3) * x1 - splat(u, 2 * LANES + 3) * x2
        _finish_row(x3, reciprocals, strip, i + 3, diagonal)


@inner
def backward(factor: Pointer, reciprocals: Pointer, strip: Pointer, rows: int) -> None:
    """Solve Ux = strip in place: x(i) = (strip(i) − Σ_{k>i} U(i, k) x(k)) / U(i, i), from the last row up."""
    last_block = (rows - 1) & -4  # rounds down to a multiple of four
    for i in range(last_block, -1, -4):
        four = _load_four(flat(strip, i * LANES))
        # Take one strip of U at a time, the farthest first: its rows of x were solved longest ago.
        stop = rows
        while stop > i + 4:
            start = max((stop - 1) & -LANES, i + 4)
            factor_rows = flat(factor, in_factor(i, start))
            four = subtract_products(four, factor_rows, 1, LANES, flat(strip, start * LANES), stop - start)
            stop = start

        # The 4 × 4 block on the diagonal remains. U(i + r, i + c) is at u[r · LANES + c].
        x0, x1, x2, x3 = four
        u = flat(factor, in_factor(i, i))
        if i + 3 < rows:
            x3 = x3 * splat(reciprocals, i + 3)
            x0 = x0 - splat(u, 3) * x3
            x1 = x1 - splat(u, LANES + 3) * x3
            x2 = x2 - splat(u, 2 * LANES + 3) * x3
        if i + 2 < rows:
            x2 = x2 * splat(reciprocals, i + 2)
            x0 = x0 - splat(u, 2) * x2
            x1 = x1 - splat(u, LANES + 2) * x2
        if i + 1 < rows:
            x1 = x1 * splat(reciprocals, i + 1)
            x0 = x0 - splat(u, 1) * x1
        x0 = x0 * splat(reciprocals, i)
        store_four(flat(strip, i * LANES), (x0, x1, x2, x3))
