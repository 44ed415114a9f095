"""What the report draws of a store: a few slices, each thinned to the size of a picture."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import xarray

from rbfpipe.errors import InputError, PassingError
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.report.thinning import thinned
from rbfpipe.retries import passing_cause
from rbfpipe.sources.cf.timing import times_of
from rbfpipe.store.format.chunks import Region
from rbfpipe.store.format.stored import block_regions, chunk_shape

MOST_SLICES = 4
MOST_PIXELS = 1000  # along one axis of a regular grid
MOST_CELLS = 300  # along one axis of a curvilinear grid, whose cells are drawn one by one
MOST_MARKS = 20_000  # listed targets, or nodes of a line
MOST_DECODED = 10**9  # nodes for a whole page, which takes about ten seconds
CHUNK_COST = 200_000  # fetching the smallest chunk takes as long as decoding this many nodes
SPARSE_SHARE = 0.1  # if fewer of the chunks are stored, an even sample of the grid would mostly miss them

Window = dict[str, slice]  # a part of each dimension that is drawn


@dataclass(frozen=True)
class View:
    """`x` and `y` locate the picked targets: the axes of an image, or a position each. A line has no `y`."""

    kind: Literal["image", "mesh", "marks", "line"]
    axes: list[str]  # the coordinates behind x and y
    x: xarray.DataArray
    y: xarray.DataArray | None
    picks: dict[str, Ints]  # along each dimension that is drawn
    slices: list[dict[str, int]]  # along the others
    skips_chunks: bool
    # By variable, the indexes of the chunks to read whole. Without them, only the picks are read.
    chunks: Mapping[str, Ints] = field(default_factory=dict)

    @property
    def is_geographic(self) -> bool:
        units = [axis.attrs.get("units") for axis in (self.x, self.y) if axis is not None]
        return units == ["degrees_east", "degrees_north"]

    @property
    def has_levels(self) -> bool:
        """Whether the slices differ in more than time."""
        return any(index != self.slices[-1][dim] for dim, index in self.slices[0].items() if dim != "time")

    @property
    def distance_unit(self) -> str:
        return "m" if self.is_geographic else str(self.x.attrs.get("units", ""))

    def locate(self, coverage: dict[str, list[float]]) -> list[Floats]:
        """The sampled points along the drawn axes, with their longitudes in the grid's convention."""
        columns = [np.array(coverage[axis]) for axis in self.axes]
        if self.is_geographic:
            west = sum(span(self.x)) / 2 - 180
            columns[0] = (columns[0] - west) % 360 + west
        return columns

    def read(self, variable: xarray.DataArray) -> dict[str, Floats]:
        """Each slice of a variable under its caption, with NaN for whatever is not finite."""
        found = {}
        for place in self.slices:
            if variable.name in self.chunks:
                rows, columns = self.picks.values()
                numbers = thinned(rows, columns, self._blocks(variable, place))
            else:
                numbers = _load(variable.isel(place).isel(self.picks)).to_numpy().astype(float)
            caption = ", ".join(_caption(variable, dim, index) for dim, index in place.items())
            found[caption] = np.where(np.isfinite(numbers), numbers, np.nan)
        return found

    def _blocks(self, variable: xarray.DataArray, place: dict[str, int]) -> Iterator[tuple[Region, Floats]]:
        """The chosen chunks of one slice, in blocks with their rows and columns."""
        chunks = _in_slices(variable, self.chunks[str(variable.name)], [place])
        for region in block_regions(variable.variable, chunks):
            spans = {dim: region[variable.dims.index(dim)] for dim in self.picks}
            yield tuple(spans.values()), _load(variable.isel(place).isel(spans)).to_numpy()


def span(axis: xarray.DataArray) -> tuple[float, float]:
    numbers = axis.to_numpy()[np.isfinite(axis.to_numpy())]
    return (numbers.min(), numbers.max()) if len(numbers) else (0.0, 0.0)


