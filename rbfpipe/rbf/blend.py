"""Evaluation of the patches at their targets, summed under the weights."""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.arrays import Floats, Ints
from rbfpipe.rbf.cover import OWN, START, STOP, TARGET_START, TARGET_STOP, Patches
from rbfpipe.rbf.jit import entry, pasted, variable
from rbfpipe.rbf.patch import Model, Patch, gather, localise, to_local
from rbfpipe.rbf.probe import slopes_at, values_at, variance_at
from rbfpipe.rbf.radial import kernel_slopes, kernel_values
from rbfpipe.rbf.simd import LANES, fetch, flat, full, lane, larger, load, sqrt, store
from rbfpipe.rbf.solve import FAILED, REDUCED, REGULARISED, Fit, solve
from rbfpipe.rbf.steer import steer


class Sums(NamedTuple):
    """Sums over patches at each target. A layer that is not wanted has no targets."""

    weight: Floats  # (targets,): Σ w
    value: Floats  # (targets, columns): Σ w s
    std: Floats  # (targets, columns): Σ w σ
    weight_slope: Floats  # (targets, dim): Σ ∇w
    slope: Floats  # (targets, dim, columns): Σ ∇(w s)
    counts: Ints  # (4,): patches, and those reduced, regularised and failed


@pasted
def _weigh(
    patch: Patch, model: Model, ball: Floats, anchored: bool, positions: Floats, targets: Ints
) -> None:
    """Put a strip of targets in `strip[0]`, and fill `weights` with w = W(s), s², and ∇s · s over the offset.

    Among even points neighbouring fits agree closely except at their rims, so s = r, ending short of the rim.
    In gaps they differ, and a narrow blend would show as a step. Anchors hold the rim up, so there s = r².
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
    store(patch.weights, 0, radial * radial if anchored else radial)
    store(patch.weights, LANES, load(patch.weights, 0))
    store(patch.weights, 2 * LANES, radial * (2 * scale) if anchored else full(scale))
    kernel_values(model.weight, flat(patch.weights, 0), variable(1))


@pasted
def _add_slopes(
    patch: Patch, model: Model, fit: Fit, ball: Floats, targets: Ints, first: int, columns: int, sums: Sums
) -> None:
    dim = len(patch.origin)
    slopes_at(patch, model, fit, columns)
    kernel_slopes(model.weight, flat(patch.weights, LANES), variable(1))
    for k in range(len(targets)):
        for axis in range(dim):
            weight_slope = (patch.strip[0, axis, k] - ball[axis]) * patch.weights[1, k] * patch.weights[2, k]
            sums.weight_slope[targets[k], axis] += weight_slope * (first == 0)
            for column in range(columns):
                slope = 0.0
                for a in range(fit.axes):
                    slope -= patch.results[1 + a, column, k] * patch.frame[a, axis]
                value = patch.offsets[column] - patch.results[0, column, k]
                sums.slope[targets[k], axis, first + column] += (
                    weight_slope * value + patch.weights[0, k] * slope
                )


@pasted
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
    to_local(patch.frame, patch.origin, fit.axes, strip, variable(LANES), flat(strip, dim * LANES))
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
        weighted = load(patch.weights, 0) * sqrt(larger(variance_at(patch, model, fit), full(0.0)))
        for column in range(columns):
            for k in range(len(targets)):
                sums.std[targets[k], first + column] += lane(weighted, k) * np.sqrt(patch.scales[column])


@pasted
def _fit(patch: Patch, model: Model, n: int, columns: int, radius: float) -> Fit:
    axes, unit = localise(patch, model, n, radius)
    steered = model.local_anisotropy == 1
    while True:
        fit = solve(patch, model, n, axes, unit, columns)
        if steered or fit.fallback == FAILED:
            break
        steer(patch, model, fit)
        steered = True
    for column in range(columns if fit.fallback == FAILED else 0):
        patch.offsets[column] = patch.scales[column] = np.nan
    return fit


@entry
def blend(
    rows: Floats,
    summaries: Floats,
    columns: Ints,
    patches: Patches,
    positions: Floats,
    model: Model,
    patch: Patch,
    sums: Sums,
) -> None:
    """Fit each patch to the value `columns` and add it to `sums` at its targets.

    The columns share one factorisation, unless each steers its own fit, or one needs a ridge that would
    bend the rest.
    """
    for p in range(len(patches.spans)):
        span, ball = patches.spans[p], patches.balls[p]
        members, first, fallback = patches.members[span[START] : span[STOP]], 0, 0
        count = len(columns) if model.local_anisotropy == 1 else 1
        while len(members) and first < len(columns):
            gather(patch, rows, summaries, members, columns[first : first + count])
            fit = _fit(patch, model, len(members), count, ball[-1])
            if count > 1 and fit.fallback & (REGULARISED | FAILED):
                count = 1
                continue
            for at in range(span[TARGET_START], span[TARGET_STOP], LANES):
                targets = patches.targets[at : min(at + LANES, span[TARGET_STOP])]
                _weigh(patch, model, ball, span[STOP] > span[OWN], positions, targets)
                _add_strip(patch, model, fit, ball, targets, first, count, sums)
            first, fallback = first + count, fallback | fit.fallback
        sums.counts[0] += 1
        sums.counts[1] += fallback & REDUCED > 0
        sums.counts[2] += fallback & REGULARISED > 0
        sums.counts[3] += fallback & FAILED > 0
