"""Evaluation of the patches at their targets, summed under the weights."""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES, Floats, Ints
from rbfpipe.rbf.compiled.jit import entry, inline_once, inner, non_literal
from rbfpipe.rbf.compiled.simd import fetch, flat, full, lane, larger, load, sqrt, store
from rbfpipe.rbf.cover.cells import OWN, START, STOP, TARGET_START, TARGET_STOP, Patches
from rbfpipe.rbf.fit.evaluate import slopes_at, values_at, variance_at
from rbfpipe.rbf.fit.frame import localise, to_local
from rbfpipe.rbf.fit.local_anisotropy import stretch_along_contours
from rbfpipe.rbf.fit.patch import CHAIN_FACTOR, POSITION, WEIGHT, WEIGHT_SLOPE, Model, Patch, gather
from rbfpipe.rbf.fit.radial import kernel_slopes, kernel_values
from rbfpipe.rbf.fit.solve import FAILED, REDUCED, REGULARISED, Fit, solve

# Where patches grow at gaps, each weighs by this power of its radius, or a small one would leave a ring.
MASS_POWER = 3
FIT_NUMBERS = len(Fit._fields)


class Sums(NamedTuple):
    """Sums over patches at each target. A layer that is not wanted has no targets."""

    weight: Floats  # (targets,): Σ w
    value: Floats  # (targets, columns): Σ w s
    std: Floats  # (targets, columns): Σ w σ
    weight_slope: Floats  # (targets, dim): Σ ∇w
    slope: Floats  # (targets, dim, columns): Σ ∇(w s)
    counts: Ints  # (4,): patches, and those reduced, regularised and failed


@inline_once
def _weigh(
    patch: Patch, model: Model, ball: Floats, anchored: bool, mass: float, positions: Floats, targets: Ints
) -> None:
    """Put a strip of targets in `strip[POSITION]`, and their weights w = mass · W(s) in `weights[WEIGHT]`.

    With r the distance from the patch's centre in radii, s = r / weight_reach: among even points, fits agree
    closely except at their rims. In gaps they differ, and a narrow blend would show as a step. Anchors keep
    a fit good out to its rim, so an anchored patch takes the broader s = r².

    The gradient is ∇w = offset · W′(s) / s · CHAIN_FACTOR. WEIGHT_SLOPE holds s², and later W′(s) / s.
    """
    dim, strip, radial = len(patch.origin), flat(patch.strip, 0), full(0.0)
    for k in range(LANES):
        at = targets[min(k, len(targets) - 1)] * dim
        for axis in range(dim):
            strip[axis * LANES + k] = fetch(positions, at + axis)
    for axis in range(dim):
        offset = load(strip, axis * LANES) - ball[axis]
        radial += offset * offset
    scale = 1.0 / (ball[dim] * (1.0 if anchored else model.weight_reach)) ** 2
    radial *= scale
    store(patch.weights, WEIGHT * LANES, radial * radial if anchored else radial)
    store(patch.weights, WEIGHT_SLOPE * LANES, load(patch.weights, WEIGHT * LANES))
    store(patch.weights, CHAIN_FACTOR * LANES, (radial * 2.0 if anchored else full(1.0)) * (scale * mass))
    kernel_values(model.weight, flat(patch.weights, WEIGHT * LANES), non_literal(1))
    store(patch.weights, WEIGHT * LANES, load(patch.weights, WEIGHT * LANES) * mass)


@inline_once
def _add_slopes(
    patch: Patch, model: Model, fit: Fit, ball: Floats, targets: Ints, first: int, columns: int, sums: Sums
) -> None:
    dim = len(patch.origin)
    slopes_at(patch, model, fit, columns)
    kernel_slopes(model.weight, flat(patch.weights, WEIGHT_SLOPE * LANES), non_literal(1))
    for k in range(len(targets)):
        for axis in range(dim):
            offset = patch.strip[POSITION, axis, k] - ball[axis]
            weight_slope = offset * patch.weights[WEIGHT_SLOPE, k] * patch.weights[CHAIN_FACTOR, k]
            sums.weight_slope[targets[k], axis] += weight_slope * (first == 0)
            for column in range(columns):
                slope = 0.0
                for a in range(fit.axes):
                    slope -= patch.results[1 + a, column, k] * patch.frame[a, axis]
                value = patch.offsets[column] - patch.results[0, column, k]
                sums.slope[targets[k], axis, first + column] += (
                    weight_slope * value + patch.weights[WEIGHT, k] * slope
                )


