"""`output.outliers`: the CSV file of suspects, and their places as the input gives them."""

import csv
import io
import posixpath
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from rbfpipe.config.schema import Config
from rbfpipe.errors import InputError
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.output import show_time
from rbfpipe.pipeline.stages.index.groups import Field, own_rows
from rbfpipe.pipeline.stages.outliers import Tested
from rbfpipe.rbf.cleaning.outliers import Suspects
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.space import Extent
from rbfpipe.store import Folder

_LAST_NAMES = ["name", "value", "predicted", "score"]
_FORMULA_STARTS = ("=", "+", "-", "@")


def input_places(job: Job, extent: Extent, positions: Floats) -> list[Floats]:
    """Fit coordinates as the input's. Longitudes follow the data's convention, if the grid kept it."""
    grid = job.space.unembed(positions)
    if job.space.sphere and extent.most[0] > 180:
        grid[0] = grid[0] % 360
    return job.space.to_input(grid)


def _place(config: Config) -> tuple[Folder, str]:
    folder, name = posixpath.split(str(config.output.outliers))
    return Folder(folder, config.output.storage_options), name


def read_suspect_list(config: Config) -> list[list[str]]:
    """The rows of an earlier run's list. Any other file is refused, since it would be replaced."""
    if not config.output.outliers:
        return []
    folder, name = _place(config)
    lines = (folder.read_if_present(name) or b"").decode("utf-8-sig", "replace").splitlines()
    if lines and not lines[0].endswith(",".join(_LAST_NAMES)):
        raise InputError(
            f"{folder.child(name)} exists and is no list of suspects. Move it, or choose another name",
            "output.outliers",
        )
    return list(csv.reader(lines))[1:] if config.output.mode == "append" else []


def _text(name: str) -> str:
    """A spreadsheet would run a name that looks like a formula."""
    return f"'{name}" if name.startswith(_FORMULA_STARTS) else name


def _encoded(rows: Iterable[Sequence[Any]]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _rows(job: Job, extent: Extent, fields: Sequence[Field], suspects: Suspects) -> Iterable[list[str]]:
    source, suspects = job.config.input, suspects.take(own_rows(job.config, job.space, suspects.positions))
    places = np.column_stack(input_places(job, extent, suspects.positions))
    labels = [
        [show_time(field.time)] * bool(source.time) + [_text(source.values[field.value])] for field in fields
    ]
    for place, quantity, observed, predicted, score in zip(places, *suspects[1:], strict=True):
        yield [
            *(f"{x:.10g}" for x in place),
            *labels[quantity],
            f"{observed:.10g}",
            f"{predicted:.6g}",
            f"{score:.3g}",
        ]


def write_suspect_list(
    job: Job, scratch: Folder, extent: Extent, results: Sequence[Tested], kept_times: Collection[int]
) -> None:
    """An append keeps the rows of the steps that it keeps."""
    source, kept = job.config.input, set(map(show_time, kept_times))
    times = ["time"] if len(source.time_columns) > 1 else [_text(name) for name in source.time_columns]
    header = [*map(_text, source.coords), *times, *_LAST_NAMES]
    earlier = [
        row
        for row in read_suspect_list(job.config)
        if len(row) == len(header) and row[len(source.coords)] in kept
    ]
    parts = [
        _encoded(_rows(job, extent, tested.fields, tested.every_suspect(scratch)))
        for tested in results
        if tested.saved
    ]
    folder, name = _place(job.config)
    folder.write(name, _encoded([header, *earlier]), *parts)
