"""The checked solve of one patch.

The pivots a determine the polynomial, through their Lagrange functions l_a. On the other, free, points the
side conditions leave the positive definite matrix

    C(i, j) = K(i, j) − Σ_a [l_a(i) H_a(j) + H_a(i) l_a(j)],   H_a(j) = K(a, j) − ½ Σ_b K(a, b) l_b(j),

where K is the kernel with the smoothing on its diagonal. `patch` draws how l, H and the factor are packed.
"""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES
from rbfpipe.rbf.compiled.jit import inline_once, inner, non_literal, shared
from rbfpipe.rbf.compiled.simd import (
    Pointer,
    Vec,
    absolute,
    fetch,
    flat,
    full,
    lane,
    larger,
    load,
    splat,
    store,
)
from rbfpipe.rbf.fit.cholesky import backward, forward, in_factor, store_four, subtract_products
from rbfpipe.rbf.fit.patch import Model, Patch, in_strips, padded
from rbfpipe.rbf.fit.polynomial import choose_pivots
from rbfpipe.rbf.fit.radial import kernel_values
from rbfpipe.rbf.kernels import Family

TOLERANCE = 1e-6  # the error that rounding or a ridge may leave, as a share of the range of a patch's values
_ROUNDING = 2.2e-16
_FIRST_RIDGE, _RIDGE_STEP, _ATTEMPTS = 1e-15, 30.0, 16  # the last ridge leaves only the polynomial
_LEAST_SHAPE = 0.5  # ε times the patch's radius; the matrix of a flatter kernel is singular to rounding

REDUCED, REGULARISED, FAILED = 1, 2, 4  # bits of `Fit.fallback`


class Fit(NamedTuple):
    """The sizes and scalars of a solved patch."""

    points: int
    terms: int
    rank: int
    axes: int
    stretch: float  # s² per squared local distance
    smoothing: float  # λ in local units
    ridge: float
    fallback: int


@inner
def squared_distances(
    points: Pointer, across: int, count: int, fit: Fit, strip: Pointer, stride: int, out: Pointer
) -> None:
    """s² from `count` points to one strip of positions. Their axes lie `across` and `stride` apart."""
    if fit.axes == 2:
        x, y = load(strip, 0), load(strip, stride)
        for i in range(count):
            dx, dy = x - splat(points, i), y - splat(points, across + i)
            store(out, i * LANES, (dx * dx + dy * dy) * fit.stretch)
    elif fit.axes == 3:
        x, y, z = load(strip, 0), load(strip, stride), load(strip, 2 * stride)
        for i in range(count):
            dx, dy = x - splat(points, i), y - splat(points, across + i)
            dz = z - splat(points, 2 * across + i)
            store(out, i * LANES, (dx * dx + dy * dy + dz * dz) * fit.stretch)
    else:
        for i in range(count):
            total = full(0.0)
            for axis in range(fit.axes):
                offset = load(strip, axis * stride) - splat(points, axis * across + i)
                total += offset * offset
            store(out, i * LANES, total * fit.stretch)


@inner
def kernel_to_h(corner: Pointer, depth: int, rank: int, low_rank: Pointer) -> None:
    """In one strip of `low_rank`, replace K(a, ·) by H_a = K(a, ·) − ½ Σ_b K(a, b) l_b."""
    for a in range(rank):
        total, column = full(0.0), flat(corner, in_strips(0, a, depth))
        for b in range(rank):
            total += load(low_rank, b * LANES) * splat(column, b * LANES)
        store(low_rank, (depth + a) * LANES, load(low_rank, (depth + a) * LANES) - 0.5 * total)


