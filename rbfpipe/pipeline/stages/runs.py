"""What the scan leaves in scratch, and how it is described.

A scratch file holds one batch: the positions as rows, and then one column after another, as `FileColumns`
lists them. The rows of a slice of time are together, and form a *run*. With a window, the last coordinate is
the time since the slice began.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.config.schema import Config
from rbfpipe.pipeline.clock import Clock
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.points.lattice import bounds

_MIX = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, the usual multiplier for hashing


class FileColumns(NamedTuple):
    """Places among the columns that follow the positions."""

    values: list[range]  # on the scale of the fit, where an angle takes two
    variances: dict[int, int]  # of the values that have a sigma
    covariates: range
    line: int  # with `input.line`, a number for each line's name, and 0 for none

    @classmethod
    def of(cls, config: Config) -> "FileColumns":
        stops = list(itertools.accumulate((transform.width for transform in config.transforms), initial=0))
        with_sigma = [value for value, name in enumerate(config.input.values) if name in config.input.sigma]
        variances = {value: stops[-1] + k for k, value in enumerate(with_sigma)}
        first = stops[-1] + len(variances)
        covariates = range(first, first + len(config.input.covariates or ()))
        return cls(
            [range(*pair) for pair in itertools.pairwise(stops)], variances, covariates, covariates.stop
        )


class Support(NamedTuple):
    """The rows of a run in which one value is present."""

    points: int
    low: Floats
    high: Floats
    digest: int  # of their positions, covariates and variances, whatever their order
    twin: int  # the first value with the same rows and variances


class Run(NamedTuple):
    """Consecutive rows of one scratch file and one slice of time."""

    file: str
    file_rows: int
    start: int
    rows: int
    time: int  # 0 with no time axis
    supports: list[Support | None]  # by value
    digest: int  # of everything in the rows
    ranges: list[tuple[float, float]]  # by value: the lowest and highest as read, or NaN
    lag: int = 0  # in a window, `time` is the step's, and the slice begins so much later


class Table(NamedTuple):
    """Rows of a batch, with their values as read."""

    positions: Floats
    values: list[Floats]
    variances: dict[int, Floats]
    covariates: list[Floats]
    lines: list[Floats]  # one column, or none

    def part(self, rows: slice) -> "Table":
        return Table(
            self.positions[rows],
            [column[rows] for column in self.values],
            {k: column[rows] for k, column in self.variances.items()},
            [column[rows] for column in self.covariates],
            [column[rows] for column in self.lines],
        )


def runs_of_steps(clock: Clock, runs: Iterable[Run], times: Iterable[int]) -> list[Run]:
    """Each run once for each of these steps that is fitted to it."""
    ordered, steps = sorted(runs, key=lambda run: run.time), sorted(times)
    spans = clock.spans_in_window(
        np.array([run.time for run in ordered], np.int64), np.array(steps, np.int64)
    )
    return [
        run._replace(time=time, lag=run.time - time)
        for time, start, stop in zip(steps, *spans, strict=True)
        for run in ordered[start:stop]
    ]


def value_ranges(runs: Iterable[Run]) -> dict[tuple[int, int], tuple[float, float]]:
    """The lowest and highest number as read, for each time and value that has any."""
    found: dict[tuple[int, int], tuple[float, float]] = {}
    for run in runs:
        for value, (low, high) in enumerate(run.ranges):
            if run.supports[value]:
                before = found.get((run.time, value), (low, high))
                found[run.time, value] = min(low, before[0]), max(high, before[1])
    return found


def _mixed(digests: np.ndarray, column: Floats) -> np.ndarray:
    digests = (digests ^ (column + 0.0).view(np.uint64)) * _MIX
    return (digests ^ digests >> np.uint64(29)) * _MIX ^ digests >> np.uint64(47)


def row_digests(columns: Sequence[Floats]) -> np.ndarray:
    return functools.reduce(_mixed, columns, np.zeros(len(columns[0]), np.uint64))


def describe(table: Table, has_time: bool) -> tuple[list[Support | None], int, list[tuple[float, float]]]:
    """The last fields of a `Run`. A job with one field needs no digests."""
    positions, values, variances, covariates, lines = table
    digests = np.zeros(len(positions), np.uint64)
    if has_time or len(values) > 1:
        digests = row_digests([*positions.T, *map(np.nan_to_num, covariates)])
    supports: list[Support | None] = []
    twins: dict[tuple[bytes, bytes | None], int] = {}
    for k, flags in enumerate(map(np.isfinite, values)):
        rows = slice(None) if flags.all() else flags
        variance = variances[k][rows].tobytes() if k in variances else None
        twin = twins.setdefault((np.packbits(flags).tobytes(), variance), k)
        if twin < k or not flags.any():
            supports.append(supports[twin] if twin < k else None)
            continue
        mine = _mixed(digests[rows], variances[k][rows]) if k in variances else digests[rows]
        supports.append(Support(len(mine), *bounds(positions[rows], positions.shape[1]), int(mine.sum()), k))
    if has_time:
        digests = functools.reduce(
            _mixed, map(np.nan_to_num, [*values, *variances.values(), *lines]), digests
        )
    ranges = [(float(np.fmin.reduce(column)), float(np.fmax.reduce(column))) for column in values]
    return supports, int(digests.sum()) + sum(support.digest for support in supports if support), ranges
