"""One patch's working state, its local coordinates and its polynomial basis."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.arrays import Floats, Ints
from rbfpipe.rbf.jit import inline, inner, pasted
from rbfpipe.rbf.radial import Radial
from rbfpipe.rbf.simd import LANES, Pointer, absolute, fetch, flat, full, larger, largest, load, splat, store

# On the sphere, a patch that reaches less than this many radii works in its tangent plane, where the
# polynomials are as well determined as on a map. A wider one keeps all three dimensions.
_TANGENT_REACH = 0.5
# A linear term that the points determine less well than this would turn their noise into a
# steep ramp. Higher terms are small on any point set, so their bound shrinks with each degree.
_LEAST_PIVOT, _PIVOT_DECAY = 1e-3, 0.03

PARENT, AXIS, DEGREE = range(3)


class Model(NamedTuple):
    """What every patch fits."""

    kernel: Radial
    weight: Radial
    weight_reach: float  # the weight's radius, as a share of the patch's
    epsilon: float
    smoothing: float
    noise: float  # the variance of a new measurement, which the smoothing multiplies
    metric: Floats  # (dim, dim): the anisotropy; on the sphere it acts on east, north, further axes, up
    local_anisotropy: float  # see `steer`; above 1, a fit takes one value column
    sphere_radius: float  # 0 off the sphere
    monomials: Ints  # (2, terms, 3): each is its PARENT times an AXIS; the second set is the tangent plane's
    terms: tuple[int, int]  # the size of each set


class Patch(NamedTuple):
    """Buffers that one patch after another uses. Points lie along the last axis, in strips of LANES."""

    frame: Floats  # (dim, dim): local = frame · (position − origin)
    origin: Floats
    raw: Floats  # (dim, points): positions, and then local coordinates, in the members' order
    local: Floats  # the same in `order`
    variances: Floats
    values: Floats  # (points, columns)
    order: Ints  # the free points, then the pivots
    table: (
        Floats  # (terms, points + terms): the monomials, reduced to Lagrange functions, beside the identity
    )
    lagrange: Ints  # the row of `table` for each pivot, and then the unused rows
    pivots: Ints
    low_rank: Floats  # (strips + 1, 2, terms, LANES): see `solve`
    corner: Floats  # (strips of pivots, terms, LANES): the kernel among the pivots
    factor: Floats  # the strips of the Cholesky factor
    inverse: Floats  # 1 / its diagonal
    offsets: Floats  # (columns,): taken off the values before the fit
    scales: Floats  # (columns,): the field's variance in units of the kernel
    coefficients: Floats  # (strips of columns, points + terms, LANES)
    block: Floats  # (3, points + terms, LANES)
    strip: Floats  # (2, dim, LANES): a strip of targets' positions and local coordinates
    weights: Floats  # (3, LANES): see `blend`
    results: Floats  # (1 + dim, columns, LANES): see `probe`
    moments: Floats  # (dim + 1, dim): see `steer`


@functools.cache
def monomial_table(degree: int, dim: int) -> Ints:
    """The monomials by rising degree."""
    terms = [c for k in range(degree + 1) for c in itertools.combinations_with_replacement(range(dim), k)]
    places = {term: place for place, term in enumerate(terms)}
    return np.array([(places[t[:-1]], t[-1] if t else 0, len(t)) for t in terms], np.int64).reshape(-1, 3)


def _aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    memory = np.zeros(size + LANES)
    skip = -memory.ctypes.data // 8 % LANES
    return memory[skip : skip + size].reshape(shape)


def patch_bytes(points: int) -> int:
    """The memory that one patch's factor takes."""
    return 4 * (points + 2 * LANES) ** 2


