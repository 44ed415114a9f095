"""The units of coordinates, and the factors that bring them to the unit of their CRS."""

import math
import re

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.sources.columns import words
from rbfpipe.sources.model import Attrs
from rbfpipe.space import crs

_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"cm|centimet(er|re)s?": 0.01,
    r"(international )?(ft|foot|feet)": 0.3048,
    r"(us )?survey (ft|foot|feet)|us (ft|foot|feet)|(ft|foot|feet) ?us": 1200 / 3937,
    r"mi|miles?": 1609.344,
}
_FEET_DIFFER = 3e-6  # by 2 parts in a million, and "ft" is written for both kinds
_REVERSED = ("degrees_west", "degrees_south")
_IN_NAME = re.compile(r".*[\[(]\s*([^\[(]+?)\s*[\])]")  # Easting (km)


def metres(units: str) -> float | None:
    """The length of a unit such as "km" or "0.3048 m"."""
    match = re.fullmatch(
        r"(\d+\.?\d*(?:e[-+]?\d\d?)? )?(.*)", " ".join(units.lower().replace("_", " ").split())
    )
    sizes = (size for pattern, size in _METRES.items() if match and re.fullmatch(pattern, match[2]))
    return next((size * float(match[1] or 1) for size in sizes if match), None) or None


def is_radians(units: str) -> bool:
    return units.strip().lower() in ("rad", "radian", "radians")


def label(name: str, attrs: Attrs) -> str:
    """A column's unit, from its attributes or else its name."""
    in_name = _IN_NAME.fullmatch(name)
    return attrs.get(name, {}).get("units") or (in_name[1] if in_name else "")


def reversal(axis: int, name: str, attrs: Attrs) -> str | None:
    """The unit to state if a longitude is labelled west, or a latitude south.

    The label alone converts nothing, since such columns often hold signed numbers all the same.
    """
    side = ("west", "south")[axis]
    unit = label(name, attrs).lower().replace("_", " ")
    is_labelled = re.fullmatch(rf"(degrees? |deg |[°º] ?)?({side}|{side[0]})", unit)
    return f"degrees_{side}" if is_labelled or words(name).endswith(f" {side}") else None


def convert_units(config: InputConfig, attrs: Attrs, file_crs: str | None) -> dict[str, float]:
    """The factors for east and north, where they need one. `attrs` gets the units that result."""
    for name, units in config.units.items():
        attrs[name] = attrs.get(name, {}) | {"units": units}
    factors, text = {}, config.crs or file_crs
    for name in config.coords[:2] if len(config.coords) > 1 else ():
        units = label(name, attrs)
        size, factor = metres(units), None
        if name in config.units and units in _REVERSED:
            factors[name] = -1.0
            continue
        if text and (size or is_radians(units)):
            system = crs.parse(text, "input.crs")
            if turn := crs.turn(system):
                factor = None if size else turn / math.tau
            elif size:
                factor = size / system.axis_info[0].unit_conversion_factor
        if factor and abs(factor - 1) > _FEET_DIFFER:
            factors[name], attrs[name] = factor, attrs.get(name, {}) | {"units": crs.unit(system)}
        elif (
            name in config.units
            and not factor
            and (is_radians(units) or (text and not units.startswith("deg")))
        ):
            raise InputError(
                f'cannot convert "{units}" to the unit of the CRS. With a geographic input.crs, state '
                "radians or degrees, and with a projected one m, km, ft or US_survey_foot.",
                f"input.units.{name}",
            )
    return factors
