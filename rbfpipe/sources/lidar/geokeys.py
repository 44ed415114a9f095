"""The CRS and the heights of a LAS file, from its WKT or from its GeoTIFF keys."""

import functools
import struct
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import pyproj

from rbfpipe.errors import import_extra
from rbfpipe.sources.model import Heights
from rbfpipe.space.crs import horizontal, is_placeholder, vertical

# The numbers of the records. The first three are TIFF's tags too.
DIRECTORY, DOUBLES, TEXTS, WKT = 34735, 34736, 34737, 2112
MODEL, GEOGRAPHIC, PROJECTED, PROJECTION, METHOD, LINEAR_UNIT = 1024, 2048, 3072, 3074, 3075, 3076
VERTICAL, VERTICAL_DATUM, VERTICAL_UNIT = 4096, 4098, 4099
USER_DEFINED = 32767
_BYTES_PER_ITEM = {2: 1, 3: 2, 4: 4, 12: 8}  # by TIFF's number for text, shorts, longs and doubles
_ENTRY_FORMAT = struct.Struct("<4H")


class _Entry(NamedTuple):
    """One GeoTIFF key, as the directory lists it."""

    key: int
    record: int  # the record that holds the value, or 0 if `value` is the value itself
    length: int
    value: int  # or else where the value starts in that record


class Reference(NamedTuple):
    crs: pyproj.CRS | None  # of x and y
    heights: Heights
    vertical_crs: pyproj.CRS | None = None


def read_reference(records: Mapping[int, bytes]) -> Reference:
    """From the file's projection records. A ValueError says that they hold a CRS which cannot be read."""
    entries = _entries(records.get(DIRECTORY, b""))
    wkt = records.get(WKT, b"").partition(b"\0")[0].decode("utf-8", "replace").strip("'\" \n")
    try:
        crs = pyproj.CRS.from_wkt(wkt) if wkt else _from_keys(entries, records)
    except pyproj.exceptions.CRSError:
        raise ValueError from None
    if crs is not None and len(crs.axis_info) < 2:
        raise ValueError
    keys = _short_keys(entries)
    vertical_crs = (vertical(crs) if crs else None) or _vertical_from_keys(keys)
    if vertical_crs is None:
        unit = _linear_units().get(keys.get(VERTICAL_UNIT, 0))
        return Reference(crs and horizontal(crs), Heights(None, unit and unit.name))
    vertical_crs = vertical_crs.source_crs or vertical_crs  # without its link to a geoid's file
    datum = vertical_crs.datum
    heights = Heights(datum.name if datum else None, vertical_crs.axis_info[0].unit_name)
    is_known = not is_placeholder(heights.datum or vertical_crs.name)
    return Reference(crs and horizontal(crs), heights, vertical_crs if is_known else None)


