"""The scan stage: read each piece of the input once, and write its usable rows to scratch."""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.model.digests import name_numbers
from rbfpipe.model.fields import Slice
from rbfpipe.pipeline.clock import Clock
from rbfpipe.pipeline.inputs import Input
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.frame_scan import scan_frames
from rbfpipe.pipeline.stages.runs import Run, ScannedRows, describe_run
from rbfpipe.pipeline.stages.usable_rows import RowCounts, RowFilter, UsableRows
from rbfpipe.pipeline.stages.word_classes import Classes, WordsSeen, with_new_words
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources import Batch
from rbfpipe.sources.frames import as_rows, may_have_frames
from rbfpipe.sources.model import MOST_LINES, Labels
from rbfpipe.space import Extent
from rbfpipe.store import Folder

_COVERAGE_POINTS = 20_000  # of the whole input are kept, for the report's map of the data
_COMPARED_POINTS = 32  # of each piece, at which a covariate's column is compared with its raster


@dataclass
class Scanned:
    """What one piece held."""

    file: str
    runs: list[Run] = field(default_factory=list)
    rows: RowCounts = field(default_factory=Counter)
    extent: Extent | None = None
    coverage: list[Floats] = field(default_factory=list)  # the grid coordinates of a sample of the points
    lines: dict[float, str] = field(default_factory=dict)  # the names behind the lines' numbers
    # For each covariate that has both: (points, 2), its column beside its raster at a few points.
    column_and_raster: dict[str, Floats] = field(default_factory=dict)
    words: WordsSeen = field(default_factory=WordsSeen)


class _Scanner(NamedTuple):
    """What all the tasks share."""

    source: Input
    row_filter: RowFilter
    folder: Folder
    stage: str


def scan(
    source: Input,
    row_filter: RowFilter,
    journal: Journal,
    pieces: Sequence[int],
    stage: str = "scan",
    appends: bool = False,
) -> tuple[list[Scanned], Classes]:
    """Also returns the filter's classes, with any new words that the pieces hold."""
    scanned = _scan_once(source, row_filter, journal, pieces, stage)
    classes = with_new_words(row_filter.classes, [(one.file, one.words) for one in scanned], appends)
    if classes != row_filter.classes:
        scanned = _scan_once(source, replace(row_filter, classes=classes), journal, pieces, f"{stage}-coded")
    return scanned, classes


def _scan_once(
    source: Input, row_filter: RowFilter, journal: Journal, pieces: Sequence[int], stage: str
) -> list[Scanned]:
    scanner = _Scanner(source, row_filter, journal.points, stage)
    with journal.timed("scan"):
        return journal.map(
            stage, _scan_piece, pieces, lambda piece: f"reading {source.names[piece]}", scanner
        )


def extent_of(scanned: Sequence[Scanned]) -> Extent:
    """There must be at least one usable row."""
    return functools.reduce(Extent.union, [piece.extent for piece in scanned if piece.extent])


def slices_of(scanned: Sequence[Scanned]) -> dict[int, set[Slice]]:
    """For each value, the slices in which it has points."""
    found = defaultdict(set)
    for piece in scanned:
        for run in piece.runs:
            for value, support in enumerate(run.supports):
                if support:
                    found[value].add(run.slice)
    return found


def row_counts(scanned: Sequence[Scanned]) -> RowCounts:
    counts: RowCounts = Counter()
    for piece in scanned:
        counts.update(piece.rows)
    return counts


def line_names(scanned: Sequence[Scanned], column: str | None) -> dict[float, str]:
    """The name behind each line's number. Refuses more lines than the driver should hold."""
    names = {number: name for piece in scanned for number, name in piece.lines.items()}
    if len(names) > MOST_LINES:
        raise InputError(
            f'"{column}" holds {len(names):,} different names, and the limit is '
            f"{MOST_LINES:,}. Choose a column that is constant along a line",
            "input.line",
        )
    return names


def _scan_piece(scanner: _Scanner, piece: int) -> Scanned:
    scanned = Scanned(scanner.source.names[piece])
    row_filter = scanner.row_filter
    for number, batch in enumerate(scanner.source.read(piece, may_have_frames(row_filter.config))):
        file = f"{scanner.stage}-{piece}-{number}"
        if batch.frames:
            if frames := scan_frames(row_filter, batch, scanned.file, scanner.folder, file, scanned.rows):
                scanned.runs += frames.runs
                _note_places(scanner, frames.places, scanned, batch.frames)
                continue
            batch = as_rows(batch, row_filter.config)
        scanned.words.note(batch, scanner.row_filter.config.values)
        usable = scanner.row_filter.usable_rows(batch, scanned.file, scanned.rows)
        if usable is not None:
            _write_batch(scanner, batch, usable, file, scanned)
            _note_places(scanner, usable.places_with_a_value(), scanned)
            _compare_covariates(scanner.row_filter, batch, usable, scanned)
    return scanned


