"""The checked solve of one patch.

The pivots a determine the polynomial, through their Lagrange functions l_a. On the other, free, points the
side conditions leave the positive definite matrix

    C(i, j) = K(i, j) − Σ_a [l_a(i) H_a(j) + H_a(i) l_a(j)],   H_a(j) = K(a, j) − ½ Σ_b K(a, b) l_b(j),

where K is the kernel with the smoothing on its diagonal. C = UᵀU is factorised one strip of LANES columns at a
time, and a strip of values or of targets takes the same forward substitution as a strip of C.
"""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.arrays import Floats
from rbfpipe.rbf.jit import inline, inner
from rbfpipe.rbf.kernels import Family
from rbfpipe.rbf.patch import Model, Patch, choose_pivots, localise, padded
from rbfpipe.rbf.radial import kernel_values
from rbfpipe.rbf.simd import (
    LANES,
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

Four = tuple[Vec, Vec, Vec, Vec]

TOLERANCE = 1e-6  # the error that rounding or a ridge may leave, as a share of the range of a patch's values
_ROUNDING = 2.2e-16
_FIRST_RIDGE, _RIDGE_STEP, _ATTEMPTS = 1e-15, 30.0, 16  # the last ridge leaves only the polynomial
_LEAST_SHAPE = 0.5  # ε times the patch's radius; flatter kernels have lost their shape to rounding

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


@inline
def load_four(array: Pointer, at: int) -> Four:
    return load(array, at), load(array, at + LANES), load(array, at + 2 * LANES), load(array, at + 3 * LANES)


@inline
def store_four(array: Pointer, at: int, four: Four) -> None:
    store(array, at, four[0])
    store(array, at + LANES, four[1])
    store(array, at + 2 * LANES, four[2])
    store(array, at + 3 * LANES, four[3])


@inline
def less_products(
    four: Four, left: Pointer, at: int, down: int, across: int, right: Pointer, start: int, count: int
) -> Four:
    """four[r] − Σ_k left[at + k·down + r·across] · (vector k of `right` from `start`)."""
    a, b, c, d = four
    for _ in range(count):
        x = load(right, start)
        a, b = a - splat(left, at) * x, b - splat(left, at + across) * x
        c, d = c - splat(left, at + 2 * across) * x, d - splat(left, at + 3 * across) * x
        at, start = at + down, start + LANES
    return a, b, c, d


@inline
def _strip_start(column: int) -> int:
    """Where the factor's strip with this column begins. Strip k has (k + 1) · LANES rows."""
    k = column // LANES
    return LANES * LANES * k * (k + 1) // 2


@inner
def squared_distances(
    local: Floats, first: int, count: int, fit: Fit, strip: Pointer, stride: int, out: Pointer
) -> None:
    """s² from `count` points to one strip of positions, whose axes lie `stride` apart."""
    across = local.shape[1]
    if fit.axes == 2:
        x, y = load(strip, 0), load(strip, stride)
        for i in range(count):
            dx, dy = x - splat(local, first + i), y - splat(local, across + first + i)
            store(out, i * LANES, (dx * dx + dy * dy) * fit.stretch)
        return
    for i in range(count):
        total = full(0.0)
        for axis in range(fit.axes):
            offset = load(strip, axis * stride) - splat(local, axis * across + first + i)
            total += offset * offset
        store(out, i * LANES, total * fit.stretch)


@inner
def halve_corner(corner: Floats, rank: int, low_rank: Floats) -> None:
    """Turn K(a, ·) into H_a in one strip's `low_rank`, which holds l_a and then K(a, ·)."""
    terms = corner.shape[1]
    for a in range(rank):
        total = full(0.0)
        for b in range(rank):
            total += load(low_rank, b * LANES) * corner[a // LANES, b, a % LANES]
        store(low_rank, (terms + a) * LANES, load(low_rank, (terms + a) * LANES) - 0.5 * total)


@inner
def forward(patch: Patch, strip: Pointer, rows: int, rank: int, slot: int, diagonal: int) -> bool:
    """Subtract the `rank` terms of `low_rank[slot]` from a strip, then solve Uᵀx = strip in place.

    From row `diagonal` on, the strip is the factor's own. False if the matrix is not positive definite.
    """
    factor, low, half = flat(patch.factor, 0), flat(patch.low_rank, 0), patch.low_rank.shape[2] * LANES
    for i in range(0, rows, 4):
        column, mine = _strip_start(i) + i % LANES, i // LANES * 2 * half + i % LANES
        four = less_products(
            load_four(strip, i * LANES), low, mine, LANES, 1, low, (2 * slot + 1) * half, rank
        )
        four = less_products(four, low, mine + half, LANES, 1, low, 2 * slot * half, rank)
        store_four(strip, i * LANES, less_products(four, factor, column, LANES, 1, strip, 0, i))
        for row in range(i, min(i + 4, rows)):
            x = load(strip, row * LANES)
            for k in range(i, row):
                x -= splat(factor, column + row - i + k * LANES) * load(strip, k * LANES)
            if row >= diagonal:
                pivot = lane(x, row - diagonal)
                if not pivot > 0:
                    return False
                patch.inverse[row] = 1.0 / np.sqrt(pivot)
            store(strip, row * LANES, x * splat(patch.inverse, row))
    return True


@inline
def _backward(patch: Patch, strip: Pointer, rows: int) -> None:
    """Solve Ux = strip in place."""
    factor = flat(patch.factor, 0)
    for i in range((rows - 1) // 4 * 4, -1, -4):
        four, j = load_four(strip, i * LANES), i + 4
        while j < rows:
            stop = min(padded(j + 1), rows)
            four = less_products(
                four, factor, _strip_start(j) + i * LANES + j % LANES, 1, LANES, strip, j * LANES, stop - j
            )
            j = stop
        store_four(strip, i * LANES, four)
        stop = min(i + 4, rows)
        for row in range(stop - 1, i - 1, -1):
            x, at = load(strip, row * LANES), _strip_start(i) + row * LANES + i % LANES - i
            for k in range(row + 1, stop):
                x -= splat(factor, at + k) * load(strip, k * LANES)
            store(strip, row * LANES, x * splat(patch.inverse, row))


@inline
def _factorise(patch: Patch, model: Model, fit: Fit) -> bool:
    local, stride, rank, free = patch.local, patch.local.shape[1], fit.rank, fit.points - fit.rank
    for a in range(rank):
        corner = patch.corner[a // LANES]
        if a % LANES == 0:
            squared_distances(local, free, rank, fit, flat(local, free + a), stride, flat(corner, 0))
            kernel_values(model.kernel, flat(corner, 0), rank)
        corner[a, a % LANES] += fit.smoothing * patch.variances[patch.pivots[a]] + fit.ridge
    for j in range(0, free, LANES):
        low, strip, rows = (
            patch.low_rank[j // LANES],
            flat(patch.factor, _strip_start(j)),
            min(j + LANES, free),
        )
        for a in range(rank):
            for k in range(LANES):
                low[0, a, k] = patch.table[patch.lagrange[a], patch.order[min(j + k, free - 1)]]
        squared_distances(local, free, rank, fit, flat(local, j), stride, flat(low[1], 0))
        kernel_values(model.kernel, flat(low[1], 0), rank)
        halve_corner(patch.corner, rank, low)
        squared_distances(local, np.int64(0), rows, fit, flat(local, j), stride, strip)
        kernel_values(model.kernel, strip, rows)
        for i in range(j, rows):
            strip[i * LANES + i - j] += fit.smoothing * patch.variances[patch.order[i]] + fit.ridge
        if not forward(patch, strip, rows, rank, j // LANES, j):
            return False
    return True


@inline
def _side_terms(patch: Patch, out: Pointer, sums: Floats, free: int, rank: int) -> None:
    """−Σ_i l_a(i) c_i and then −Σ_i H_a(i) c_i, in `sums` laid out like one strip's `low_rank`."""
    terms, zero = patch.low_rank.shape[2], full(0.0)
    for side in range(2):
        for a in range(side * terms, side * terms + rank, 4):
            four = (zero, zero, zero, zero)
            for j in range(0, free, LANES):
                at = 2 * terms * j + a * LANES
                four = less_products(
                    four, flat(patch.low_rank, 0), at, 1, LANES, out, j * LANES, min(LANES, free - j)
                )
            store_four(flat(sums, 0), a * LANES, four)


@inner
def _solve_columns(patch: Patch, fit: Fit, column: int) -> tuple[Vec, Vec, Vec]:
    """Solve for one strip of value columns. Returns their range, largest and summed coefficients."""
    n, rank, free, width = fit.points, fit.rank, fit.points - fit.rank, patch.values.shape[1]
    out, values, at_pivots = flat(patch.coefficients[column // LANES], 0), patch.values, patch.block[0]
    offset = load(values, column) if rank else full(0.0)
    terms, spread = fit.terms, full(0.0)
    for a in range(rank):
        store(at_pivots, a * LANES, load(values, patch.pivots[a] * width + column) - offset)
        spread = larger(spread, absolute(load(at_pivots, a * LANES)))
    for i in range(free):
        x = load(values, patch.order[i] * width + column) - offset
        spread, at = larger(spread, absolute(x)), (i - i % LANES) * 2 * patch.low_rank.shape[2] + i % LANES
        for a in range(rank):
            x -= splat(patch.low_rank, at + a * LANES) * load(at_pivots, a * LANES)
        store(out, i * LANES, x)
    forward(patch, out, free, np.int64(0), np.int64(0), free)
    energy = full(0.0)
    for i in range(free):
        energy += load(out, i * LANES) * load(out, i * LANES)
    store(patch.offsets, column, offset)
    store(patch.scales, column, energy / float(free))
    _backward(patch, out, free)
    sums, half = patch.low_rank[-1], patch.low_rank.shape[2] * LANES
    _side_terms(patch, out, sums, free, rank)
    for term in range(terms):
        store(out, (n + term) * LANES, full(0.0))
    for a in range(rank):
        store(out, (free + a) * LANES, load(sums, a * LANES))
        rest = load(at_pivots, a * LANES) + load(
            sums, half + a * LANES
        )  # the polynomial's value at the pivot
        for b in range(rank):
            rest -= load(sums, b * LANES) * (0.5 * patch.corner[a // LANES, b, a % LANES])
        row = patch.lagrange[a] * patch.table.shape[1] + padded(n)
        for term in range(terms):
            store(
                out, (n + term) * LANES, load(out, (n + term) * LANES) + rest * fetch(patch.table, row + term)
            )
    most, total = full(0.0), full(0.0)
    for i in range(n + terms):
        total += absolute(load(out, i * LANES))
        if i < n:
            most = larger(most, absolute(load(out, i * LANES)))
    return spread, most, total


@inner
def solve(patch: Patch, model: Model, n: int, columns: int, radius: float) -> Fit:
    """Fit the gathered points, with the least regularisation that keeps rounding errors within TOLERANCE.

    Cholesky's method is backward stable, so the residual at the points, like the noise between them, is
    about rounding · max|K| · Σ|c|. A ridge adds ridge · max|c|.
    """
    axes, unit = localise(patch, model, n, radius)
    tangent = len(model.metric) - axes
    terms = model.terms[tangent]
    rank = choose_pivots(patch, model.monomials[tangent, :terms], n, axes)
    fallback = REDUCED if rank < model.terms[1] else 0
    stretch, smoothing, ridge, size = (model.epsilon * unit) ** 2, model.smoothing, 0.0, 1.0
    if model.kernel.family == Family.POLYHARMONIC:
        stretch, smoothing = 1.0, smoothing / stretch ** (model.kernel.power / 2) if smoothing else 0.0
    elif model.kernel.family == Family.MULTIQUADRIC:
        size = np.sqrt(1 + stretch)
    for _ in range(_ATTEMPTS):
        fit = Fit(n, terms, rank, axes, stretch, smoothing, ridge, fallback)
        sound, bent = _factorise(patch, model, fit), False
        for column in range(0, columns if sound else 0, LANES):
            spread, most, total = _solve_columns(patch, fit, column)
            for k in range(min(LANES, columns - column)):
                sound &= _ROUNDING * size * lane(total, k) <= TOLERANCE * lane(spread, k)
                bent |= ridge * lane(most, k) > TOLERANCE * lane(spread, k)
        if sound:
            return Fit(
                n, terms, rank, axes, stretch, smoothing, ridge, fallback | (REGULARISED if bent else 0)
            )
        if stretch < _LEAST_SHAPE**2:
            stretch, fallback = _LEAST_SHAPE**2, fallback | REGULARISED
        ridge = ridge * _RIDGE_STEP if ridge else _FIRST_RIDGE * size
    return Fit(n, terms, rank, axes, stretch, smoothing, ridge, FAILED)
