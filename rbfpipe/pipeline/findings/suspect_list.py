"""`output.outliers`: the CSV file of suspects, and their places as the input gives them."""

import csv
import io
import posixpath
import re
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np

from rbfpipe.config.schema import Config, InputConfig, OutputConfig
from rbfpipe.errors import InputError
from rbfpipe.model.stages.outliers import SavedSuspects, Screening
from rbfpipe.pipeline.findings.field_names import FieldNames
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.space import Extent, Space
from rbfpipe.store import Folder

_LAST_COLUMNS = ["name", "value", "predicted", "score"]
_FORMULA_STARTS = ("=", "+", "-", "@")


def input_places(space: Space, extent: Extent, positions: Floats) -> Floats:
    """Fit coordinates as the input's, one row for each. Longitudes run to 360 if the data's do."""
    grid = space.unembed(positions)
    if space.sphere and extent.most[0] > 180:
        grid[0] = grid[0] % 360
    return np.column_stack(space.to_input(grid))


def read_suspect_list(output: OutputConfig) -> list[list[str]]:
    """The rows that an append finds in an earlier run's list. Any other file is refused, not replaced."""
    if not output.outliers:
        return []
    folder, name = _folder_and_name(output)
    lines = (folder.read_if_present(name) or b"").decode("utf-8-sig", "replace").splitlines()
    if lines and not lines[0].endswith(",".join(_LAST_COLUMNS)):
        raise InputError(
            f"{folder.child(name)} exists and is no list of suspects. Move it, or choose another name",
            "output.outliers",
        )
    return list(csv.reader(lines))[1:] if output.mode == "append" else []


def write_suspect_list(
    config: Config,
    names: FieldNames,
    space: Space,
    extent: Extent,
    screening: Screening,
    kept_steps: Collection[int],
) -> None:
    """An append keeps the rows of the steps that it keeps."""
    source, kept_times = config.input, set(map(names.time, kept_steps))
    time_header = (
        ["time"] if len(source.time_columns) > 1 else [_as_text(name) for name in source.time_columns]
    )
    header = [*map(_as_text, source.coords), *time_header, *map(_as_text, names.over), *_LAST_COLUMNS]
    earlier = [
        row
        for row in read_suspect_list(config.output)
        if len(row) == len(header) and row[len(source.coords)] in kept_times
    ]
    parts = [_as_csv(_rows(source, names, space, extent, saved)) for saved in screening.every]
    folder, name = _folder_and_name(config.output)
    folder.write(name, _as_csv([header, *earlier]), *parts)


def _rows(
    source: InputConfig, names: FieldNames, space: Space, extent: Extent, saved: SavedSuspects
) -> Iterator[list[str]]:
    suspects = saved.load()
    cells_of_field = [
        [
            *([names.time(label.time)] if source.time else []),
            *map(_as_text, [*label.slice, source.values[label.value]]),
        ]
        for label in saved.labels
    ]
    for number, place in enumerate(input_places(space, extent, suspects.positions)):
        yield [
            *(f"{x:.10g}" for x in place),
            *cells_of_field[suspects.fields[number]],
            f"{suspects.observed[number]:.10g}",
            f"{suspects.predicted[number]:.6g}",
            f"{suspects.scores[number]:.3g}",
        ]


def _folder_and_name(output: OutputConfig) -> tuple[Folder, str]:
    folder, name = posixpath.split(str(output.outliers))
    return Folder(folder, output.storage_options), name


def _as_text(name: str) -> str:
    """A spreadsheet would run a name that looks like a formula."""
    is_number = re.fullmatch(r"-[\d.]+", name)
    return f"'{name}" if name.startswith(_FORMULA_STARTS) and not is_number else name


def _as_csv(rows: Iterable[Sequence[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
