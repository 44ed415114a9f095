"""Finding the coordinates of a grid among a file's variables, when the config does not name them."""

import itertools
import posixpath
from collections.abc import Sequence
from typing import Any, NamedTuple

from rbfpipe.errors import InputError
from rbfpipe.sources.cf import mappings, reference
from rbfpipe.sources.cf.marks import EAST, NORTH, Attributes, Marks, compass, evidence, is_time
from rbfpipe.sources.cf.variables import Variables

Pair = tuple[str, str]


class Axes(NamedTuple):
    """A grid's coordinate variables, and the grid mapping that its fields have for them."""

    names: list[str]  # east, north, then further axes
    mapping: Attributes | None


def at_first_time(data: Variables) -> Variables:
    """The variables without their dimensions of time. WRF, for one, repeats its longitudes at each step."""

    def steps(variable: Any) -> dict[str, int]:
        dims = (dim for dim, size in variable.sizes.items() if size)
        return {dim: 0 for dim in dims if is_time(dim, data[dim].attrs if dim in data else {})}

    return {name: variable.isel(steps(variable)) for name, variable in data.items()}


def fields_on(coordinates: Sequence[str], data: Variables) -> list[str]:
    """The variables that vary along all these coordinates, and are not themselves positions."""
    positions = set(coordinates)
    for name, variable in data.items():
        positions.update(_referred_to(name, "bounds", data))
        if variable.dims == (posixpath.basename(name),) or compass(name, variable.attrs):
            positions.add(name)
    sizes = {dim: size for name in coordinates for dim, size in data[name].sizes.items()}
    return [
        name for name, own in data.items() if name not in positions and sizes.items() <= own.sizes.items()
    ]


def find_axes(data: Variables, field: str | None = None) -> Axes:
    """The grid of this field, or else the grid that most fields have. `data` must be `at_first_time`."""
    pair = _horizontal(data, field) or ()
    spanned = {dim for name in pair for dim in data[name].dims}
    fields = [field] if field else fields_on(pair, data)

    def axes_of(owner: str) -> list[str | None]:
        return [_axis(str(dim), owner, data) for dim in reversed(data[owner].dims) if dim not in spanned]

    if fields:
        found = max(map(axes_of, fields), key=lambda names: len(names) - names.count(None))
    else:
        dims = dict.fromkeys(str(dim) for variable in data.values() for dim in variable.dims)
        found = [_axis(dim, "", data) for dim in reversed(dims) if dim not in spanned]
    if not pair and (not found or None in found):
        raise InputError("has no coordinate variables for its axes. For a list of positions, use grid.points")
    names = [*pair, *(name for name in found if name)]
    return Axes(names, _mapping(names[:2], field, data))


def _axis(dim: str, owner: str, data: Variables) -> str | None:
    """The numeric coordinate variable of a dimension."""
    name = reference.resolve(dim, owner, data)
    return name if name and data[name].dims == (dim,) and data[name].dtype.kind in "iuf" else None


def _referred_to(owner: str, attribute: str, data: Variables) -> list[str]:
    names = str(data[owner].attrs.get(attribute, "")).split()
    return [found for name in names if (found := reference.resolve(name, owner, data))]


def _mapping(pair: Sequence[str], field: str | None, data: Variables) -> Attributes | None:
    owners = [field] if field else fields_on(pair, data) or pair[:1]
    return next(filter(None, (reference.grid_mapping(owner, list(pair), data) for owner in owners)), None)


def _horizontal(data: Variables, field: str | None) -> Pair | None:
    """East and north: two axes if it is known where those lie, or else two 2-D variables."""
    lines, sheets = _pairs(data, field, 1), _pairs(data, field, 2)
    axes = next((pair for pair in lines if data[pair[0]].dims != data[pair[1]].dims), None)
    sheet = next((pair for pair in sheets if data[pair[0]].sizes == data[pair[1]].sizes), None)
    if axes and (not sheet or _are_placed(axes, field, data)):
        return axes
    if lines and not sheet:
        raise InputError("holds a list of positions, not a grid. Use grid.points for it")
    return sheet


def _are_placed(axes: Pair, field: str | None, data: Variables) -> bool:
    """If not, x and y beside 2-D longitudes are mere indices, or are in an unknown projection."""
    if compass(axes[0], data[axes[0]].attrs):
        return True
    try:
        mapping = _mapping(axes, field, data)
        if not mapping or mappings.is_plain_geographic(mapping):
            return False
        crs, _ = reference.locate({name: data[name].attrs for name in axes}, mapping, "")
    except InputError:  # the longitudes need no mapping, so a faulty one does no harm
        return False
    return crs is not None


def _pairs(data: Variables, field: str | None, ndim: int) -> list[Pair]:
    """Those that may be east and north, best first. A longitude goes with a latitude, in its own group."""

    def mismatch(pair: Pair) -> tuple[bool, bool]:
        east, north = (bool(compass(name, data[name].attrs)) for name in pair)
        return east != north, posixpath.dirname(pair[0]) != posixpath.dirname(pair[1])

    candidates = (_candidates(data, field, marks, ndim) for marks in (EAST, NORTH))
    return sorted(((east, north) for east, north in itertools.product(*candidates)), key=mismatch)


def _candidates(data: Variables, field: str | None, marks: Marks, ndim: int) -> list[str]:
    """Variables that may be this coordinate, best first. Those of a staggered grid have fewer fields."""
    edges = {name for owner in data for name in _referred_to(owner, "bounds", data)}
    stated = _referred_to(field, "coordinates", data) if field else []

    def is_possible(name: str) -> bool:
        variable = data[name]
        if variable.ndim != ndim or variable.dtype.kind not in "iuf" or name in edges:
            return False
        if field and not variable.sizes.items() <= data[field].sizes.items():
            return False
        return bool(evidence(name, variable.attrs, marks))

    def rank(name: str) -> tuple[bool, int, int, int, str]:
        is_near = name in stated or reference.resolve(posixpath.basename(name), field or "", data) == name
        strength = evidence(name, data[name].attrs, marks)
        return not is_near, -strength, -len(fields_on([name], data)), len(name), name

    return sorted(filter(is_possible, data), key=rank)
