"""The CF attributes that we write for a CRS and for a vertical coordinate."""

import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfpipe.space import crs as systems

if TYPE_CHECKING:
    from pyproj import CRS

# The way in which a coordinate grows, by the first word of its standard name or else by its own name.
_DIRECTIONS = {"depth": "down", "height": "up", "altitude": "up", "elevation": "up"}
_STANDARD_NAMES = ("depth", "height", "altitude")
_PRESSURE_UNITS = ("Pa", "hPa", "kPa", "bar", "dbar", "mbar", "decibar", "millibar")
_WEB_MERCATOR = "Popular Visualisation Pseudo Mercator"
_ALMOST_POLE = 89.9  # degrees; a cone's scale is infinite at the pole itself


def grid_mapping_attrs(wkt: str) -> dict[str, Any]:
    """The attributes of a grid mapping variable.

    The WKT holds any CRS, and is what GDAL, GMT and rioxarray read. CDO reads `proj_params`. CF's own
    parameters are given only where they describe the same projection exactly.
    """
    crs = systems.parse(wkt, "grid.crs")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about details that only the WKT can hold
        attrs = _cf_parameters(crs) | _proj_parameters(systems.horizontal(crs))
    attrs = {key: list(item) if isinstance(item, tuple) else item for key, item in attrs.items()}
    return attrs | {"long_name": "coordinate reference system", "crs_wkt": wkt, "spatial_ref": wkt}


def _proj_parameters(crs: "CRS") -> dict[str, str]:
    from pyproj.exceptions import CRSError

    if not crs.is_projected:
        return {}
    try:
        text = crs.to_proj4()
    except CRSError:  # PROJ does not implement every projection that has a code
        return {}
    return {"proj_params": text.replace(" +type=crs", "")}  # with that word, CDO finds no position


def _cf_parameters(crs: "CRS") -> dict[str, Any]:
    """pyproj's parameters, mended where they fall short of CF's appendix F."""
    import pyproj

    flat = systems.horizontal(crs)
    flat = flat.source_crs if flat.is_bound and flat.source_crs else flat
    definition = _in_cf_units(crs.to_json_dict(), flat.axis_info[0].unit_conversion_factor)
    try:
        attrs = pyproj.CRS.from_json_dict(definition).to_cf()
    except KeyError:  # a projection that lacks a parameter which CF expects
        return {}
    if flat.prime_meridian and "longitude_of_prime_meridian" in attrs:
        radians = flat.prime_meridian.longitude * float(flat.prime_meridian.unit_conversion_factor)
        attrs["longitude_of_prime_meridian"] = round(math.degrees(radians), 12)
    return _mended_projection(attrs, flat) if flat.is_projected else attrs


def _mended_projection(attrs: dict[str, Any], flat: "CRS") -> dict[str, Any]:
    """Empty if CF cannot describe the projection."""
    if flat.coordinate_operation is None:
        return attrs
    own = {parameter.name: float(parameter.value) for parameter in flat.coordinate_operation.params}
    name = attrs.get("grid_mapping_name")
    if flat.coordinate_operation.method_name == _WEB_MERCATOR and flat.ellipsoid:
        # This is Mercator's projection of a sphere, which pyproj does not recognise.
        origin, east, north = (
            own[key] for key in ("Longitude of natural origin", "False easting", "False northing")
        )
        attrs = {
            "grid_mapping_name": "mercator",
            "earth_radius": flat.ellipsoid.semi_major_metre,
            "standard_parallel": 0.0,
            "longitude_of_projection_origin": origin,
            "false_easting": east,
            "false_northing": north,
        }
    elif name == "polar_stereographic" and "standard_parallel" in attrs:
        attrs["latitude_of_projection_origin"] = math.copysign(90, attrs["standard_parallel"])
    elif name == "mercator" and "scale_factor_at_projection_origin" in attrs:
        del attrs["standard_parallel"]  # CF allows only one of the two
    elif name == "oblique_mercator":
        # CF cannot turn the grid by any other angle than the azimuth of the central line.
        azimuth = next(value for key, value in own.items() if key.startswith("Azimuth"))
        if not math.isclose(own["Angle from Rectified to Skew Grid"], azimuth):
            return {}
    elif name == "lambert_conformal_conic" and "latitude_of_projection_origin" not in attrs:
        origin, scale = attrs["standard_parallel"], own.get("Scale factor at natural origin", 1)
        if scale > 1:  # no parallel is true to scale, and CF's cone has no scale factor
            return {}
        attrs["latitude_of_projection_origin"] = origin
        if scale < 1:
            squared_eccentricity = 1 - (attrs["semi_minor_axis"] / attrs["semi_major_axis"]) ** 2
            attrs["standard_parallel"] = _true_parallels(origin, scale, math.sqrt(squared_eccentricity))
    return attrs


