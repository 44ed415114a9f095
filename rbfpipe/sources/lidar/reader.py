"""LAS and LAZ files. Withheld points and noise are left out, unless `where` asks for them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError, import_extra
from rbfpipe.sources.access import open_binary
from rbfpipe.sources.columns import batch_rows, find_columns, piece_rows, row_locator
from rbfpipe.sources.lidar.chunks import cut, point_reader
from rbfpipe.sources.lidar.geokeys import Reference, read_reference
from rbfpipe.sources.model import Block, Catalog, Column, Heights, Piece, SourceFile, Survey
from rbfpipe.space.crs import as_text, parse, with_heights

NOISE_CLASSES = (7, 18)
SCAN_ANGLE_STEP = 6  # thousandths of a degree, in point formats 6 to 10
GPS_START = np.datetime64("1980-01-06", "ns")
GPS_ADJUSTMENT = 10**9  # seconds that LAS subtracts from standard GPS time
TIME_OFFSET_STEP = 10**6  # seconds; LAS 1.5 may subtract a number of these instead
# Each of these days began after a leap second, which GPS time does not have.
LEAP_DAYS = np.array(
    "1981-07 1982-07 1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 "  # noqa: SIM905
    "1999-01 2006-01 2009-01 2012-07 2015-07 2017-01".split(),
    "M8[ns]",
)


@contextmanager
def _open(file: SourceFile, config: InputConfig) -> Iterator[tuple[IO[bytes], Any]]:
    """The file's bytes, and laspy's reader of them."""
    laspy = import_extra("laspy", "las", f"Reading {file.name}")
    # The serial decoder, since Dask supplies the parallelism.
    with (
        open_binary(file, config) as stream,
        laspy.open(stream, laz_backend=laspy.LazBackend.Lazrs) as reader,
    ):
        header = reader.header
        if header.are_points_compressed:
            import_extra("lazrs", "las", f"Reading {file.name}")
        elif file.size < header.offset_to_point_data + header.point_count * header.point_format.size:
            raise EOFError("it is shorter than its header says")
        yield stream, reader


def _names(header: Any) -> list[str]:
    """X, Y and Z are stored integers; x, y and z are the coordinates."""
    return [name.lower() if name in ("X", "Y", "Z") else name for name in header.point_format.dimension_names]


def catalog(file: SourceFile, config: InputConfig) -> Catalog:
    with _open(file, config) as (_, reader):
        return Catalog("las", _names(reader.header), [], position=["x", "y"])


def inspect(file: SourceFile, config: InputConfig) -> Survey:
    with _open(file, config) as (stream, reader):
        header = reader.header
        spans = cut(stream, header, piece_rows(config))
    names = _names(header)
    found = find_columns(config, names, file.name)
    survey = Survey([Piece(file, len(span.points), "las", span) for span in spans])
    crs, heights, vertical_crs = _reference(header, file, config)
    if crs and [names[found[name]] for name in config.parts(config.coords)[:2]] == ["x", "y"]:
        is_z_gridded = any(
            names[found[name]] == "z" for name in config.parts([*config.coords, *config.values])
        )
        survey.crs = as_text(crs)
        if vertical_crs and is_z_gridded:
            survey.crs = with_heights(parse(survey.crs, "input.path"), vertical_crs).to_wkt()
    for name in (name for name, position in found.items() if names[position] == "z"):
        survey.heights = heights
        survey.attrs |= {name: {"units": heights.unit}} if heights.unit else {}
    for name in (name for name, position in found.items() if _is_scan_angle(names[position], header)):
        survey.attrs[name] = {"units": "degree"}
    return survey


def _is_scan_angle(name: str, header: Any) -> bool:
    """The older point formats have whole degrees in scan_angle_rank, and may use this name for an extra."""
    return name == "scan_angle" and header.point_format.id >= 6


def _reference(header: Any, file: SourceFile, config: InputConfig) -> Reference:
    records = (
        record for record in (*header.vlrs, *(header.evlrs or ())) if record.user_id == "LASF_Projection"
    )
    try:
        return read_reference({record.record_id: bytes(record.record_data_bytes()) for record in records})
    except ValueError:
        if config.crs:
            return Reference(None, Heights())
        raise InputError(
            f"the CRS in {file.name} is incomplete or not valid. State the CRS here, or with --crs.",
            key="input.crs",
        ) from None


def blocks(piece: Piece, config: InputConfig) -> Iterator[Block]:
    with _open(piece.file, config) as (stream, reader):
        names = _names(reader.header)
        found = find_columns(config, names, piece.file.name)
        read_points = point_reader(stream, reader, piece.part)
        rows = piece.part.points
        for start in rows[:: batch_rows(config)]:
            count = min(batch_rows(config), rows.stop - start)
            points = read_points(count)
            if len(points) != count:
                raise EOFError("it has fewer points than its header says")
            columns = {
                name: _column(points, names[position], reader.header) for name, position in found.items()
            }
            for name in (name for name in config.time_columns if names[found[name]] == "gps_time"):
                columns[name] = _utc(columns[name], reader.header, piece.file)
            left_out = _left_out(points, {names[found[name]] for name in config.parts(config.where)})
            yield Block(columns, row_locator(piece.file.name, start), left_out=left_out)


def _column(points: Any, name: str, header: Any) -> Column:
    """With NaN for the no-data value that an extra dimension declares, which is one of its stored numbers."""
    if _is_scan_angle(name, header):
        # Whole numbers are divided last, so that 2,500 steps are exactly the 15 degrees of a filter.
        return np.array(points[name], np.int32) * SCAN_ANGLE_STEP / 1000
    for record in header.vlrs.get("ExtraBytesVlr"):
        for extra in record.extra_bytes_structs:
            if extra.format_name() == name and extra.data_type and extra.no_data is not None:
                return np.where(points.array[name] == extra.no_data[0], np.nan, np.array(points[name]))
    return np.array(points[name])


def _left_out(points: Any, filters: set[str]) -> dict[str, NDArray[np.bool_]]:
    rules = {}
    if "withheld" not in filters:
        rules["the withheld flag"] = np.array(points["withheld"]) != 0
    if "classification" not in filters:
        rules["the classes for noise"] = np.isin(np.array(points["classification"]), NOISE_CLASSES)
    return rules


def _utc(seconds: np.ndarray, header: Any, file: SourceFile) -> Column:
    if not header.global_encoding.gps_time_type:
        raise InputError(
            f"gps_time in {file.name} counts the seconds of an unknown week. Remove this setting.",
            key="input.time",
        )
    gps = GPS_START + np.timedelta64(_subtracted_seconds(header), "s") + (seconds * 1e9).astype("m8[ns]")
    leaps = LEAP_DAYS + np.arange(1, len(LEAP_DAYS) + 1).astype("m8[s]")
    return gps - np.searchsorted(leaps, gps, side="right").astype("m8[s]")


def _subtracted_seconds(header: Any) -> int:
    """Before LAS 1.5, the flag for an offset was a reserved bit, which means nothing."""
    if header.version.minor >= 5 and header.global_encoding.gps_time_offset:
        return header.gps_time_offset * TIME_OFFSET_STEP
    return GPS_ADJUSTMENT
