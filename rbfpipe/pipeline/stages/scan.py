"""The scan stage: read each piece once, clean and transform its points, and write them to scratch.

A scratch file holds one batch: the positions as rows, then each value and each variance as a column, with the
rows of a time step together.
"""

import functools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.pipeline.inputs import Input
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.journal import Journal
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.points.lattice import bounds
from rbfpipe.sources import NO_TIME, Batch
from rbfpipe.space import Extent, Space
from rbfpipe.store import Folder

_MOST_STEPS_IN_BATCH = 20_000  # more distinct times than this are time stamps, not steps
_COVERAGE_POINTS = 20_000  # kept for the report's map of the data
_MIX = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, the usual multiplier for hashing


class Support(NamedTuple):
    """The rows of a run in which one value is present."""

    points: int
    low: Floats
    high: Floats
    digest: int  # of their positions and variances, whatever their order
    twin: int  # the first value with the same rows and variances


class Run(NamedTuple):
    """Consecutive rows of one scratch file and one time step."""

    file: str
    file_rows: int
    start: int
    rows: int
    time: int  # 0 with no time axis
    supports: list[Support | None]  # by value
    digest: int  # of everything in the rows


@dataclass
class Scanned:
    """What one piece held."""

    file: str
    runs: list[Run] = field(default_factory=list)
    rows: Counter[str] = field(default_factory=Counter)
    extent: Extent | None = None
    coverage: list[Floats] = field(default_factory=list)


class _Table(NamedTuple):
    positions: Floats
    values: list[Floats]
    present: list[Flags]
    variances: dict[int, Floats]  # of the values that have a sigma

    def part(self, rows: slice) -> "_Table":
        return _Table(
            self.positions[rows],
            [column[rows] for column in self.values],
            [flags[rows] for flags in self.present],
            {k: column[rows] for k, column in self.variances.items()},
        )


class _Scanner(NamedTuple):
    config: InputConfig
    space: Space
    source: Input
    folder: Folder


def scan(job: Job, journal: Journal, pieces: Sequence[int], stage: str = "scan") -> list[Scanned]:
    scanner = _Scanner(job.config.input, job.space, job.source, journal.points)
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
        try:
            _scan_batch(scanner, batch, f"scan-{piece}-{number}", scanned)
        except InputError as error:
            raise InputError(f"{scanned.file}: {error.message}", error.key) from None
    return scanned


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
    grid, variances = [column[rows] for column in grid], _variances(config, batch, rows)
    values = [column[rows] for column in batch.values]
    for k, variance in variances.items():
        values[k] = np.where(np.isfinite(variance), values[k], np.nan)
    positions = space.embed(grid)
    if config.reduce:
        positions = np.hstack([_blocks(grid, config.reduce.spacing, space.sphere), positions])
    scanner.folder.write(file, positions, *values, *variances.values(), durable=False)
    table = _Table(positions, values, [np.isfinite(column) for column in values], variances)
    for time, part in steps:
        described = _describe(config, table.part(part))
        scanned.runs.append(Run(file, len(positions), part.start, part.stop - part.start, time, *described))
    used = functools.reduce(np.logical_or, table.present)
    if used.any():
        _note_places(scanner, grid if used.all() else [column[used] for column in grid], scanned)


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
    """The kept rows in time order, and each step's time and share of them."""
    if time is None:
        return slice(None) if kept.all() else np.flatnonzero(kept), [(0, slice(0, int(kept.sum())))]
    rows = np.flatnonzero(kept)
    time = time[rows] // config.time_step_ns * config.time_step_ns if config.time_step_ns else time[rows]
    order = np.argsort(time, kind="stable")
    time = time[order]
    starts = [0, *(np.flatnonzero(np.diff(time)) + 1).tolist()]
    if len(starts) > _MOST_STEPS_IN_BATCH and len(starts) > len(time) / 4:
        raise InputError(
            f"{len(time):,} rows have {len(starts):,} different times, and each would get a grid of its own. "
            "Bin them with a longer input.time_step, such as 1D",
            "input.time",
        )
    return rows[order], [
        (int(time[a]), slice(a, b)) for a, b in zip(starts, [*starts[1:], len(time)], strict=True)
    ]


def _variances(config: InputConfig, batch: Batch, rows: Ints | slice) -> dict[int, Floats]:
    variances = {}
    for k, name in enumerate(config.values):
        if name in batch.sigma:
            sigma = batch.sigma[name][rows]
            if (negative := sigma[(sigma < 0) & np.isfinite(batch.values[k][rows])]).size:
                raise InputError(
                    f'column "{config.sigma[name]}" holds {negative[0]:g}, but a standard error cannot be '
                    "negative. If that marks a missing one, list it in input.nodata",
                    f"input.sigma.{name}",
                )
            variances[k] = sigma * sigma
    return variances


def _blocks(grid: list[Floats], spacing: float | list[float], sphere: bool) -> Floats:
    """The number of each point's block along each axis. Blocks lie between multiples of the spacing."""
    columns = [grid[0] % 360, *grid[1:]] if sphere else grid
    # A point on a border belongs to the upper block, even if its quotient rounds down (0.3 / 0.1).
    return np.floor(np.column_stack(columns) / np.array(spacing) + 1e-9) + 0.0


def _mixed(digests: np.ndarray, column: Floats) -> np.ndarray:
    digests = (digests ^ (column + 0.0).view(np.uint64)) * _MIX
    return (digests ^ digests >> np.uint64(29)) * _MIX ^ digests >> np.uint64(47)


def _describe(config: InputConfig, table: _Table) -> tuple[list[Support | None], int]:
    """Each value's support in one run, and the run's digest. A job with one field needs no digests."""
    positions, values, present, variances = table
    digests = np.zeros(len(positions), np.uint64)
    if config.time or len(values) > 1:
        digests = functools.reduce(_mixed, positions.T, digests)
    supports: list[Support | None] = []
    twins: dict[tuple[bytes, str | None], int] = {}
    for k, flags in enumerate(present):
        twin = twins.setdefault((np.packbits(flags).tobytes(), config.sigma.get(config.values[k])), k)
        if twin < k or not flags.any():
            supports.append(supports[twin] if twin < k else None)
            continue
        rows = slice(None) if flags.all() else flags
        mine = _mixed(digests[rows], variances[k][rows]) if k in variances else digests[rows]
        supports.append(Support(len(mine), *bounds(positions[rows], positions.shape[1]), int(mine.sum()), k))
    if config.time:
        digests = functools.reduce(_mixed, map(np.nan_to_num, [*values, *variances.values()]), digests)
    return supports, int(digests.sum()) + sum(support.digest for support in supports if support)
