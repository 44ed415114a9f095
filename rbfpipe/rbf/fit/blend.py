"""Fit each patch, evaluate it at its targets, and sum the results under the patches' weights.

With w a patch's weight and f its fit, the surface is Σ w f / Σ w. This module computes the sums, and
`surface.averaged` divides them.
"""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES, Floats, Ints
from rbfpipe.rbf.compiled.jit import entry, inline_once, inner, non_literal
from rbfpipe.rbf.compiled.simd import fetch, flat, full, lane, larger, load, sqrt, store
from rbfpipe.rbf.cover.cells import OWN, START, STOP, TARGET_START, TARGET_STOP, Patches
from rbfpipe.rbf.fit.evaluate import slopes_at, values_at, variance_at
from rbfpipe.rbf.fit.frame import localise, to_local
from rbfpipe.rbf.fit.local_anisotropy import stretch_along_contours
from rbfpipe.rbf.fit.local_clip import clip_slopes, clip_values, find_ranges
from rbfpipe.rbf.fit.patch import (
    CHAIN_FACTOR,
    FIRST_SLOPE,
    LOCAL,
    POSITION,
    VALUE,
    WEIGHT,
    WEIGHT_SLOPE,
    FitRule,
    Patch,
    gather,
)
from rbfpipe.rbf.fit.radial import kernel_slopes, kernel_values
from rbfpipe.rbf.fit.solve import FAILED, REDUCED, REGULARISED, Fit, solve

# Where patches grow at gaps, each weight is multiplied by a *mass*: this power of the patch's radius.
# Otherwise a small patch among large ones would leave a ring in the surface.
MASS_POWER = 3

# A fit that is kept for later calls takes one row of numbers:
#
#     [ the FIT_NUMBERS fields of its `Fit`, in their order | a copy of `Patch.solution` ]
FIT_NUMBERS = len(Fit._fields)
_KEPT_POINTS = Fit._fields.index("points")  # this entry is 0 until the row holds a fit

# The entries of `Sums.counts`.
_ALL_PATCHES = 0
_REDUCED_PATCHES = 1
_REGULARISED_PATCHES = 2
_FAILED_PATCHES = 3


class Sums(NamedTuple):
    """Sums over the patches at each target. The arrays of a layer that is not wanted have length 0."""

    weight: Floats  # (targets,): Σ w
    value: Floats  # (targets, columns): Σ w f
    std: Floats  # (targets, columns): Σ w σ
    weight_slope: Floats  # (targets, dim): Σ ∇w
    slope: Floats  # (targets, dim, columns): Σ ∇(w f)
    counts: Ints  # (4,): the number of patches, and of those that were reduced, regularised and failed


@inline_once
def weigh_strip(
    patch: Patch,
    fit_rule: FitRule,
    ball: Floats,
    anchored: bool,
    mass: float,
    positions: Floats,
    targets: Ints,
) -> None:
    """Put up to LANES targets in `strip[POSITION]`, and their weights w = mass · W(s) in `weights[WEIGHT]`.

    Let r be the distance from the patch's centre, in radii. Among evenly spread points, the fits of
    neighbouring patches agree closely except at their rims, so s = r / weight_reach. In gaps they differ, and
    a narrow blend would show as a step. Anchors keep a fit good out to its rim, so an anchored patch takes
    the broader s = r².

    The gradient is ∇w = (position − centre) · W′(s) / s · chain factor. This function leaves s² and the chain
    factor in `weights`, for `_add_slopes`.
    """
    dim = len(patch.origin)
    strip = flat(patch.strip, POSITION * dim * LANES)
    for k in range(LANES):
        at = targets[min(k, len(targets) - 1)] * dim  # lanes past the last target repeat it
        for axis in range(dim):
            strip[axis * LANES + k] = fetch(positions, at + axis)

    squared_distance = full(0.0)
    for axis in range(dim):
        offset = load(strip, axis * LANES) - ball[axis]
        squared_distance += offset * offset
    reach = ball[dim] * (1.0 if anchored else fit_rule.weight_reach)
    scale = 1.0 / reach**2
    squared_share = squared_distance * scale  # the square of the distance as a share of the reach

    squared_s = squared_share * squared_share if anchored else squared_share
    chain_factor = squared_share * 2.0 if anchored else full(1.0)
    store(patch.weights, WEIGHT_SLOPE * LANES, squared_s)
    store(patch.weights, CHAIN_FACTOR * LANES, chain_factor * (scale * mass))
    weights = flat(patch.weights, WEIGHT * LANES)
    store(weights, 0, squared_s)
    kernel_values(fit_rule.weight, weights, non_literal(1))
    store(weights, 0, load(weights, 0) * mass)


