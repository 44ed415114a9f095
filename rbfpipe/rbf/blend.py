"""Evaluation of the patches at their targets, summed under the weights."""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.arrays import Floats, Ints
from rbfpipe.rbf.cover import START, STOP, TARGET_START, TARGET_STOP, Patches
from rbfpipe.rbf.jit import entry, inline, inner
from rbfpipe.rbf.patch import AXIS, PARENT, Model, Patch, gather, padded, to_local
from rbfpipe.rbf.radial import kernel_slopes, kernel_values
from rbfpipe.rbf.simd import LANES, Vec, fetch, flat, full, lane, larger, load, splat, sqrt, store
from rbfpipe.rbf.solve import (
    FAILED,
    REDUCED,
    REGULARISED,
    Fit,
    forward,
    halve_corner,
    less_products,
    solve,
    squared_distances,
    store_four,
)


class Sums(NamedTuple):
    """Sums over patches at each target. A layer that is not wanted has no targets."""

    weight: Floats  # (targets,): Σ w
    value: Floats  # (targets, columns): Σ w s
    std: Floats  # (targets, columns): Σ w σ
    weight_slope: Floats  # (targets, dim): Σ ∇w
    slope: Floats  # (targets, dim, columns): Σ ∇(w s)
    counts: Ints  # (4,): patches, and those reduced, regularised and failed


@inner
def _combine(patch: Patch, block: Floats, count: int, columns: int, out: Floats) -> None:
    """out[column] = −Σ_k coefficient(k, column) · block[k]."""
    zero = full(0.0)
    for column in range(0, columns, 4):
        at = column // LANES * patch.coefficients.shape[1] * LANES + column % LANES
        store_four(
            flat(out, 0),
            column * LANES,
            less_products(
                (zero, zero, zero, zero), flat(patch.coefficients, 0), at, LANES, 1, flat(block, 0), 0, count
            ),
        )


@inline
def _add_slopes(
    patch: Patch,
    model: Model,
    fit: Fit,
    ball: Floats,
    targets: Ints,
    weight: Vec,
    results: Floats,
    sums: Sums,
) -> None:
    n, columns, dim, monomials = (
        fit.points,
        sums.value.shape[1],
        len(patch.origin),
        model.monomials[len(patch.origin) - fit.axes],
    )
    basis, slopes, block, local = patch.block[0], patch.block[1], patch.block[2], patch.strip[1]
    kernel_slopes(model.weight, flat(results[2], 0), np.int64(1))
    squared_distances(patch.local, np.int64(0), n, fit, flat(local, 0), np.int64(LANES), flat(slopes, 0))
    kernel_slopes(model.kernel, flat(slopes, 0), n)
    for axis in range(dim):
        for i in range(n):
            offset = full(0.0)
            for a in range(fit.axes):
                offset += (load(local, a * LANES) - patch.local[a, i]) * patch.frame[a, axis]
            store(block, i * LANES, offset * fit.stretch * load(slopes, i * LANES))
        for term in range(fit.terms):  # the product rule, on parent · axis
            parent, a = (n + monomials[term, PARENT]) * LANES, monomials[term, AXIS]
            slope = load(block, parent) * load(local, a * LANES) + load(basis, parent) * patch.frame[a, axis]
            store(block, (n + term) * LANES, slope if term else full(0.0))
        _combine(patch, block, n + fit.terms, columns, results[1])
        weight_slope = (load(patch.strip, axis * LANES) - ball[axis]) / ball[dim] ** 2 * load(results[2], 0)
        for k in range(len(targets)):
            sums.weight_slope[targets[k], axis] += lane(weight_slope, k)
            for column in range(columns):
                value = patch.offsets[column] - results[0, column, k]
                sums.slope[targets[k], axis, column] += (
                    lane(weight_slope, k) * value - lane(weight, k) * results[1, column, k]
                )


