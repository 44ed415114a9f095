"""Surveying and reading files of any format.

Each format is a module with `catalog(file, config)`, `inspect(file, config)` and `blocks(piece, config)`.
"""

import importlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.config.secrets import redact
from rbfpipe.errors import InputError
from rbfpipe.sources.access import open_binary, reading
from rbfpipe.sources.files import list_files
from rbfpipe.sources.model import Batch, Catalog, Floats, Piece, SourceFile, Survey
from rbfpipe.space.crs import parse, same

READERS = {"text": "text.reader", "parquet": "parquet", "netcdf": "netcdf", "zarr": "netcdf", "las": "las"}
SIGNATURES = {b"PAR1": "parquet", b"\x89HDF": "netcdf", b"LASF": "las"} | {
    b"CDF" + version: "netcdf" for version in (b"\x01", b"\x02", b"\x05")
}
ENDINGS = {
    ".parquet": "parquet",
    ".pq": "parquet",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".las": "las",
    ".laz": "las",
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
    for file, part in zip(files, parts, strict=True):
        whole.warnings += part.warnings
        for name, attrs in part.attrs.items():
            known = whole.attrs.setdefault(name, attrs).get("units")
            if known and attrs.get("units", known) != known:
                whole.warnings.append(
                    f'"{name}" is in {attrs["units"]} in {file.name}, but in {known} in an earlier file. '
                    "Units are not converted."
                )
    if (extra := len(whole.warnings) - SHOWN_WARNINGS) > 1:
        whole.warnings[SHOWN_WARNINGS:] = [f"{extra} more warnings about the input files are not shown."]
    return whole


def read(piece: Piece, config: InputConfig) -> Iterator[Batch]:
    """The piece's rows in order, a batch at a time. Safe to call from several threads."""
    from rbfpipe.sources.batches import make_batch

    blocks = _reader(piece.format).blocks(piece, config)
    try:
        while True:
            with reading(piece.file.url, config, DAMAGED.format(piece.format)):
                block = next(blocks, None)
            if block is None:
                return
            yield make_batch(block, config)
    finally:
        blocks.close()


def catalog(file: SourceFile, config: InputConfig) -> Catalog:
    """The columns that `file` offers, whichever ones the config names."""
    kind = _format(file, config)
    with reading(file.url, config, DAMAGED.format(kind)):
        return _reader(kind).catalog(file, config)


def read_columns(
    path: str, names: Sequence[str], storage_options: dict[str, Any], like: InputConfig
) -> list[Floats]:
    """Every row of the named columns, in order, for `grid.points`. `like` is the job's input.

    The file is sniffed on its own. If that fails, it is read with the text settings of `like`.
    """
    alone = InputConfig.model_construct(
        path=[path], coords=list(names), values=[], nodata=like.nodata, storage_options=storage_options
    )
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
    raise InputError(errors[0].message, key="grid.points")


def _all_coords(config: InputConfig) -> list[Floats]:
    pieces = survey(config, list_files(config)).pieces
    batches = [batch.coords for piece in pieces for batch in read(piece, config)]
    return [
        np.concatenate([np.empty(0), *(batch[i] for batch in batches)]) for i in range(len(config.coords))
    ]


def _reader(kind: str) -> ModuleType:
    return importlib.import_module(f"rbfpipe.sources.{READERS[kind]}")


def _format(file: SourceFile, config: InputConfig) -> str:
    if file.is_store != (config.format == "zarr") and config.format != "auto":
        what = "a Zarr store" if file.is_store else "not a Zarr store"
        raise InputError(f"{file.name} is {what}. Correct or remove this setting.", key="input.format")
    if file.is_store:
        return "zarr"
    with reading(file.url, config), open_binary(file, config) as stream:
        start = stream.read(4)
    if not start:
        raise InputError(f"{file.name} is empty. Write it again, or leave it out.", key="input.path")
    if config.format != "auto":
        return config.format
    ending = "." + file.url.rpartition(".")[2].lower()
    return SIGNATURES.get(start) or ENDINGS.get(ending, "text")


def _inspect(file: SourceFile, config: InputConfig) -> Survey:
    kind = _format(file, config)
    with reading(file.url, config, DAMAGED.format(kind)):
        return _reader(kind).inspect(file, config)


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
    return next(iter(stated), None)
