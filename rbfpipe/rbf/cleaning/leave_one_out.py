"""The compiled test for outliers: each patch takes out its worst point until the rest agree.

With B the inverse of a patch's system and c its coefficients, leaving point k out misses its value by
c_k / B_kk, with a kriging deviation of 1 / √B_kk (Rippa 1999). Their quotient, over the typical quotient in
the patch, is the point's *score*. A point's verdict comes from the patch whose cell holds it.
"""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES, Flags, Floats, Ints
from rbfpipe.rbf.compiled.jit import entry, inline, inline_once, inner, non_literal
from rbfpipe.rbf.compiled.simd import fetch, flat, full, load, store
from rbfpipe.rbf.cover.cells import START, STOP, Patches
from rbfpipe.rbf.fit.cholesky import forward
from rbfpipe.rbf.fit.frame import localise
from rbfpipe.rbf.fit.patch import Model, Patch, gather, in_strips
from rbfpipe.rbf.fit.solve import FAILED, Fit, solve

LEAST_SCORE = 6.0  # the threshold. Real surfaces have far heavier tails than a normal distribution
FEWEST_POINTS = 12  # in a patch; fewer cannot outvote one of their number
MEDIAN_TO_STD = 1.48  # for the absolute values of a normal distribution
# Points at a cliff or on a sharp bend are badly predicted too, but they do not stand out from all around
# them. A point stays if one of its nearest eight and two of its nearest twelve are as high, and as many as
# low, within this share of its residual.
_FIRST_AMONG, _SECOND_AMONG, AGREEMENT = 8, 12, 0.5
_MOST_REMOVED = 0.15  # of a patch; where more points disagree, the surface is sharper than the test expects

ROW, COLUMN, RESIDUAL, SCORE = range(4)  # the columns of `Findings.suspects`


class Findings(NamedTuple):
    typical: Floats  # (patches, columns): each patch's typical quotient, if the floors are 0
    suspects: Floats  # (room, 4)
    total: Ints  # (1,): the suspects found, which may be more than there is room for


class ScreenWork(NamedTuple):
    members: Ints  # those that are still in the patch
    diagonal: Floats  # B_kk, in `Patch.order`
    quotients: Floats  # their absolute values for one column, in the same order
    doubtful: Flags  # (columns,)


@inline
def _in_cell(rows: Floats, member: int, ball: Floats, half_side: float) -> bool:
    inside = member >= 0
    for axis in range(len(ball) - 1):
        inside = inside and -half_side <= rows[member, axis] - ball[axis] < half_side
    return inside


@inline_once
def _inverse_diagonal(patch: Patch, fit: Fit, out: Floats) -> None:
    """B_kk = |U⁻ᵀ z|², where z is e_k for a free point and the Lagrange function for a pivot."""
    free, depth, strip = fit.points - fit.rank, patch.low_rank.shape[2], flat(patch.block, 0)
    factor, inverse, none = flat(patch.factor, 0), flat(patch.inverse, 0), non_literal(0)
    for first in range(0, fit.points, LANES):
        for i in range(free):
            store(strip, i * LANES, full(0.0))
        for k in range(first, min(first + LANES, fit.points)):
            if k < free:
                strip[k * LANES + k - first] = 1.0
            for i in range(free if k >= free else 0):
                strip[i * LANES + k - first] = fetch(patch.low_rank, in_strips(k - free, i, 2 * depth))
        forward(factor, inverse, strip, none, strip, none, strip, free, free)
        total = full(0.0)
        for i in range(free):
            total += load(strip, i * LANES) * load(strip, i * LANES)
        store(out, first, total)


@inner
def _fit(
    rows: Floats,
    summaries: Floats,
    columns: Ints,
    n: int,
    radius: float,
    model: Model,
    patch: Patch,
    work: ScreenWork,
) -> float:
    """Fit the first n members. Returns the factor that makes quotients comparable between patches, or NaN.

    Distances are taken in patch radii, so the smoothing follows the local spacing.
    """
    gather(patch, rows, summaries, work.members[:n], columns)
    axes, unit = localise(patch, model, n, radius)
    unit = max(unit / radius, 1.0)
    fit = solve(patch, model, n, axes, unit, len(columns))
    if fit.fallback == FAILED:
        return np.nan
    _inverse_diagonal(patch, fit, work.diagonal)
    return unit ** (-0.5 * model.kernel.power)


@inline
def _coefficient(patch: Patch, k: int, column: int) -> float:
    return fetch(patch.coefficients, in_strips(k, column, patch.coefficients.shape[1]))


@inner
def _fill_quotients(patch: Patch, column: int, n: int, scale: float, work: ScreenWork) -> float:
    """Returns the largest. A point that alone determines a polynomial term cannot be tested, and gets 0."""
    most = 0.0
    for k in range(n):
        quotient = scale * abs(_coefficient(patch, k, column)) / np.sqrt(work.diagonal[k])
        work.quotients[k] = quotient if quotient < np.inf else 0.0
        most = max(most, work.quotients[k])
    return most


