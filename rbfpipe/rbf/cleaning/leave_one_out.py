"""A patch's leave-one-out residuals, as its points are taken out one after another.

Let B be the inverse of a patch's system, and c = B f its coefficients. A fit that leaves out point k has the
residual c_k / B_kk there, and the kriging deviation 1 / √B_kk (Rippa 1999). The point's *quotient* is the
size of that residual in those deviations, |c_k| / √B_kk.

Taking point k out for good turns B into B − b bᵀ / b_k, where b is column k of B. So one factorisation serves
every value column, whichever points each of them loses. Points are counted in the order of `Patch.order`.
"""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES, Flags, Floats, Ints
from rbfpipe.rbf.compiled.jit import inline, inline_once, inner, non_literal
from rbfpipe.rbf.compiled.simd import Pointer, fetch, flat, full, lane, load, splat, store
from rbfpipe.rbf.fit.cholesky import backward, forward
from rbfpipe.rbf.fit.frame import localise
from rbfpipe.rbf.fit.patch import FitRule, Patch, gather, in_strips
from rbfpipe.rbf.fit.solve import FAILED, Fit, solve

MEDIAN_TO_STD = 1.48  # a normal distribution's standard deviation, over the median of its absolute values
OUT = -1.0  # in place of the quotient of a point that has been taken out

# The lanes of the strip that `take_out` multiplies by B.
_UNIT = 0  # the unit vector of the point that goes
_DATA = 1  # the values


class Remaining(NamedTuple):
    """The state of one value column in one patch. One after another uses these buffers."""

    whole_diagonal: Floats  # (points + LANES,): B_kk with no point taken out

    # For each point.
    values: Floats
    is_out: Flags
    diagonal: Floats  # B_kk
    coefficients: Floats
    quotients: Floats
    distances: Floats  # scratch space

    # For each point that has been taken out, in the order of their going.
    taken: Ints  # its number k
    inverse_columns: Floats  # (points, points): its column b, at the time
    residuals: Floats  # see `take_out` and `settle_residuals`


def new_remaining(points: int) -> Remaining:
    """Allocate the buffers for patches of up to this many points."""
    return Remaining(
        whole_diagonal=np.empty(points + LANES),
        values=np.empty(points),
        is_out=np.empty(points, bool),
        diagonal=np.empty(points),
        coefficients=np.empty(points),
        quotients=np.empty(points),
        distances=np.empty(points),
        taken=np.empty(points, np.int64),
        inverse_columns=np.empty((points, points)),
        residuals=np.empty(points),
    )


@inline_once
def _inverse_diagonal(patch: Patch, fit: Fit, out: Floats) -> None:
    """Fill `out` with B_kk = |U⁻ᵀ z|², for LANES points at a time. U is the patch's Cholesky factor.

    The vector z has an entry for each free point. If k is a free point, z is its unit vector. If k is a
    pivot, z is its Lagrange function.
    """
    free = fit.points - fit.rank
    depth = patch.low_rank.shape[2]
    strip = flat(patch.basis, 0)
    factor = flat(patch.factor, 0)
    reciprocals = flat(patch.reciprocals, 0)
    zero = non_literal(0)  # the depth and rank of the low-rank term, since there is none to take off
    for first in range(0, fit.points, LANES):
        for i in range(free):
            store(strip, i * LANES, full(0.0))
        for k in range(first, min(first + LANES, fit.points)):
            own_lane = k - first
            if k < free:
                strip[k * LANES + own_lane] = 1.0
            else:
                for i in range(free):
                    strip[i * LANES + own_lane] = fetch(patch.low_rank, in_strips(k - free, i, 2 * depth))
        forward(factor, reciprocals, strip, zero, strip, zero, strip, free, free)
        total = full(0.0)
        for i in range(free):
            solved = load(strip, i * LANES)
            total += solved * solved
        store(out, first, total)


@inner
def fit_members(
    rows: Floats,
    summaries: Floats,
    columns: Ints,
    members: Ints,
    radius: float,
    fit_rule: FitRule,
    patch: Patch,
    state: Remaining,
) -> tuple[Fit, float]:
    """Fit all the members in all the columns.

    Also returns the factor that makes quotients comparable between patches, or NaN if the fit failed.
    Distances are taken in patch radii, so that the smoothing follows the local spacing.
    """
    gather(patch, rows, summaries, members, columns)
    axes, unit = localise(patch, fit_rule, len(members), radius)
    unit_in_radii = max(unit / radius, 1.0)
    fit = solve(patch, fit_rule, len(members), axes, unit_in_radii, len(columns))
    if fit.fallback == FAILED:
        return fit, np.nan
    _inverse_diagonal(patch, fit, state.whole_diagonal)
    return fit, unit_in_radii ** (-0.5 * fit_rule.kernel.power)


