"""What kind of file this is, by its first bytes: one that is read, or one that is only named."""

import re
import zipfile
from typing import IO

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.sources.access import open_binary, reading
from rbfpipe.sources.model import SourceFile

START_BYTES = 1024
MOST_UNPACKED, SMALL_UNPACKED = 500, 256 * 2**20  # times the packed size, once past so many bytes
_TEXT = rb"(?:\xef\xbb\xbf)?\s*"
_SIGNATURES = {
    "parquet": rb"PAR1",
    "netcdf": rb"\x89HDF|CDF[\x01\x02\x05]|.{512}\x89HDF",
    "las": rb"LASF",
    "raster": rb"II[*+]\0|MM\0[*+]|" + _TEXT + rb"(?i:ncols|nrows)\s+\d+\s+(?i:ncols|nrows)\s",
    "vector": rb"\0\0\x27\x0a|SQLite format 3\0.{52}GP|" + _TEXT + rb'\{\s*"',
    "workbook": rb"\xd0\xcf\x11\xe0",
}
_MEMBERS = {"workbook": r"xl/workbook\.xml|content\.xml", "vector": r"(?i:(.*/)?[^./][^/]*\.shp)"}
# A damaged file goes to the reader of its ending, which can say what is wrong with it.
_ENDINGS = {"parquet": "parquet|pq", "netcdf": "nc|nc4", "las": "las|laz"}

_AS_VECTOR = "Convert it with: ogr2ogr out.gpkg FILE"
_AS_RASTER = "Convert it with: gdal_translate FILE out.tif"
_UNREAD = {
    rb"GRIB.{3}[\x01\x02]": ("a GRIB file", "Convert it with: cdo -f nc copy FILE out.nc"),
    rb"BUFR.{3}[\x00-\x04]": ("a BUFR file", "Convert it to CSV, as pdbufr does"),
    rb"\x0e\x03\x13\x01": ("an HDF4 file", "Convert it with: h4tonccf FILE out.nc"),
    rb"DS(AA\s|BB|RB)": ("a Surfer grid", _AS_RASTER),
    rb"EHFA_HEADER": ("an ERDAS image", _AS_RASTER),
    rb"\0\0\0\x0cjP": ("a JPEG 2000 image", _AS_RASTER),
    _TEXT + rb"(proj:.*?)?north:\s*\S+\s+south:": ("a GRASS ASCII raster", _AS_RASTER),
    _TEXT + rb"<VRTDataset": ("a GDAL virtual raster", _AS_RASTER),
    _TEXT + rb"<[?a-zA-Z].*<(kml|gpx|\w+:FeatureCollection)": ("a KML, GPX or GML file", _AS_VECTOR),
    _TEXT + rb"(?i:<!doctype html|<html)": ("a web page", "Download the data file itself"),
    _TEXT + rb"<\?xml": ("an XML file", "Export its points as CSV"),
    _TEXT + rb"\[\s*[\[{]": ("JSON, but not GeoJSON", "Convert it to CSV, as pandas.read_json does"),
    rb"\s*0\s+SECTION\s|AC10\d\d\0": ("a CAD drawing", _AS_VECTOR),
    rb"fgb\x03": ("a FlatGeobuf file", _AS_VECTOR),
    rb"SQLite format 3\0": ("an SQLite database, but no GeoPackage", _AS_VECTOR),
    rb"\x03[\0-\xff][\x01-\x0c][\x01-\x1f].{8}\0\0": (
        "a dBase table",
        "If it belongs to a shapefile, give the .shp",
    ),
    rb"ply\r?\n": ("a PLY mesh", "Convert it with: pdal translate FILE out.laz"),
    rb"ASTM-E57": ("an E57 scan", "Convert it with: pdal translate FILE out.laz"),
    rb"ARROW1": ("an Arrow or Feather file", "Save it as Parquet"),
    rb"MATLAB \d": ("a MATLAB file", "Save it as CSV or netCDF"),
    rb"\x93NUMPY": ("a NumPy array", "Load it, and use rbfpipe.to_grid"),
    rb"%PDF-": ("a PDF document", "Copy its table to a CSV file"),
    rb"\x89PNG|\xff\xd8\xff": ("a picture", "Give the data that it shows"),
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": ("an archive", "Unpack it"),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the data with: git lfs pull"),
}
_UNREAD_MEMBERS = {
    r"xl/workbook\.bin": ("a binary Excel workbook", "Save it as .xlsx"),
    r"\[Content_Types\]\.xml": ("an Office document", "Copy its table to a workbook"),
    r".*\.kml": ("a KMZ file", _AS_VECTOR),
    r".*\.gdbtable": ("a file geodatabase", _AS_VECTOR),
}


def detect(file: SourceFile, config: InputConfig) -> str:
    if file.is_store != (config.format == "zarr") and config.format != "auto":
        what = "a Zarr store" if file.is_store else "not a Zarr store"
        raise InputError(f"{file.name} is {what}. Correct or remove this setting.", key="input.format")
    if file.is_store:
        return "zarr"
    with reading(file.url, config, "It may be truncated or damaged."), open_binary(file, config) as stream:
        if not (start := stream.read(START_BYTES)):
            raise InputError(f"{file.name} is empty. Write it again, or leave it out.", key="input.path")
        if start.startswith(b"PK\x03\x04") and (kind := _zipped(stream, file)):
            return kind if config.format == "auto" else config.format
    if config.format != "auto":
        return config.format
    ending = file.url.rpartition(".")[2].lower()
    return by_signature(start) or next(
        (k for k, own in _ENDINGS.items() if re.fullmatch(own, ending)), "text"
    )


def by_signature(start: bytes) -> str | None:
    return next((kind for kind, pattern in _SIGNATURES.items() if re.match(pattern, start, re.DOTALL)), None)


def require_text(start: bytes, file: SourceFile, is_compressed: bool) -> None:
    """Refuse bytes, unpacked already, that are of another format."""
    if is_compressed and (kind := by_signature(start)):
        raise InputError(f"{file.name} is a compressed {kind} file. Unpack it first.", "input.path")
    for pattern, (what, remedy) in _UNREAD.items():
        if re.match(pattern, start[:START_BYTES], re.DOTALL):
            raise _unread(file, what, remedy)


def _unread(file: SourceFile, what: str, remedy: str) -> InputError:
    return InputError(f"{file.name} is {what}, which rbfpipe does not read. {remedy}", "input.path")


def _zipped(stream: IO[bytes], file: SourceFile) -> str | None:
    with zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
    check_unpacked(sum(member.file_size for member in members), file)
    for kind, pattern in _MEMBERS.items():
        if any(re.fullmatch(pattern, member.filename) for member in members):
            return kind
    for pattern, (what, remedy) in _UNREAD_MEMBERS.items():
        if any(re.fullmatch(pattern, member.filename) for member in members):
            raise _unread(file, what, remedy)
    return None


def check_unpacked(size: int, file: SourceFile) -> None:
    """No table of measurements packs so well. A web server may not have told the packed size."""
    if file.size and size > max(MOST_UNPACKED * file.size, SMALL_UNPACKED):
        raise InputError(
            f"{file.name} unpacks to over {MOST_UNPACKED} times its size, which is the limit. "
            "If it is sound, unpack it first.",
            "input.path",
        )
