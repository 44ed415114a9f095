"""What a variable's maps stand for, if they lie along a dimension of time."""

from contextlib import suppress
from typing import Any

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.sources.cf import reference, timing
from rbfpipe.sources.cf.marks import is_time, plain_name
from rbfpipe.sources.cf.packing import unpack
from rbfpipe.sources.cf.reader import LIBRARY_LOCK
from rbfpipe.sources.cf.variables import Variables, without_valid_range
from rbfpipe.sources.map_times import DAY, DAY_OF_YEAR, MONTH, Climatology, Dated, MapTimes, keys_of
from rbfpipe.sources.model import CellError
from rbfpipe.space.calendars import NO_TIME, ORDINARY

# The dimensions that xarray's `groupby` gives a climatology, each with its highest number.
_CYCLES = {"month": (MONTH, 12), "dayofyear": (DAY_OF_YEAR, 366)}


def read_map_times(dim: str, field: str, data: Variables) -> MapTimes | None:
    """None if the dimension is not one of time."""
    name = reference.resolve(dim, field, data)
    has_axis = name is not None and data[name].dims == (dim,)
    attrs = data[name].attrs if name and has_axis else {}
    cycle = _CYCLES.get(plain_name(dim))
    if not cycle and not is_time(dim, attrs):
        return None
    if not name or not has_axis:
        raise InputError(f'"{dim}" has no coordinate variable, to say what each map is for. Add one')
    cells = _cells(data[name])
    if timing.holds_times(cells, attrs):
        try:
            return _of_dates(name, cells, data)
        except CellError as error:
            raise InputError(f'"{name}": {error.reason}') from None
    if not cycle:
        raise InputError(
            f'"{name}" holds no dates. Give it units such as "days since 2000-01-01", or call the '
            'dimension of a climatology "month" or "dayofyear"'
        )
    by, highest = cycle
    if cells.dtype.kind not in "fiu" or len(np.intersect1d(cells, 1 + np.arange(highest))) < len(cells):
        raise InputError(f'"{name}" must hold different whole numbers from 1 to {highest}. Number it so')
    return Climatology(ORDINARY, by, cells.astype(np.int64))


def lone_time(field: str, data: Variables) -> str | None:
    """The time of a variable's only map, if a dimension of length 1 states one."""
    for dim, size in data[field].sizes.items():
        with suppress(InputError):  # the map needs no time, so a faulty one does no harm
            if size == 1 and (found := read_map_times(str(dim), field, data)):
                return found.show(0)
    return None


def _of_dates(name: str, cells: np.ndarray, data: Variables) -> MapTimes:
    attrs = data[name].attrs
    calendar = timing.calendar_of(cells[[0, -1]], attrs, is_axis=True)
    times = timing.decode(cells, attrs, calendar)
    if (times == NO_TIME).any():
        raise InputError(f'"{name}" has missing times. Remove those maps')
    if "climatology" in attrs:
        for by in MONTH, DAY:
            if len(np.unique(keys := keys_of(times, calendar, by))) == len(keys):
                return Climatology(calendar, by, keys)
        raise InputError(f'"{name}" is a climatology with several maps for one day. Keep one for each')
    own = reference.resolve(str(attrs["bounds"]), name, data) if "bounds" in attrs else None
    if own and data[own].shape == (len(times), 2):
        of_bounds = timing.attrs_of_bounds(data[own].attrs, attrs)
        spans = timing.spans_around(times, timing.decode(_cells(data[own]), of_bounds, calendar))
        if spans is not None:
            _, starts, stops = spans.T
            return Dated(calendar, times, starts, np.maximum(stops - 1, starts))
    return Dated(calendar, times, times, times)


def _cells(variable: Any) -> np.ndarray:
    with LIBRARY_LOCK:
        raw = np.ravel(variable.values)
    return (
        unpack(raw, without_valid_range(variable).attrs, (), is_raw=True) if raw.dtype.kind in "fiu" else raw
    )