@inline_once
def _add_slopes(
    patch: Patch,
    fit_rule: FitRule,
    fit: Fit,
    ball: Floats,
    targets: Ints,
    first: int,
    columns: int,
    sums: Sums,
) -> None:
    """Add ∇w and ∇(w f) = f ∇w + w ∇f to the sums. The arguments are those of `_add_strip`."""
    slopes_at(patch, fit_rule, fit, columns)
    if fit_rule.clips:
        clip_slopes(patch, fit.axes, columns)
    kernel_slopes(fit_rule.weight, flat(patch.weights, WEIGHT_SLOPE * LANES), non_literal(1))
    for k in range(len(targets)):
        target = targets[k]
        weight = patch.weights[WEIGHT, k]
        for axis in range(len(patch.origin)):
            offset = patch.strip[POSITION, axis, k] - ball[axis]
            weight_slope = offset * patch.weights[WEIGHT_SLOPE, k] * patch.weights[CHAIN_FACTOR, k]
            # As in `_add_strip`, the comparison counts as 0 or 1, so that ∇w is added once with no branch.
            sums.weight_slope[target, axis] += weight_slope * (first == 0)
            for column in range(columns):
                # The results are negated, and the frame turns local slopes into those along `axis`.
                slope = 0.0
                for a in range(fit.axes):
                    slope -= patch.results[FIRST_SLOPE + a, column, k] * patch.frame[a, axis]
                value = patch.offsets[column] - patch.results[VALUE, column, k]
                sums.slope[target, axis, first + column] += weight_slope * value + weight * slope


@inline_once
def _add_strip(
    patch: Patch,
    fit_rule: FitRule,
    fit: Fit,
    ball: Floats,
    targets: Ints,
    first: int,
    columns: int,
    sums: Sums,
) -> None:
    """Add one fit to the sums, at the strip of targets that `weigh_strip` set up.

    The fit has `columns` value columns, which belong in the columns of the sums from `first` on.
    """
    dim = len(patch.origin)
    positions = flat(patch.strip, POSITION * dim * LANES)
    local = flat(patch.strip, LOCAL * dim * LANES)
    to_local(patch.frame, patch.origin, fit.axes, positions, non_literal(LANES), local)
    values_at(patch, fit_rule, fit, columns)
    if fit_rule.clips:
        clip_values(patch, columns)
    negated_values = flat(patch.results[VALUE], 0)
    for k in range(len(targets)):
        weight = fetch(patch.weights, WEIGHT * LANES + k)
        weight_sum = flat(sums.weight, targets[k])
        value_sums = flat(sums.value, targets[k] * sums.value.shape[1] + first)
        # A patch whose columns are fitted one by one comes here for each, but its weight must be added once.
        # The comparison counts as 0 or 1, which keeps a branch out of the loop.
        weight_sum[0] += weight * (first == 0)
        for column in range(columns):
            value = fetch(patch.offsets, column) - fetch(negated_values, column * LANES + k)
            value_sums[column] += weight * value

    if len(sums.slope) > 0:
        _add_slopes(patch, fit_rule, fit, ball, targets, first, columns, sums)
    if len(sums.std) > 0:
        variance = larger(variance_at(patch, fit_rule, fit), full(0.0))  # rounding can make it negative
        weighted_std = load(patch.weights, WEIGHT * LANES) * sqrt(variance)
        for column in range(columns):
            for k in range(len(targets)):
                sums.std[targets[k], first + column] += lane(weighted_std, k) * np.sqrt(patch.scales[column])


