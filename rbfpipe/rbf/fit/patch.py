"""What a patch fits, and the buffers in which it does so.

Matrices are packed in *strips* of LANES columns, so that one row of a strip is one vector. The strips follow
one another in memory. `in_strips` gives an element's offset:

                 strip 0              strip 1
               columns 0-7          columns 8-15
    row 0    [  0  1 ..  7 ]      [ 24 25 .. 31 ]
    row 1    [  8  9 .. 15 ]      [ 32 33 .. 39 ]
    row 2    [ 16 17 .. 23 ]      [ 40 41 .. 47 ]

    buffer         columns        rows (`depth` is the number of terms, padded; `solve` defines l and H)
    low_rank       free points    l_a in row a, and H_a in row depth + a. One spare strip ends it
    corner         pivots         K(a, b) in row b
    coefficients   values         the free points', then the pivots', then the monomials'

The Cholesky factor U is upper triangular, so each of its strips ends at the diagonal. `cholesky.in_factor`
gives an element's offset:

                 strip 0      strip 1      strip 2
    rows 0-7    [  0- 63 ]   [ 64-127 ]   [ 192-255 ]
    rows 8-15                [ 128-191 ]  [ 256-319 ]
    rows 16-23                            [ 320-383 ]

`table` is row-major. Elimination turns its left part into the Lagrange functions at the points, and its right
part into their coefficients:

                  padded(points) columns       terms columns
    before      [ monomial k at point i   |   identity                    ]
    after       [ l_a at point i          |   l_a's factor on monomial k  ]    in row lagrange[a]
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES, Floats, Ints
from rbfpipe.rbf.compiled.jit import inline, inner
from rbfpipe.rbf.compiled.simd import fetch, flat
from rbfpipe.rbf.fit.memory import factor_length
from rbfpipe.rbf.fit.radial import Radial

POSITION, LOCAL = range(2)  # the parts of `Patch.strip`
WEIGHT, WEIGHT_SLOPE, CHAIN_FACTOR = range(3)  # the rows of `Patch.weights`


class Model(NamedTuple):
    """What every patch fits."""

    kernel: Radial
    weight: Radial
    weight_reach: float  # the weight's radius, as a share of the patch's
    grows: bool  # whether patches do so at gaps
    epsilon: float
    smoothing: float
    noise: float  # the variance of a new measurement, which the smoothing multiplies
    metric: Floats  # (dim, dim): the anisotropy; on the sphere it acts on east, north, further axes, up
    local_anisotropy: float  # see `local_anisotropy`; above 1, a fit takes one value column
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
    table: Floats  # (terms, points + terms)
    lagrange: Ints  # the row of `table` for each pivot, and then the unused rows
    pivots: Ints
    low_rank: Floats  # (strips + 1, 2, depth, LANES)
    corner: Floats  # (strips of pivots, depth, LANES): the kernel among the pivots
    factor: Floats  # the strips of the Cholesky factor
    inverse: Floats  # 1 / its diagonal
    offsets: Floats  # (columns,): taken off the values before the fit
    scales: Floats  # (columns,): the field's variance in units of the kernel
    coefficients: Floats  # (strips of columns, points + terms, LANES)
    block: Floats  # (3, points + terms, LANES): room for the basis functions at a strip of targets
    strip: Floats  # (2, dim, LANES): a strip of targets' positions and local coordinates
    weights: Floats  # (3, LANES): see `blend`
    results: Floats  # (1 + dim, columns, LANES): see `evaluate`
    moments: Floats  # (dim + 1, dim): see `local_anisotropy`
    solution: Floats  # the memory of those buffers above that values and slopes are computed from


def _zeros(**shapes: tuple[int, ...]) -> tuple[Floats, dict[str, Floats]]:
    """One piece of memory, and arrays in it. Each starts on a cache line, so that no vector straddles two."""
    sizes = [math.prod(shape) for shape in shapes.values()]
    *starts, total = itertools.accumulate((size + -size % LANES for size in sizes), initial=0)
    memory = np.zeros(total + LANES)
    memory = memory[-memory.ctypes.data // 8 % LANES :][:total]
    return memory, {
        name: memory[start : start + size].reshape(shape)
        for (name, shape), start, size in zip(shapes.items(), starts, sizes, strict=True)
    }


def new_patch(points: int, terms: int, dim: int, columns: int) -> Patch:
    n, q, v = (size + LANES - size % LANES for size in (points, terms, columns - 1))
    solution, solved = _zeros(
        frame=(dim, dim),
        origin=(dim,),
        local=(dim, n + LANES),
        offsets=(v,),
        coefficients=(v // LANES, n + q, LANES),
    )
    _, others = _zeros(
        raw=(dim, n),
        variances=(n,),
        values=(n, v),
        table=(q, n + q),
        low_rank=(n // LANES + 1, 2, q, LANES),
        corner=(q // LANES, q, LANES),
        factor=(factor_length(n),),
        inverse=(n + LANES,),
        scales=(v,),
        block=(3, n + q, LANES),
        strip=(2, dim, LANES),
        weights=(3, LANES),
        results=(1 + dim, v, LANES),
        moments=(dim + 1, dim),
    )
    order, lagrange, pivots = (np.zeros(size, np.int64) for size in (n, q, q))
    return Patch(order=order, lagrange=lagrange, pivots=pivots, solution=solution, **solved, **others)


@inline
def padded(count: int) -> int:
    return (count + LANES - 1) & -LANES


@inline
def in_strips(row: int, column: int, rows: int) -> int:
    """The offset of an element in a matrix of `rows` rows that is packed in strips."""
    return (column & -LANES) * rows + row * LANES + (column & (LANES - 1))


@inner
def gather(patch: Patch, rows: Floats, summaries: Floats, members: Ints, columns: Ints) -> None:
    """Copy the members' positions, variances and values."""
    dim, width = len(patch.origin), rows.shape[1]
    for i in range(len(members)):
        member = members[i]
        row = flat(rows, member * width) if member >= 0 else flat(summaries, (-1 - member) * width)
        for axis in range(dim):
            patch.raw[axis, i] = fetch(row, axis)
        patch.variances[i] = fetch(row, dim)
        for k in range(len(columns)):
            patch.values[i, k] = fetch(row, dim + 1 + columns[k])