def _in_cf_units(node: Any, axis_metres: float) -> Any:
    """PROJJSON whose projection has its angles in degrees, and its false origin in the unit of the axes.

    pyproj copies the numbers into CF attributes whatever their units are, such as grads.
    """
    if isinstance(node, list):
        return [_in_cf_units(item, axis_metres) for item in node]
    if not isinstance(node, dict):
        return node
    inner = {key: _in_cf_units(item, axis_metres) for key, item in node.items()}
    if conversion := inner.get("conversion"):
        conversion["parameters"] = [_converted(own, axis_metres) for own in conversion.get("parameters", [])]
    return inner


def _converted(parameter: dict[str, Any], axis_metres: float) -> dict[str, Any]:
    unit = parameter.get("unit")
    size = unit.get("conversion_factor", 1) if isinstance(unit, dict) else 1
    if "easting" in parameter["name"].lower() or "northing" in parameter["name"].lower():
        axis_unit = {"type": "LinearUnit", "name": "unit of the axes", "conversion_factor": axis_metres}
        return parameter | {"value": round(parameter["value"] * size / axis_metres, 8), "unit": axis_unit}
    if isinstance(unit, dict) and unit["type"] == "AngularUnit":
        return parameter | {"value": round(math.degrees(parameter["value"] * size), 12), "unit": "degree"}
    return parameter


def _true_parallels(origin: float, scale: float, eccentricity: float) -> list[float]:
    """The two latitudes at which a conformal cone is true to scale, if it has `scale` at `origin`.

    The scale along a parallel is proportional to exp(−n ψ) / m, where ψ is the isometric latitude, m is the
    parallel's radius, and n is the sine of the origin's latitude.
    """
    from scipy.optimize import brentq

    def log_scale(latitude: float) -> float:
        sine = math.sin(math.radians(latitude))
        isometric = math.atanh(sine) - eccentricity * math.atanh(eccentricity * sine)
        radius = math.sqrt((1 - sine**2) / (1 - (eccentricity * sine) ** 2))
        return -math.sin(math.radians(origin)) * isometric - math.log(radius)

    def excess(latitude: float) -> float:
        return math.log(scale) + log_scale(latitude) - log_scale(origin)

    pole = math.copysign(_ALMOST_POLE, origin)
    return [brentq(excess, origin, end) for end in (pole, -pole)]  # CF puts the one nearer the pole first


def vertical_attrs(
    name: str, dims: tuple[str, ...], numbers: np.ndarray, attrs: Mapping[str, Any]
) -> dict[str, Any]:
    """A coordinate's attributes, with those added by which CF knows it for a vertical one, if it is."""
    if attrs.get("axis") in ("X", "Y"):
        return dict(attrs)
    word = str(attrs.get("standard_name", name)).lower().partition("_")[0]
    if "standard_name" not in attrs and (name.lower() != word or _are_negative_depths(word, numbers)):
        word = ""
    implied = "down" if attrs.get("units") in _PRESSURE_UNITS else _DIRECTIONS.get(word)
    positive = str(attrs.get("positive", implied)).lower()
    if positive not in ("up", "down"):
        return dict(attrs)
    added = {"axis": "Z"} if dims == (name,) else {}
    if (
        word in _STANDARD_NAMES
        and positive == _DIRECTIONS[word]
        and attrs.get("units") not in _PRESSURE_UNITS
    ):
        added["standard_name"] = word
    return added | dict(attrs) | {"positive": positive}


def _are_negative_depths(word: str, numbers: np.ndarray) -> bool:
    """Many surveys count "depth" upward from the surface, so the name alone does not give the direction."""
    return word == "depth" and np.nansum(numbers) < 0