@inline
def _add_std(patch: Patch, model: Model, fit: Fit, targets: Ints, weight: Vec, sums: Sums) -> None:
    """The kriging variance is C(t, t) − |U⁻ᵀ C(·, t)|², plus the noise, times the patch's own scale."""
    n, rank, free, block, low = (
        fit.points,
        fit.rank,
        fit.points - fit.rank,
        flat(patch.block, 0),
        patch.low_rank[-1],
    )
    half = low.shape[1] * LANES
    for a in range(rank):
        total, row = full(0.0), patch.lagrange[a] * patch.table.shape[1] + padded(n)
        for term in range(fit.terms):
            total += load(block, (n + term) * LANES) * splat(patch.table, row + term)
        store(low, a * LANES, total)
        store(low, half + a * LANES, load(block, (free + a) * LANES))
    halve_corner(patch.corner, rank, low)
    forward(patch, block, free, rank, len(patch.low_rank) - 1, free)
    store(patch.block[1], 0, full(0.0))
    kernel_values(model.kernel, flat(patch.block[1], 0), np.int64(1))
    noise = 0.0
    for i in range(n):
        noise += fetch(patch.variances, i) / n
    variance = load(patch.block[1], 0) + (fit.smoothing * noise + fit.ridge)
    for a in range(rank):
        variance -= 2.0 * load(low, a * LANES) * load(low, half + a * LANES)
    for i in range(free):
        variance -= load(block, i * LANES) * load(block, i * LANES)
    weighted = weight * sqrt(larger(variance, full(0.0)))
    for column in range(sums.value.shape[1]):
        scale = np.sqrt(patch.scales[column])
        for k in range(len(targets)):
            sums.std[targets[k], column] += lane(weighted, k) * scale


@inline
def _add_strip(
    patch: Patch,
    model: Model,
    fit: Fit,
    ball: Floats,
    positions: Floats,
    targets: Ints,
    results: Floats,
    sums: Sums,
) -> None:
    """Add one patch's share at up to LANES targets."""
    n, dim, columns, monomials = (
        fit.points,
        len(patch.origin),
        sums.value.shape[1],
        model.monomials[len(patch.origin) - fit.axes],
    )
    strip, block, radial = flat(patch.strip, 0), patch.block[0], full(0.0)
    for k in range(LANES):
        at = targets[min(k, len(targets) - 1)] * dim
        for axis in range(dim):
            strip[axis * LANES + k] = fetch(positions, at + axis)
    for axis in range(dim):
        offset = (load(strip, axis * LANES) - ball[axis]) * (1.0 / ball[dim])
        radial += offset * offset
    store(results[1], 0, radial)
    store(results[2], 0, radial)
    kernel_values(model.weight, flat(results[1], 0), np.int64(1))
    weight = load(results[1], 0)
    to_local(patch, fit.axes, strip, np.int64(LANES), flat(strip, dim * LANES))
    squared_distances(
        patch.local, np.int64(0), n, fit, flat(strip, dim * LANES), np.int64(LANES), flat(block, 0)
    )
    kernel_values(model.kernel, flat(block, 0), n)
    for term in range(fit.terms):
        product = load(block, (n + monomials[term, PARENT]) * LANES) * load(
            strip, (dim + monomials[term, AXIS]) * LANES
        )
        store(block, (n + term) * LANES, product if term else full(1.0))
    _combine(patch, block, n + fit.terms, columns, results[0])
    for k in range(len(targets)):
        share, total = fetch(results[1], k), sums.value[targets[k]]
        sums.weight[targets[k]] += share
        for column in range(columns):
            total[column] += share * (fetch(patch.offsets, column) - fetch(results, column * LANES + k))
    if len(sums.slope):
        _add_slopes(patch, model, fit, ball, targets, weight, results, sums)
    if len(sums.std):
        _add_std(patch, model, fit, targets, weight, sums)


@entry
def blend(
    rows: Floats,
    summaries: Floats,
    columns: Ints,
    patches: Patches,
    positions: Floats,
    model: Model,
    patch: Patch,
    results: Floats,
    sums: Sums,
) -> None:
    """Fit each patch to the value `columns` and add it to `sums` at its targets. `results` is (3, columns, LANES)."""
    for p in range(len(patches.spans)):
        span, ball = patches.spans[p], patches.balls[p]
        if span[STOP] == span[START]:
            continue
        gather(patch, rows, summaries, patches.members[span[START] : span[STOP]], columns)
        fit = solve(patch, model, span[STOP] - span[START], len(columns), ball[-1])
        sums.counts[0] += 1
        sums.counts[1] += fit.fallback & REDUCED > 0
        sums.counts[2] += fit.fallback & REGULARISED > 0
        sums.counts[3] += fit.fallback == FAILED
        if fit.fallback != FAILED:
            for first in range(span[TARGET_START], span[TARGET_STOP], LANES):
                targets = patches.targets[first : min(first + LANES, span[TARGET_STOP])]
                _add_strip(patch, model, fit, ball, positions, targets, results, sums)
