"""A patch's polynomial: its monomials, and the *pivots*, a few points that determine it."""

import functools
import itertools

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES, Floats, Ints
from rbfpipe.rbf.compiled.jit import inline, inline_once, inner
from rbfpipe.rbf.compiled.simd import absolute, full, larger, largest, load, splat, store
from rbfpipe.rbf.fit.patch import Patch, padded

# A linear term that the points determine less well than this would turn their noise into a
# steep ramp. Higher terms are small on any point set, so their bound shrinks with each degree.
_LEAST_PIVOT, _PIVOT_DECAY = 1e-3, 0.03
PARENT, AXIS, DEGREE = range(3)


@functools.cache
def monomial_table(degree: int, dim: int) -> Ints:
    """The monomials by rising degree."""
    terms = [c for k in range(degree + 1) for c in itertools.combinations_with_replacement(range(dim), k)]
    places = {term: place for place, term in enumerate(terms)}
    return np.array([(places[t[:-1]], t[-1] if t else 0, len(t)) for t in terms], np.int64).reshape(-1, 3)


@inline
def _largest(table: Floats, at: int, count: int) -> float:
    most = full(0.0)
    for i in range(0, count, LANES):
        most = larger(most, absolute(load(table, at + i)))
    return largest(most)


@inline_once
def _eliminate(table: Floats, terms: int, row: int, point: int, width: int) -> None:
    """One Gauss–Jordan step: make `row` 1 at `point`, and every other row 0 there."""
    stride, scale = table.shape[1], 1.0 / table[row, point]
    for i in range(0, width, LANES):
        store(table, row * stride + i, load(table, row * stride + i) * scale)
    for other in range(terms):
        if other != row:
            multiple = splat(table, other * stride + point)
            for i in range(0, width, LANES):
                at = other * stride + i
                store(table, at, load(table, at) - multiple * load(table, row * stride + i))
            table[other, point] = 0.0
    table[row, point] = 1.0


@inline_once
def _tabulate(patch: Patch, monomials: Ints, n: int) -> None:
    """Fill `table` with each monomial at the points, beside the identity matrix."""
    table, terms, stride, wide = patch.table, len(monomials), patch.table.shape[1], padded(n)
    for term in range(terms):
        parent, axis = monomials[term, PARENT] * stride, monomials[term, AXIS] * patch.raw.shape[1]
        for i in range(0, wide, LANES):
            values = load(table, parent + i) * load(patch.raw, axis + i) if term else full(1.0)
            store(table, term * stride + i, values)
        for i in range(wide, wide + terms, LANES):
            store(table, term * stride + i, full(0.0))
        table[term, wide + term] = 1.0
        if term == 0:
            for i in range(n, wide):
                table[0, i] = 0.0


@inline_once
def _put_pivots_last(patch: Patch, n: int, axes: int, rank: int) -> None:
    """Fill `order` with the free points and then the pivots, and `local` with their coordinates."""
    order, free = patch.order, 0
    for i in range(n):
        order[i] = i
    for k in range(rank):
        order[patch.pivots[k]] = -1
    for i in range(n):
        order[free] = order[i]
        free += order[i] >= 0
    for k in range(rank):
        order[free + k] = patch.pivots[k]
    for a in range(axes):
        for i in range(padded(n) + LANES):
            patch.local[a, i] = patch.raw[a, order[i]] if i < n else 0.0


@inner
def choose_pivots(patch: Patch, monomials: Ints, n: int, axes: int) -> int:
    """Find points that determine the polynomial, and their Lagrange functions. Returns how many.

    Gauss–Jordan elimination takes the terms by degree and leaves out those that the points do not determine.
    """
    table, rows, terms, stride = patch.table, patch.lagrange, len(monomials), patch.table.shape[1]
    _tabulate(patch, monomials, n)
    for term in range(terms):
        rows[term] = term
    rank, start = 0, 0
    while start < terms:
        degree, best, size = monomials[rows[start], DEGREE], start, 0.0
        for k in range(start, terms):
            if monomials[rows[k], DEGREE] > degree:
                break
            candidate = _largest(table, rows[k] * stride, n)
            if candidate > 1.001 * size:  # a tie goes to the first, whatever the rounding
                best, size = k, candidate
        row, rows[best] = rows[best], rows[start]
        start += 1
        if size > _LEAST_PIVOT * _PIVOT_DECAY ** max(degree - 1, 0):
            point = 0
            while abs(table[row, point]) < 0.999 * size:
                point += 1
            _eliminate(table, terms, row, point, padded(n) + terms)
            rows[rank], patch.pivots[rank], rank = row, point, rank + 1
    _put_pivots_last(patch, n, axes, rank)
    return rank
