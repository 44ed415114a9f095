"""The nodes and the CRS of a grid to copy. `sources` reads them."""

from dataclasses import dataclass

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.space.limits import MOST_COORDINATES


@dataclass(frozen=True, eq=False)
class Like:
    """A grid to copy."""

    arrays: dict[str, np.ndarray]  # coordinates by the file's names: east, north, then further axes
    crs: str | None = None
    sheet_dims: tuple[str, str] | None = None  # the dimensions of east and north, if they are 2-D


def check_coordinate_size(count: int) -> None:
    """Refuse a coordinate that is too large to hold, before it is read."""
    if count > MOST_COORDINATES:
        raise InputError(f"has a coordinate with {count:,} entries. The limit is {MOST_COORDINATES:,}")