def _load(part: xarray.DataArray) -> xarray.DataArray:
    try:
        return xarray.DataArray(part.variable.compute(), name=part.name)  # without reading its coordinates
    except (OSError, RuntimeError, ValueError) as error:
        raise (PassingError if passing_cause(error) else InputError)(
            f'cannot read "{part.name}" in the store: {error}. If it is damaged, delete it and run again'
        ) from error


def _caption(variable: xarray.DataArray, dim: str, index: int) -> str:
    position = variable[dim].to_numpy()[index]
    if isinstance(position, np.datetime64):
        return str(np.datetime_as_string(position, unit="auto")).replace("T", " ")
    if hasattr(position, "calendar"):
        calendar, times = times_of(variable[dim].variable)
        return calendar.show(times[index]).replace("T", " ")
    return f"{dim} = {position}" if isinstance(position, str) else f"{dim} = {position:.10g}"


def axis_names(dataset: xarray.Dataset, coords: Sequence[str]) -> list[str]:
    """The store's names for `input.coords`. The first two change with the CRS."""
    pairs = (coords[:2], ("x", "y"), ("lon", "lat"))
    pair = next((pair for pair in pairs if all(name in dataset.variables for name in pair)), coords[:2])
    return [*pair, *coords[2:]]


def choose_view(
    dataset: xarray.Dataset, value: str, axes: Sequence[str], variables: int, window: Window | None = None
) -> View:
    """A view that is cheap enough to read for this many variables, of the whole grid or of a window."""
    variable = dataset[value]
    sizes = {str(dim): size for dim, size in variable.sizes.items()}
    is_regular = all(dataset[name].dims == (name,) for name in axes)
    # A grid with one node along an axis is a section, or a line.
    drawn = ([name for name in axes if sizes[name] > 1] or axes[:1] if is_regular else axes)[:2]
    dims = [dim for dim in sizes if any(dim in dataset[name].dims for name in drawn)]
    slices = _slices({dim: size for dim, size in sizes.items() if dim not in dims})

    chunks = dict(zip(sizes, variable.encoding["chunks"], strict=True))
    most = MOST_MARKS if len(dims) == 1 else MOST_PIXELS if is_regular else MOST_CELLS
    ranges = {dim: range(sizes[dim])[(window or {}).get(dim, slice(None))] for dim in dims}
    affordable = _affordable_chunks(variable, variables * len(slices))
    picks, skips_chunks = _picks({dim: len(ranges[dim]) for dim in dims}, chunks, most, affordable)
    picks = {dim: ranges[dim].start + picks[dim] for dim in dims}

    x, *rest = (_load(dataset[name].isel(picks, missing_dims="ignore")) for name in drawn)
    if not rest:
        return View("line", list(drawn), x, None, picks, slices, skips_chunks)
    kind: Literal["image", "mesh", "marks"] = "image" if is_regular else "marks"
    if not is_regular and _is_unbroken(x.to_numpy(), rest[0].to_numpy()):
        kind = "mesh"
    return View(kind, list(drawn), x, rest[0], picks, slices, skips_chunks)


def is_thinned(view: View) -> bool:
    """Whether it is an image that leaves nodes out."""
    return view.kind == "image" and any(np.diff(picks).max() > 1 for picks in view.picks.values())


def with_stored_chunks(view: View, dataset: xarray.Dataset, stored: Mapping[str, Ints]) -> View:
    """A thinned image that reads the chunks which these variables have in the store, if that is better."""
    chunks, skips_chunks = {}, False
    for name, indexes in stored.items():
        variable = dataset[name]
        indexes = _in_slices(variable, indexes, view.slices)
        in_view = len(view.slices)
        for dim, nodes in view.picks.items():
            axis = variable.dims.index(dim)
            first, last = nodes[[0, -1]] // chunk_shape(variable.variable)[axis]
            indexes = indexes[(first <= indexes[:, axis]) & (indexes[:, axis] <= last)]
            in_view *= last - first + 1
        affordable = max(int(_affordable_chunks(variable, len(stored))), 1)
        if len(indexes) > max(affordable, SPARSE_SHARE * in_view):
            return view
        skips_chunks |= len(indexes) > affordable
        chunks[name] = np.unique(indexes, axis=0)[_spread(len(indexes), affordable)]
    picks = {dim: old[0] + _spread(old[-1] - old[0] + 1, MOST_PIXELS) for dim, old in view.picks.items()}
    x, y = (_load(dataset[name].isel({name: picks[name]})) for name in view.axes)
    return replace(view, x=x, y=y, picks=picks, skips_chunks=skips_chunks, chunks=chunks)


