"""Surveying and reading files of any format.

Each format is a module with `catalog(file, config)`, `inspect(file, config)` and `blocks(piece, config)`.
"""

import hashlib
import importlib
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.config.secrets import redact
from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.retries import retried
from rbfpipe.sources.access import reading
from rbfpipe.sources.files import list_files
from rbfpipe.sources.formats import detect
from rbfpipe.sources.model import Batch, Catalog, Heights, Piece, SourceFile, Survey, Timing
from rbfpipe.sources.units import convert_units
from rbfpipe.space.calendars import ORDINARY, Calendar
from rbfpipe.space.crs import parse, same

READERS = {
    "text": "text.reader",
    "workbook": "text.reader",
    "parquet": "parquet",
    "netcdf": "cf.reader",
    "zarr": "cf.reader",
    "las": "lidar.reader",
    "vector": "geometry.vector",
    "raster": "raster",
}
_ONLY_FOR = {
    "sheet": ["workbook"],
    "layer": ["vector"],
    "mesh": ["netcdf", "zarr"],
    "select": ["netcdf", "zarr"],
}
DAMAGED = "The file may be truncated, damaged or not in the {} format."
SURVEY_THREADS = 8  # opening a file is mostly waiting, on a network file system or an object store
SHOWN_WARNINGS = 5  # a thousand files of one kind would each give the same one


def survey(config: InputConfig, files: Sequence[SourceFile]) -> Survey:
    """Check the columns of every file, and cut the files into pieces."""
    first = _inspect(files[0], config)  # alone, so that the reader's imports do not race
    with ThreadPoolExecutor(SURVEY_THREADS) as pool:
        parts = [first, *pool.map(lambda file: _inspect(file, config), files[1:])]
    whole = Survey([piece for part in parts for piece in part.pieces], _common_crs(files, parts, config))
    _check_settings(config, {piece.format for piece in whole.pieces})
    _check_heights(files, parts)
    whole.global_attrs = _common_attrs(parts)
    for name in config.over or ():
        if axes := [part.slice_axes[name] for part in parts if name in part.slice_axes]:
            from rbfpipe.sources.cells.slices import joined_axis

            whole.slice_axes[name] = joined_axis(axes)
    for file, part in zip(files, parts, strict=True):
        whole.warnings += part.warnings
        whole.short_names |= part.short_names
        whole.timings += part.timings or [Timing(file.name)]
        for name, attrs in part.attrs.items():
            known = whole.attrs.setdefault(name, attrs).get("units")
            if attrs.get("cell_methods") != whole.attrs[name].get("cell_methods"):
                whole.attrs[name].pop("cell_methods", None)  # it would be false of some steps
            is_converted = " since " in str(known) and name in (*config.time_columns, *(config.over or ()))
            if known and attrs.get("units", known) != known and not is_converted:
                whole.warnings.append(
                    f'"{name}" is in {attrs["units"]} in {file.name}, but in {known} in an earlier file. '
                    "Units are not converted."
                )
    if (extra := len(whole.warnings) - SHOWN_WARNINGS) > 1:
        whole.warnings[SHOWN_WARNINGS:] = [f"{extra} more warnings about the input files are not shown."]
    return whole


def read(
    piece: Piece, config: InputConfig, classes: Collection[str] = (), as_frames: bool = False
) -> Iterator[Batch]:
    """The piece's rows in order, a batch at a time. Safe to call from several threads.

    The values that are `classes` may be written as words. With `as_frames`, a batch may hold `frames`.
    """
    from rbfpipe.sources.batches import make_batch

    options = {"as_frames": True} if as_frames and _is_cf(piece) else {}
    blocks = _reader(piece.format).blocks(piece, _as_format(config, piece.format), **options)
    try:
        while True:
            with reading(piece.file.url, config, DAMAGED.format(piece.format)):
                block = next(blocks, None)
            if block is None:
                return
            yield make_batch(block, config, piece.factors, classes)
    finally:
        blocks.close()


@retried
def catalog(file: SourceFile, config: InputConfig) -> Catalog:
    """The columns that `file` offers, whichever ones the config names."""
    kind = detect(file, config)
    with reading(file.url, config, DAMAGED.format(kind)):
        return _reader(kind).catalog(file, _as_format(config, kind))


def mesh_faces(pieces: Sequence[Piece], config: InputConfig) -> list[Floats]:
    """The corners of the faces of each different mesh in the input. Empty unless all files list faces."""
    found: dict[bytes, Floats] = {}
    by_file = {piece.file.url: piece for piece in (pieces[:1] if config.mesh else pieces)}
    for piece in by_file.values():
        if not _is_cf(piece) or (corners := _faces(piece, config)) is None:
            return []
        corners *= [piece.factors.get(name, 1.0) for name in config.coords[:2]]
        found.setdefault(hashlib.sha256(corners.tobytes()).digest(), corners)
    return list(found.values())


@retried
def _faces(piece: Piece, config: InputConfig) -> Floats | None:
    with reading(piece.file.url, config, DAMAGED.format(piece.format)):
        return _reader(piece.format).faces(piece.file, _as_format(config, piece.format))


