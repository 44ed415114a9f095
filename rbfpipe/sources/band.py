"""One map in a file: a band of a raster, or a variable of a CF grid."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

from numpy.typing import NDArray

from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.columns import Slab, fold, listing

ReadWindow = Callable[[Slab], NDArray]  # from rows and columns to their cells, with NaN for the missing


@dataclass(frozen=True, eq=False)
class Band:
    """Where the cells lie, and how to read them. It holds no open file, so it can be sent to workers."""

    open: Callable[[], AbstractContextManager[ReadWindow]]
    axes: tuple[Floats, Floats]  # the cells' centres along a row, and along a column
    crs: str | None
    to_axes: Floats | None = None  # if the raster is rotated, the (2, 3) matrix from its CRS to its `axes`


def choose_band(name: str, names: Sequence[str], kind: str) -> str:
    """The "band" or "variable" of this name, or else the only one."""
    if name in names:
        return name
    matches = [other for other in names if fold(other) == fold(name)] or names
    if len(matches) != 1:
        offer = (
            f"It has: {listing(names)}. Call the covariate as one of them" if names else "Give another file"
        )
        raise InputError(f'has no {kind} "{name}". {offer}')
    return matches[0]
