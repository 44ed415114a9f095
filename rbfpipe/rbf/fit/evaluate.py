"""Evaluate one solved patch at one strip of targets: its values, slopes and kriging variance.

The targets' local coordinates must be in `patch.strip[LOCAL]`. Values and slopes go to `patch.results`, with
one vector for each value column. They come out *negated*, because they are summed by the same routine that
subtracts products for Cholesky's method.
"""

from rbfpipe.rbf.compiled.arrays import LANES, Ints
from rbfpipe.rbf.compiled.jit import inline, inline_once, inner, non_literal
from rbfpipe.rbf.compiled.simd import Pointer, Vec, flat, full, load, splat, store
from rbfpipe.rbf.fit.cholesky import forward, store_four, subtract_products
from rbfpipe.rbf.fit.patch import (
    DERIVATIVES,
    FIRST_SLOPE,
    FUNCTIONS,
    LOCAL,
    RADIAL_SLOPES,
    VALUE,
    FitRule,
    Patch,
    in_strips,
    padded,
)
from rbfpipe.rbf.fit.polynomial import AXIS, PARENT
from rbfpipe.rbf.fit.radial import kernel_slopes, kernel_values
from rbfpipe.rbf.fit.solve import Fit, kernel_to_h, squared_distances


@inline
def _negated_sums(
    coefficients: Pointer, rows: int, basis: Pointer, count: int, columns: int, out: Pointer
) -> None:
    """Set out[column] = −Σ_k coefficient(k, column) · basis[k], over `count` basis functions.

    `coefficients` is packed in strips of `rows` rows. Four columns are summed at a time.
    """
    zero = full(0.0)
    for column in range(0, columns, 4):
        four_columns = flat(coefficients, in_strips(0, column, rows))
        sums = subtract_products((zero, zero, zero, zero), four_columns, LANES, 1, basis, count)
        store_four(flat(out, column * LANES), sums)


@inline
def _fill_monomials(monomials: Ints, terms: int, targets: Pointer, out: Pointer) -> None:
    """Fill row k of `out` with monomial k at the targets: its parent times one local coordinate."""
    store(out, 0, full(1.0))
    for term in range(1, terms):
        parent = monomials[term, PARENT]
        axis = monomials[term, AXIS]
        store(out, term * LANES, load(out, parent * LANES) * load(targets, axis * LANES))


@inline_once
def values_at(patch: Patch, fit_rule: FitRule, fit: Fit, columns: int) -> None:
    """Fill `results[VALUE]` with −(Σ_i c_i φ(s_i) + p), which lacks the columns' offsets.

    The basis functions stay in `basis[FUNCTIONS]`, where `variance_at` expects them.
    """
    n = fit.points
    monomials = fit_rule.monomials[len(patch.origin) - fit.axes]
    targets = flat(patch.strip[LOCAL], 0)
    basis = flat(patch.basis[FUNCTIONS], 0)
    points = flat(patch.ordered, 0)
    squared_distances(points, patch.ordered.shape[1], n, fit, targets, non_literal(LANES), basis)
    kernel_values(fit_rule.kernel, basis, n)
    _fill_monomials(monomials, fit.terms, targets, flat(basis, n * LANES))
    coefficients = flat(patch.coefficients, 0)
    out = flat(patch.results[VALUE], 0)
    _negated_sums(coefficients, patch.coefficients.shape[1], basis, n + fit.terms, columns, out)


