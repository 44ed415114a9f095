"""Everything that asks pyproj, which is slow to import and so is imported only when there is a CRS."""

import math
import re
import warnings
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from rbfpipe.errors import InputError

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

# Where a projection has a pole of its own, PROJ may return a huge finite number in place of infinity.
FARTHEST_PROJECTED = 1e10
LONGEST_QUOTE = 80  # characters of a CRS that a message repeats
_PLACEHOLDER = re.compile(r"(D_)?(unknown|undefined|unnamed|not[ _]specified)", re.IGNORECASE)
_UNIT_SYMBOLS = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "US_survey_foot"}


def parse(text: str, key: str) -> "CRS":
    """The CRS that `text` names, which must have horizontal axes."""
    import pyproj

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # "+init=epsg:…" is old, but clear
            crs = pyproj.CRS.from_user_input(int(text) if text.isdecimal() else text)
    except (pyproj.exceptions.CRSError, ValueError):
        raise InputError(
            f'"{text[:LONGEST_QUOTE]}" is not a known CRS. Give a code (EPSG:4326), a PROJ string or WKT',
            key,
        ) from None
    if len(crs.axis_info) < 2:
        raise InputError(f'"{crs.name}" has no east and north axes. Give the horizontal CRS', key)
    # Workers and stores get the WKT, and some PROJ strings do not compare equal to their own.
    return pyproj.CRS.from_wkt(crs.to_wkt())


@lru_cache(maxsize=64)
def as_text(crs: "CRS") -> str:
    """Its code, if it has one. The search can take a quarter of a second, and every input file asks."""
    code = crs.to_authority(min_confidence=100)
    return ":".join(code) if code else crs.to_wkt()


def horizontal(crs: "CRS") -> "CRS":
    """`crs` without its heights."""
    if crs.is_compound:
        return crs.sub_crs_list[0]
    return crs.to_2d() if len(crs.axis_info) > 2 and not crs.is_geocentric else crs


def is_placeholder(datum_name: str) -> bool:
    """Whether this is what programs write where they know no datum."""
    return _PLACEHOLDER.match(datum_name) is not None


def vertical(crs: "CRS") -> "CRS | None":
    """The CRS of a compound one's heights."""
    return crs.sub_crs_list[-1] if crs.is_compound and crs.sub_crs_list[-1].is_vertical else None


def with_heights(crs: "CRS", heights: "CRS | None") -> "CRS":
    """The compound of both. A `crs` that has a third axis already is left as it is."""
    import pyproj

    if heights is None or len(crs.axis_info) > 2:
        return crs
    try:
        compound = pyproj.crs.CompoundCRS(f"{crs.name} + {heights.name}", [crs, heights])
    except pyproj.exceptions.CRSError:  # PROJ does not join every kind of CRS to heights.
        return crs
    return pyproj.CRS.from_wkt(compound.to_wkt())


def same(first: "CRS", second: "CRS") -> bool:
    """Whether east and north mean the same in both."""
    return horizontal(first).equals(horizontal(second), ignore_axis_order=True)


def turn(crs: "CRS") -> float | None:
    """The full circle in a geographic CRS's unit; None for any other CRS."""
    if not horizontal(crs).is_geographic:
        return None
    return round(math.tau / crs.axis_info[0].unit_conversion_factor, 9)


def mean_radius(crs: "CRS") -> float:
    """(2a + b) / 3 of the ellipsoid, in metres."""
    ellipsoid = horizontal(crs).ellipsoid
    assert ellipsoid is not None
    return (2 * ellipsoid.semi_major_metre + ellipsoid.semi_minor_metre) / 3


def unit(crs: "CRS") -> str:
    """The unit of east and north, as CF spells it."""
    axis = crs.axis_info[0]
    if turn(crs):
        return "degrees"
    return _UNIT_SYMBOLS.get(axis.unit_name, f"{axis.unit_conversion_factor:.15g} m")


def check_transform(source: "CRS", target: "CRS", key: str) -> None:
    """Refuse a pair that `project` cannot take points between, or would mislabel."""
    import pyproj

    if source.is_compound and target.is_compound:
        heights, wanted = source.sub_crs_list[-1], target.sub_crs_list[-1]
        if not heights.equals(wanted):
            raise InputError(
                f'heights are not converted, here from "{heights.name}" to "{wanted.name}". '
                "Give only the horizontal CRS",
                key,
            )
    if same(source, target):
        return
    problem = f'points cannot be projected from "{source.name}" to "{target.name}"'
    if source.is_geocentric or target.is_geocentric:
        raise InputError(f"{problem}, because a geocentric CRS has no east and north", key)
    try:
        transformer(source.to_wkt(), target.to_wkt())
    except pyproj.exceptions.ProjError:
        raise InputError(f"{problem}. Both must be tied to the same planet", key) from None


@lru_cache(maxsize=8)
def transformer(source_wkt: str, target_wkt: str) -> "Transformer":
    """A Transformer keeps its state per thread, so all threads can share it."""
    import pyproj

    source, target = (horizontal(pyproj.CRS.from_wkt(wkt)) for wkt in (source_wkt, target_wkt))
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def project(source_wkt: str, target_wkt: str, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """East and north in the target CRS; NaN where there are none."""
    # pyproj takes an array of one for a scalar, which NumPy deprecates.
    given = (x.item(), y.item()) if x.size == 1 else (x, y)
    east, north = np.atleast_1d(*transformer(source_wkt, target_wkt).transform(*given))
    lost = ~((np.abs(east) < FARTHEST_PROJECTED) & (np.abs(north) < FARTHEST_PROJECTED))
    east[lost] = north[lost] = np.nan
    return east, north


def axis_attrs(wkt: str) -> tuple[dict[str, str], dict[str, str]]:
    """CF attributes of the east and north coordinates."""
    crs = horizontal(parse(wkt, "grid.crs"))
    if not crs.is_geographic:
        names, units = ("projection_x_coordinate", "projection_y_coordinate"), (unit(crs), unit(crs))
    elif crs.is_derived:
        names, units = ("grid_longitude", "grid_latitude"), ("degrees", "degrees")
    else:
        names, units = ("longitude", "latitude"), ("degrees_east", "degrees_north")
    east, north = (
        {"standard_name": name, "long_name": name.replace("_", " "), "units": symbol}
        for name, symbol in zip(names, units, strict=True)
    )
    return east, north