@inline_once
def _factorise(patch: Patch, model: Model, fit: Fit) -> bool:
    """Build C one strip at a time, and factorise it. False if it is not positive definite."""
    local, stride, depth = flat(patch.local, 0), patch.local.shape[1], patch.low_rank.shape[2]
    rank, free, factor = fit.rank, fit.points - fit.rank, flat(patch.factor, 0)
    pivots, corner = flat(local, free), flat(patch.corner, 0)
    for a in range(rank):
        if a % LANES == 0:
            strip = flat(corner, in_strips(0, a, depth))
            squared_distances(pivots, stride, rank, fit, flat(pivots, a), stride, strip)
            kernel_values(model.kernel, strip, rank)
        corner[in_strips(a, a, depth)] += fit.smoothing * patch.variances[patch.pivots[a]] + fit.ridge
    for j in range(0, free, LANES):
        l_rows = flat(patch.low_rank, in_strips(0, j, 2 * depth))
        h_rows, strip, rows = flat(l_rows, depth * LANES), flat(factor, in_factor(0, j)), min(j + LANES, free)
        for a in range(rank):
            lagrange = flat(patch.table[patch.lagrange[a]], 0)
            for k in range(LANES):
                l_rows[a * LANES + k] = lagrange[patch.order[min(j + k, free - 1)]]
        squared_distances(pivots, stride, rank, fit, flat(local, j), stride, h_rows)
        kernel_values(model.kernel, h_rows, rank)
        kernel_to_h(corner, depth, rank, l_rows)
        squared_distances(local, stride, rows, fit, flat(local, j), stride, strip)
        kernel_values(model.kernel, strip, rows)
        for i in range(j, rows):
            factor[in_factor(i, i)] += fit.smoothing * fetch(patch.variances, patch.order[i]) + fit.ridge
        forward(factor, flat(patch.inverse, 0), flat(patch.low_rank, 0), depth, l_rows, rank, strip, rows, j)
        if not fetch(patch.inverse, rows - 1) < np.inf:
            return False
    return True


@inline_once
def _solve_free(patch: Patch, fit: Fit, column: int, out: Pointer, at_pivots: Pointer) -> Vec:
    """Solve C c = f − Σ_a l_a f_a for the free points, in one strip of value columns. Returns f's range."""
    rank, free, width, depth = fit.rank, fit.points - fit.rank, patch.values.shape[1], patch.low_rank.shape[2]
    values, factor, inverse = flat(patch.values, column), flat(patch.factor, 0), flat(patch.inverse, 0)
    offset, spread, energy = load(values, 0) if rank else full(0.0), full(0.0), full(0.0)
    for a in range(rank):
        store(at_pivots, a * LANES, load(values, patch.pivots[a] * width) - offset)
        spread = larger(spread, absolute(load(at_pivots, a * LANES)))
    for i in range(free):
        x = load(values, patch.order[i] * width) - offset
        spread = larger(spread, absolute(x))
        for a in range(rank):
            x -= splat(patch.low_rank, in_strips(a, i, 2 * depth)) * load(at_pivots, a * LANES)
        store(out, i * LANES, x)
    forward(factor, inverse, out, non_literal(0), out, non_literal(0), out, free, free)
    for i in range(free):
        energy += load(out, i * LANES) * load(out, i * LANES)
    store(patch.offsets, column, offset)
    store(patch.scales, column, energy / float(free))
    backward(factor, inverse, out, free)
    return spread


