"""A bounded sample of the input, spread over its files and pieces."""

from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from rbfpipe.config.schema import InputConfig
from rbfpipe.sources import Batch, SourceFile, read, survey

REPEATS = 1.5  # visits to a position, on average, from which data count as a time series
SAMPLED_PARTS = 8
SAMPLED_ROWS = 1_500_000  # enough for a whole piece, which may be sorted by position
T = TypeVar("T")


@dataclass(frozen=True)
class Sample:
    """`coords` and `values` have one column per name. `share` is the part of the input that was read."""

    coords: NDArray[np.float64]
    values: NDArray[np.float64]
    time: NDArray[np.int64]
    crs: str | None
    share: float
    lines: Counter[str]  # the rows of each name in `input.line`

    def typical_step(self) -> NDArray[np.bool_]:
        """The rows at the time that has the median number of them."""
        times, counts = np.unique(self.time, return_counts=True)
        return self.time == times[np.argsort(counts, kind="stable")[len(times) // 2]]


def take_sample(config: InputConfig, files: Sequence[SourceFile]) -> Sample:
    chosen = _spread(files)
    found = survey(config, chosen)
    pieces = _spread(found.pieces)
    batches: list[Batch] = []
    covered = 0.0
    for piece in pieces:
        rows = 0
        with closing(read(piece, config)) as stream:  # type: ignore[type-var]
            for batch in stream:
                batches.append(batch)
                rows += batch.read
                if rows >= SAMPLED_ROWS // len(pieces):
                    break
            else:
                rows = piece.rows
        covered += min(rows, piece.rows)
    step = 1 + sum(len(batch.coords[0]) for batch in batches) // SAMPLED_ROWS
    if step > 1:  # a stride would fall in step with the rows of a grid
        kept = np.random.default_rng(0).random(sum(len(batch.coords[0]) for batch in batches)) < 1 / step

    def joined(columns: list[list[NDArray]], width: int) -> NDArray:
        table = np.concatenate([np.column_stack(c) for c in columns]) if columns else np.empty((0, width))
        return table[kept] if step > 1 else table

    times = [[np.zeros(len(b.coords[0]), np.int64) if b.time is None else b.time] for b in batches]
    return Sample(
        joined([batch.coords for batch in batches], len(config.coords)),
        joined([batch.values for batch in batches], len(config.values)),
        joined(times, 1)[:, 0],
        found.crs,
        covered / max(1, found.rows) * len(chosen) / len(files) / step,
        _count_names(batches),
    )


def _count_names(batches: list[Batch]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for names, codes in (batch.lines for batch in batches if batch.lines):
        for name, count in zip(names, np.bincount(codes, minlength=len(names)).tolist(), strict=True):
            counts[name] += count
    return counts


def _spread(items: Sequence[T]) -> list[T]:
    picks = np.linspace(0, len(items) - 1, min(len(items), SAMPLED_PARTS)).round().astype(int)
    return [items[pick] for pick in picks]


def positions(points: NDArray[np.float64]) -> NDArray[np.intp]:
    """For each point, a number that it shares with the points at the same place on the map."""
    return np.unique(points[:, 0] + 1j * points[:, min(1, points.shape[1] - 1)], return_inverse=True)[1]
