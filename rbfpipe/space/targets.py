"""The places where the surface is evaluated.

`dims`, `shape` and regions are in the store's order: further axes reversed, north, east. Columns and
`names` are in the order of `input.coords`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

Attrs = dict[str, str]
Coordinate = tuple[tuple[str, ...], np.ndarray, Attrs]
POINT_DIM = "point"


@dataclass(frozen=True, eq=False)
class Targets(ABC):
    """Targets laid out as an array. Each coordinate is stored only along the dimensions it varies in."""

    names: tuple[str, ...]
    attrs: dict[str, Attrs]
    arrays: tuple[np.ndarray, ...]  # one per coordinate, with the dimensions that `_spans` gives

    @property
    @abstractmethod
    def dims(self) -> tuple[str, ...]: ...

    @abstractmethod
    def _spans(self) -> list[tuple[int, ...]]:
        """For each coordinate, the positions in `dims` of its array's dimensions."""

    @abstractmethod
    def describe(self) -> str:
        """One line for people."""

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = {
            position: length
            for array, span in self._layout()
            for position, length in zip(span, array.shape, strict=True)
        }
        return tuple(lengths[position] for position in sorted(lengths))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def coordinates(self) -> dict[str, Coordinate]:
        """The store's coordinate variables, as (dims, values, attrs) by name."""
        variables = {}
        for name, (array, span) in zip(self.names, self._layout(), strict=True):
            dims = tuple(self.dims[position] for position in span)
            # CF keeps "axis" for a variable that is its own dimension.
            attrs = {key: text for key, text in self.attrs[name].items() if key != "axis" or dims == (name,)}
            variables[name] = (dims, array, attrs)
        return variables

    def window(self, region: tuple[slice, ...]) -> Self:
        """The targets in `region`, one slice per dimension."""
        cut = (array[tuple(region[position] for position in span)] for array, span in self._layout())
        return replace(self, arrays=tuple(cut))

    def columns(self) -> list[np.ndarray]:
        """The grid coordinates of every target, in C order of `shape`."""
        shape, columns = self.shape, []
        for array, span in self._layout():
            aligned = array.reshape([length if at in span else 1 for at, length in enumerate(shape)])
            columns.append(np.broadcast_to(aligned, shape).flatten())
        return columns

    def take(self, flat_indices: np.ndarray) -> list[np.ndarray]:
        """The grid coordinates of the targets at these positions of `columns`."""
        index = np.unravel_index(np.asarray(flat_indices, dtype=np.int64), self.shape)
        return [array[tuple(index[position] for position in span)] for array, span in self._layout()]

    def _layout(self) -> list[tuple[np.ndarray, tuple[int, ...]]]:
        return list(zip(self.arrays, self._spans(), strict=True))

    def _counts(self) -> str:
        return " × ".join(f"{length:,}" for length in reversed(self.shape))


@dataclass(frozen=True, eq=False)
class RegularGrid(Targets):
    """Every combination of ascending 1-D axes. A copied grid's steps may be uneven."""

    steps: tuple[float, ...]  # the mean step of each axis of the whole grid

    @property
    def dims(self) -> tuple[str, ...]:
        return self.names[::-1]

    def _spans(self) -> list[tuple[int, ...]]:
        return [(position,) for position in reversed(range(len(self.names)))]

    def describe(self) -> str:
        axes = [
            f"{name} {axis[0]:.10g}" + (f" to {axis[-1]:.10g} by {step:.6g}" if len(axis) > 1 else "")
            for name, axis, step in zip(self.names, self.arrays, self.steps, strict=True)
        ]
        return f"{self._counts()} nodes ({', '.join(axes)})"


@dataclass(frozen=True, eq=False)
class CurvilinearGrid(Targets):
    """East and north as 2-D arrays, repeated along any further 1-D axes."""

    sheet_dims: tuple[str, str]  # the dimensions of the 2-D arrays

    @property
    def dims(self) -> tuple[str, ...]:
        return (*reversed(self.names[2:]), *self.sheet_dims)

    def _spans(self) -> list[tuple[int, ...]]:
        further = len(self.names) - 2
        sheet = (further, further + 1)
        return [sheet, sheet, *((position,) for position in reversed(range(further)))]

    def describe(self) -> str:
        return f"{self._counts()} nodes (curvilinear)"


@dataclass(frozen=True, eq=False)
class PointList(Targets):
    """Rows in the user's order. One with a missing coordinate holds NaN."""

    @property
    def dims(self) -> tuple[str, ...]:
        return (POINT_DIM,)

    def _spans(self) -> list[tuple[int, ...]]:
        return [(0,)] * len(self.names)

    def describe(self) -> str:
        return f"{self.size:,} listed target{'s' * (self.size != 1)}"
