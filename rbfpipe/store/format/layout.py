"""What a store holds: its axes, chunks, coordinates and variables."""

import itertools
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.space.calendars import ORDINARY, Calendar

TIME = "time"
GRID_MAPPING = "spatial_ref"
BOUNDS_DIM = "bnds"

# Blosc cannot compress a larger buffer.
LARGEST_CHUNK_BYTES = 2**31 - 17
# The limit on a file name; netCDF allows one byte more.
LONGEST_NAME_BYTES = 255

Coordinate = tuple[tuple[str, ...], np.ndarray, Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class Layout:
    """The shape of a store, checked when it is made.

    `dims`, `shape` and `chunks` describe the spatial axes in store order, east last. `coordinates` maps
    a name to (dims, array, attributes). `times`, in ascending ticks of `calendar`, adds a leading
    dimension with one step per chunk. `variables` maps a name to its attributes. `grid_mapping` holds
    the CF attributes of the CRS, `crs_wkt` among them. With `shards`, a multiple of `chunks`, the variables'
    files each hold several chunks of one step.

    `over` gives a variable further dimensions between time and space, with one slice per chunk. Each of those
    has a coordinate, which may hold text, and `labels` by which its slices are addressed.

    `bounds` has an array (length, 2) for some of the axes, time among them. They are left out if a value or a
    coordinate has the name that they need.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    coordinates: Mapping[str, Coordinate]
    variables: Mapping[str, Mapping[str, Any]]
    times: np.ndarray | None = None
    dtype: str = "float32"
    zarr_format: int = 3
    grid_mapping: Mapping[str, Any] | None = None
    shards: tuple[int, ...] | None = None
    over: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    labels: Mapping[str, list[str]] = field(default_factory=dict)
    calendar: Calendar = ORDINARY
    bounds: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "dims", tuple(self.dims))
        object.__setattr__(self, "shape", tuple(map(int, self.shape)))
        object.__setattr__(self, "chunks", tuple(map(int, self.chunks)))
        object.__setattr__(self, "shards", self.shards and tuple(map(int, self.shards)))
        object.__setattr__(self, "dtype", np.dtype(self.dtype).name)
        object.__setattr__(self, "over", {name: tuple(dims) for name, dims in self.over.items()})
        if self.times is not None:
            times = np.asarray(self.times, dtype="datetime64[ns]").astype(np.int64)
            object.__setattr__(self, "times", times)
        object.__setattr__(self, "calendar", Calendar(*self.calendar))
        object.__setattr__(self, "bounds", self._usable_bounds())
        self._check_names()
        self._check_sizes()

    def leading(self, variable: str) -> dict[str, int]:
        """The length of each of a variable's dimensions before the spatial ones."""
        time = {} if self.times is None else {TIME: len(self.times)}
        return time | {dim: len(self.labels[dim]) for dim in self.over.get(variable, ())}

    def _usable_bounds(self) -> dict[str, np.ndarray]:
        taken = {_folded(name) for name in (*self.dims, *self.coordinates, *self.variables)}
        bounds = {
            axis: array
            for axis, array in self.bounds.items()
            if taken.isdisjoint([BOUNDS_DIM, _folded(bounds_name(axis))])
            and len(axis.split()) == 1  # CF separates names with spaces
            and not _fault(bounds_name(axis))
        }
        if self.times is not None and TIME in bounds:  # a store may be cut back to its first steps
            bounds[TIME] = bounds[TIME][: len(self.times)]
        return bounds

    def _check_names(self) -> None:
        owners = {}
        if self.times is not None:
            owners[TIME] = "the time axis"
        if self.grid_mapping is not None:
            owners[GRID_MAPPING] = "the variable that holds the CRS"
        axes = [*self.dims, *(name for name in self.coordinates if name not in self.dims)]
        for names, role, key in (
            (axes, "coordinate", "input.coords"),
            (self.variables, "variable", "input.values"),
        ):
            for name in names:
                folded = _folded(name)
                fault = f"it collides with {owners[folded]}" if folded in owners else _fault(name)
                if fault:
                    raise InputError(
                        f"{name!r} cannot name a {role} in the store: {fault}. "
                        "Rename the column; input.columns does that for a text file.",
                        key=key,
                    )
                owners[folded] = f'the {role} "{name}"'

    def _check_sizes(self) -> None:
        if not len(self.dims) == len(self.shape) == len(self.chunks) or not self.variables:
            raise ValueError("a layout needs a variable, and one size and one chunk size for each dimension")
        if self.times is not None and np.any(self.times[1:] <= self.times[:-1]):
            raise ValueError("times must ascend")
        sizes = dict(zip(self.dims, self.shape, strict=True))
        sizes |= {dim: len(labels) for dim, labels in self.labels.items()}
        for name, (dims, array, _) in self.coordinates.items():
            kinds = "fiuO" if name in self.labels else "fiu"
            if array.shape != tuple(sizes.get(dim) for dim in dims) or array.dtype.kind not in kinds:
                raise ValueError(f"coordinate {name!r} must hold one number for each place along {dims}")
        chunk_bytes = math.prod(self.chunks) * np.dtype(self.dtype).itemsize
        if not 0 < chunk_bytes <= LARGEST_CHUNK_BYTES:
            raise InputError(
                f"a chunk of {' × '.join(map(str, self.chunks))} takes {chunk_bytes:,} bytes, "
                "and must take between 1 byte and 2 GiB. A few megabytes work best.",
                key="output.chunks",
            )


def bounds_name(axis: str) -> str:
    return f"{axis}_{BOUNDS_DIM}"


def _folded(name: str) -> str:
    """Each name becomes a folder, and macOS does not tell folders apart by case or accent form."""
    return unicodedata.normalize("NFC", name).casefold()


def store_names(columns: Sequence[str], short_names: Mapping[str, str], has_time: bool) -> dict[str, str]:
    """A name that the store can hold for each column. One that it can hold already never changes."""
    taken, names = {TIME} if has_time else set(), {}
    for column in sorted(columns, key=lambda column: bool(_fault(column))):
        name = short_names.get(column, column)
        if _fault(name):
            letters = re.sub(r"\W+", "_", name.replace("%", " percent ")).strip("_")
            name = letters[: LONGEST_NAME_BYTES // 5] or "value"  # a letter may take four bytes
        numbered = (name if k == 1 else f"{name}_{k}" for k in itertools.count(1))
        names[column] = next(own for own in numbered if _folded(own) not in taken)
        taken.add(_folded(names[column]))
    return names


def _fault(name: str) -> str | None:
    """Why Zarr or netCDF cannot hold this name, if one of them cannot."""
    if re.search(r"[/\\]", name):
        return "it holds a slash"
    if re.search(r"[\x00-\x1f\x7f\ud800-\udfff]", name):
        return "it holds a control character"
    if not re.match(r"[A-Za-z0-9_]|[^\x00-\x7f]", name):
        return "it must start with a letter, a digit or an underscore"
    if name != name.rstrip():
        return "it ends with a space"
    if name.startswith("__") or name.lower() == "zarr.json":
        return "Zarr reserves it"
    if len(name.encode()) > LONGEST_NAME_BYTES:
        return f"it is longer than {LONGEST_NAME_BYTES} bytes"
    return None
