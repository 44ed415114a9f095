"""The scan stage: read each piece once, clean and transform its points, and write them to scratch."""

import functools
import hashlib
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.pipeline.clock import Clock
from rbfpipe.pipeline.covariates import Covariates
from rbfpipe.pipeline.inputs import Input
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.output import are_stamps
from rbfpipe.pipeline.stages.runs import Run, Table, describe
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.transforms import Transform
from rbfpipe.sources import NO_TIME, Batch
from rbfpipe.sources.model import Labels
from rbfpipe.space import Extent, Space
from rbfpipe.store import Folder

_COVERAGE_POINTS = 20_000  # kept for the report's map of the data
_COMPARED_POINTS = 32  # of a piece


@dataclass
class Scanned:
    """What one piece held."""

    file: str
    runs: list[Run] = field(default_factory=list)
    rows: Counter[str] = field(default_factory=Counter)
    extent: Extent | None = None
    coverage: list[Floats] = field(default_factory=list)
    lines: dict[float, str] = field(default_factory=dict)  # the names behind the lines' numbers
    twice: dict[str, Floats] = field(default_factory=dict)  # a covariate at some points: (column, raster)


class _Scanner(NamedTuple):
    config: InputConfig
    transforms: list[Transform]
    space: Space
    source: Input
    covariates: Covariates | None
    folder: Folder
    stage: str


def scan(job: Job, journal: Journal, pieces: Sequence[int], stage: str = "scan") -> list[Scanned]:
    config = job.config
    scanner = _Scanner(
        config.input, config.transforms, job.space, job.source, job.covariates, journal.points, stage
    )
    with journal.timed("scan"):
        return journal.map(
            stage, _scan_piece, pieces, lambda piece: f"reading {job.source.names[piece]}", scanner
        )


def extent_of(scanned: Sequence[Scanned]) -> Extent | None:
    extents = [piece.extent for piece in scanned if piece.extent]
    return functools.reduce(Extent.union, extents) if extents else None


def _scan_piece(scanner: _Scanner, piece: int) -> Scanned:
    scanned = Scanned(scanner.source.names[piece])
    for number, batch in enumerate(scanner.source.read(piece)):
        check_values(scanner.config, scanner.transforms, batch)
        try:
            _scan_batch(scanner, batch, f"{scanner.stage}-{piece}-{number}", scanned)
        except InputError as error:
            raise InputError(f"{scanned.file}: {error.message}", error.key) from None
    return scanned


def check_values(config: InputConfig, transforms: Sequence[Transform], batch: Batch) -> None:
    """Refuse the first value that its transform cannot take."""
    for name, transform, column in zip(config.values, transforms, batch.values, strict=True):
        if (refused := transform.refuses(column)).any():
            row = int(np.argmax(refused))
            raise InputError(
                f'{batch.locate(row)}, column "{name}": it holds {column[row]:g}, but transform: '
                f"{transform.name} needs {transform.needs}",
                "method.transform",
            )


def _finite(columns: Sequence[Floats]) -> Flags:
    return functools.reduce(np.logical_and, map(np.isfinite, columns))


def _place(space: Space, batch: Batch, tally: Counter[str]) -> tuple[list[Floats], Flags]:
    """The rows' grid coordinates, and which rows have a place in space and time. Counts them all."""
    located = _finite(batch.coords)
    if batch.time is not None:
        located &= batch.time != NO_TIME
    grid = space.to_grid(batch.coords)
    placed = located & _finite(grid) if space.crs_wkt else located
    located_count, placed_count = np.count_nonzero(located), np.count_nonzero(placed)
    if located_count < len(located):
        tally["only_values"] += int(np.count_nonzero(np.isfinite(batch.values[0][~located])))
    tally.update(
        read=batch.read,
        filtered=batch.filtered,
        no_position=int(len(located) - located_count),
        unprojectable=int(located_count - placed_count),
        placed=int(placed_count),
    )
    return grid, placed


def _scan_batch(scanner: _Scanner, batch: Batch, file: str, scanned: Scanned) -> None:
    config, space = scanner.config, scanner.space
    grid, placed = _place(space, batch, scanned.rows)
    if not placed.any():
        return
    rows, steps = _by_step(config, batch.time, placed)
    grid, variances = [column[rows] for column in grid], _variances(scanner, batch, rows)
    values = [column[rows] for column in batch.values]
    for k, variance in variances.items():
        values[k] = np.where(np.isfinite(variance), values[k], np.nan)
    if covariates := _covariates(scanner, batch, rows, grid, scanned):
        known = _finite(covariates)
        scanned.rows.update(
            {f"no_covariate {k}": int(np.isfinite(v[~known]).sum()) for k, v in enumerate(values)}
        )
        values = [np.where(known, column, np.nan) for column in values]
    positions = space.embed(grid)
    blocks = [_blocks(grid, config.reduce.spacing, space.sphere)] if config.reduce else []
    if (clock := Clock.of(config)).window and batch.time is not None:
        times = batch.time[rows]
        positions[:, -1] = times - clock.slice_of(times)
        # A block holds one step's points.
        blocks += [clock.step_of(times)[:, None] / clock.window] * len(blocks)
    positions = np.hstack([*blocks, positions]) if blocks else positions
    lines = [_line_numbers(batch.lines, scanned.lines)[rows]] if batch.lines else []
    fitted = [
        part
        for transform, column in zip(scanner.transforms, values, strict=True)
        for part in transform.forward(column)
    ]
    scanner.folder.write(file, positions, *fitted, *variances.values(), *covariates, *lines, durable=False)
    table = Table(positions, values, variances, covariates, lines)
    for time, part in steps:
        described = describe(table.part(part), bool(config.time))
        scanned.runs.append(Run(file, len(positions), part.start, part.stop - part.start, time, *described))
    used = functools.reduce(np.logical_or, map(np.isfinite, values))
    if used.any():
        _note_places(scanner, grid if used.all() else [column[used] for column in grid], scanned)