@inline_once
def _add_strip(
    patch: Patch,
    model: Model,
    fit: Fit,
    ball: Floats,
    targets: Ints,
    first: int,
    columns: int,
    sums: Sums,
) -> None:
    """Add one patch's share of some columns at the strip of targets that `_weigh` set up."""
    dim, strip = len(patch.origin), flat(patch.strip, 0)
    to_local(patch.frame, patch.origin, fit.axes, strip, non_literal(LANES), flat(strip, dim * LANES))
    values_at(patch, model, fit, columns)
    for k in range(len(targets)):
        weight, total = fetch(patch.weights, k), flat(sums.value, targets[k] * sums.value.shape[1] + first)
        flat(sums.weight, targets[k])[0] += weight * (first == 0)
        for column in range(columns):
            total[column] += weight * (
                fetch(patch.offsets, column) - fetch(patch.results, column * LANES + k)
            )
    if len(sums.slope):
        _add_slopes(patch, model, fit, ball, targets, first, columns, sums)
    if len(sums.std):
        weighted = load(patch.weights, WEIGHT * LANES) * sqrt(
            larger(variance_at(patch, model, fit), full(0.0))
        )
        for column in range(columns):
            for k in range(len(targets)):
                sums.std[targets[k], first + column] += lane(weighted, k) * np.sqrt(patch.scales[column])


@inline_once
def _fit(patch: Patch, model: Model, n: int, columns: int, radius: float) -> Fit:
    axes, unit = localise(patch, model, n, radius)
    is_final = model.local_anisotropy == 1
    while True:
        fit = solve(patch, model, n, axes, unit, columns)
        if is_final or fit.fallback == FAILED:
            break
        stretch_along_contours(patch, model, fit)
        is_final = True
    for column in range(columns if fit.fallback == FAILED else 0):
        patch.offsets[column] = patch.scales[column] = np.nan
    return fit


@inner
def _keep(fit: Fit, solution: Floats, row: Floats) -> None:
    row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7] = fit
    for at in range(0, len(solution), LANES):
        store(row, FIT_NUMBERS + at, load(solution, at))


@inner
def _recall(row: Floats, solution: Floats) -> Fit:
    for at in range(0, len(solution), LANES):
        store(solution, at, load(row, FIT_NUMBERS + at))
    return Fit(int(row[0]), int(row[1]), int(row[2]), int(row[3]), row[4], row[5], row[6], int(row[7]))


@entry
def blend(
    rows: Floats,
    summaries: Floats,
    columns: Ints,
    patches: Patches,
    masses: Floats,
    positions: Floats,
    model: Model,
    patch: Patch,
    kept: Floats,
    sums: Sums,
) -> None:
    """Fit each patch to the value `columns` and add it to `sums` at its targets.

    The columns share one factorisation, unless each has its own local anisotropy, or one needs a ridge
    that would change the others' fits. `kept` is empty, or has a row for each patch: zeros at first, and then
    its `Fit` and `Patch.solution`, which spare later calls the fit but cannot give `std`.
    """
    for p in range(len(patches.spans)):
        span, ball = patches.spans[p], patches.balls[p]
        if span[TARGET_START] == span[TARGET_STOP]:
            continue
        members, first, fallback = patches.members[span[START] : span[STOP]], 0, 0
        count = len(columns) if model.local_anisotropy == 1 else 1
        while len(members) and first < len(columns):
            is_kept = len(kept) > 0 and count == len(columns)
            if is_kept and kept[p, 0]:
                fit = _recall(kept[p], patch.solution)
            else:
                gather(patch, rows, summaries, members, columns[first : first + count])
                fit = _fit(patch, model, len(members), count, ball[-1])
                if is_kept:
                    _keep(fit, patch.solution, kept[p])
            if count > 1 and fit.fallback & (REGULARISED | FAILED):
                count = 1
                continue
            for at in range(span[TARGET_START], span[TARGET_STOP], LANES):
                targets = patches.targets[at : min(at + LANES, span[TARGET_STOP])]
                _weigh(patch, model, ball, span[STOP] > span[OWN], masses[p], positions, targets)
                _add_strip(patch, model, fit, ball, targets, first, count, sums)
            first, fallback = first + count, fallback | fit.fallback
        sums.counts[0] += 1
        sums.counts[1] += fallback & REDUCED > 0
        sums.counts[2] += fallback & REGULARISED > 0
        sums.counts[3] += fallback & FAILED > 0
