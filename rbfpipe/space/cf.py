"""Finding the grid in a dataset, by the CF conventions where it follows them and by custom where not."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.space import crs as systems
from rbfpipe.space.sphere import TURN

if TYPE_CHECKING:
    from pyproj import CRS
    from xarray import DataArray, Dataset


class Marks(NamedTuple):
    """How files mark one horizontal coordinate."""

    axis: str
    geographic: set[str]  # units and standard names
    projected: set[str]  # standard names
    geographic_names: set[str]
    projected_names: set[str]


EAST = Marks(
    "x",
    {"longitude", "degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee"},
    {"projection_x_coordinate", "grid_longitude"},
    {"lon", "long", "longitude", "nav_lon"},
    {"x", "easting", "rlon"},
)
NORTH = Marks(
    "y",
    {"latitude", "degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen"},
    {"projection_y_coordinate", "grid_latitude"},
    {"lat", "latitude", "nav_lat"},
    {"y", "northing", "rlat"},
)
_METRES = {"km": 1000.0, "kilometer": 1000.0, "kilometre": 1000.0, "m": 1.0, "meter": 1.0, "metre": 1.0}
Pair = tuple["DataArray", "DataArray"]


def find_grid(dataset: "Dataset") -> "tuple[list[DataArray], CRS | None]":
    """The coordinate variables (east, north, then further axes) and the CRS that they are in."""
    dataset = dataset.isel({dim: 0 for dim in dataset.dims if _is_time(dataset[dim]) and dataset.sizes[dim]})
    crs = _declared_crs(dataset)
    pair = _horizontal(dataset, crs)
    horizontal = list(pair or [])
    spanned = {dim for variable in horizontal for dim in variable.dims}
    fields = [field.dims for field in dataset.data_vars.values() if spanned <= set(field.dims)]
    dims = max(fields, key=lambda dims: sum(dim in dataset.coords for dim in dims), default=(*dataset.dims,))
    further = [dataset[dim] for dim in reversed(dims) if dim not in spanned and _is_axis(dataset, dim)]
    if not pair and (not further or len(further) < len(dims)):
        raise InputError("has no coordinate variables for its axes. For a list of positions, use grid.points")
    if pair and _in_degrees(pair[0], crs):
        crs = crs if crs and crs.is_geographic and not crs.is_derived else systems.parse("4326", "grid.like")
    return horizontal + further, crs


def read_coordinate(variable: "DataArray", crs: "CRS | None") -> np.ndarray:
    """The values, in the unit of `crs` if they are east or north, and with no jump at the date line."""
    values = np.asarray(variable.values, dtype=np.float64)
    values = np.where(np.isfinite(values), values, np.nan)
    unit = _attr(variable, "units").removesuffix("s")
    if crs is None or not (_score(variable, EAST) or _score(variable, NORTH)):
        return values
    if crs.is_geographic:
        values = np.degrees(values) if unit in ("rad", "radian") else values
        return np.unwrap(values, period=TURN) if _jumps(variable, values) else values
    if unit in ("rad", "radian"):
        raise InputError(f'"{variable.name}" is a scan angle, not a length. Copy a grid in metres or degrees')
    return values * (_METRES[unit] / crs.axis_info[0].unit_conversion_factor) if unit in _METRES else values


def _jumps(variable: "DataArray", values: np.ndarray) -> bool:
    """Whether a longitude axis turns back, as one does from 180 to −179."""
    if values.ndim > 1 or not _score(variable, EAST):
        return False
    steps = np.diff(values)
    return bool((steps > 0).any() and (steps < 0).any())


def _attr(variable: "DataArray", name: str) -> str:
    return str(variable.attrs.get(name, "")).strip().lower()


def _is_time(variable: "DataArray") -> bool:
    named = str(variable.name).lower() == "time" and _attr(variable, "axis") not in ("x", "y")
    return named or " since " in _attr(variable, "units") or _attr(variable, "axis") == "t"


def _is_axis(dataset: "Dataset", dim: object) -> bool:
    return dim in dataset.coords and dataset[dim].dtype.kind in "iuf"


def _is_geographic(variable: "DataArray", marks: Marks) -> bool:
    return bool({_attr(variable, "units"), _attr(variable, "standard_name")} & marks.geographic)


def _in_degrees(east: "DataArray", crs: "CRS | None") -> bool:
    """Whether `east` is a plain longitude. With no CRS, a name alone does not make it one."""
    return _is_geographic(east, EAST) or bool(crs and str(east.name).lower() in EAST.geographic_names)


def _score(variable: "DataArray", marks: Marks) -> int:
    """2 if attributes mark the variable as this coordinate, 1 if only its name does, else 0."""
    standard, axis = _attr(variable, "standard_name"), _attr(variable, "axis")
    if _is_geographic(variable, marks) or standard in marks.projected or axis == marks.axis:
        return 2
    return int(not axis and str(variable.name).lower() in marks.geographic_names | marks.projected_names)


def _candidates(dataset: "Dataset", marks: Marks, ndim: int) -> "list[DataArray]":
    """Variables that may be this coordinate, best first. Cell edges and staggered grids come last."""
    edges = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    variables = [
        dataset[name] for name, v in dataset.variables.items() if v.ndim == ndim and name not in edges
    ]
    variables = [v for v in variables if v.dtype.kind in "iuf" and _score(v, marks)]

    def rank(variable: "DataArray") -> tuple[int, int, int, str]:
        users = sum(set(variable.dims) <= set(field.dims) for field in dataset.data_vars.values())
        return -_score(variable, marks), -users, len(str(variable.name)), str(variable.name)

    return sorted(variables, key=rank)


def _horizontal(dataset: "Dataset", crs: "CRS | None") -> Pair | None:
    lines, sheets = (
        [(east, north) for east in _candidates(dataset, EAST, n) for north in _candidates(dataset, NORTH, n)]
        for n in (1, 2)
    )
    axes = next((pair for pair in lines if pair[0].dims != pair[1].dims), None)
    sheet = next(((e, n.transpose(*e.dims)) for e, n in sheets if set(e.dims) == set(n.dims)), None)
    # With no CRS, 1-D x and y beside 2-D longitudes are mere indices, or of an unknown projection.
    if axes and (crs or not sheet or _is_geographic(axes[0], EAST)):
        return axes
    if lines and not sheet:
        raise InputError("holds a list of positions, not a grid. Use grid.points for it")
    return sheet


def _declared_crs(dataset: "Dataset") -> "CRS | None":
    import pyproj

    for attrs in (*(variable.attrs for variable in dataset.variables.values()), dataset.attrs):
        gdal = attrs.get("_CRS")
        text = (
            attrs.get("crs_wkt") or attrs.get("spatial_ref") or (isinstance(gdal, dict) and gdal.get("wkt"))
        )
        if isinstance(text, str):
            return systems.parse(text, "grid.like")
        if "grid_mapping_name" in attrs:
            return pyproj.CRS.from_cf(dict(attrs))
    return None
