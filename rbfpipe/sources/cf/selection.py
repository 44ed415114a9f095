"""The variables of an xarray Dataset as rows: stations, swaths, meshes and regular grids alike."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Flags, Floats
from rbfpipe.sources.cells import times
from rbfpipe.sources.cells.slices import slice_labels
from rbfpipe.sources.cells.spelling import spelling_of
from rbfpipe.sources.cf import reference, timing
from rbfpipe.sources.cf.faces import read_faces
from rbfpipe.sources.cf.packing import unpack
from rbfpipe.sources.cf.ragged import NO_OWNER, along_samples, innermost_path, owners_of
from rbfpipe.sources.cf.variables import VALID_RANGE_ATTRS, Variables, dimension_sizes
from rbfpipe.sources.columns import (
    Slab,
    batch_rows,
    cut,
    find_columns,
    listing,
    measured,
    wanted,
)
from rbfpipe.sources.model import (
    KEPT_ATTRS,
    NODATA,
    VALID_RANGE,
    Attrs,
    Blanked,
    Block,
    CellError,
    Column,
    SliceAxis,
    Timing,
)
from rbfpipe.space.calendars import ORDINARY, Calendar

PACKING = ("scale_factor", "add_offset")  # xarray moves these to the encoding when it unpacks
_ABSENT = range(-1, 0)  # in a slab, along a dimension of `input.over` that its values lack


class Selection:
    """The config's variables, broadcast over `dims`. Time leads, so that a slab holds whole steps."""

    def __init__(
        self, data: Variables, config: InputConfig, source: str, lock: AbstractContextManager | None = None
    ) -> None:
        self.config, self.source, self.lock = config, source, lock or nullcontext()
        data = {str(name): variable for name, variable in data.items()}
        data = _with_numbered_dims(data, config.over or ())
        self.names = {name: list(data)[k] for name, k in find_columns(config, list(data), source).items()}
        self._data = data
        self._file_sizes = dimension_sizes(data)
        self._path = innermost_path([data[self.names[name]] for name in (*config.values, *self.names)], data)
        data = _selected(data, config, source, [link.instances for link in self._path])
        variables = {name: data[own] for name, own in self.names.items()}
        if self._path and self._path[-1].samples in config.select:
            raise InputError(
                f"{source} is a ragged array, in which this would pick one sample of all. Use input.where.",
                f"input.select.{self._path[-1].samples}",
            )
        self.variables = along_samples(variables, self._path, data, source)
        self.sizes = dimension_sizes(self.variables)
        of_rows = self._long_dims([*config.parts(config.coords), *config.time_columns])
        self.over_dims = [
            dim for name in config.over or () for dim in self.variables[name].dims if dim not in of_rows
        ]
        self.dims = self._dimensions(data)
        # One for each set of dimensions that some of the values have.
        self.slabs: list[Slab] = [
            tuple(_ABSENT if dim in lacked else range(self.sizes[dim]) for dim in self.dims)
            for lacked in dict.fromkeys(map(self._lacked, config.values))
        ] or [tuple(range(self.sizes[dim]) for dim in self.dims)]
        self.attrs: Attrs = {name: kept for name, v in self.variables.items() if (kept := kept_attrs(v))}
        self.crs = self._locate(data)
        self._selected: Variables = data

    @functools.cached_property
    def calendar(self) -> Calendar:
        """That of the blocks' times. A time that is split over several variables is in the ordinary one."""
        if len(self.config.time_columns) != 1 or not all(self.sizes.values()):
            return ORDINARY
        name = self.config.time_columns[0]
        variable = self._selected[self.names[name]]
        with self.lock:
            ends = [variable[(end,) * variable.ndim].values for end in (slice(1), slice(-1, None))]
        cells = self._unpacked_times(name, np.concatenate(ends, axis=None))
        return timing.calendar_of(cells, self._attrs(name), self._is_axis(name))

    def timing(self) -> Timing:
        try:
            return Timing(self.source, self.calendar, self._spans())
        except CellError:  # faulty times are refused when they are read, and faulty bounds do no harm
            return Timing(self.source, self.calendar)

    def _is_axis(self, name: str) -> bool:
        """Whether a variable is the same for all points."""
        return set(self._long_dims([name])).isdisjoint(self._long_dims(self.config.parts(self.config.coords)))

    def _spans(self) -> np.ndarray | None:
        """The time axis with its bounds, if it has any."""
        if len(self.config.time_columns) != 1 or not self._is_axis(name := self.config.time_columns[0]):
            return None
        variable, attrs = self._selected[self.names[name]], self._attrs(name)
        stated = attrs.get("bounds", variable.encoding.get("bounds"))
        own = reference.resolve(str(stated), self.names[name], self._selected) if stated else None
        if not own or self._selected[own].shape != (*variable.shape, 2):
            return None
        with self.lock:
            steps, bounds = np.ravel(variable.values), np.ravel(self._selected[own].values)
        steps = self._unpacked_times(name, steps)
        bound_attrs = timing.attrs_of_bounds(self._selected[own].attrs, attrs)
        if bounds.dtype.kind in "fiu":
            bounds = unpack(bounds, bound_attrs, (), is_raw=True)
        if not timing.holds_times(steps, attrs) or not timing.holds_times(bounds, bound_attrs):
            return None
        return timing.spans_around(
            timing.decode(steps, attrs, self.calendar), timing.decode(bounds, bound_attrs, self.calendar)
        )

    def _unpacked_times(self, name: str, raw: np.ndarray) -> np.ndarray:
        if raw.dtype.kind not in "fiu":
            return raw
        codes = self.config.missing_numbers(name)
        values = self._unpack(name, raw, self._attrs(name), codes)
        return np.where(np.isin(values, codes), np.nan, values) if codes else values

    def _locate(self, data: Variables) -> str | None:
        config, pair = self.config, [self.config.parts([name])[0] for name in self.config.coords[:2]]
        horizontal = {name: self._attrs(name) for name in pair}
        mappings = (
            reference.grid_mapping(self.names[name], [self.names[axis] for axis in pair], data)
            for name in config.values
        )
        try:
            crs, units = reference.locate(horizontal, next(filter(None, mappings), None), self.source)
        except InputError as error:
            # If the file leaves open which mapping is meant, the points are gridded with no CRS.
            is_ambiguous = isinstance(error, reference.SeveralMappings)
            is_overridden = error.key == "input.crs" and config.crs
            if not (is_ambiguous or is_overridden):
                raise
            crs, units = reference.locate(horizontal, None, self.source)
        for name in pair if units else ():
            self.attrs[name] = self.attrs.get(name, {}) | {"units": str(units)}
        return crs

    def _attrs(self, name: str) -> dict[str, Any]:
        stated = self.config.units.get(name)
        return self.variables[name].attrs | ({"units": stated} if stated else {})

    def _long_dims(self, names: Sequence[str]) -> list[Any]:
        sizes = (self.variables[name].sizes.items() for name in names)
        return list(dict.fromkeys(dim for items in sizes for dim, size in items if size != 1))

    def _lacked(self, name: str) -> frozenset[Any]:
        return frozenset(self.over_dims) - set(self.variables[name].dims)

    def faces(self) -> Floats | None:
        """As `read_faces` gives them, in the units in which the coordinates are stored."""
        config = self.config
        if len(config.coords) < 2 or config.degrees:
            return None
        coords = [self.names[name] for name in config.coords[:2]]
        with self.lock:
            return read_faces(self._data, self.names[config.values[0]], coords, self.source)

    def slice_axes(self) -> dict[str, SliceAxis]:
        """The columns of `input.over` that are the coordinates of dimensions of their own."""
        axes, spelling = {}, spelling_of(self.config, {})
        for name in self.config.over or ():
            variable = self.variables[name]
            if variable.ndim > 1 or not set(variable.dims) <= set(self.over_dims):
                continue
            with self.lock:
                cells = np.asarray(variable.values).ravel()
            try:
                column = self._decode(name, cells)
            except CellError as error:
                reason = f"{error.reason} Only input.time keeps a model's calendar."
                raise InputError(f'"{name}" in {self.source}: {reason}', "input.over") from None
            names, codes = slice_labels(column, spelling, self.config.missing_numbers(name))
            labels = [names[code] for code in codes]
            if "" in labels or len(set(labels)) < len(labels):
                at = next(at for at, label in enumerate(labels) if not label or label in labels[:at])
                fault = f'repeats "{labels[at]}"' if labels[at] else "counts as missing"
                raise InputError(
                    f'"{name}" in {self.source} has repeated or missing labels: number {at + 1} {fault}. '
                    "Give each slice a label of its own.",
                    "input.over",
                )
            axes[name] = SliceAxis(
                labels, column if isinstance(column, np.ndarray) else np.array(labels, object)
            )
        return axes

    def _dimensions(self, data: Variables) -> list[Any]:
        config = self.config
        space = self._long_dims(config.parts(config.coords))
        steps = [dim for dim in self._long_dims(config.time_columns) if dim not in space]
        for name, key in wanted(config).items():
            for dim, size in self.variables[name].sizes.items():
                if size != self.sizes[dim] or (size != 1 and dim not in [*space, *steps, *self.over_dims]):
                    raise InputError(
                        f'"{name}" in {self.source} has the dimension "{dim}" of length {size}, '
                        f"which the coordinates lack. {_remedy(data, dim, config)}",
                        key=key,
                    )
        of_values = self._long_dims(config.values)
        needed = [*space, *(dim for dim in steps if dim not in of_values)]  # some may be constant in time
        for name, dim in itertools.product(config.values, needed):
            if dim not in self.variables[name].dims:
                raise InputError(
                    f'"{name}" in {self.source} lacks the dimension "{dim}" of the coordinates or the time. '
                    "Choose variables that belong together.",
                    key="input.values",
                )
        return list(dict.fromkeys([*steps, *self.over_dims, *of_values, *space]))

    def blocks(self, slab: Slab, as_frames: bool = False) -> Iterator[Block]:
        """With `as_frames`, they are frames if the variables allow it."""
        as_frames = as_frames and self.has_frames()
        spelling = spelling_of(self.config, {})
        elsewhere = self._elsewhere(slab)
        for part in cut(slab, batch_rows(self.config)):
            columns, blanked = {}, []
            for name in self.variables:
                if name not in elsewhere:
                    columns[name], own = self._column(name, self._own_part(name, part) if as_frames else part)
                    blanked += own
            locate = functools.partial(self._place, part)
            frames = math.prod(map(len, part)) // len(columns[self.config.coords[0]]) if as_frames else 0
            left_out = self._left_out(part, columns)
            yield Block(columns, locate, spelling, left_out, blanked, elsewhere, frames, self.calendar)

    def has_frames(self) -> bool:
        """Whether the times and labels lie along the first dimensions, and the positions along the others."""
        config = self.config
        if self._path:
            return False
        space = set(self._long_dims(config.coords))
        of_frames = self._long_dims([*config.time_columns, *(config.over or ())])
        are_numbers = all(
            self.variables[name].dtype.kind in "fiu" for name in (*config.coords, *config.values)
        )
        is_split = space.isdisjoint(of_frames) and set(self.dims[len(self.dims) - len(space) :]) == space
        return are_numbers and is_split

    def _own_part(self, name: str, slab: Slab) -> Slab:
        """The first frame for a coordinate, and the first position for a time or a label."""
        if name in self.config.values:
            return slab
        space, is_coordinate = self._long_dims(self.config.coords), name in self.config.coords
        spans = zip(self.dims, slab, strict=True)
        return tuple(span if (dim in space) == is_coordinate else span[:1] for dim, span in spans)

    def _elsewhere(self, slab: Slab) -> list[str]:
        """The variables that are not part of this slab's rows."""
        absent = {dim for dim, span in zip(self.dims, slab, strict=True) if span == _ABSENT}
        return [
            name
            for name, variable in self.variables.items()
            if absent & set(variable.dims) or (name in self.config.values and self._lacked(name) != absent)
        ]

    def _left_out(self, slab: Slab, columns: dict[str, Column]) -> dict[str, Flags]:
        """A ragged array's samples that are room to spare, or whose instance is not the selected one."""
        if not self._path:
            return {}
        samples = self._path[-1].samples
        owners = np.array(slab[self.dims.index(samples)] if samples in self.dims else [0])
        is_unselected = np.zeros(len(owners), bool)
        for link in reversed(self._path):
            count = self._file_sizes[link.instances]
            with self.lock:
                owners = owners_of(link, owners, count)
            if link.instances in self.config.select:
                is_unselected |= owners != self.config.select[link.instances] % count
        is_spare = self._spread(owners == NO_OWNER, [samples], slab)
        for name in self.config.values:
            column = columns.get(name)
            if isinstance(column, np.ndarray) and np.isfinite(column[is_spare]).any():
                raise InputError(
                    f'"{self._path[-1].name}" in {self.source} does not give every "{samples}" that has a '
                    f'value a "{self._path[0].instances}". The file may be incomplete; write it again.',
                    "input.path",
                )
        return {
            "CF's rule for spare room": is_spare,
            "input.select": self._spread(is_unselected, [samples], slab),
        }

    def _spread(self, cells: np.ndarray, dims: Sequence[Any], slab: Slab) -> np.ndarray:
        """Cells that lie along some of the dimensions, repeated along the others."""
        shape = [len(span) if dim in dims else 1 for dim, span in zip(self.dims, slab, strict=True)]
        return np.broadcast_to(cells.reshape(shape), [len(span) for span in slab]).flatten()

    def _place(self, slab: Slab, row: int) -> str:
        offsets = np.unravel_index(row, [len(span) for span in slab])
        places = zip(self.dims, slab, offsets, strict=True)
        indices = (f", {dim} {span[i]}" for dim, span, i in places if span != _ABSENT)
        return self.source + "".join(indices)

    def _column(self, name: str, slab: Slab) -> tuple[Column, list[Blanked]]:
        """Decoded before it is broadcast, so that a time is converted once and not once for each point."""
        variable = self.variables[name]
        spans = dict(zip(self.dims, slab, strict=True))
        index = {
            dim: slice(spans[dim].start, spans[dim].stop) if dim in spans else 0 for dim in variable.dims
        }
        with self.lock:
            part = variable.isel(index)
            raw = np.asarray(part.values)
        raw = raw.transpose([part.dims.index(dim) for dim in self.dims if dim in part.dims])
        try:
            cells = self._decode(name, raw.ravel())
        except CellError as error:
            raise InputError(f'"{name}" in {self.source}: {error.reason}', key="input.time") from None
        blanked = [
            Blanked(name, rule, self._spread(rows, part.dims, slab))
            for rule, rows in self._blanked(name, raw.ravel()).items()
        ]
        if isinstance(cells, np.ndarray):
            return self._spread(cells, part.dims, slab), blanked
        return cells.take(self._spread(np.arange(raw.size), part.dims, slab)), blanked

    def _unpack(
        self, name: str, raw: np.ndarray, attrs: dict[str, Any], codes: Sequence[float]
    ) -> np.ndarray:
        is_raw = not any(key in self.variables[name].encoding for key in PACKING)
        return unpack(raw.astype(raw.dtype.newbyteorder("=")), attrs, codes, is_raw)

    def _blanked(self, name: str, raw: np.ndarray) -> dict[str, Flags]:
        """The cells that are missing only because of the valid range, or of `nodata` on packed numbers."""
        attrs, codes = self._attrs(name), self.config.missing_numbers(name)
        unlimited = {key: item for key, item in attrs.items() if key not in VALID_RANGE_ATTRS}
        has_valid_range = len(unlimited) < len(attrs)
        if raw.dtype.kind not in "fiu" or not (codes or has_valid_range):
            return {}
        is_present = ~np.isnan(self._unpack(name, raw, unlimited, ()))
        blanked = {}
        if codes:
            blanked[NODATA] = is_present & np.isnan(self._unpack(name, raw, unlimited, codes))
        if has_valid_range:
            blanked[VALID_RANGE] = is_present & np.isnan(self._unpack(name, raw, attrs, ()))
        return blanked

    def _decode(self, name: str, raw: np.ndarray) -> Column:
        attrs, codes = self._attrs(name), self.config.missing_numbers(name)
        calendar = self.calendar if [name] == self.config.time_columns else ORDINARY
        if raw.dtype.kind == "M" and calendar == ORDINARY:
            return raw
        if timing.holds_times(raw, attrs) and (raw.dtype.kind in "MO" or name not in measured(self.config)):
            return timing.decode(self._unpacked_times(name, raw), attrs, calendar).view("M8[ns]")
        if raw.dtype.kind in "SUOT":
            fills = {_as_text(attrs[key]) for key in ("_FillValue", "missing_value") if key in attrs}
            return pa.array(["" if text in fills else text for text in map(_as_text, raw)], pa.string())
        return self._unpack(name, raw, attrs, codes) if raw.dtype.kind in "fiu" else raw


