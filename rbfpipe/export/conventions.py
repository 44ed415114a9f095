"""The attributes of a netCDF export: the store's own, completed for CF and for the programs that read it.

They are worked out at each export, so that a store from an earlier release gives as good a file as a new one.
"""

import json
import unicodedata
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfpipe.sources.units import metres
from rbfpipe.space.cf_attrs import grid_mapping_attrs, vertical_attrs
from rbfpipe.store.format.layout import GRID_MAPPING
from rbfpipe.version import __version__

if TYPE_CHECKING:
    import xarray

_ZARR_ONLY = ("_CRS", "rbfpipe_manifest")
# CF wants these in the type of their variable, and a store's JSON has no types.
_TYPED = ("flag_values", "valid_min", "valid_max", "valid_range")


def file_attrs(dataset: "xarray.Dataset") -> dict[str, Any]:
    """The global attributes."""
    attrs = {"title": f"Grid of {', '.join(map(str, dataset.data_vars))}"} | dataset.attrs
    attrs["history"] = f"{attrs.get('history', '')}\nExported by rbfpipe {__version__}".lstrip()
    if "rbfpipe_config" in attrs:
        # Without this, GMT guesses the registration from the coordinates.
        is_cell = json.loads(attrs["rbfpipe_config"])["grid"].get("registration") == "cell"
        attrs["node_offset"] = np.int32(is_cell)
    if GRID_MAPPING in dataset.coords:
        # This keeps the CRS with each variable in xarray. CDO warns if the variables list it themselves.
        attrs["coordinates"] = GRID_MAPPING
    return _for_netcdf(attrs)


def is_bounds(dataset: "xarray.Dataset", name: str) -> bool:
    return any(own.attrs.get("bounds") == name for own in dataset.coords.values())


def variable_attrs(dataset: "xarray.Dataset", name: str) -> dict[str, Any]:
    if is_bounds(dataset, name):  # they inherit those of their axis
        return {}
    variable = dataset.variables[name]
    attrs = dict(variable.attrs)
    if name == GRID_MAPPING and "crs_wkt" in attrs:
        return _for_netcdf(grid_mapping_attrs(attrs["crs_wkt"]))
    if attrs.get("axis") == "X" and "Y" not in _axes(dataset):
        del attrs["axis"]  # the one coordinate of a profile need not point east
    if name in dataset.coords and variable.ndim == 1:
        attrs = vertical_attrs(name, tuple(map(str, variable.dims)), variable.values, attrs)
    if attrs.get("axis") in ("X", "Y") and _is_plane(dataset):
        # Without this name, the compliance checker takes an axis for a longitude or a latitude.
        attrs.setdefault("standard_name", f"projection_{attrs['axis'].lower()}_coordinate")
    attrs.setdefault("long_name", name)
    meanings = attrs.get("flag_meanings")
    if isinstance(meanings, str) and not meanings.isascii():
        attrs |= {"flag_meanings": _in_ascii(meanings), "original_flag_meanings": meanings}
    if mapping := variable.encoding.get("grid_mapping"):
        attrs["grid_mapping"] = mapping
    linked = [link for link in (variable.encoding.get("coordinates") or "").split() if link != GRID_MAPPING]
    if linked:
        attrs["coordinates"] = " ".join(linked)
    for key in _TYPED:
        if _is_numeric(attrs.get(key)):
            attrs[key] = np.array(attrs[key]).astype(variable.dtype)
    return _for_netcdf(attrs)


def _axes(dataset: "xarray.Dataset") -> dict[str, "xarray.DataArray"]:
    """The coordinates by CF's letter for their axis."""
    return {own.attrs["axis"]: own for own in dataset.coords.values() if "axis" in own.attrs}


def _is_plane(dataset: "xarray.Dataset") -> bool:
    """Whether the X and Y axes are lengths in one unit."""
    units = [str(axis.attrs.get("units")) for letter, axis in _axes(dataset).items() if letter in ("X", "Y")]
    return len(units) == 2 and units[0] == units[1] and metres(units[0]) is not None


def _in_ascii(text: str) -> str:
    """CF allows no other letters in the names of classes. Accents go, and other letters become codes."""
    letters = [letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter)]
    return "".join(letter if letter.isascii() else f"u{ord(letter):04x}" for letter in letters)


def _for_netcdf(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _attr_value(value) for key, value in attrs.items() if key not in _ZARR_ONLY}


def _attr_value(value: Any) -> Any:
    """Numbers as they are, and text as bytes. Whatever netCDF has no type for becomes JSON.

    netCDF4 would give text with any letter beyond ASCII the type "string", which GMT and CDO cannot read.
    """
    if _is_numeric(value) or isinstance(value, np.ndarray | np.number):
        return value
    text = value if isinstance(value, str) else json.dumps(value, default=str)
    return text.encode(errors="backslashreplace")


def _is_numeric(value: Any) -> bool:
    items = value if isinstance(value, list) else [value]
    return bool(items) and all(
        type(item) is float or (type(item) is int and abs(item) < 2**63) for item in items
    )