@inline_once
def _fit(patch: Patch, fit_rule: FitRule, n: int, columns: int, radius: float) -> Fit:
    """Fit the `n` gathered points, twice if there is local anisotropy. A failed fit evaluates to NaN."""
    if fit_rule.clips:
        find_ranges(patch, n, columns)
    axes, unit = localise(patch, fit_rule, n, radius)
    is_final = fit_rule.local_anisotropy == 1
    while True:
        fit = solve(patch, fit_rule, n, axes, unit, columns)
        if is_final or fit.fallback == FAILED:
            break
        stretch_along_contours(patch, fit_rule, fit)
        is_final = True
    if fit.fallback == FAILED:
        for column in range(columns):
            patch.offsets[column] = np.nan
            patch.scales[column] = np.nan
    return fit


@inner
def _keep(fit: Fit, solution: Floats, row: Floats) -> None:
    """Copy a fit and its solution into a row of the kept fits."""
    row[0] = fit.points
    row[1] = fit.terms
    row[2] = fit.rank
    row[3] = fit.axes
    row[4] = fit.squared_epsilon
    row[5] = fit.smoothing
    row[6] = fit.ridge
    row[7] = fit.fallback
    for at in range(0, len(solution), LANES):
        store(row, FIT_NUMBERS + at, load(solution, at))


@inner
def _recall(row: Floats, solution: Floats) -> Fit:
    """Restore the solution from a row that `_keep` wrote, and return the fit."""
    for at in range(0, len(solution), LANES):
        store(solution, at, load(row, FIT_NUMBERS + at))
    return Fit(
        points=int(row[0]),
        terms=int(row[1]),
        rank=int(row[2]),
        axes=int(row[3]),
        squared_epsilon=row[4],
        smoothing=row[5],
        ridge=row[6],
        fallback=int(row[7]),
    )


@inline_once
def _count_patch(counts: Ints, fallback: int) -> None:
    """Count one patch, and each of the fallbacks that it needed."""
    counts[_ALL_PATCHES] += 1
    if fallback & REDUCED:
        counts[_REDUCED_PATCHES] += 1
    if fallback & REGULARISED:
        counts[_REGULARISED_PATCHES] += 1
    if fallback & FAILED:
        counts[_FAILED_PATCHES] += 1


@entry
def blend(
    rows: Floats,
    summaries: Floats,
    columns: Ints,
    patches: Patches,
    masses: Floats,
    positions: Floats,
    fit_rule: FitRule,
    patch: Patch,
    kept: Floats,
    sums: Sums,
) -> None:
    """Fit each patch to the data with the numbers `columns`, and add it to `sums` at its targets.

    `rows` and `summaries` are those of the points' tree, and `positions` (targets, dim) those of the targets.
    `masses` has a factor on each patch's weight, and `patch` has the buffers to work in.

    The columns share one factorisation. They are fitted one by one if each has its own local anisotropy, or
    if one of them needs regularisation that would change the fits of the others.

    `kept` is empty, or has a row for each patch, of zeros at first. A fit of all the columns is kept there,
    and later calls use it instead of fitting again. A kept fit cannot give `std`.
    """
    for p in range(len(patches.spans)):
        span = patches.spans[p]
        if span[TARGET_START] == span[TARGET_STOP]:
            continue
        ball = patches.balls[p]
        members = patches.members[span[START] : span[STOP]]
        if len(members) == 0:
            sums.counts[_ALL_PATCHES] += 1
            continue
        anchored = span[STOP] > span[OWN]

        fallback = 0
        first = 0  # each turn of the loop fits `count` columns, from this one on
        count = len(columns) if fit_rule.local_anisotropy == 1 else 1
        while first < len(columns):
            is_keepable = len(kept) > 0 and count == len(columns)
            if is_keepable and kept[p, _KEPT_POINTS] != 0:
                fit = _recall(kept[p], patch.solution)
            else:
                gather(patch, rows, summaries, members, columns[first : first + count])
                fit = _fit(patch, fit_rule, len(members), count, ball[-1])
                if is_keepable:
                    _keep(fit, patch.solution, kept[p])
            if count > 1 and fit.fallback & (REGULARISED | FAILED):
                count = 1  # start again, one column at a time
                continue
            for at in range(span[TARGET_START], span[TARGET_STOP], LANES):
                targets = patches.targets[at : min(at + LANES, span[TARGET_STOP])]
                weigh_strip(patch, fit_rule, ball, anchored, masses[p], positions, targets)
                _add_strip(patch, fit_rule, fit, ball, targets, first, count, sums)
            first += count
            fallback |= fit.fallback
        _count_patch(sums.counts, fallback)
