"""The compiled test for outliers: each patch takes out its worst point until the rest agree.

Let B be the inverse of a patch's system, and c its coefficients. A fit that leaves out point k has the
residual c_k / B_kk there, and the kriging deviation 1 / √B_kk (Rippa 1999). The point's *quotient* is the
size of that residual in those deviations, |c_k| / √B_kk. Its *score* is its quotient divided by the typical
quotient in the patch.

A point lies in several patches. Its verdict comes from the one whose cell holds it.
"""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES, Flags, Floats, Ints
from rbfpipe.rbf.compiled.jit import entry, inline, inline_once, inner, non_literal
from rbfpipe.rbf.compiled.simd import fetch, flat, full, load, store
from rbfpipe.rbf.cover.cells import START, STOP, Patches
from rbfpipe.rbf.fit.cholesky import forward
from rbfpipe.rbf.fit.frame import localise
from rbfpipe.rbf.fit.patch import FitRule, Patch, gather, in_strips
from rbfpipe.rbf.fit.solve import FAILED, Fit, solve

# A suspect's score is above this. It is high because real surfaces have far heavier tails than a normal
# distribution.
LEAST_SCORE = 6.0
FEWEST_POINTS = 12  # a patch with fewer is not tested, since they cannot outvote one of their number
MEDIAN_TO_STD = 1.48  # a normal distribution's standard deviation, over the median of its absolute values
# At most this share of a patch's points is taken out. Where more disagree, the surface is sharper than the
# test expects.
_MOST_REMOVED = 0.15
_LEAST_TYPICAL = 1e-300  # keeps a score from being divided by zero

# Points at a cliff or on a sharp bend are badly predicted too, but they do not stand out from all around
# them. So a point stays if two of its neighbours are as high as it is, and two are as low.
_FIRST_AMONG = 8  # the nearer of each two must be among this many nearest neighbours
_SECOND_AMONG = 12  # and the farther among this many
AGREEMENT = 0.5  # a neighbour may fall short of the point's value by this share of the point's residual

# The columns of `Findings.suspects`.
ROW = 0  # the suspect's row among the points
COLUMN = 1  # its place among the value columns that were tested
RESIDUAL = 2  # its value, less the value that the other points predict
SCORE = 3


class Findings(NamedTuple):
    """The arrays that `screen_patches` fills."""

    typical: Floats  # (patches, columns): each patch's typical quotient, if the floors are 0
    suspects: Floats  # (room, 4)
    total: Ints  # (1,): the number of suspects found, which may be more than there is room for


class ScreenWork(NamedTuple):
    """Buffers that one patch after another uses."""

    members: Ints  # (points,): the members that are still in the patch
    diagonal: Floats  # (points + LANES,): B_kk, in the order of `Patch.order`
    quotients: Floats  # (points,): the quotients of one value column, in the same order
    doubtful: Flags  # (columns,): whether the fit to all members gives any point too large a quotient


@inline
def _in_cell(rows: Floats, member: int, ball: Floats, half_side: float) -> bool:
    """Whether a member lies in the cell at the centre of the ball. An anchor, which is negative, does not."""
    inside = member >= 0
    for axis in range(len(ball) - 1):
        inside = inside and -half_side <= rows[member, axis] - ball[axis] < half_side
    return inside


@inline_once
def _any_in_cell(rows: Floats, members: Ints, ball: Floats, half_side: float) -> bool:
    found = False
    for member in members:
        found = found or _in_cell(rows, member, ball, half_side)
    return found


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
def _fit(
    rows: Floats,
    summaries: Floats,
    columns: Ints,
    n: int,
    radius: float,
    fit_rule: FitRule,
    patch: Patch,
    work: ScreenWork,
) -> float:
    """Fit the first `n` of `work.members`, and fill `work.diagonal`.

    Returns the factor that makes quotients comparable between patches, or NaN if the fit failed. Distances
    are taken in patch radii, so that the smoothing follows the local spacing.
    """
    gather(patch, rows, summaries, work.members[:n], columns)
    axes, unit = localise(patch, fit_rule, n, radius)
    unit_in_radii = max(unit / radius, 1.0)
    fit = solve(patch, fit_rule, n, axes, unit_in_radii, len(columns))
    if fit.fallback == FAILED:
        return np.nan
    _inverse_diagonal(patch, fit, work.diagonal)
    return unit_in_radii ** (-0.5 * fit_rule.kernel.power)


@inline
def _coefficient(patch: Patch, k: int, column: int) -> float:
    """The coefficient c_k in one value column, with k counted in the order of `Patch.order`."""
    return fetch(patch.coefficients, in_strips(k, column, patch.coefficients.shape[1]))


@inner
def _fill_quotients(patch: Patch, column: int, n: int, scale: float, work: ScreenWork) -> float:
    """Fill `work.quotients` with scale · |c_k| / √B_kk for one value column, and return the largest.

    A point that alone determines a term of the polynomial cannot be tested, and gets 0.
    """
    most = 0.0
    for k in range(n):
        quotient = scale * abs(_coefficient(patch, k, column)) / np.sqrt(work.diagonal[k])
        work.quotients[k] = quotient if quotient < np.inf else 0.0
        most = max(most, work.quotients[k])
    return most


@inner
def _typical(quotients: Floats, n: int) -> float:
    """A robust standard deviation from the first `n` quotients: MEDIAN_TO_STD times their median.

    The median is found with no sorting, as the largest quotient that has at most half of them below it.
    """
    median = 0.0
    for k in range(n):
        if quotients[k] > median:
            below = 0
            for i in range(n):
                below += fetch(quotients, i) < fetch(quotients, k)  # adds 0 or 1, with no branch
            if 2 * below <= n:
                median = quotients[k]
    return MEDIAN_TO_STD * median