def new_patch(points: int, terms: int, dim: int, columns: int) -> Patch:
    n, q, v = (size + LANES - size % LANES for size in (points, terms, columns - 1))
    return Patch(
        frame=np.zeros((dim, dim)),
        origin=np.zeros(dim),
        raw=_aligned(dim, n),
        local=_aligned(dim, n + LANES),
        variances=np.zeros(n),
        values=_aligned(n, v),
        order=np.zeros(n, np.int64),
        table=_aligned(q, n + q),
        lagrange=np.zeros(q, np.int64),
        pivots=np.zeros(q, np.int64),
        low_rank=_aligned(n // LANES + 1, 2, q, LANES),
        corner=_aligned(q // LANES, q, LANES),
        factor=_aligned(patch_bytes(n) // 8),
        inverse=np.zeros(n + LANES),
        offsets=_aligned(v),
        scales=_aligned(v),
        coefficients=_aligned(v // LANES, n + q, LANES),
        block=_aligned(3, n + q, LANES),
        strip=_aligned(2, dim, LANES),
        weights=_aligned(3, LANES),
        results=_aligned(1 + dim, v, LANES),
        moments=np.zeros((dim + 1, dim)),
    )


@inline
def padded(count: int) -> int:
    return (count + LANES - 1) & -LANES


@inner
def gather(patch: Patch, rows: Floats, summaries: Floats, members: Ints, columns: Ints) -> None:
    """Copy the members' positions, variances and values."""
    dim, width = len(patch.origin), rows.shape[1]
    for i in range(len(members)):
        row = (
            flat(rows, members[i] * width) if members[i] >= 0 else flat(summaries, (-1 - members[i]) * width)
        )
        for axis in range(dim):
            patch.raw[axis, i] = fetch(row, axis)
        patch.variances[i] = fetch(row, dim)
        for k in range(len(columns)):
            patch.values[i, k] = fetch(row, dim + 1 + columns[k])


@pasted
def _tangent_frame(patch: Patch, metric: Floats) -> None:
    """frame = metric · (east, north, further axes, up) at the origin."""
    x, y, z = patch.origin[0], patch.origin[1], patch.origin[2]
    flat = np.sqrt(x * x + y * y)
    length = np.sqrt(flat * flat + z * z)
    cos_lon, sin_lon = (x / flat, y / flat) if flat else (1.0, 0.0)
    cos_lat, sin_lat = (flat / length, z / length) if length else (1.0, 0.0)
    for a in range(len(metric)):
        east, north, up = metric[a, 0], metric[a, 1], metric[a, -1]
        outward = up * cos_lat - north * sin_lat
        patch.frame[a, 0] = outward * cos_lon - east * sin_lon
        patch.frame[a, 1] = outward * sin_lon + east * cos_lon
        patch.frame[a, 2] = north * cos_lat + up * sin_lat
        for axis in range(3, len(metric)):
            patch.frame[a, axis] = metric[a, axis - 1]


@inline
def to_local(frame: Floats, origin: Floats, axes: int, source: Pointer, stride: int, out: Pointer) -> None:
    """The local coordinates of one strip of positions, whose axes lie `stride` apart."""
    for a in range(axes):
        total = full(0.0)
        for axis in range(len(origin)):
            total += (load(source, axis * stride) - splat(origin, axis)) * splat(
                frame, a * len(origin) + axis
            )
        store(out, a * LANES, total)


@inner
def localise(patch: Patch, model: Model, n: int, radius: float) -> tuple[int, float]:
    """Centre, stretch and scale the points. Returns the number of local axes and the local unit of length."""
    raw, dim, stride, reach = patch.raw, len(patch.origin), patch.raw.shape[1], 0.0
    for axis in range(dim):
        low, high = np.inf, -np.inf
        for i in range(n):
            low, high = min(low, fetch(raw, axis * stride + i)), max(high, fetch(raw, axis * stride + i))
        patch.origin[axis] = 0.5 * (low + high)
        reach += 0.25 * (high - low) ** 2
        for i in range(n, padded(n)):
            raw[axis, i] = patch.origin[axis]
    unit, axes = np.sqrt(reach) if reach else 1.0, dim
    if model.sphere_radius:
        _tangent_frame(patch, model.metric)
        axes -= max(unit, radius) < _TANGENT_REACH * model.sphere_radius
    for a in range(dim):
        for axis in range(dim):
            patch.frame[a, axis] = (
                patch.frame[a, axis] if model.sphere_radius else model.metric[a, axis]
            ) / unit
    for i in range(0, n, LANES):
        to_local(patch.frame, patch.origin, axes, flat(raw, i), stride, flat(patch.strip[1], 0))
        for a in range(axes):
            store(raw, a * stride + i, load(patch.strip[1], a * LANES))
    return axes, unit


@inline
def _largest(table: Floats, at: int, count: int) -> float:
    most = full(0.0)
    for i in range(0, count, LANES):
        most = larger(most, absolute(load(table, at + i)))
    return largest(most)


@pasted
def _eliminate(table: Floats, terms: int, row: int, point: int, width: int) -> None:
    stride, scale = table.shape[1], 1.0 / table[row, point]
    for i in range(0, width, LANES):
        store(table, row * stride + i, load(table, row * stride + i) * scale)
    for other in range(terms):
        if other != row:
            multiple = splat(table, other * stride + point)
            for i in range(0, width, LANES):
                store(
                    table,
                    other * stride + i,
                    load(table, other * stride + i) - multiple * load(table, row * stride + i),
                )
            table[other, point] = 0.0
    table[row, point] = 1.0


@inner
def choose_pivots(patch: Patch, monomials: Ints, n: int, axes: int) -> int:
    """Find points that determine the polynomial, and their Lagrange functions. Returns how many.

    Gauss–Jordan elimination takes the terms by degree and leaves out those that the points do not determine.
    """
    table, rows, terms, stride, wide = (
        patch.table,
        patch.lagrange,
        len(monomials),
        patch.table.shape[1],
        padded(n),
    )
    for term in range(terms):
        rows[term], parent, axis = (
            term,
            monomials[term, PARENT] * stride,
            monomials[term, AXIS] * patch.raw.shape[1],
        )
        for i in range(0, wide, LANES):
            store(
                table,
                term * stride + i,
                load(table, parent + i) * load(patch.raw, axis + i) if term else full(1.0),
            )
        for i in range(wide, wide + terms, LANES):
            store(table, term * stride + i, full(0.0))
        table[term, wide + term] = 1.0
        if term == 0:
            for i in range(n, wide):
                table[0, i] = 0.0
    rank, start = 0, 0
    while start < terms:
        degree, best, size = monomials[rows[start], DEGREE], start, 0.0
        for k in range(start, terms):
            if monomials[rows[k], DEGREE] > degree:
                break
            candidate = _largest(table, rows[k] * stride, n)
            if candidate > 1.001 * size:  # in a tie, order decides and not rounding
                best, size = k, candidate
        row, rows[best] = rows[best], rows[start]
        start += 1
        if size > _LEAST_PIVOT * _PIVOT_DECAY ** max(degree - 1, 0):
            point = 0
            while abs(table[row, point]) < 0.999 * size:
                point += 1
            _eliminate(table, terms, row, point, wide + terms)
            rows[rank], patch.pivots[rank], rank = row, point, rank + 1
    order, free = patch.order, 0
    for i in range(n):
        order[i] = i
    for k in range(rank):
        order[patch.pivots[k]] = -1
    for i in range(n):
        order[free] = order[i]
        free += order[i] >= 0
    for k in range(rank):
        order[free + k] = patch.pivots[k]
    for a in range(axes):
        for i in range(wide + LANES):
            patch.local[a, i] = patch.raw[a, order[i]] if i < n else 0.0
    return rank