@inline_once
def _solve_pivots_and_polynomial(patch: Patch, fit: Fit, out: Pointer, at_pivots: Pointer) -> None:
    """The pivots' coefficients, c_a = −Σ_i l_a(i) c_i, and the polynomial p = Σ_a p(x_a) l_a.

    At the pivots, p(x_a) = f_a − Σ_i H_a(i) c_i − ½ Σ_b K(a, b) c_b.
    """
    n, rank, free, depth = fit.points, fit.rank, fit.points - fit.rank, patch.low_rank.shape[2]
    sums, polynomial, zero = flat(patch.low_rank[-1], 0), flat(out, n * LANES), full(0.0)
    for side in range(2):  # −Σ_i l_a(i) c_i, and then the same with H_a
        for a in range(side * depth, side * depth + rank, 4):
            four = (zero, zero, zero, zero)
            for j in range(0, free, LANES):
                left = flat(patch.low_rank, in_strips(a, j, 2 * depth))
                four = subtract_products(four, left, 1, LANES, flat(out, j * LANES), min(LANES, free - j))
            store_four(flat(sums, a * LANES), four)
    for term in range(fit.terms):
        store(polynomial, term * LANES, zero)
    for a in range(rank):
        store(out, (free + a) * LANES, load(sums, a * LANES))
        rest = load(at_pivots, a * LANES) + load(sums, (depth + a) * LANES)  # becomes p(x_a)
        for b in range(rank):
            rest -= load(sums, b * LANES) * (0.5 * fetch(patch.corner, in_strips(b, a, depth)))
        lagrange = flat(patch.table[patch.lagrange[a]], padded(n))
        for term in range(fit.terms):
            store(polynomial, term * LANES, load(polynomial, term * LANES) + rest * lagrange[term])


@inline_once
def _solve_columns(patch: Patch, fit: Fit, columns: int, size: float) -> int:
    """Solve for every column, and judge the result: 0, REGULARISED or FAILED.

    Cholesky's method is backward stable, so the residual at the points, like the noise between them, is
    about rounding · max|K| · Σ|c|. A ridge adds ridge · max|c|. `size` is about max|K|.
    """
    verdict, at_pivots = 0, flat(patch.block, 0)
    for column in range(0, columns, LANES):
        out = flat(patch.coefficients[column // LANES], 0)
        allowed = TOLERANCE * _solve_free(patch, fit, column, out, at_pivots)
        _solve_pivots_and_polynomial(patch, fit, out, at_pivots)
        most, total = full(0.0), full(0.0)
        for i in range(fit.points + fit.terms):
            total += absolute(load(out, i * LANES))
            if i < fit.points:
                most = larger(most, absolute(load(out, i * LANES)))
        for k in range(min(LANES, columns - column)):
            if not _ROUNDING * size * lane(total, k) <= lane(allowed, k):
                verdict = FAILED
            elif fit.ridge * lane(most, k) > lane(allowed, k):
                verdict = max(verdict, REGULARISED)
    return verdict


@shared
def solve(patch: Patch, model: Model, n: int, axes: int, unit: float, columns: int) -> Fit:
    """Fit the localised points, with the least regularisation that keeps rounding errors within TOLERANCE."""
    tangent = len(model.metric) - axes
    terms = model.terms[tangent]
    rank = choose_pivots(patch, model.monomials[tangent, :terms], n, axes)
    fallback = REDUCED if rank < model.terms[1] else 0
    stretch, smoothing, ridge, size = (model.epsilon * unit) ** 2, model.smoothing, 0.0, 1.0
    if model.kernel.family == Family.POLYHARMONIC:  # the kernel is scale-free, so rescale λ instead
        smoothing, stretch = smoothing / stretch ** (model.kernel.power / 2) if smoothing else 0.0, 1.0
    elif model.kernel.family == Family.MULTIQUADRIC:
        size = np.sqrt(1 + stretch)
    for _ in range(_ATTEMPTS):
        fit = Fit(n, terms, rank, axes, stretch, smoothing, ridge, fallback)
        if _factorise(patch, model, fit):
            verdict = _solve_columns(patch, fit, columns, size)
            if verdict != FAILED:
                return Fit(n, terms, rank, axes, stretch, smoothing, ridge, fallback | verdict)
        if stretch < _LEAST_SHAPE**2:
            stretch, fallback = _LEAST_SHAPE**2, fallback | REGULARISED
        ridge = ridge * _RIDGE_STEP if ridge else _FIRST_RIDGE * size
    return Fit(n, terms, rank, axes, stretch, smoothing, ridge, FAILED)
