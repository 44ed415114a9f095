"""Finding where PROJ moves points between two datums with no shift, because it knows of none.

PROJ calls that a ballpark operation, and falls back on it in silence. It chooses an operation for each point,
by the regions for which its shifts are meant, so only transforming a point shows which one is used.
"""

import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rbfpipe.space import crs

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

_WGS84_AXES = (6_378_137.0, 6_356_752.3)  # metres; those of GRS 80 differ by a tenth of a millimetre
# Metres. PROJ itself takes NAD83 and ETRS89 for WGS 84, though they lie up to about this far from it.
_NEGLIGIBLE_SHIFT = 3.0


class MissingShift(NamedTuple):
    grid_datum: str
    other_datum: str
    east: float  # of a place where it is missing, in grid coordinates
    north: float


def missing_shift(grid_wkt: str, other_wkt: str, places: np.ndarray) -> MissingShift | None:
    """The first of the `places`, (n, 2) in the grid's CRS, at which the two datums wrongly count as one."""
    grid, other = (crs.horizontal(crs.parse(wkt, "grid.crs")) for wkt in (grid_wkt, other_wkt))
    if not (grid.geodetic_crs and other.geodetic_crs) or grid.datum == other.datum:
        return None
    transformer = crs.transformer(grid_wkt, other_wkt)
    for east, north in places.tolist():
        if _is_ballpark(transformer, east, north):
            if _are_alike(grid, other, east, north):
                return None
            return MissingShift(_datum_name(grid), _datum_name(other), east, north)
    return None


def _is_ballpark(transformer: "Transformer", east: float, north: float) -> bool:
    import pyproj

    if not np.isfinite(transformer.transform(east, north)).all():
        return False
    try:
        operation = transformer.get_last_used_operation()
    except pyproj.exceptions.ProjError:  # It has one operation, which changes nothing and so was not run.
        operation = transformer
    return "ballpark" in operation.description.lower()


def _datum_name(system: "CRS") -> str:
    assert system.geodetic_crs and system.geodetic_crs.datum
    return system.geodetic_crs.datum.name


def _axes(system: "CRS") -> tuple[float, float]:
    assert system.ellipsoid
    return system.ellipsoid.semi_major_metre, system.ellipsoid.semi_minor_metre


def _has_axes(system: "CRS", axes: tuple[float, float]) -> bool:
    return bool(np.allclose(_axes(system), axes, rtol=0, atol=1))


def _are_alike(grid: "CRS", other: "CRS", east: float, north: float) -> bool:
    """Whether no shift is the right one. A CRS that names only an ellipsoid means any datum on that."""
    is_nameless = any(crs.is_placeholder(_datum_name(system)) for system in (grid, other))
    if is_nameless and _has_axes(grid, _axes(other)):
        return True
    assert grid.geodetic_crs
    place = crs.transformer(grid.to_wkt(), grid.geodetic_crs.to_wkt()).transform(east, north)
    return all(_is_near_wgs84(system, *place) for system in (grid, other))


def _is_near_wgs84(system: "CRS", lon: float, lat: float) -> bool:
    """True of today's datums, and of the spheres of weather models, which use WGS 84's positions unchanged.

    A few datums have the ellipsoid of WGS 84 but another centre. All PROJ's shifts for those are large.
    """
    import pyproj
    from pyproj.transformer import TransformerGroup

    major, minor = _axes(system)
    if major == minor:
        return True
    if not _has_axes(system, _WGS84_AXES):
        return False
    with warnings.catch_warnings(action="ignore"):  # about grids that are not installed
        known = TransformerGroup(system.geodetic_crs, "EPSG:4326", always_xy=True, allow_ballpark=False)
    earth = pyproj.Geod(ellps="WGS84")
    shifts = [earth.inv(lon, lat, *shift.transform(lon, lat))[2] for shift in known.transformers]
    return not shifts or any(shift <= _NEGLIGIBLE_SHIFT for shift in shifts)
