"""What a patch fits, and the buffers in which it does so.

A patch's points are of two kinds. The *pivots* are a few that determine the polynomial, and the others are
*free*. `solve` explains the two, and defines the functions l_a and H_a that belong to pivot a.

Matrices are packed in *strips* of LANES columns, so that one row of a strip is one vector. The strips follow
one another in memory. `in_strips` gives an element's offset:

                 strip 0              strip 1
               columns 0-7          columns 8-15
    row 0    [  0  1 ..  7 ]      [ 24 25 .. 31 ]
    row 1    [  8  9 .. 15 ]      [ 32 33 .. 39 ]
    row 2    [ 16 17 .. 23 ]      [ 40 41 .. 47 ]

Three buffers are packed like that. Their `depth` is the number of polynomial terms, padded to whole vectors.

    buffer         a column for each    rows
    low_rank       free point           l_a is in row a, and H_a in row depth + a
    pivot_kernel   pivot a              K(a, b) is in row b
    coefficients   value column         those of the free points, then of the pivots, then of the monomials

`low_rank` ends in one spare strip, which serves as scratch space.

The Cholesky factor U is upper triangular, so each of its strips ends at the diagonal. `cholesky.in_factor`
gives an element's offset:

                 strip 0      strip 1      strip 2
    rows 0-7    [  0- 63 ]   [ 64-127 ]   [ 192-255 ]
    rows 8-15                [ 128-191 ]  [ 256-319 ]
    rows 16-23                            [ 320-383 ]

`table` is row-major. Elimination turns its left part into the Lagrange functions at the points, and its right
part into their coefficients:

                  padded(points) columns       terms columns
    before      [ monomial k at point i   |   identity                    ]    in row k
    after       [ l_a at point i          |   l_a's factor on monomial k  ]    in row lagrange_rows[a]

Targets are evaluated a strip at a time, with one target in each lane. Each part of `basis` has these rows:

    [ the kernel at each free point | the kernel at each pivot | each monomial ]

They are in the order of the rows of `coefficients`, so a value is the sum of the products of the two.
"""

import math
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES, Floats, Ints
from rbfpipe.rbf.compiled.jit import inline, inner
from rbfpipe.rbf.compiled.simd import fetch, flat
from rbfpipe.rbf.fit.memory import factor_length
from rbfpipe.rbf.fit.radial import Radial

# The parts of `Patch.strip`.
POSITION = 0  # the targets' positions
LOCAL = 1  # their local coordinates

# The rows of `Patch.weights`. `blend.weigh_strip` has the formulas.
WEIGHT = 0  # w
WEIGHT_SLOPE = 1  # s² at first, and W′(s) / s once the slopes are wanted
CHAIN_FACTOR = 2  # turns W′(s) / s times the offset from the patch's centre into ∇w

# The parts of `Patch.basis`.
FUNCTIONS = 0  # the basis functions
RADIAL_SLOPES = 1  # φ′(s) / s for each point, followed by the monomials
DERIVATIVES = 2  # the derivatives of the basis functions along one local axis

# The parts of `Patch.results`.
VALUE = 0
FIRST_SLOPE = 1  # the slope along local axis a is in part FIRST_SLOPE + a


class FitRule(NamedTuple):
    """The settings that all patches share, in the form that compiled code takes."""

    kernel: Radial
    weight: Radial  # the function by which patches are blended
    weight_reach: float  # the weight's radius, as a share of the patch's
    grows: bool  # whether patches grow at gaps in the data
    epsilon: float
    smoothing: float
    noise: float  # the variance of a new measurement, which the smoothing multiplies
    metric: Floats  # (dim, dim): the anisotropy; on the sphere it acts on east, north, further axes, up
    local_anisotropy: float  # the ratio of the module of that name; above 1, a fit takes one value column
    clips: bool  # whether a fit is kept within the range of its points' values, as `local_clip` does
    sphere_radius: float  # 0 off the sphere
    # (2, terms, 3): two results of `polynomial.monomial_table`. The first is for all `dim` axes, and the
    # second for the tangent plane of the sphere. Off the sphere they are the same.
    monomials: Ints
    terms: tuple[int, int]  # the number of monomials in each of the two