def _write_batch(scanner: _Scanner, batch: Batch, usable: UsableRows, file: str, scanned: Scanned) -> None:
    """Write one scanned file, as `runs` lays it out, and add its runs to `scanned`."""
    row_filter = scanner.row_filter
    positions = _positions(row_filter, batch, usable)
    fitted_columns = [
        np.ascontiguousarray(column)
        for value, numbers in zip(row_filter.values, usable.values, strict=True)
        for column in value.as_fitted(numbers).T
    ]
    lines = [_line_numbers(batch.lines, scanned.lines)[usable.chosen]] if batch.lines else []
    groups = [name_numbers(batch.groups.names)[batch.groups.codes][usable.chosen]] if batch.groups else []
    scanner.folder.write(
        file,
        positions,
        *fitted_columns,
        *usable.variances.values(),
        *usable.covariates,
        *lines,
        *groups,
        durable=False,
    )
    rows = ScannedRows(positions, usable.values, usable.variances, usable.covariates, lines, groups)
    has_several = bool(row_filter.config.time or row_filter.config.over)
    is_ordered = row_filter.config.duplicates == "last"
    scanned.runs += [
        describe_run(file, rows, share, has_several, row_filter.keeps_missing, is_ordered)
        for share in usable.shares
    ]


def _positions(row_filter: RowFilter, batch: Batch, usable: UsableRows) -> Floats:
    """The rows' fit coordinates, after their block numbers if there is an `input.reduce`."""
    space, reduce = row_filter.space, row_filter.config.reduce
    clock = Clock.of(row_filter.config, batch.calendar)
    positions = space.embed(usable.grid)
    times = batch.time[usable.chosen] if clock.window and batch.time is not None else None
    if times is not None:
        positions[:, -1] = (times - clock.stretch_of(times)) * clock.calendar.tick
    if not reduce:
        return positions
    blocks = [_block_numbers(usable.grid, reduce.spacing, space.sphere)]
    if times is not None:  # a block holds the points of one bin of time. The division keeps the numbers small
        blocks.append(clock.step_of(times)[:, None] / clock.window)
    return np.hstack([*blocks, positions])


def _block_numbers(grid: list[Floats], spacing: float | list[float], sphere: bool) -> Floats:
    """The number of each point's block along each axis. Blocks lie between multiples of the spacing."""
    columns = [grid[0] % 360, *grid[1:]] if sphere else grid
    # A point on a border belongs to the upper block, even if its quotient rounds down, as 0.3 / 0.1 does.
    # Adding 0 turns −0 into 0.
    return np.floor(np.column_stack(columns) / np.array(spacing) + 1e-9) + 0.0


def _line_numbers(labels: Labels, names: dict[float, str]) -> Floats:
    """Each row's line as a number, which is also added to `names`."""
    numbers = name_numbers(labels.names)
    names.update(zip(numbers.tolist(), labels.names, strict=True))
    return numbers[labels.codes]


def _note_places(scanner: _Scanner, grid: list[Floats], scanned: Scanned, frames: int = 1) -> None:
    """Add the points to the extent, and their share of the whole input's sample to the coverage.

    Each stands for a row in so many `frames`.
    """
    count = len(grid[0])
    if not count:
        return
    extent = Extent.of(grid, scanner.row_filter.space.sphere)
    extent = replace(extent, count=extent.count * frames)
    scanned.extent = scanned.extent.union(extent) if scanned.extent else extent
    share = math.ceil(_COVERAGE_POINTS * count * frames / max(scanner.source.rows, count * frames))
    sample = np.random.default_rng(0).choice(count, min(share, count), replace=False)
    scanned.coverage.append(np.column_stack([column[sample] for column in grid]))


def _compare_covariates(row_filter: RowFilter, batch: Batch, usable: UsableRows, scanned: Scanned) -> None:
    """Where a covariate has a column and a raster, note both at a few of the piece's first points."""
    covariates = row_filter.covariates
    if not covariates:
        return
    few = slice(None, None, 1 + len(usable.grid[0]) // _COMPARED_POINTS)
    for name, column in zip(covariates.names, usable.covariates, strict=True):
        if name in batch.covariates and name in covariates.rasters and name not in scanned.column_and_raster:
            maps = usable.maps[name][few] if name in usable.maps else None
            raster = covariates.sample(name, row_filter.space, [axis[few] for axis in usable.grid], maps)
            scanned.column_and_raster[name] = np.column_stack([column[few], raster])
