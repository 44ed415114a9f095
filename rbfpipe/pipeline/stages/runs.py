"""What the scan leaves in scratch, and how it is described.

A scanned file holds one batch of the input, in float64. The positions come first, row by row. The other
numbers follow column by column, so that a task can read only the columns that it needs:

    [block numbers, position] of row 0, of row 1, ... | values ... | variances | covariates | line | group

There are block numbers only with `input.reduce`. With a time window, the last coordinate of a position is the
time in nanoseconds since its stretch began. The rows of one stretch of time are together, and form a *run*.

If the batch holds frames, each of them is a run, and the file has the positions of only one. Its values are
in float32 if that changes none of them.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.model.digests import Digests, mixed_in, name_numbers, row_digests
from rbfpipe.model.fields import Label, Slice
from rbfpipe.model.settings import ValueSettings
from rbfpipe.pipeline.clock import Clock
from rbfpipe.pipeline.stages.usable_rows import Share
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.points.lattice import bounds
from rbfpipe.space import Space


class FileLayout(NamedTuple):
    """The parts of a scanned file. Columns are numbered from the first one after the positions."""

    block_dim: int  # how many block numbers each row starts with
    dim: int  # how many coordinates follow them
    values: list[range]  # the columns of each value. An angle has two
    variances: dict[int, int]  # the column of each value that has a sigma
    covariates: range
    line: int | None  # it holds a number for each line's name, and 0 for none
    group: int | None  # likewise. With no `input.group`, it is the column of the lines
    column_count: int

    @classmethod
    def of(cls, config: InputConfig, values: Sequence[ValueSettings], space: Space) -> "FileLayout":
        value_columns, variances, used = [], {}, 0
        for value in values:
            value_columns.append(range(used, used + value.kind.width))
            used += value.kind.width
        for number, value in enumerate(values):
            if value.has_sigma:
                variances[number] = used
                used += 1
        covariates = range(used, used + len(config.covariates or ()))
        block_dim = space.free_dim if config.reduce else 0
        used = covariates.stop
        line = group = None
        if config.line:
            line = group = used
            used += 1
        if config.group:
            group = used
            used += 1
        return cls(block_dim, space.fit_dim, value_columns, variances, covariates, line, group, used)

    @property
    def row_width(self) -> int:
        """How many numbers each row has in the first part of the file."""
        return self.block_dim + self.dim

    def column_start(self, column: int, file_rows: int) -> int:
        """How many numbers come before a column, in a file of so many rows."""
        return file_rows * (self.row_width + column)


class Support(NamedTuple):
    """The rows of a run in which one value is present."""

    points: int
    low: Floats  # the bounds of their block numbers and positions
    high: Floats
    digest: int  # of their positions, covariates, groups and variances, whatever their order
    same_as: int  # the first value that has the very same rows and variances. It may be this one


class OnMesh(NamedTuple):
    """Of a run that is a frame."""

    digest: int  # of the positions, in their order
    dtype: str  # of the file's values


class Run(NamedTuple):
    """Consecutive rows of one scanned file that lie in one stretch of time and in one slice."""

    file: str
    file_rows: int
    start: int
    rows: int
    time: int  # of the stretch; or of the step, once `runs_of_steps` has given the run to one
    supports: list[Support | None]  # by value; None for one that is in none of the rows
    digest: int  # of everything in the rows. An append compares it to find the steps that have changed
    ranges: list[tuple[float, float]]  # by value: the lowest and highest in the user's units, or NaN
    lag: int = 0  # how many nanoseconds later than the step the stretch begins
    slice: Slice = ()
    missing: Sequence[Support | None] = ()  # by value: the rows that lack it. Only for `grid.keep_missing`
    mesh: OnMesh | None = None

    def label(self, value: int) -> Label:
        return Label(self.time, value, self.slice)


class ScannedRows(NamedTuple):
    """Rows of a batch, with their values in the user's units."""

    positions: Floats  # with any block numbers before them
    values: list[Floats]
    variances: dict[int, Floats]
    covariates: list[Floats]
    lines: list[Floats]  # one column, or none
    groups: list[Floats]  # likewise

    def ranges(self) -> list[tuple[float, float]]:
        return [(float(np.fmin.reduce(column)), float(np.fmax.reduce(column))) for column in self.values]

    def part(self, rows: slice) -> "ScannedRows":
        return ScannedRows(
            self.positions[rows],
            [column[rows] for column in self.values],
            {value: column[rows] for value, column in self.variances.items()},
            [column[rows] for column in self.covariates],
            [column[rows] for column in self.lines],
            [column[rows] for column in self.groups],
        )


