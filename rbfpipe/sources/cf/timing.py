"""The calendar of a variable of times, and the span of time that each of them stands for."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfpipe.sources.cells import times
from rbfpipe.sources.cells.times import Times
from rbfpipe.sources.model import CellError
from rbfpipe.space.calendars import GREGORIAN, NO_TIME, ORDINARY, Calendar

if TYPE_CHECKING:
    import xarray

# Ocean observations count Julian days, from 4713 BC in the Julian calendar, but mean today's dates by them.
_JULIAN_DAYS = "since -471"


def holds_times(cells: np.ndarray, attrs: Mapping[str, Any]) -> bool:
    if cells.dtype.kind in "fiu":
        return times.is_time_unit(str(attrs.get("units")))
    return cells.dtype.kind == "M" or _are_dates(cells)


def _are_dates(cells: np.ndarray) -> bool:
    return cells.dtype.kind == "O" and cells.size > 0 and hasattr(cells[0], "calendar")


def decode(cells: np.ndarray, attrs: Mapping[str, Any], into: Calendar) -> Times:
    """Unpacked numbers with CF's units, NumPy's datetimes or cftime's dates, as times in a calendar."""
    if cells.dtype.kind == "M":
        return times.from_datetimes(cells, into)
    if cells.dtype.kind == "O":
        return times.from_objects(cells, into)
    return times.from_offsets(cells, attrs["units"], str(attrs.get("calendar", "standard")), into)


def calendar_of(ends: np.ndarray, attrs: Mapping[str, Any], is_axis: bool) -> Calendar:
    """The calendar in which to read a variable, given its first and last cells.

    It is the ordinary one if that can hold them. An axis may run out of its years at one end. Among the times
    of single points, one such end is more likely an undeclared fill value, and is refused when it is read.
    """
    if not holds_times(ends, attrs):
        return ORDINARY
    name = "proleptic_gregorian" if ends.dtype.kind == "M" else str(attrs.get("calendar", "standard"))
    try:
        own = Calendar.named(ends[0].calendar if _are_dates(ends) else name)
    except ValueError:  # it is refused when it is read
        return ORDINARY
    if own.name == "julian" and _JULIAN_DAYS in str(attrs.get("units")):
        return ORDINARY
    if own.name not in GREGORIAN:
        return own
    if _can_decode(ends, attrs, ORDINARY) or not _can_decode(ends, attrs, own):
        return ORDINARY
    has_ordinary_end = _can_decode(ends[:1], attrs, ORDINARY) or _can_decode(ends[-1:], attrs, ORDINARY)
    return ORDINARY if has_ordinary_end and not is_axis else own


def _can_decode(cells: np.ndarray, attrs: Mapping[str, Any], into: Calendar) -> bool:
    try:
        decode(cells, attrs, into)
    except CellError:
        return False
    return True


def is_time(variable: "xarray.Variable") -> bool:
    """Whether a coordinate that xarray has decoded holds dates."""
    kind = variable.dtype.kind
    return kind == "M" or (kind == "O" and _are_dates(variable.values.ravel()))


def times_of(variable: "xarray.Variable") -> tuple[Calendar, Times]:
    """The dates of a coordinate that xarray has decoded."""
    cells = variable.values.ravel()
    calendar = Calendar.named(cells[0].calendar) if _are_dates(cells) else ORDINARY
    return calendar, decode(cells, {}, calendar).reshape(variable.shape)


def attrs_of_bounds(own: Mapping[str, Any], of_axis: Mapping[str, Any]) -> dict[str, Any]:
    """CF lets bounds leave out the units and the calendar of their coordinate."""
    return {key: of_axis[key] for key in ("units", "calendar") if key in of_axis} | dict(own)


def spans_around(steps: Times, bounds: Times) -> Times | None:
    """(steps, 3): each time with its start and its end. None unless the bounds all hold their times."""
    starts, ends = np.sort(bounds.reshape(-1, 2), axis=1).T
    are_sound = (starts != NO_TIME) & (starts <= steps) & (steps <= ends)
    return np.column_stack([steps, starts, ends]) if are_sound.all() else None
