"""The dyadic lattice that orders points, and its Morton keys."""

import functools
from typing import NamedTuple

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.compiled.jit import entry

_DIGIT = 11  # bits spread by one table look-up
# Uneven margins keep round coordinates off the cell borders, where rounding would decide their cell.
_MARGIN, _SIDE = 0.00371390676, 1.01127016654
_NARROWEST, _WIDEST = 1e-100, 1e100  # squared distances must stay far inside the range of float64


class Lattice(NamedTuple):
    """A cube around the data, halved `bits` times along every axis."""

    corner: Floats
    side: float

    @classmethod
    def around(cls, low: Floats, high: Floats, key: str | None = None) -> "Lattice":
        """`key` is the setting to blame if the extent is out of range."""
        extent = float(np.max(high - low)) or max(1.0, float(np.abs(low).max()))
        if not _NARROWEST < extent < _WIDEST:
            raise InputError(
                f"the points span {extent:.3g}, and the limits are {_NARROWEST:g} and {_WIDEST:g}. "
                "Change their unit, or remove those with a fill value for a coordinate (input.nodata)",
                key,
            )
        return cls(low - _MARGIN * extent, _SIDE * extent)

    @property
    def dim(self) -> int:
        return len(self.corner)

    @property
    def bits(self) -> int:
        return min(62 // self.dim, 4 * _DIGIT)

    @property
    def key_count(self) -> int:
        return 1 << self.bits * self.dim

    def keys(self, rows: Floats, shifts: Floats | None = None) -> Ints:
        """The Morton key of each row's position, moved by its shift along every axis."""
        keys, shifts = np.empty(len(rows), np.int64), np.empty(0) if shifts is None else shifts
        # An unpickled array may be read-only, which compiled code takes for another type.
        corner = self.corner.copy()
        _interleave(rows, shifts, corner, 2**self.bits / self.side, self.bits, _spread_table(self.dim), keys)
        return keys


@functools.cache
def _spread_table(dim: int) -> Ints:
    digits = np.arange(1 << _DIGIT)
    return np.bitwise_or.reduce([(digits >> bit & 1) << bit * dim for bit in range(_DIGIT) if bit * dim < 63])


@entry
def _interleave(
    rows: Floats, shifts: Floats, corner: Floats, scale: float, bits: int, spread: Ints, keys: Ints
) -> None:
    dim, last = len(corner), float((1 << bits) - 1)
    for i in range(len(keys)):
        key, moved = 0, shifts[i] if len(shifts) else 0.0
        for axis in range(dim):
            cell = int(min(max((rows[i, axis] + moved - corner[axis]) * scale, 0.0), last))
            shift = axis
            while cell:
                key |= spread[cell & ((1 << _DIGIT) - 1)] << shift
                cell >>= _DIGIT
                shift += _DIGIT * dim
        keys[i] = key


def lattice_order(keys: Ints, rows: Floats) -> Ints:
    """The order by key and then by the rows' contents, which no earlier order of the rows affects."""
    # A plain sort of integers is several times faster than argsort, so each row's number is packed into
    # its key's low bits. The few rows that tie on the remaining bits are sorted again in full.
    if len(keys) < 2:
        return np.arange(len(keys))
    index_bits = (len(keys) - 1).bit_length()
    packed = keys - keys.min()
    packed >>= max(int(packed.max()).bit_length() + index_bits - 63, 0)
    packed <<= index_bits
    packed |= np.arange(len(keys))
    packed.sort()
    order = packed & ((1 << index_bits) - 1)
    packed >>= index_bits
    ties = np.flatnonzero(packed[1:] == packed[:-1])
    if len(ties):
        places = np.union1d(ties, ties + 1)
        tied = order[places]
        order[places] = tied[np.lexsort((*rows[tied].T[::-1], keys[tied]))]
    return order


def in_lattice_order(lattice: Lattice, rows: Floats) -> tuple[Floats, Ints]:
    """The rows sorted, and their keys."""
    keys = lattice.keys(rows)
    order = lattice_order(keys, rows)
    return rows.take(order, axis=0), keys.take(order)


def bounds(rows: Floats, dim: int) -> tuple[Floats, Floats]:
    """The lowest and highest coordinates. Column by column is several times faster than `min(axis=0)`."""
    return np.array([rows[:, a].min() for a in range(dim)]), np.array([rows[:, a].max() for a in range(dim)])