def _affordable_chunks(variable: xarray.DataArray, images: int) -> float:
    """How many chunks each of that many images may read."""
    return MOST_DECODED / (images * max(math.prod(variable.encoding["chunks"]), CHUNK_COST))


def _in_slices(variable: xarray.DataArray, indexes: Ints, slices: list[dict[str, int]]) -> Ints:
    """Those of the chunks that hold a part of some slice."""
    sizes = chunk_shape(variable.variable)
    is_wanted = np.zeros(len(indexes), bool)
    for place in slices:
        axes = [variable.dims.index(dim) for dim in place]
        own = [at // sizes[axis] for axis, at in zip(axes, place.values(), strict=True)]
        is_wanted |= (indexes[:, axes] == own).all(axis=1)
    return indexes[is_wanted]


def around_points(variable: xarray.DataArray, view: View, coverage: dict[str, list[float]]) -> Window:
    """The whole chunks of a regular grid that span the sampled points."""
    window = {}
    for axis, positions in zip(view.axes, view.locate(coverage), strict=True):
        chunk = max(variable.encoding["chunks"][variable.dims.index(axis)], 2)
        ends = np.searchsorted(variable[axis].to_numpy(), [positions.min(), positions.max()])
        first, last = np.minimum(ends, variable.sizes[axis] - 2) // chunk
        window[axis] = slice(first * chunk, (last + 1) * chunk)
    return window


def _spread(size: int, count: int) -> Ints:
    return np.linspace(0, size - 1, min(size, count)).round().astype(np.int64)


def _slices(sizes: dict[str, int]) -> list[dict[str, int]]:
    """A few places along the first two dimensions that have a choice, and the middle of any others."""
    varied = [dim for dim, size in sizes.items() if size > 1][:2]
    count = MOST_SLICES if len(varied) == 1 else math.isqrt(MOST_SLICES)
    places = []
    for dim, size in sizes.items():
        if dim not in varied:
            places.append([size // 2])
        elif dim == "time" or size <= count:
            places.append(_spread(size, count).tolist())
        else:  # the last level often lies beyond the data
            places.append(_spread(size, count + 1)[:-1].tolist())
    return [dict(zip(sizes, place, strict=True)) for place in itertools.product(*places)]


def _picks(
    sizes: dict[str, int], chunks: dict[str, int], most: int, affordable: float
) -> tuple[dict[str, Ints], bool]:
    """Up to `most` indexes a dimension, and whether fewer were taken to touch only `affordable` chunks."""
    picks = {dim: _spread(size, most) for dim, size in sizes.items()}
    touched = {dim: len(np.unique(picks[dim] // chunks[dim])) for dim in sizes}
    if math.prod(touched.values()) <= affordable:
        return picks, False
    for done, dim in enumerate(sorted(sizes, key=touched.__getitem__)):
        allowed = max(int(affordable ** (1 / (len(sizes) - done))), 2)
        if touched[dim] > allowed:
            picks[dim] = _spread(sizes[dim], allowed)
        affordable /= min(touched[dim], allowed)
    return picks, True


def _is_unbroken(x: Floats, y: Floats) -> bool:
    """Whether positions form a sheet with no hole and no jump, such as that at the date line."""
    if x.ndim != 2 or min(x.shape) < 3 or not np.isfinite([x, y]).all():
        return False
    return all(np.abs(np.diff(x, axis=axis)).max() <= np.ptp(x) * 0.6 for axis in (0, 1))