def read_columns(path: str, names: Sequence[str], like: InputConfig) -> list[Floats]:
    """Every row of the named columns, in order, for `grid.points`. `like` is the job's input.

    The file is sniffed on its own. If that fails, it is read with the text settings of `like`.
    """
    alone = InputConfig.model_construct(
        path=[path], coords=list(names), values=[], nodata=like.nodata, storage_options=like.storage_options
    )
    stated = {name: like.units[name] for name in names if name in like.units}
    alone = alone.model_copy(update={"crs": like.crs, "units": stated} if like.crs else {})
    text = {key: getattr(like, key) for key in ("delimiter", "decimal", "encoding")}
    headers = [None, like.columns] if like.columns else [None]
    errors = []
    for config in [alone, *(alone.model_copy(update={**text, "columns": columns}) for columns in headers)]:
        try:
            return _all_coords(config)
        except InputError as error:
            errors.append(error)
    if errors[0].key == "input.columns":  # with no header, the columns may be just the coordinates
        with suppress(InputError):
            return _all_coords(alone.model_copy(update={**text, "columns": list(names)}))
        raise InputError(
            f"{redact(path)} needs a header line that names {', '.join(names)}.", key="grid.points"
        )
    raise type(errors[0])(errors[0].message, key="grid.points")


@retried
def _all_coords(config: InputConfig) -> list[Floats]:
    pieces = survey(config, list_files(config)).pieces
    batches = [batch.coords for piece in pieces for batch in read(piece, config)]
    return [
        np.concatenate([np.empty(0), *(batch[i] for batch in batches)]) for i in range(len(config.coords))
    ]


def _is_cf(piece: Piece) -> bool:
    return READERS[piece.format] == READERS["netcdf"]


def _reader(kind: str) -> ModuleType:
    return importlib.import_module(f"rbfpipe.sources.{READERS[kind]}")


def _as_format(config: InputConfig, kind: str) -> InputConfig:
    """A workbook's sheet is read as text with tabs."""
    as_text = {"delimiter": "\t", "encoding": "utf-8"} if kind == "workbook" else {}
    return config.model_copy(update={"format": kind, **as_text})


@retried
def _inspect(file: SourceFile, config: InputConfig) -> Survey:
    kind = detect(file, config)
    with reading(file.url, config, DAMAGED.format(kind)):
        found = _reader(kind).inspect(file, _as_format(config, kind))
    if factors := convert_units(config, found.attrs, found.crs):
        found.pieces = [replace(piece, factors=factors) for piece in found.pieces]
    return found


def _check_settings(config: InputConfig, kinds: set[str]) -> None:
    for key, formats in _ONLY_FOR.items():
        if getattr(config, key) and kinds and kinds.isdisjoint(formats):
            raise InputError(
                f"is for {' and '.join(formats)} files, not {min(kinds)}. Remove it.", f"input.{key}"
            )


def _check_heights(files: Sequence[SourceFile], parts: list[Survey]) -> None:
    for kind in Heights._fields:
        stated = {getattr(part.heights, kind): file.name for file, part in zip(files, parts, strict=True)}
        if len(found := [f"{own} in {name}" for own, name in stated.items() if own]) > 1:
            raise InputError(
                f"the {kind} of the heights is {found[0]}, but {found[1]}. Heights are not converted, so "
                "convert the files first, as pdal translate does with filters.reprojection.",
                "input.path",
            )


def _common_attrs(parts: list[Survey]) -> dict[str, Any]:
    """The global attributes on which all files agree. Histories seldom do, so the first file's is taken."""
    return {
        name: item
        for name, item in parts[0].global_attrs.items()
        if name == "history" or all(part.global_attrs.get(name) == item for part in parts)
    }


def common_calendar(timings: Sequence[Timing]) -> Calendar:
    """The calendar that holds the times of all files."""
    widest = next((one for one in timings if one.calendar != ORDINARY), None)
    if widest is None:
        return ORDINARY
    for other in timings:
        if not widest.calendar.holds(other.calendar):
            raise InputError(
                f"the times of {widest.source} are in {widest.calendar.describe()}, but those of "
                f"{other.source} are in {other.calendar.describe()}. Give each calendar a job of its own, or "
                "convert the files first, with xarray's convert_calendar.",
                "input.path",
            )
    return widest.calendar


def _common_crs(files: Sequence[SourceFile], parts: list[Survey], config: InputConfig) -> str | None:
    """The CRS that all files state. If they differ, `input.crs` may settle it for those that state none."""
    stated = {part.crs: file for file, part in reversed(list(zip(files, parts, strict=True)))}
    if config.crs:
        stated.pop(None, None)
    if len(stated) > 1:
        (crs, file), *others = [
            (parse(crs, "input.path") if crs else None, file) for crs, file in stated.items()
        ]
        for other, other_file in others:
            if not (crs and other and same(crs, other)):
                own, theirs = (system.name if system else "none" for system in (crs, other))
                raise InputError(
                    f"the CRS of {file.name} is {own}, but that of {other_file.name} is {theirs}. "
                    "Reproject the files to one CRS; input.crs supplies it for files that have none.",
                    key="input.path",
                )
    # If only some files state the datum of their heights, it holds for all, whatever their order.
    return max(stated, key=lambda text: (text or "").startswith("COMPOUNDCRS"), default=None)
