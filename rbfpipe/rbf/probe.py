"""One solved patch at one strip of positions: its values, slopes and kriging variance.

The positions' local coordinates are in `patch.strip[1]`. Results come out negated, one vector a column.
"""

from rbfpipe.rbf.arrays import Ints
from rbfpipe.rbf.cholesky import forward, less_products, store_four
from rbfpipe.rbf.jit import inline, inner, pasted, variable
from rbfpipe.rbf.patch import AXIS, PARENT, Model, Patch, padded
from rbfpipe.rbf.radial import kernel_slopes, kernel_values
from rbfpipe.rbf.simd import LANES, Pointer, Vec, flat, full, load, splat, store
from rbfpipe.rbf.solve import Fit, halve_corner, squared_distances


@inline
def _combine(
    coefficients: Pointer, stride: int, block: Pointer, count: int, columns: int, out: Pointer
) -> None:
    """out[column] = −Σ_k coefficient(k, column) · block[k]."""
    zero = full(0.0)
    for column in range(0, columns, 4):
        at = column // LANES * stride * LANES + column % LANES
        store_four(
            flat(out, column * LANES),
            less_products((zero, zero, zero, zero), flat(coefficients, at), LANES, 1, block, count),
        )


@inline
def _monomials(monomials: Ints, terms: int, local: Pointer, out: Pointer) -> None:
    store(out, 0, full(1.0))
    for term in range(1, terms):
        parent, axis = monomials[term, PARENT], monomials[term, AXIS]
        store(out, term * LANES, load(out, parent * LANES) * load(local, axis * LANES))


@pasted
def values_at(patch: Patch, model: Model, fit: Fit, columns: int) -> None:
    """Fill `results[0]`, without the offsets, and leave the basis functions in `block[0]`."""
    local, block = flat(patch.strip[1], 0), flat(patch.block, 0)
    squared_distances(
        flat(patch.local, 0), patch.local.shape[1], fit.points, fit, local, variable(LANES), block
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
    n, monomials, local = fit.points, model.monomials[len(patch.origin) - fit.axes], flat(patch.strip[1], 0)
    slopes, block = flat(patch.block[1], 0), flat(patch.block[2], 0)
    squared_distances(flat(patch.local, 0), patch.local.shape[1], n, fit, local, variable(LANES), slopes)
    kernel_slopes(model.kernel, slopes, n)
    _monomials(monomials, fit.terms, local, flat(slopes, n * LANES))
    for a in range(fit.axes):
        for i in range(n):
            offset = load(local, a * LANES) - splat(patch.local[a], i)
            store(block, i * LANES, offset * fit.stretch * load(slopes, i * LANES))
        store(block, n * LANES, full(0.0))
        for term in range(1, fit.terms):  # the product rule, on parent · axis
            parent, axis = (n + monomials[term, PARENT]) * LANES, monomials[term, AXIS]
            slope = load(block, parent) * load(local, axis * LANES) + load(slopes, parent) * (
                1.0 if axis == a else 0.0
            )
            store(block, (n + term) * LANES, slope)
        _combine(
            flat(patch.coefficients, 0),
            patch.coefficients.shape[1],
            block,
            n + fit.terms,
            columns,
            flat(patch.results[1 + a], 0),
        )


@pasted
def variance_at(patch: Patch, model: Model, fit: Fit) -> Vec:
    """C(t, t) − |U⁻ᵀ C(·, t)|², plus the noise, in units of the kernel. Consumes what `values_at` left."""
    n, rank, free, depth = fit.points, fit.rank, fit.points - fit.rank, patch.low_rank.shape[2]
    block, low, half = flat(patch.block, 0), flat(patch.low_rank[-1], 0), depth * LANES
    for a in range(rank):
        total, row = full(0.0), patch.lagrange[a] * patch.table.shape[1] + padded(n)
        for term in range(fit.terms):
            total += load(block, (n + term) * LANES) * splat(patch.table, row + term)
        store(low, a * LANES, total)
        store(low, half + a * LANES, load(block, (free + a) * LANES))
    halve_corner(flat(patch.corner, 0), depth, rank, low)
    forward(
        flat(patch.factor, 0),
        flat(patch.inverse, 0),
        flat(patch.low_rank, 0),
        half,
        low,
        rank,
        block,
        free,
        free,
    )
    at_zero = flat(patch.block[1], 0)
    store(at_zero, 0, full(0.0))
    kernel_values(model.kernel, at_zero, variable(1))
    variance = load(at_zero, 0) + (fit.smoothing * model.noise + fit.ridge)
    for a in range(rank):
        variance -= 2.0 * load(low, a * LANES) * load(low, half + a * LANES)
    for i in range(free):
        variance -= load(block, i * LANES) * load(block, i * LANES)
    return variance
