"""The dyadic lattice that orders points, and its Morton keys.

The lattice is a cube that is halved `bits` times along every axis. A position's *key* interleaves the bits of
the numbers of its smallest cell along each axis. In two dimensions, with three bits:

    cell along x    x₂ x₁ x₀
    cell along y    y₂ y₁ y₀
    key             y₂ x₂ y₁ x₁ y₀ x₀

So every cell of any size is one range of keys. *Lattice order* is the order by key, in which the points of
any cell follow one another.
"""

import functools
from typing import NamedTuple

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.compiled.jit import entry

KEY_BITS = 62  # the most bits in a key, so that the number of keys fits in an int64 too
_INT64_BITS = 63  # the bits of an int64, without its sign
_DIGIT_BITS = 11  # a cell's number is spread out this many bits at a time, by looking them up in a table
_MOST_DIGITS = 4  # in a cell's number

# Uneven margins keep round coordinates off the cell borders, where rounding would decide their cell.
_MARGIN = 0.00371390676  # below the lowest point, as a share of the points' extent
_SIDE = 1.01127016654  # the cube's side, as a multiple of that extent

# The limits on the points' extent. Squared distances must stay far inside the range of float64.
_NARROWEST = 1e-100
_WIDEST = 1e100


class Lattice(NamedTuple):
    """A cube around the data, halved `bits` times along every axis."""

    corner: Floats  # (dim,): the lowest corner
    side: float

    @classmethod
    def around(cls, low: Floats, high: Floats, key: str | None = None) -> "Lattice":
        """The lattice around this box. `key` is the setting to blame if its extent is out of range."""
        extent = float(np.max(high - low))
        if extent == 0:  # all the points are at one position
            extent = max(1.0, float(np.abs(low).max()))
        if not _NARROWEST < extent < _WIDEST:
            raise InputError(
                f"the points span {extent:.3g}, and the limits are {_NARROWEST:g} and {_WIDEST:g}. "
                "Change their unit, or remove those with a fill value for a coordinate (input.nodata)",
                key,
            )
        return cls(corner=low - _MARGIN * extent, side=_SIDE * extent)

    @property
    def dim(self) -> int:
        return len(self.corner)

    @property
    def bits(self) -> int:
        """The number of bits that each axis has in a key."""
        return min(KEY_BITS // self.dim, _MOST_DIGITS * _DIGIT_BITS)

    @property
    def key_count(self) -> int:
        return 1 << (self.bits * self.dim)

    def keys(self, rows: Floats, shifts: Floats | None = None) -> Ints:
        """The key of each row's position. With `shifts`, each first moves by its shift along every axis."""
        keys = np.empty(len(rows), np.int64)
        if shifts is None:
            shifts = np.empty(0)
        # An unpickled array may be read-only, which compiled code takes for another type.
        corner = self.corner.copy()
        cells_per_unit = 2**self.bits / self.side
        _interleave(rows, shifts, corner, cells_per_unit, self.bits, _spread_table(self.dim), keys)
        return keys


@functools.cache
def _spread_table(dim: int) -> Ints:
    """For each digit, the number that has the digit's bits `dim` places apart."""
    digits = np.arange(1 << _DIGIT_BITS)
    table = np.zeros_like(digits)
    for bit in range(_DIGIT_BITS):
        if bit * dim < _INT64_BITS:
            table |= ((digits >> bit) & 1) << (bit * dim)
    return table


@entry
def _interleave(
    rows: Floats, shifts: Floats, corner: Floats, cells_per_unit: float, bits: int, spread: Ints, keys: Ints
) -> None:
    """Fill `keys`. `shifts` may be empty, and a position outside the cube takes the nearest cell."""
    dim = len(corner)
    last_cell = float((1 << bits) - 1)
    digit_mask = (1 << _DIGIT_BITS) - 1
    for i in range(len(keys)):
        shift = shifts[i] if len(shifts) > 0 else 0.0
        key = 0
        for axis in range(dim):
            in_cells = (rows[i, axis] + shift - corner[axis]) * cells_per_unit
            cell = int(min(max(in_cells, 0.0), last_cell))
            lowest_bit = axis  # where in the key the next digit starts
            while cell:
                key |= spread[cell & digit_mask] << lowest_bit
                cell >>= _DIGIT_BITS
                lowest_bit += _DIGIT_BITS * dim
        keys[i] = key


def lattice_order(keys: Ints, rows: Floats) -> Ints:
    """The order by key, and among equal keys by the rows' contents.

    The sorted rows are therefore the same in whatever order they came.
    """
    if len(keys) < 2:
        return np.arange(len(keys))
    # A plain sort of integers is several times faster than argsort. So each row's number is packed below as
    # many of its key's highest bits as there is room for:  [ high bits of the key | number of the row ]
    number_bits = (len(keys) - 1).bit_length()
    packed = keys - keys.min()
    key_bits = int(packed.max()).bit_length()
    packed >>= max(key_bits + number_bits - _INT64_BITS, 0)
    packed <<= number_bits
    packed |= np.arange(len(keys))
    packed.sort()
    order = packed & ((1 << number_bits) - 1)

    # The few rows that tie on those high bits are sorted again in full.
    packed >>= number_bits
    ties = np.flatnonzero(packed[1:] == packed[:-1])
    if len(ties):
        places = np.union1d(ties, ties + 1)
        tied = order[places]
        last_column_first = rows[tied].T[::-1]  # `lexsort` takes its most important key last
        order[places] = tied[np.lexsort((*last_column_first, keys[tied]))]
    return order


def in_lattice_order(lattice: Lattice, rows: Floats) -> tuple[Floats, Ints]:
    """Return the rows sorted in lattice order, and their keys."""
    keys = lattice.keys(rows)
    order = lattice_order(keys, rows)
    return rows.take(order, axis=0), keys.take(order)


def bounds(rows: Floats, dim: int) -> tuple[Floats, Floats]:
    """Return the lowest and the highest coordinate of the rows along each axis."""
    # Taking one axis at a time is several times faster than `min(axis=0)`.
    axes = Columns(dim).positions(rows).T
    low = np.array([coordinates.min() for coordinates in axes])
    high = np.array([coordinates.max() for coordinates in axes])
    return low, high