def _as_text(cell: Any) -> str:
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip("\0")


def _with_numbered_dims(data: dict[str, xr.Variable], over: Sequence[str]) -> dict[str, xr.Variable]:
    """A dimension of `input.over` that has no coordinate is numbered from 0."""
    sizes = dimension_sizes(data)
    return {dim: xr.Variable(dim, np.arange(sizes[dim])) for dim in over if dim in sizes} | data


def _selected(data: Variables, config: InputConfig, source: str, instances: Sequence[Any]) -> Variables:
    """The instances of a ragged array stay whole, since its samples refer to them by number."""
    sizes = dimension_sizes(data)
    for dim, index in config.select.items():
        if dim not in sizes:
            problem = f'has no dimension "{dim}". It has: {listing(list(map(str, sizes)))}'
            raise InputError(f"{source} {problem}.", f"input.select.{dim}")
        if not -sizes[dim] <= index < sizes[dim]:
            problem = f'has "{dim}" from 0 to {sizes[dim] - 1}. Choose among those'
            raise InputError(f"{source} {problem}.", f"input.select.{dim}")
    chosen = {dim: index for dim, index in config.select.items() if dim not in instances}
    return {name: v.isel(chosen, missing_dims="ignore") for name, v in data.items()} if chosen else data


def kept_attrs(variable: xr.Variable) -> dict[str, str]:
    return {key: str(variable.attrs[key]) for key in KEPT_ATTRS if key in variable.attrs}


def _remedy(data: Variables, dim: Any, config: InputConfig) -> str:
    along = {str(name): v for name, v in data.items() if v.dims == (dim,)}
    for name, variable in along.items():
        is_time = variable.dtype.kind == "M" or times.is_time_unit(str(variable.attrs.get("units")))
        if is_time and not config.time:
            return f"Set input.time: {name}."
    one = f"or read one index of it with input.select: {{{dim}: 0}}."
    if along:
        name = str(dim) if str(dim) in along else next(iter(along))
        return f'Add "{name}" to input.over to grid each slice, or to input.coords as a further axis, {one}'
    return f'Add "{dim}" to input.over to grid each slice, {one}'
