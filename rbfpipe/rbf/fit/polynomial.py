"""A patch's polynomial: its monomials, and the *pivots*, a few points that determine it.

The Lagrange function l_a of pivot a is the polynomial that is 1 at that pivot and 0 at the others.
"""

import functools
import itertools

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES, Floats, Ints
from rbfpipe.rbf.compiled.jit import inline, inline_once, inner
from rbfpipe.rbf.compiled.simd import absolute, full, larger, largest, load, splat, store
from rbfpipe.rbf.fit.patch import Patch, padded

# A linear term is left out if, after elimination, it is no larger than this at any point. The points
# determine it so poorly that it would turn their noise into a steep ramp.
_LEAST_PIVOT = 1e-3
# Higher terms are small on any set of points, so the bound shrinks by this factor with each further degree.
_PIVOT_DECAY = 0.03
# Sizes within a thousandth of each other count as tied, and the first wins, so that rounding does not decide.
_CLEARLY_LARGER = 1.001
_NEARLY_AS_LARGE = 0.999

# The columns of a table of monomials. Each monomial but the constant is an earlier one times a coordinate.
PARENT = 0  # the row of that earlier monomial
AXIS = 1  # the axis of that coordinate
DEGREE = 2


@functools.cache
def monomial_table(degree: int, dim: int) -> Ints:
    """The monomials up to this total degree, by rising degree, as a table of shape (terms, 3)."""
    # A monomial is written as the axes of its factors: x²y is (0, 0, 1).
    monomials: list[tuple[int, ...]] = []
    for factor_count in range(degree + 1):
        monomials.extend(itertools.combinations_with_replacement(range(dim), factor_count))
    row_of = {monomial: row for row, monomial in enumerate(monomials)}
    table = np.zeros((len(monomials), 3), np.int64)
    for row in range(1, len(monomials)):  # row 0 is the constant, and stays zero
        monomial = monomials[row]
        table[row, PARENT] = row_of[monomial[:-1]]
        table[row, AXIS] = monomial[-1]
        table[row, DEGREE] = len(monomial)
    return table


@inline
def _largest_magnitude(table: Floats, at: int, count: int) -> float:
    """The largest absolute value among `count` numbers from flat index `at`, and the zeros that pad them."""
    most = full(0.0)
    for i in range(0, count, LANES):
        most = larger(most, absolute(load(table, at + i)))
    return largest(most)


@inline_once
def _eliminate(table: Floats, terms: int, row: int, point: int, width: int) -> None:
    """Take one Gauss–Jordan step on `width` columns: make `row` 1 at `point`, and every other row 0 there."""
    stride = table.shape[1]
    scale = 1.0 / table[row, point]
    for i in range(0, width, LANES):
        store(table, row * stride + i, load(table, row * stride + i) * scale)
    for other in range(terms):
        if other != row:
            multiple = splat(table, other * stride + point)
            for i in range(0, width, LANES):
                at = other * stride + i
                store(table, at, load(table, at) - multiple * load(table, row * stride + i))
            table[other, point] = 0.0  # exactly, whatever the rounding left
    table[row, point] = 1.0


@inline_once
def _tabulate(patch: Patch, monomials: Ints, n: int) -> None:
    """Fill `table` with each monomial at the `n` points, beside the identity matrix."""
    table = patch.table
    terms = len(monomials)
    stride = table.shape[1]
    identity_start = padded(n)
    for term in range(terms):
        parent_at = monomials[term, PARENT] * stride
        axis_at = monomials[term, AXIS] * patch.coordinates.shape[1]
        for i in range(0, identity_start, LANES):
            if term == 0:
                values = full(1.0)
            else:
                values = load(table, parent_at + i) * load(patch.coordinates, axis_at + i)
            store(table, term * stride + i, values)
        for i in range(identity_start, identity_start + terms, LANES):
            store(table, term * stride + i, full(0.0))
        table[term, identity_start + term] = 1.0
        if term == 0:  # the other monomials are multiples of the constant, so their padding becomes zero too
            for i in range(n, identity_start):
                table[0, i] = 0.0


@inline_once
def _put_pivots_last(patch: Patch, n: int, axes: int, rank: int) -> None:
    """Fill `order` with the free points and then the `rank` pivots, and `ordered` with their coordinates."""
    order = patch.order
    for i in range(n):
        order[i] = i
    for k in range(rank):
        order[patch.pivots[k]] = -1
    # Close the gaps with no branch: every entry is copied, but the count moves on only past a free point.
    free = 0
    for i in range(n):
        order[free] = order[i]
        free += order[i] >= 0
    for k in range(rank):
        order[free + k] = patch.pivots[k]
    # The pivots may start in the middle of a vector, so a further vector of zeros pads each axis.
    for a in range(axes):
        for i in range(padded(n) + LANES):
            patch.ordered[a, i] = patch.coordinates[a, order[i]] if i < n else 0.0


@inner
def choose_pivots(patch: Patch, monomials: Ints, n: int, axes: int) -> int:
    """Find points that determine the polynomial, and their Lagrange functions. Returns how many there are.

    Gauss–Jordan elimination takes the terms by rising degree. Within a degree it takes the term that is
    largest at some point, and that point becomes a pivot. A term that is small at every point is left out.
    """
    table = patch.table
    terms = len(monomials)
    stride = table.shape[1]
    _tabulate(patch, monomials, n)
    # After `tried` steps, rows[:rank] are the rows of the pivots, and rows[tried:] are yet to be tried.
    rows = patch.lagrange_rows
    for term in range(terms):
        rows[term] = term
    rank = 0
    for tried in range(terms):
        degree = monomials[rows[tried], DEGREE]
        best = tried
        best_size = 0.0
        for k in range(tried, terms):
            if monomials[rows[k], DEGREE] > degree:
                break
            size = _largest_magnitude(table, rows[k] * stride, n)
            if size > _CLEARLY_LARGER * best_size:
                best = k
                best_size = size
        row = rows[best]
        rows[best] = rows[tried]
        if best_size > _LEAST_PIVOT * _PIVOT_DECAY ** max(degree - 1, 0):
            point = 0
            while abs(table[row, point]) < _NEARLY_AS_LARGE * best_size:
                point += 1
            _eliminate(table, terms, row, point, padded(n) + terms)
            rows[rank] = row
            patch.pivots[rank] = point
            rank += 1
    _put_pivots_last(patch, n, axes, rank)
    return rank
