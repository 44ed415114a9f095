"""A band of a raster, or a variable of a CF grid: one map, or one for each of some times."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

from numpy.typing import NDArray

from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.columns import Slab, fold, listing
from rbfpipe.sources.map_times import MapTimes

# From rows and columns to their cells, with NaN for the missing. If a band has `times`, the maps come first.
ReadWindow = Callable[[Slab], NDArray]


@dataclass(frozen=True, eq=False)
class Band:
    """Where the cells lie, and how to read them. It holds no open file, so it can be sent to workers."""

    open: Callable[[], AbstractContextManager[ReadWindow]]
    axes: tuple[Floats, Floats]  # the cells' centres along a row, and along a column
    crs: str | None
    to_axes: Floats | None = None  # if the raster is rotated, the (2, 3) matrix from its CRS to its `axes`
    times: MapTimes | None = None  # if it has several maps
    lone_time: str | None = None  # the date of its only map, if that has one


def choose_band(name: str, names: Sequence[str], kind: str) -> str:
    """The "band" or "variable" of this name, or else the only one."""
    if name in names:
        return name
    matches = [other for other in names if fold(other) == fold(name)] or names
    if len(matches) != 1:
        offer = (
            f"It has: {listing(names)}. Use one of those names, or save the map that is meant by itself"
            if names
            else "Give another file"
        )
        raise InputError(f'has no {kind} "{name}". {offer}')
    return matches[0]