@inner
def _fill_quotients(n: int, scale: float, state: Remaining) -> float:
    """Fill `state.quotients` with scale · |c_k| / √B_kk, and return the largest.

    A point that alone determines a term of the polynomial cannot be tested, and gets 0.
    """
    most = 0.0
    for k in range(n):
        quotient = scale * abs(state.coefficients[k]) / np.sqrt(state.diagonal[k])
        if state.is_out[k]:
            quotient = OUT
        elif not quotient < np.inf:
            quotient = 0.0
        state.quotients[k] = quotient
        most = max(most, quotient)
    return most


@inner
def start_column(patch: Patch, n: int, column: int, scale: float, state: Remaining) -> float:
    """Turn to a value column, with all `n` points in. Returns the largest quotient."""
    rows = patch.coefficients.shape[1]
    for k in range(n):
        state.values[k] = patch.values[patch.order[k], column]
        state.is_out[k] = False
        state.diagonal[k] = state.whole_diagonal[k]
        state.coefficients[k] = fetch(patch.coefficients, in_strips(k, column, rows))
    return _fill_quotients(n, scale, state)


@inline_once
def _multiply_by_inverse(patch: Patch, fit: Fit, strip: Pointer) -> None:
    """Replace each lane f of a strip by B f, for the whole patch. `solve` explains the steps."""
    free = fit.points - fit.rank
    rows = 2 * patch.low_rank.shape[2]
    factor = flat(patch.factor, 0)
    reciprocals = flat(patch.reciprocals, 0)
    for a in range(fit.rank):
        at_pivot = load(strip, (free + a) * LANES)
        for i in range(free):
            lagrange = splat(patch.low_rank, in_strips(a, i, rows))
            store(strip, i * LANES, load(strip, i * LANES) - lagrange * at_pivot)
    zero = non_literal(0)
    forward(factor, reciprocals, strip, zero, strip, zero, strip, free, free)
    backward(factor, reciprocals, strip, free)
    for a in range(fit.rank):
        total = full(0.0)
        for i in range(free):
            total -= splat(patch.low_rank, in_strips(a, i, rows)) * load(strip, i * LANES)
        store(strip, (free + a) * LANES, total)


@inline
def _stand_in(state: Remaining) -> float:
    """The value of the first point that is still in."""
    k = 0
    while state.is_out[k]:
        k += 1
    return state.values[k]


@inner
def take_out(patch: Patch, fit: Fit, k: int, gone: int, scale: float, state: Remaining) -> float:
    """Take out point k, after `gone` others. Returns the largest quotient that is left.

    The coefficients are solved for afresh, with a stand-in for the values that are out: subtracting the part
    of a value like 1e30 would leave nothing but rounding. `state.residuals` receives the stand-in's residual
    at each of those points, in the fit from which that point was taken.
    """
    n = fit.points
    state.is_out[k] = True
    state.taken[gone] = k
    stand_in = _stand_in(state)
    strip = flat(patch.basis, 0)
    for i in range(n):
        store(strip, i * LANES, full(0.0))
        if not state.is_out[i]:
            strip[i * LANES + _DATA] = state.values[i] - stand_in
    strip[k * LANES + _UNIT] = 1.0
    _multiply_by_inverse(patch, fit, strip)

    for j in range(gone + 1):
        b = flat(state.inverse_columns[j], 0)
        if j == gone:
            for i in range(n):
                b[i] = fetch(strip, i * LANES + _UNIT)
        multiple = load(strip, state.taken[j] * LANES) / fetch(b, state.taken[j])
        state.residuals[j] = lane(multiple, _DATA)
        for i in range(n):
            store(strip, i * LANES, load(strip, i * LANES) - splat(b, i) * multiple)

    newest = state.inverse_columns[gone]
    reciprocal = 1 / newest[k]
    for i in range(n):
        state.diagonal[i] -= newest[i] ** 2 * reciprocal
        state.coefficients[i] = fetch(strip, i * LANES + _DATA)
    return _fill_quotients(n, scale, state)


@inline_once
def settle_residuals(gone: int, state: Remaining) -> None:
    """Make `state.residuals` those of the values that are out, in the fit to the points that are left."""
    for j in range(gone - 1, -1, -1):
        b = state.inverse_columns[j]
        for later in range(j + 1, gone):
            state.residuals[j] -= state.residuals[later] * b[state.taken[later]] / b[state.taken[j]]
    stand_in = _stand_in(state)
    for j in range(gone):
        state.residuals[j] += state.values[state.taken[j]] - stand_in


@inner
def typical_quotient(n: int, gone: int, state: Remaining) -> float:
    """A robust standard deviation of the quotients that are left: MEDIAN_TO_STD times their median.

    The median is found with no sorting, as the largest quotient that has at most half of them below it.
    """
    quotients = state.quotients
    median = 0.0
    too_large = np.inf
    for k in range(n):
        if median < quotients[k] < too_large:
            below = -gone  # OUT is below every quotient
            for i in range(n):
                below += fetch(quotients, i) < fetch(quotients, k)  # adds 0 or 1, with no branch
            if 2 * below <= n - gone:
                median = quotients[k]
            else:
                too_large = quotients[k]
    return MEDIAN_TO_STD * median