def runs_of_steps(clock: Clock, runs: Iterable[Run], times: Iterable[int]) -> list[Run]:
    """Each run once for each of these steps that is fitted to it."""
    ordered, steps = sorted(runs, key=lambda run: run.time), sorted(times)
    stretches = np.array([run.time for run in ordered], np.int64)
    starts, stops = clock.spans_in_window(stretches, np.array(steps, np.int64))
    return [
        run._replace(time=step, lag=(run.time - step) * clock.calendar.tick)
        for step, start, stop in zip(steps, starts, stops, strict=True)
        for run in ordered[start:stop]
    ]


def describe_run(
    file: str, every: ScannedRows, share: Share, has_several: bool, keeps_missing: bool, is_ordered: bool
) -> Run:
    """The run of this share of a file's rows. Digests are sums over rows, so their order does not matter.

    `has_several` says whether the job has time steps or slices. With `is_ordered`, a row's place in the
    run is part of its digest.
    """
    rows = every.part(share.rows)
    # With a single field there is nothing to compare it with, which spares the digests.
    digests = np.zeros(len(rows.positions), np.uint64)
    if has_several or len(rows.values) > 1:
        digests = mixed_in(row_digests(rows.positions), map(np.nan_to_num, [*rows.covariates, *rows.groups]))
    if is_ordered:
        digests = mixed_in(digests, [np.arange(len(digests), dtype=float)])
    supports, missing = supports_of(rows, digests, keeps_missing)
    return Run(
        file,
        file_rows=len(every.positions),
        start=share.rows.start,
        rows=len(rows.positions),
        time=share.time,
        supports=supports,
        digest=digest_of_run(rows, digests, share.slice, supports) if has_several else 0,
        ranges=rows.ranges(),
        slice=share.slice,
        missing=missing,
    )


def digest_of_run(rows: ScannedRows, digests: Digests, labels: Slice, supports: list[Support | None]) -> int:
    """`digests` are those of the rows' positions, covariates and groups."""
    columns = [*rows.values, *rows.variances.values(), *rows.lines]
    digests = mixed_in(digests, (own if np.isfinite(own).all() else np.nan_to_num(own) for own in columns))
    digests = mixed_in(digests, name_numbers(labels)[:, None])
    return int(digests.sum()) + sum(support.digest for support in supports if support)


def supports_of(
    rows: ScannedRows, digests: Digests, keeps_missing: bool
) -> tuple[list[Support | None], list[Support | None]]:
    """A run's `supports` and `missing`."""
    values = range(len(rows.values) if keeps_missing else 0)
    return _supports(rows, digests), [_missing(rows, digests, value) for value in values]


def _missing(rows: ScannedRows, digests: np.ndarray, value: int) -> Support | None:
    is_missing = ~np.isfinite(rows.values[value])
    if not is_missing.any():
        return None
    low, high = bounds(rows.positions[is_missing], rows.positions.shape[1])
    return Support(int(is_missing.sum()), low, high, int(digests[is_missing].sum()), value)


def _supports(rows: ScannedRows, digests: np.ndarray) -> list[Support | None]:
    supports: list[Support | None] = []
    first_with: dict[tuple[bytes, bytes | None], int] = {}  # these rows and variances
    for value, column in enumerate(rows.values):
        is_present = np.isfinite(column)
        present = slice(None) if is_present.all() else is_present
        variances = rows.variances[value][present] if value in rows.variances else None
        key = np.packbits(is_present).tobytes(), None if variances is None else variances.tobytes()
        same_as = first_with.setdefault(key, value)
        if same_as < value:
            supports.append(supports[same_as])
        elif not is_present.any():
            supports.append(None)
        else:
            own = digests[present] if variances is None else mixed_in(digests[present], [variances])
            low, high = bounds(rows.positions[present], rows.positions.shape[1])
            supports.append(Support(len(own), low, high, int(own.sum()), same_as))
    return supports
