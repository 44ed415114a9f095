"""One solved patch at one strip of positions: its values, slopes and kriging variance.

The positions' local coordinates are in `patch.strip[LOCAL]`. Results come out negated, one vector a column.
"""

from rbfpipe.rbf.compiled.arrays import LANES, Ints
from rbfpipe.rbf.compiled.jit import inline, inline_once, inner, non_literal
from rbfpipe.rbf.compiled.simd import Pointer, Vec, flat, full, load, splat, store
from rbfpipe.rbf.fit.cholesky import forward, store_four, subtract_products
from rbfpipe.rbf.fit.patch import LOCAL, Model, Patch, in_strips, padded
from rbfpipe.rbf.fit.polynomial import AXIS, PARENT
from rbfpipe.rbf.fit.radial import kernel_slopes, kernel_values
from rbfpipe.rbf.fit.solve import Fit, kernel_to_h, squared_distances


@inline
def _combine(
    coefficients: Pointer, rows: int, block: Pointer, count: int, columns: int, out: Pointer
) -> None:
    """out[column] = −Σ_k coefficient(k, column) · block[k]."""
    zero = full(0.0)
    for column in range(0, columns, 4):
        four = flat(coefficients, in_strips(0, column, rows))
        sums = subtract_products((zero, zero, zero, zero), four, LANES, 1, block, count)
        store_four(flat(out, column * LANES), sums)


@inline
def _monomials(monomials: Ints, terms: int, local: Pointer, out: Pointer) -> None:
    store(out, 0, full(1.0))
    for term in range(1, terms):
        parent, axis = monomials[term, PARENT], monomials[term, AXIS]
        store(out, term * LANES, load(out, parent * LANES) * load(local, axis * LANES))


@inline_once
def values_at(patch: Patch, model: Model, fit: Fit, columns: int) -> None:
    """Fill `results[0]`, without the offsets, and leave the basis functions in `block[0]`."""
    local, block = flat(patch.strip[LOCAL], 0), flat(patch.block, 0)
    squared_distances(
        flat(patch.local, 0), patch.local.shape[1], fit.points, fit, local, non_literal(LANES), block
    )
    kernel_values(model.kernel, block, fit.points)
    _monomials(
        model.monomials[len(patch.origin) - fit.axes], fit.terms, local, flat(block, fit.points * LANES)
    )
    _combine(
        flat(patch.coefficients, 0),
        patch.coefficients.shape[1],
        block,
        fit.points + fit.terms,
        columns,
        flat(patch.results, 0),
    )


@inner
def slopes_at(patch: Patch, model: Model, fit: Fit, columns: int) -> None:
    """Fill `results[1 + a]` with the slopes along local axis a."""
    n, monomials, local = (
        fit.points,
        model.monomials[len(patch.origin) - fit.axes],
        flat(patch.strip[LOCAL], 0),
    )
    slopes, block = flat(patch.block[1], 0), flat(patch.block[2], 0)
    squared_distances(flat(patch.local, 0), patch.local.shape[1], n, fit, local, non_literal(LANES), slopes)
    kernel_slopes(model.kernel, slopes, n)
    _monomials(monomials, fit.terms, local, flat(slopes, n * LANES))
    for a in range(fit.axes):
        for i in range(n):
            offset = load(local, a * LANES) - splat(patch.local[a], i)
            store(block, i * LANES, offset * fit.stretch * load(slopes, i * LANES))
        store(block, n * LANES, full(0.0))
        for term in range(1, fit.terms):  # the product rule, on parent · axis
            parent, axis = (n + monomials[term, PARENT]) * LANES, monomials[term, AXIS]
            along = 1.0 if axis == a else 0.0
            slope = load(block, parent) * load(local, axis * LANES) + load(slopes, parent) * along
            store(block, (n + term) * LANES, slope)
        _combine(
            flat(patch.coefficients, 0),
            patch.coefficients.shape[1],
            block,
            n + fit.terms,
            columns,
            flat(patch.results[1 + a], 0),
        )


@inline_once
def variance_at(patch: Patch, model: Model, fit: Fit) -> Vec:
    """C(t, t) − |U⁻ᵀ C(·, t)|², plus the noise, in units of the kernel. Overwrites `values_at`'s basis."""
    n, rank, free, depth = fit.points, fit.rank, fit.points - fit.rank, patch.low_rank.shape[2]
    block, l_rows = flat(patch.block, 0), flat(patch.low_rank[-1], 0)
    h_rows = flat(l_rows, depth * LANES)
    for a in range(rank):
        total, row = full(0.0), patch.lagrange[a] * patch.table.shape[1] + padded(n)
        for term in range(fit.terms):
            total += load(block, (n + term) * LANES) * splat(patch.table, row + term)
        store(l_rows, a * LANES, total)
        store(h_rows, a * LANES, load(block, (free + a) * LANES))
    kernel_to_h(flat(patch.corner, 0), depth, rank, l_rows)
    factor, inverse = flat(patch.factor, 0), flat(patch.inverse, 0)
    forward(factor, inverse, flat(patch.low_rank, 0), depth, l_rows, rank, block, free, free)
    at_zero = flat(patch.block[1], 0)
    store(at_zero, 0, full(0.0))
    kernel_values(model.kernel, at_zero, non_literal(1))
    variance = load(at_zero, 0) + (fit.smoothing * model.noise + fit.ridge)
    for a in range(rank):
        variance -= 2.0 * load(l_rows, a * LANES) * load(h_rows, a * LANES)
    for i in range(free):
        variance -= load(block, i * LANES) * load(block, i * LANES)
    return variance