def _entries(directory: bytes) -> list[_Entry]:
    """Parse the entries that follow the directory's header. An incomplete last one is left out."""
    size = _ENTRY_FORMAT.size
    whole_entries = directory[size : len(directory) // size * size]  # The header is as long as an entry.
    return [_Entry(*fields) for fields in _ENTRY_FORMAT.iter_unpack(whole_entries)]


def _short_keys(entries: list[_Entry]) -> dict[int, int]:
    """Return the keys whose value is a code. The code 0 stands for none, and is left out."""
    return {entry.key: entry.value for entry in entries if entry.record == 0 and entry.value}


@functools.cache
def _linear_units() -> dict[int, Any]:
    return {int(unit.code): unit for unit in pyproj.get_units_map("EPSG", "linear").values()}


def _from_keys(entries: list[_Entry], records: Mapping[int, bytes]) -> pyproj.CRS | None:
    """A unit key overrides the unit of an EPSG code, as it does in GDAL and PDAL."""
    keys = _short_keys(entries)
    is_projected = keys.get(MODEL) == 1 or not keys.keys().isdisjoint({PROJECTED, PROJECTION, METHOD})
    code = keys.get(PROJECTED if is_projected else GEOGRAPHIC, USER_DEFINED)
    if code != USER_DEFINED:
        crs, unit = pyproj.CRS.from_epsg(code), _linear_units().get(keys.get(LINEAR_UNIT, 0))
        is_stated = is_projected and LINEAR_UNIT in keys
        if not is_stated or (unit and unit.name == crs.axis_info[0].unit_name):
            return crs
    elif keys.keys().isdisjoint({GEOGRAPHIC, PROJECTION, METHOD}):
        return None
    found = _ask_gdal(entries, records)
    if found is not None and is_projected == found.is_projected:
        return _with_code(found)
    if code != USER_DEFINED or keys.get(GEOGRAPHIC, USER_DEFINED) != USER_DEFINED:
        raise ValueError
    return None  # a site's own system


def _with_code(crs: pyproj.CRS) -> pyproj.CRS:
    """EPSG's own, if it has this CRS. A changed unit leaves the old name, which would mislead PROJ."""
    nameless = pyproj.CRS.from_json_dict(crs.to_json_dict() | {"name": "unknown"})
    code = nameless.to_epsg()
    return pyproj.CRS.from_epsg(code) if code else crs


def _ask_gdal(entries: list[_Entry], records: Mapping[int, bytes]) -> pyproj.CRS | None:
    """GDAL knows every projection that the keys can spell out, so they are put into an image of one pixel."""
    rasterio = import_extra("rasterio", "las", "Reading a CRS that has no EPSG code")
    used = sorted(entry for entry in entries if entry.key)
    shorts = [1, 1, 0, len(used), *(number for entry in used for number in entry)]
    size_and_place = {256: 1, 257: 1, 258: 8, 273: 0, 279: 1}
    tags = {tag: (4, struct.pack("<I", number)) for tag, number in size_and_place.items()}
    tags[DIRECTORY] = 3, struct.pack(f"<{len(shorts)}H", *shorts)
    tags[DOUBLES] = (12, records.get(DOUBLES) or bytes(8))
    tags[TEXTS] = (2, records.get(TEXTS, b"").replace(b"\0", b"|") + bytes(8))
    head, body = struct.pack("<2sHIH", b"II", 42, 8, len(tags)), b""
    for tag, (kind, data) in tags.items():
        value = data if len(data) == 4 and kind == 4 else struct.pack("<I", 14 + 12 * len(tags) + len(body))
        head += struct.pack("<HHI", tag, kind, len(data) // _BYTES_PER_ITEM[kind]) + value
        body += data
    with (
        suppress(rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError),
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.MemoryFile(head + bytes(4) + body) as file,
        file.open(driver="GTiff") as image,
    ):
        return horizontal(pyproj.CRS.from_wkt(image.crs.to_wkt())) if image.crs else None
    return None


def _vertical_from_keys(keys: dict[int, int]) -> pyproj.CRS | None:
    """Here too a unit key overrides the unit of an EPSG code. A datum alone needs that key."""
    unit = _linear_units().get(keys.get(VERTICAL_UNIT, 0))
    coded = _vertical_with_code(keys.get(VERTICAL, USER_DEFINED))
    if unit is None or (coded and coded.axis_info[0].unit_name == unit.name):
        return coded
    # Older files have the code of a datum where that of a CRS belongs.
    datum = coded.datum if coded else _vertical_datum(keys.get(VERTICAL_DATUM) or keys.get(VERTICAL, 0))
    if datum is None:
        return None
    axis = {"name": "Gravity-related height", "abbreviation": "H", "direction": "up"}
    if coded and coded.axis_info[0].direction == "down":
        axis = {"name": "Depth", "abbreviation": "D", "direction": "down"}
    length = {"type": "LinearUnit", "name": unit.name, "conversion_factor": unit.conv_factor}
    made = {
        "type": "VerticalCRS",
        "name": f"{datum.name} ({unit.name})",
        "datum": datum.to_json_dict(),
        "coordinate_system": {"subtype": "vertical", "axis": [axis | {"unit": length}]},
    }
    return _listed_vertical(pyproj.CRS.from_json_dict(made))


@functools.lru_cache(maxsize=8)
def _listed_vertical(crs: pyproj.CRS) -> pyproj.CRS:
    """EPSG's own, if it has this one. PROJ finds a vertical CRS only by name, so all are compared."""
    listed = pyproj.database.query_crs_info("EPSG", pyproj.enums.PJType.VERTICAL_CRS)
    return next((own for info in listed if (own := pyproj.CRS.from_epsg(info.code)).equals(crs)), crs)


def _vertical_with_code(code: int) -> pyproj.CRS | None:
    with suppress(pyproj.exceptions.CRSError):
        crs = pyproj.CRS.from_epsg(code)
        return crs if crs.is_vertical and not crs.is_compound else None
    return None


def _vertical_datum(code: int) -> Any:
    with suppress(pyproj.exceptions.CRSError):
        datum = pyproj.crs.Datum.from_epsg(code)
        return datum if "Vertical" in datum.type_name else None
    return None
