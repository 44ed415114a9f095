"""Solve one patch's linear system, and check that rounding has left the solution accurate.

The fit is Σ_i c_i K(i, ·) plus a polynomial, where K is the kernel with the smoothing on its diagonal. The
side conditions ask that Σ_i c_i q(x_i) = 0 for every polynomial q.

The pivots a determine the polynomial, through their Lagrange functions l_a. The side conditions then give the
pivots' coefficients in terms of those of the other points, which are called free. What remains for the free
points is a system with the positive definite matrix

    C(i, j) = K(i, j) − Σ_a [l_a(i) H_a(j) + H_a(i) l_a(j)],   H_a(j) = K(a, j) − ½ Σ_b K(a, b) l_b(j),

which Cholesky's method solves. `patch` draws how l, H and the factor are packed.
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
from rbfpipe.rbf.fit.patch import FitRule, Patch, in_strips, padded
from rbfpipe.rbf.fit.polynomial import choose_pivots
from rbfpipe.rbf.fit.radial import kernel_values
from rbfpipe.rbf.kernels import Family

TOLERANCE = 1e-6  # the error that rounding or a ridge may leave, as a share of the range of a patch's values
_ROUNDING = 2.2e-16  # the relative precision of float64

# If a solve is not accurate, it is tried again with a *ridge*: a constant added to the matrix's diagonal.
_FIRST_RIDGE = 1e-15  # as a share of the kernel's size; it is just above the rounding error
_RIDGE_STEP = 30.0  # each further attempt multiplies the ridge by this
_ATTEMPTS = 16  # the last ridge is so large that only the polynomial is left
# The least value of ε times the patch's size in a further attempt. The matrix of a flatter kernel is singular
# to within rounding.
_LEAST_SHAPE = 0.5

# The bits of `Fit.fallback`.
REDUCED = 1  # the points determine only some of the polynomial's terms
REGULARISED = 2  # ε was raised, or a ridge changed the fit by more than TOLERANCE
FAILED = 4  # no attempt gave an accurate solution


class Fit(NamedTuple):
    """The sizes and scalars of a solved patch. Its arrays are in a `Patch`."""

    points: int
    terms: int  # the number of monomials
    rank: int  # the number of pivots, which is the number of terms that the points determine
    axes: int  # the number of local axes
    squared_epsilon: float  # ε² in local units: the kernel's argument s² is this times a squared distance
    smoothing: float  # λ in local units
    ridge: float
    fallback: int


@inner
def squared_distances(
    points: Pointer, point_stride: int, count: int, fit: Fit, strip: Pointer, strip_stride: int, out: Pointer
) -> None:
    """Fill row i of `out` with s² = ε² |position − point i|², for `count` points and a strip of positions.

    The axes of the points lie `point_stride` apart, and those of the positions `strip_stride` apart.
    Two and three axes have loops of their own, which keep the positions in registers.
    """
    if fit.axes == 2:
        x = load(strip, 0)
        y = load(strip, strip_stride)
        for i in range(count):
            dx = x - splat(points, i)
            dy = y - splat(points, point_stride + i)
            store(out, i * LANES, (dx * dx + dy * dy) * fit.squared_epsilon)
    elif fit.axes == 3:
        x = load(strip, 0)
        y = load(strip, strip_stride)
        z = load(strip, 2 * strip_stride)
        for i in range(count):
            dx = x - splat(points, i)
            dy = y - splat(points, point_stride + i)
            dz = z - splat(points, 2 * point_stride + i)
            store(out, i * LANES, (dx * dx + dy * dy + dz * dz) * fit.squared_epsilon)
    else:
        for i in range(count):
            total = full(0.0)
            for axis in range(fit.axes):
                offset = load(strip, axis * strip_stride) - splat(points, axis * point_stride + i)
                total += offset * offset
            store(out, i * LANES, total * fit.squared_epsilon)


@inner
def kernel_to_h(pivot_kernel: Pointer, depth: int, rank: int, low_rank: Pointer) -> None:
    """In one strip of `low_rank`, replace K(a, ·) by H_a = K(a, ·) − ½ Σ_b K(a, b) l_b."""
    for a in range(rank):
        kernel_column = flat(pivot_kernel, in_strips(0, a, depth))
        total = full(0.0)
        for b in range(rank):
            total += load(low_rank, b * LANES) * splat(kernel_column, b * LANES)
        h_at = (depth + a) * LANES
        store(low_rank, h_at, load(low_rank, h_at) - 0.5 * total)


@inline_once
def _fill_pivot_kernel(patch: Patch, fit_rule: FitRule, fit: Fit) -> None:
    """Fill `pivot_kernel` with K(a, b), with the smoothing and the ridge on its diagonal."""
    stride = patch.ordered.shape[1]
    depth = patch.low_rank.shape[2]
    pivots = flat(patch.ordered, fit.points - fit.rank)
    pivot_kernel = flat(patch.pivot_kernel, 0)
    for a in range(fit.rank):
        if a % LANES == 0:  # a new strip starts
            strip = flat(pivot_kernel, in_strips(0, a, depth))
            squared_distances(pivots, stride, fit.rank, fit, flat(pivots, a), stride, strip)
            kernel_values(fit_rule.kernel, strip, fit.rank)
        pivot_kernel[in_strips(a, a, depth)] += fit.smoothing * patch.variances[patch.pivots[a]] + fit.ridge


@inline_once
def _factorise(patch: Patch, fit_rule: FitRule, fit: Fit) -> bool:
    """Build C one strip at a time, and factorise it. Returns whether it is positive definite."""
    rank = fit.rank
    free = fit.points - rank
    stride = patch.ordered.shape[1]
    depth = patch.low_rank.shape[2]
    points = flat(patch.ordered, 0)
    pivots = flat(points, free)
    factor = flat(patch.factor, 0)
    reciprocals = flat(patch.reciprocals, 0)
    for j in range(0, free, LANES):
        strip_points = flat(points, j)

        # Compute l and H at the strip's points. Lanes past the last free point repeat its l.
        l_rows = flat(patch.low_rank, in_strips(0, j, 2 * depth))
        h_rows = flat(l_rows, depth * LANES)
        for a in range(rank):
            lagrange = flat(patch.table[patch.lagrange_rows[a]], 0)
            for k in range(LANES):
                l_rows[a * LANES + k] = lagrange[patch.order[min(j + k, free - 1)]]
        squared_distances(pivots, stride, rank, fit, strip_points, stride, h_rows)
        kernel_values(fit_rule.kernel, h_rows, rank)
        kernel_to_h(flat(patch.pivot_kernel, 0), depth, rank, l_rows)

        # Fill the strip with K, down to the diagonal.
        strip = flat(factor, in_factor(0, j))
        rows = min(j + LANES, free)
        squared_distances(points, stride, rows, fit, strip_points, stride, strip)
        kernel_values(fit_rule.kernel, strip, rows)
        for i in range(j, rows):
            factor[in_factor(i, i)] += fit.smoothing * fetch(patch.variances, patch.order[i]) + fit.ridge

        # Turn K into C, and that into U. A failure in any row spreads to the last, as NaN or infinity.
        forward(factor, reciprocals, flat(patch.low_rank, 0), depth, l_rows, rank, strip, rows, j)
        if not fetch(reciprocals, rows - 1) < np.inf:
            return False
    return True


@inline_once
def _solve_free(patch: Patch, fit: Fit, column: int, out: Pointer, pivot_values: Pointer) -> Vec:
    """Solve C c = f − Σ_a l_a f_a for the free points, in the strip of value columns that starts at `column`.

    The values f are taken relative to an offset. The coefficients c go to `out`, and the pivots' values f_a
    to `pivot_values`. Sets the columns' `offsets` and `scales`, and returns the largest |f| of each.
    """
    rank = fit.rank
    free = fit.points - rank
    width = patch.values.shape[1]
    depth = patch.low_rank.shape[2]
    values = flat(patch.values, column)
    factor = flat(patch.factor, 0)
    reciprocals = flat(patch.reciprocals, 0)

    # The offset is the first member's value. Only a fit with a polynomial can have a constant taken off.
    offset = load(values, 0) if rank > 0 else full(0.0)
    spread = full(0.0)
    for a in range(rank):
        value = load(values, patch.pivots[a] * width) - offset
        store(pivot_values, a * LANES, value)
        spread = larger(spread, absolute(value))
    for i in range(free):
        value = load(values, patch.order[i] * width) - offset
        spread = larger(spread, absolute(value))
        for a in range(rank):
            value -= splat(patch.low_rank, in_strips(a, i, 2 * depth)) * load(pivot_values, a * LANES)
        store(out, i * LANES, value)
    store(patch.offsets, column, offset)

    zero = non_literal(0)  # the depth and rank of the low-rank term, since there is none to take off
    forward(factor, reciprocals, out, zero, out, zero, out, free, free)
    # The mean square of this half-solved vector is the maximum-likelihood estimate of the field's variance.
    sum_of_squares = full(0.0)
    for i in range(free):
        half_solved = load(out, i * LANES)
        sum_of_squares += half_solved * half_solved
    store(patch.scales, column, sum_of_squares / float(free))
    backward(factor, reciprocals, out, free)
    return spread


@inline_once
def _solve_pivots_and_polynomial(patch: Patch, fit: Fit, out: Pointer, pivot_values: Pointer) -> None:
    """From the free points' coefficients c_i in `out`, append those of the pivots and of the monomials.

    The pivots have c_a = −Σ_i l_a(i) c_i. The polynomial is p = Σ_a p(x_a) l_a, where

        p(x_a) = f_a − Σ_i H_a(i) c_i − ½ Σ_b K(a, b) c_b.
    """
    rank = fit.rank
    free = fit.points - rank
    depth = patch.low_rank.shape[2]
    zero = full(0.0)

    # Row a of the spare strip receives −Σ_i l_a(i) c_i, and row depth + a receives −Σ_i H_a(i) c_i.
    sums = flat(patch.low_rank[-1], 0)
    for half in range(2):
        first_row = half * depth
        for row in range(first_row, first_row + rank, 4):
            four = (zero, zero, zero, zero)
            for j in range(0, free, LANES):
                left = flat(patch.low_rank, in_strips(row, j, 2 * depth))
                four = subtract_products(four, left, 1, LANES, flat(out, j * LANES), min(LANES, free - j))
            store_four(flat(sums, row * LANES), four)

    polynomial = flat(out, fit.points * LANES)
    for term in range(fit.terms):
        store(polynomial, term * LANES, zero)
    for a in range(rank):
        store(out, (free + a) * LANES, load(sums, a * LANES))
        at_pivot = load(pivot_values, a * LANES) + load(sums, (depth + a) * LANES)  # this becomes p(x_a)
        for b in range(rank):
            at_pivot -= load(sums, b * LANES) * (0.5 * fetch(patch.pivot_kernel, in_strips(b, a, depth)))
        lagrange_coefficients = flat(patch.table[patch.lagrange_rows[a]], padded(fit.points))
        for term in range(fit.terms):
            at = term * LANES
            store(polynomial, at, load(polynomial, at) + at_pivot * lagrange_coefficients[term])


@inline_once
def _solve_columns(patch: Patch, fit: Fit, columns: int, kernel_size: float) -> int:
    """Solve for every value column. Returns the worst verdict on their accuracy: 0, REGULARISED or FAILED.

    Cholesky's method is backward stable, so the residual at the points, like the noise between them, is
    about rounding · max|K| · Σ|c|. A ridge adds ridge · max|c|. `kernel_size` is about max|K|.
    """
    verdict = 0
    pivot_values = flat(patch.basis, 0)
    for column in range(0, columns, LANES):
        out = flat(patch.coefficients[column // LANES], 0)
        spread = _solve_free(patch, fit, column, out, pivot_values)
        _solve_pivots_and_polynomial(patch, fit, out, pivot_values)

        total = full(0.0)  # Σ|c|, with the polynomial's coefficients
        most = full(0.0)  # max|c|, without them
        for i in range(fit.points + fit.terms):
            magnitude = absolute(load(out, i * LANES))
            total += magnitude
            if i < fit.points:
                most = larger(most, magnitude)
        for k in range(min(LANES, columns - column)):
            allowed = TOLERANCE * lane(spread, k)
            rounding_error = _ROUNDING * kernel_size * lane(total, k)
            if not rounding_error <= allowed:  # written this way so that NaN fails too
                verdict = FAILED
            elif fit.ridge * lane(most, k) > allowed:
                verdict = max(verdict, REGULARISED)
    return verdict


@shared
def solve(patch: Patch, fit_rule: FitRule, n: int, axes: int, unit: float, columns: int) -> Fit:
    """Fit the patch's `n` points, with the least regularisation that keeps rounding errors within TOLERANCE.

    `axes` and `unit` come from `frame.localise`, and `columns` is the number of value columns.
    """
    monomial_set = len(fit_rule.metric) - axes  # 1 in the sphere's tangent plane, and otherwise 0
    terms = fit_rule.terms[monomial_set]
    rank = choose_pivots(patch, fit_rule.monomials[monomial_set, :terms], n, axes)
    # On the sphere, monomials in x, y and z depend on one another. So only a patch with fewer pivots than
    # the tangent plane has terms counts as reduced.
    fallback = REDUCED if rank < fit_rule.terms[1] else 0

    squared_epsilon = (fit_rule.epsilon * unit) ** 2
    smoothing = fit_rule.smoothing
    kernel_size = 1.0
    if fit_rule.kernel.family == Family.POLYHARMONIC:
        # Scaling the distances only multiplies this kernel by a constant. So ε becomes 1, and λ is rescaled.
        if smoothing != 0:
            smoothing = smoothing / squared_epsilon ** (fit_rule.kernel.power / 2)
        squared_epsilon = 1.0
    elif fit_rule.kernel.family == Family.MULTIQUADRIC:
        kernel_size = np.sqrt(1 + squared_epsilon)

    ridge = 0.0
    for _ in range(_ATTEMPTS):
        fit = Fit(n, terms, rank, axes, squared_epsilon, smoothing, ridge, fallback)
        _fill_pivot_kernel(patch, fit_rule, fit)
        if _factorise(patch, fit_rule, fit):
            verdict = _solve_columns(patch, fit, columns, kernel_size)
            if verdict != FAILED:
                return Fit(
                    n, terms, rank, axes, squared_epsilon, smoothing, ridge, fallback=fallback | verdict
                )
        if squared_epsilon < _LEAST_SHAPE**2:
            squared_epsilon = _LEAST_SHAPE**2
            fallback |= REGULARISED
        ridge = _FIRST_RIDGE * kernel_size if ridge == 0 else ridge * _RIDGE_STEP
    return Fit(n, terms, rank, axes, squared_epsilon, smoothing, ridge, fallback=FAILED)