class Patch(NamedTuple):
    """Buffers that one patch after another uses. The shapes are given without their padding."""

    # The points, in the order of the patch's members.
    coordinates: Floats  # (dim, points): positions, until `frame.localise` makes them local coordinates
    variances: Floats  # (points,)
    values: Floats  # (points, columns)

    # The local coordinates of a position are frame · (position − origin).
    frame: Floats  # (dim, dim)
    origin: Floats  # (dim,)

    # The polynomial.
    table: Floats  # (terms, points + terms)
    pivots: Ints  # (terms,): which member each pivot is
    lagrange_rows: Ints  # (terms,): the row of `table` that holds each pivot's Lagrange function
    order: Ints  # (points,): the members that are free points, and then those that are pivots
    ordered: Floats  # (dim, points): the local coordinates, in that order

    # The linear system and its solution.
    low_rank: Floats  # (strips of points + 1, 2, depth, LANES)
    pivot_kernel: Floats  # (strips of pivots, depth, LANES): the kernel matrix among the pivots
    factor: Floats  # the strips of the Cholesky factor U
    reciprocals: Floats  # (points,): 1 / U(i, i)
    offsets: Floats  # (columns,): the constant that is taken off each column's values before the fit
    ranges: Floats  # (columns, 2): the lowest and highest of each column's values, if the fit is clipped
    scales: Floats  # (columns,): the variance of each column's field, in units of the kernel
    coefficients: Floats  # (strips of columns, points + terms, LANES)

    # One strip of targets.
    strip: Floats  # (2, dim, LANES)
    weights: Floats  # (3, LANES)
    basis: Floats  # (3, points + terms, LANES); the solver uses it as scratch space too
    results: Floats  # (1 + dim, columns, LANES)

    moments: Floats  # (dim + 1, dim): scratch space for `local_anisotropy`

    # One flat array over the memory of `frame`, `origin`, `ordered`, `offsets`, `ranges` and `coefficients`.
    # Values and slopes are computed from those alone, so a copy of it preserves a fit.
    solution: Floats


def _aligned_zeros(**shapes: tuple[int, ...]) -> tuple[Floats, dict[str, Floats]]:
    """Allocate one piece of memory, and return it with an array of each shape inside it.

    Each array starts on a cache line, so that no vector straddles two lines.
    """
    places = {}
    total = 0
    for name, shape in shapes.items():
        size = math.prod(shape)
        places[name] = slice(total, total + size)
        padding = -size % LANES
        total += size + padding
    unaligned = np.zeros(total + LANES)
    to_next_line = -unaligned.ctypes.data // unaligned.itemsize % LANES
    memory = unaligned[to_next_line : to_next_line + total]
    return memory, {name: memory[places[name]].reshape(shape) for name, shape in shapes.items()}


def _next_multiple(count: int) -> int:
    """The least multiple of LANES that is greater than `count`."""
    return count + LANES - count % LANES


def new_patch(points: int, terms: int, dim: int, columns: int) -> Patch:
    """Allocate the buffers for patches of up to this many points, polynomial terms and value columns."""
    point_room = _next_multiple(points)
    depth = _next_multiple(terms)
    column_room = _next_multiple(columns - 1)
    solution, solution_buffers = _aligned_zeros(
        frame=(dim, dim),
        origin=(dim,),
        ordered=(dim, point_room + LANES),
        offsets=(column_room,),
        ranges=(column_room, 2),
        coefficients=(column_room // LANES, point_room + depth, LANES),
    )
    _, other_buffers = _aligned_zeros(
        coordinates=(dim, point_room),
        variances=(point_room,),
        values=(point_room, column_room),
        table=(depth, point_room + depth),
        low_rank=(point_room // LANES + 1, 2, depth, LANES),
        pivot_kernel=(depth // LANES, depth, LANES),
        factor=(factor_length(point_room),),
        reciprocals=(point_room + LANES,),
        scales=(column_room,),
        basis=(3, point_room + depth, LANES),
        strip=(2, dim, LANES),
        weights=(3, LANES),
        results=(FIRST_SLOPE + dim, column_room, LANES),
        moments=(dim + 1, dim),
    )
    return Patch(
        order=np.zeros(point_room, np.int64),
        lagrange_rows=np.zeros(depth, np.int64),
        pivots=np.zeros(depth, np.int64),
        solution=solution,
        **solution_buffers,
        **other_buffers,
    )


@inline
def padded(count: int) -> int:
    """Round `count` up to a multiple of LANES."""
    return (count + LANES - 1) & -LANES


@inline
def in_strips(row: int, column: int, rows: int) -> int:
    """The offset of an element in a matrix of `rows` rows that is packed in strips."""
    first_column = column & -LANES  # LANES is a power of two, so this rounds down to a multiple of it
    column_in_strip = column & (LANES - 1)
    return first_column * rows + row * LANES + column_in_strip


@inner
def gather(patch: Patch, rows: Floats, summaries: Floats, members: Ints, columns: Ints) -> None:
    """Copy the members' positions and variances into the patch, and their data with the numbers `columns`.

    A member is a row of `rows`. If it is negative, it is an anchor: −1 − k is row k of the flat `summaries`.
    Both hold rows as `rbf.columns` draws them.
    """
    dim = len(patch.origin)
    width = rows.shape[1]
    variance_column = dim
    first_data_column = dim + 1
    for i in range(len(members)):
        member = members[i]
        row = flat(rows, member * width) if member >= 0 else flat(summaries, (-1 - member) * width)
        for axis in range(dim):
            patch.coordinates[axis, i] = fetch(row, axis)
        patch.variances[i] = fetch(row, variance_column)
        for k in range(len(columns)):
            patch.values[i, k] = fetch(row, first_data_column + columns[k])