@inner
def slopes_at(patch: Patch, fit_rule: FitRule, fit: Fit, columns: int) -> None:
    """Fill `results[FIRST_SLOPE + a]` with the negated slopes along each local axis a.

    At a target t, the slope is Σ_i c_i ε² (t_a − x_ia) φ′(s_i) / s_i + ∂p/∂t_a.
    """
    n = fit.points
    monomials = fit_rule.monomials[len(patch.origin) - fit.axes]
    targets = flat(patch.strip[LOCAL], 0)
    points = flat(patch.ordered, 0)
    coefficients = flat(patch.coefficients, 0)
    radial_slopes = flat(patch.basis[RADIAL_SLOPES], 0)
    monomial_values = flat(radial_slopes, n * LANES)
    derivatives = flat(patch.basis[DERIVATIVES], 0)
    monomial_derivatives = flat(derivatives, n * LANES)

    squared_distances(points, patch.ordered.shape[1], n, fit, targets, non_literal(LANES), radial_slopes)
    kernel_slopes(fit_rule.kernel, radial_slopes, n)
    _fill_monomials(monomials, fit.terms, targets, monomial_values)
    for a in range(fit.axes):
        for i in range(n):
            offset = load(targets, a * LANES) - splat(patch.ordered[a], i)
            store(derivatives, i * LANES, offset * fit.squared_epsilon * load(radial_slopes, i * LANES))
        store(monomial_derivatives, 0, full(0.0))
        for term in range(1, fit.terms):
            # A monomial is its parent times a coordinate, so the product rule gives its derivative.
            parent_at = monomials[term, PARENT] * LANES
            axis = monomials[term, AXIS]
            coordinate_derivative = 1.0 if axis == a else 0.0
            from_parent = load(monomial_derivatives, parent_at) * load(targets, axis * LANES)
            from_coordinate = load(monomial_values, parent_at) * coordinate_derivative
            store(monomial_derivatives, term * LANES, from_parent + from_coordinate)
        out = flat(patch.results[FIRST_SLOPE + a], 0)
        _negated_sums(coefficients, patch.coefficients.shape[1], derivatives, n + fit.terms, columns, out)


@inline_once
def variance_at(patch: Patch, fit_rule: FitRule, fit: Fit) -> Vec:
    """The kriging variance of a new measurement at each target t, in units of the kernel.

    It is C(t, t) − |U⁻ᵀ C(·, t)|², where C(t, t) = φ(0) + noise − 2 Σ_a l_a(t) H_a(t); `solve` defines these.
    `values_at` must have run. The basis functions that it left are overwritten.
    """
    n = fit.points
    rank = fit.rank
    free = n - rank
    depth = patch.low_rank.shape[2]
    basis = flat(patch.basis[FUNCTIONS], 0)

    # Compute l and H at the targets, in the spare strip of `low_rank`.
    l_rows = flat(patch.low_rank[-1], 0)
    h_rows = flat(l_rows, depth * LANES)
    for a in range(rank):
        coefficients_at = patch.lagrange_rows[a] * patch.table.shape[1] + padded(n)
        lagrange = full(0.0)
        for term in range(fit.terms):
            lagrange += load(basis, (n + term) * LANES) * splat(patch.table, coefficients_at + term)
        store(l_rows, a * LANES, lagrange)
        store(h_rows, a * LANES, load(basis, (free + a) * LANES))
    kernel_to_h(flat(patch.pivot_kernel, 0), depth, rank, l_rows)

    # Turn K(·, t) at the free points into U⁻ᵀ C(·, t).
    factor = flat(patch.factor, 0)
    reciprocals = flat(patch.reciprocals, 0)
    forward(factor, reciprocals, flat(patch.low_rank, 0), depth, l_rows, rank, basis, free, free)

    kernel_at_zero = flat(patch.basis[RADIAL_SLOPES], 0)  # this part is not in use, and serves as scratch
    store(kernel_at_zero, 0, full(0.0))
    kernel_values(fit_rule.kernel, kernel_at_zero, non_literal(1))
    noise = fit.smoothing * fit_rule.noise + fit.ridge
    variance = load(kernel_at_zero, 0) + noise
    for a in range(rank):
        variance -= 2.0 * load(l_rows, a * LANES) * load(h_rows, a * LANES)
    for i in range(free):
        half_solved = load(basis, i * LANES)
        variance -= half_solved * half_solved
    return variance
