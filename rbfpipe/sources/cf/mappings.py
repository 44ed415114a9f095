"""From the attributes of a grid mapping to a CRS.

pyproj does the work. But it gives a parameter that it does not find a default, and it passes over some that
CF defines, so the attributes are first restated in the form that it reads rightly.
"""

import math
import pickle
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.sources.cf.marks import Attributes, word

if TYPE_CHECKING:
    from pyproj import CRS

_WKT = ("crs_wkt", "spatial_ref")
_CODES = ("epsg", "epsg_code", "EPSG_code", "proj4", "proj4_params", "proj4text")  # these are not in CF
_FALSE_ORIGIN = ("false_easting", "false_northing")
_FARTHEST_ORIGIN = 7e7  # metres; that of the highest Gauss-Krüger zone is less
# A projection has one central longitude. Its name differs between projections, writers and versions of CF.
_CENTRAL_LONGITUDE = (
    "longitude_of_projection_origin",
    "longitude_of_central_meridian",
    "straight_vertical_longitude_from_pole",
)


def is_mapping(attrs: Attributes) -> bool:
    return "grid_mapping_name" in attrs or has_wkt(attrs)


def has_wkt(mapping: Attributes) -> bool:
    return any(isinstance(mapping.get(key), str) for key in _WKT)


def gdal_mapping(attrs: Attributes) -> Attributes | None:
    """The mapping that GDAL writes in a Zarr array's own attributes."""
    stated = attrs.get("_CRS")
    return {"crs_wkt": stated["wkt"]} if isinstance(stated, dict) and "wkt" in stated else None


def is_rotated(mapping: Attributes) -> bool:
    if "rotated" in word(mapping, "grid_mapping_name"):
        return True
    return any(word(mapping, key).startswith("geog") and "deriving" in word(mapping, key) for key in _WKT)


def is_plain_geographic(mapping: Attributes) -> bool:
    """Whether the mapping is that of true longitudes and latitudes."""
    if word(mapping, "grid_mapping_name") == "latitude_longitude":
        return True
    return not is_rotated(mapping) and any(word(mapping, key).startswith("geog") for key in _WKT)


def mapping_crs(mapping: Attributes, metres_per_unit: float, source: str) -> "CRS":
    """The CRS, given the length of the axes' unit."""
    import pyproj

    try:
        if code := _code(mapping):
            return pyproj.CRS.from_user_input(code)
        return _from_cf(pickle.dumps(_restated(mapping, metres_per_unit)))
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"the grid_mapping of {source} is not a CRS that pyproj knows ({cause}). Give it a crs_wkt "
            "attribute. For an input, input.crs or --crs will do too.",
            key="input.crs",
        ) from None


def _code(mapping: Attributes) -> str | None:
    """An EPSG code or a PROJ string, if that is all there is, as in the output of Deltares' models."""
    name = word(mapping, "grid_mapping_name")
    if has_wkt(mapping) or (name and not name.startswith("unknown")):
        return None
    for key in _CODES:
        text = str(mapping.get(key, "")).strip()
        code = text.upper().removeprefix("EPSG:").removesuffix(".0")
        if code not in ("", "0"):
            return f"EPSG:{code}" if code.isdecimal() else text
    return None


@lru_cache(maxsize=64)
def _from_cf(mapping: bytes) -> "CRS":
    """Slow, and the same for most of a job's files. Attributes hold arrays, so their pickle is the key."""
    import pyproj

    return pyproj.CRS.from_cf(pickle.loads(mapping))


def _restated(mapping: Attributes, metres_per_unit: float) -> dict[str, Any]:
    found = dict(mapping)
    if has_wkt(found):
        return found
    # CF gives the false origin in the axes' unit, and pyproj takes metres. Some files have metres too.
    origin = {key: float(found[key]) * metres_per_unit for key in _FALSE_ORIGIN if key in found}
    if all(abs(length) < _FARTHEST_ORIGIN for length in origin.values()):
        found |= origin
    if longitudes := [found[key] for key in _CENTRAL_LONGITUDE if key in found]:
        found = dict.fromkeys(_CENTRAL_LONGITUDE, longitudes[0]) | found
    if "scale_factor_at_projection_origin" in found:
        found.setdefault("scale_factor_at_central_meridian", found["scale_factor_at_projection_origin"])
    if "semi_major_axis" in found and found.keys().isdisjoint({"semi_minor_axis", "inverse_flattening"}):
        found.setdefault("earth_radius", found.pop("semi_major_axis"))  # pyproj would take WGS 84
    if "standard_parallel" in found:
        found["standard_parallel"] = _standard_parallels(found)
    return found


def _standard_parallels(mapping: Attributes) -> float | list[float]:
    stated = mapping["standard_parallel"]
    items = stated.replace(",", " ").split() if isinstance(stated, str) else np.ravel(stated)
    parallels = [float(item) for item in items]
    if len(parallels) != 1:
        return parallels
    parallel, name = parallels[0], mapping.get("grid_mapping_name")
    origin = float(mapping.get("latitude_of_projection_origin", parallel))
    if name == "polar_stereographic" and abs(origin) == 90:
        return math.copysign(parallel, origin)  # pyproj would choose the pole by the parallel's sign
    # Given one parallel, pyproj takes the equator for Albers' second, and puts Lambert's origin on the first.
    if name == "albers_conical_equal_area" or (name == "lambert_conformal_conic" and origin != parallel):
        return [parallel, parallel]
    return parallel