@inline
def _squared_distance(patch: Patch, axes: int, one: int, other: int) -> float:
    """The squared distance between two members, in local coordinates."""
    total = 0.0
    for axis in range(axes):
        total += (patch.coordinates[axis, one] - patch.coordinates[axis, other]) ** 2
    return total


@inner
def _is_confirmed(patch: Patch, n: int, axes: int, point: int, residual: float) -> bool:
    """Whether a member has near neighbours that are about as high as it is, and others about as low."""
    slack = AGREEMENT * abs(residual)
    for sign in (-1.0, 1.0):
        # Find the two nearest members that are as low (−1) or as high (+1), to within the slack.
        nearest = np.inf
        second = np.inf
        for i in range(n):
            if i != point and sign * (patch.values[i, 0] - patch.values[point, 0]) > -slack:
                distance = _squared_distance(patch, axes, i, point)
                second = min(second, max(nearest, distance))
                nearest = min(nearest, distance)
        # Rank them among all neighbours. The point itself is counted, so the nearest neighbour has rank 1.
        first_rank = 0
        second_rank = 0
        for i in range(n):
            distance = _squared_distance(patch, axes, i, point)
            first_rank += distance < nearest  # these add 0 or 1, with no branch
            second_rank += distance < second
        if second == np.inf or first_rank > _FIRST_AMONG or second_rank > _SECOND_AMONG:
            return False
    return True


@inline_once
def _worst(patch: Patch, n: int, axes: int, threshold: float, work: ScreenWork) -> int:
    """Find the point with the largest quotient above `threshold` that its neighbours do not confirm.

    Returns its place in `Patch.order`, or −1 if there is none.
    """
    worst = -1
    to_beat = threshold
    for k in range(n):
        if work.quotients[k] > to_beat:
            residual = _coefficient(patch, k, 0) / work.diagonal[k]
            if not _is_confirmed(patch, n, axes, patch.order[k], residual):
                worst = k
                to_beat = work.quotients[k]
    return worst


@inline
def _reset_members(members: Ints, work: ScreenWork) -> int:
    """Put all the members back in the patch, and return their number."""
    for k in range(len(members)):
        work.members[k] = members[k]
    return len(members)


@inline_once
def _list_suspect(out: Findings, row: int, column: int, residual: float, score: float) -> None:
    """Add a suspect to the findings. Once they are full, it overwrites the last one, but is still counted."""
    suspect = out.suspects[min(out.total[0], len(out.suspects) - 1)]
    suspect[ROW] = row
    suspect[COLUMN] = column
    suspect[RESIDUAL] = residual
    suspect[SCORE] = score
    out.total[0] += 1


@entry
def screen_patches(
    rows: Floats,
    summaries: Floats,
    columns: Ints,
    floors: Floats,
    patches: Patches,
    radius_per_half_side: float,
    fit_rule: FitRule,
    patch: Patch,
    work: ScreenWork,
    out: Findings,
) -> None:
    """List in `out` the suspects that lie in the patches' cells, among the data with the numbers `columns`.

    `floors` has the least typical quotient for each column. With floors of 0, `out.typical` receives each
    patch's own typical quotient, measured once its suspects are out.
    """
    dim = fit_rule.metric.shape[0]
    axes = dim - 1 if fit_rule.sphere_radius > 0 else dim
    for p in range(len(patches.spans)):
        members = patches.members[patches.spans[p, START] : patches.spans[p, STOP]]
        ball = patches.balls[p]
        radius = ball[-1]
        half_side = radius / radius_per_half_side
        has_own_points = _any_in_cell(rows, members, ball, half_side)
        if not has_own_points or len(members) < FEWEST_POINTS:
            continue

        # One fit to all the members and all the columns shows which columns need a closer look.
        n = _reset_members(members, work)
        scale = _fit(rows, summaries, columns, n, radius, fit_rule, patch, work)
        for column in range(len(columns)):
            most = _fill_quotients(patch, column, n, scale, work)
            typical = floors[column] if floors[column] != 0 else _typical(work.quotients, n)
            out.typical[p, column] = typical
            work.doubtful[column] = most > LEAST_SCORE * typical

        # Each of those is fitted alone, and loses its worst point, until no point stands out.
        for column in range(len(columns)):
            if not work.doubtful[column]:
                continue
            n = _reset_members(members, work)
            is_fitted = len(columns) == 1  # if so, the fit above is the one that is needed first
            while n >= (1 - _MOST_REMOVED) * len(members):
                if not is_fitted:
                    scale = _fit(
                        rows, summaries, columns[column : column + 1], n, radius, fit_rule, patch, work
                    )
                most = _fill_quotients(patch, non_literal(0), n, scale, work)
                if most <= LEAST_SCORE * floors[column]:
                    break
                typical = max(_typical(work.quotients, n), floors[column])
                out.typical[p, column] = typical
                k = _worst(patch, n, axes, LEAST_SCORE * typical, work)
                if k < 0:
                    break
                place = patch.order[k]  # in `work.members`
                if _in_cell(rows, work.members[place], ball, half_side):
                    residual = _coefficient(patch, k, 0) / work.diagonal[k]
                    score = work.quotients[k] / max(typical, _LEAST_TYPICAL)
                    _list_suspect(out, work.members[place], column, residual, score)
                # Take the point out, by moving the last member into its place.
                n -= 1
                work.members[place] = work.members[n]
                is_fitted = False