@inner
def _typical(quotients: Floats, n: int) -> float:
    """A robust standard deviation, from the median."""
    median = 0.0
    for k in range(n):
        if quotients[k] > median:
            below = 0
            for i in range(n):
                below += fetch(quotients, i) < fetch(quotients, k)
            median = quotients[k] if 2 * below <= n else median
    return MEDIAN_TO_STD * median


@inline
def _distance(patch: Patch, axes: int, one: int, other: int) -> float:
    """Squared, between two members."""
    total = 0.0
    for axis in range(axes):
        total += (patch.raw[axis, one] - patch.raw[axis, other]) ** 2
    return total


@inner
def _is_confirmed(patch: Patch, n: int, axes: int, point: int, residual: float) -> bool:
    """Whether a member's neighbours reach its value from both sides, but for a share of its residual."""
    slack = AGREEMENT * abs(residual)
    for sign in (-1.0, 1.0):
        nearest = second = np.inf
        for i in range(n):
            if i != point and sign * (patch.values[i, 0] - patch.values[point, 0]) > -slack:
                distance = _distance(patch, axes, i, point)
                nearest, second = min(nearest, distance), min(second, max(nearest, distance))
        first_rank = second_rank = 0
        for i in range(n):
            first_rank += _distance(patch, axes, i, point) < nearest
            second_rank += _distance(patch, axes, i, point) < second
        if second == np.inf or first_rank > _FIRST_AMONG or second_rank > _SECOND_AMONG:
            return False
    return True


@inline_once
def _worst(patch: Patch, n: int, axes: int, least: float, work: ScreenWork) -> int:
    """The unconfirmed point with the largest quotient above `least`, in `Patch.order`, or −1."""
    worst = -1
    for k in range(n):
        if work.quotients[k] > least:
            residual = _coefficient(patch, k, 0) / work.diagonal[k]
            if not _is_confirmed(patch, n, axes, patch.order[k], residual):
                worst, least = k, work.quotients[k]
    return worst


@inline
def _start(members: Ints, work: ScreenWork) -> int:
    for k in range(len(members)):
        work.members[k] = members[k]
    return len(members)


@entry
def screen_patches(
    rows: Floats,
    summaries: Floats,
    columns: Ints,
    floors: Floats,
    patches: Patches,
    radius_per_half_side: float,
    model: Model,
    patch: Patch,
    work: ScreenWork,
    out: Findings,
) -> None:
    """List the suspects in the patches' cells. `floors` holds the least typical quotient for each column.

    Floors of 0 serve to measure each patch's typical quotient, once its suspects are out.
    """
    axes = model.metric.shape[0] - (model.sphere_radius > 0)
    for p in range(len(patches.spans)):
        members, ball = patches.members[patches.spans[p, START] : patches.spans[p, STOP]], patches.balls[p]
        half_side, owned = ball[-1] / radius_per_half_side, False
        for member in members:
            owned = owned or _in_cell(rows, member, ball, half_side)
        if not owned or len(members) < FEWEST_POINTS:
            continue
        n = _start(members, work)
        scale = _fit(rows, summaries, columns, n, ball[-1], model, patch, work)
        for column in range(len(columns)):
            most = _fill_quotients(patch, column, n, scale, work)
            out.typical[p, column] = floors[column] or _typical(work.quotients, n)
            work.doubtful[column] = most > LEAST_SCORE * out.typical[p, column]
        for column in range(len(columns)):
            n, is_fitted = _start(members, work), len(columns) == 1
            while work.doubtful[column] and n >= (1 - _MOST_REMOVED) * len(members):
                if not is_fitted:
                    scale = _fit(
                        rows, summaries, columns[column : column + 1], n, ball[-1], model, patch, work
                    )
                if _fill_quotients(patch, non_literal(0), n, scale, work) <= LEAST_SCORE * floors[column]:
                    break
                out.typical[p, column] = typical = max(_typical(work.quotients, n), floors[column])
                k = _worst(patch, n, axes, LEAST_SCORE * typical, work)
                if k < 0:
                    break
                if _in_cell(rows, work.members[patch.order[k]], ball, half_side):
                    found = out.suspects[min(out.total[0], len(out.suspects) - 1)]
                    found[ROW], found[COLUMN] = work.members[patch.order[k]], column
                    found[RESIDUAL] = _coefficient(patch, k, 0) / work.diagonal[k]
                    found[SCORE] = work.quotients[k] / max(typical, 1e-300)
                    out.total[0] += 1
                n, is_fitted = n - 1, False
                work.members[patch.order[k]] = work.members[n]