def _covariates(
    scanner: _Scanner, batch: Batch, rows: Ints | slice, grid: list[Floats], scanned: Scanned
) -> list[Floats]:
    """Each from its column, or else its raster. Where there are both, a few points note both."""
    if not (covariates := scanner.covariates):
        return []
    few = slice(None, None, 1 + len(grid[0]) // _COMPARED_POINTS)
    for name, column in batch.covariates.items():
        if name in covariates.rasters and name not in scanned.twice:
            sampled = covariates.sample(name, scanner.space, [axis[few] for axis in grid])
            scanned.twice[name] = np.column_stack([column[rows][few], sampled])
    return [
        batch.covariates[name][rows]
        if name in batch.covariates
        else covariates.sample(name, scanner.space, grid)
        for name in covariates.names
    ]


def _line_numbers(labels: Labels, names: dict[float, str]) -> Floats:
    """For each row a number that depends on its line's name alone, so that pieces agree. Adds to `names`."""
    numbers = [
        float(int.from_bytes(hashlib.sha256(name.encode()).digest()[:6])) if name else 0.0
        for name in labels.names
    ]
    names.update(zip(numbers, labels.names, strict=True))
    return np.array(numbers)[labels.codes]


def _note_places(scanner: _Scanner, grid: list[Floats], scanned: Scanned) -> None:
    """Add the points to the extent, and their share of the whole input's sample to the coverage."""
    count, extent = len(grid[0]), Extent.of(grid, scanner.space.sphere)
    scanned.extent = scanned.extent.union(extent) if scanned.extent else extent
    share = math.ceil(_COVERAGE_POINTS * count / max(scanner.source.rows, count))
    sample = np.random.default_rng(0).choice(count, min(share, count), replace=False)
    scanned.coverage.append(np.column_stack([column[sample] for column in grid]))


def _by_step(
    config: InputConfig, time: Ints | None, kept: Flags
) -> tuple[Ints | slice, list[tuple[int, slice]]]:
    """The kept rows in time order, and each slice's time and share of them."""
    if time is None:
        return slice(None) if kept.all() else np.flatnonzero(kept), [(0, slice(0, int(kept.sum())))]
    rows = np.flatnonzero(kept)
    time = (clock := Clock.of(config)).slice_of(time[rows])
    order = np.argsort(time, kind="stable")
    time = time[order]
    starts = [0, *(np.flatnonzero(np.diff(time)) + 1).tolist()]
    if are_stamps(count := len(np.unique(clock.step_of(time[starts]))), len(time)):
        raise InputError(
            f"{len(time):,} rows have {count:,} different times, and each would get a grid of its own. "
            "Bin them with a longer input.time_step, such as 1D",
            "input.time",
        )
    return rows[order], [
        (int(time[a]), slice(a, b)) for a, b in zip(starts, [*starts[1:], len(time)], strict=True)
    ]


def _variances(scanner: _Scanner, batch: Batch, rows: Ints | slice) -> dict[int, Floats]:
    config, variances = scanner.config, {}
    for k, name in enumerate(config.values):
        if name in batch.sigma:
            sigma = batch.sigma[name][rows]
            if (negative := sigma[(sigma < 0) & np.isfinite(batch.values[k][rows])]).size:
                raise InputError(
                    f'column "{config.sigma[name]}" holds {negative[0]:g}, but a standard error cannot be '
                    "negative. If that marks a missing one, list it in input.nodata",
                    f"input.sigma.{name}",
                )
            variances[k] = scanner.transforms[k].variance(batch.values[k][rows], sigma)
    return variances


def _blocks(grid: list[Floats], spacing: float | list[float], sphere: bool) -> Floats:
    """The number of each point's block along each axis. Blocks lie between multiples of the spacing."""
    columns = [grid[0] % 360, *grid[1:]] if sphere else grid
    # A point on a border belongs to the upper block, even if its quotient rounds down (0.3 / 0.1).
    return np.floor(np.column_stack(columns) / np.array(spacing) + 1e-9) + 0.0
