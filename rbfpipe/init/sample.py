"""A bounded sample of the input, spread over its files and pieces."""

from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from rbfpipe.config.schema import InputConfig
from rbfpipe.sources import Batch, SourceFile, common_calendar, read, survey
from rbfpipe.sources.model import Labels
from rbfpipe.space.calendars import Calendar

REPEATS = 1.5  # visits to a position, on average, from which data count as a time series
ROWS_PER_NAME = 5  # on average. With fewer, a column of words names single samples and not classes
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
    words: list[str]  # the values that are written as words. Each word has a number in `values`
    line_names: list[str]  # those in the column `input.line`, which is how any column of names is sampled
    line: NDArray[np.intp]  # each row's place among them
    slice_names: list[tuple[str, ...]]  # the labels of each slice of `input.over`
    slice: NDArray[np.intp]  # each row's place among them
    calendar: Calendar  # of `time`

    @property
    def lines(self) -> Counter[str]:
        """The number of rows with each name."""
        counts = np.bincount(self.line, minlength=len(self.line_names)).tolist()
        return +Counter(dict(zip(self.line_names, counts, strict=True)))

    def only(self, rows: NDArray[np.bool_]) -> "Sample":
        return replace(
            self,
            coords=self.coords[rows],
            values=self.values[rows],
            time=self.time[rows],
            line=self.line[rows],
            slice=self.slice[rows],
        )

    def fields(self) -> NDArray[np.intp]:
        """For each row, a number that it shares with the rows of its time and slice."""
        return combinations(self.time, self.slice)

    def typical_step(self) -> NDArray[np.bool_]:
        """The rows of the time and slice that has the median number of them."""
        fields = self.fields()
        counts = np.bincount(fields)
        return fields == np.argsort(counts, kind="stable")[len(counts) // 2]


def take_sample(config: InputConfig, files: Sequence[SourceFile], classes: Sequence[str]) -> Sample:
    """The values that are `classes` may be written as words."""
    chosen = _spread(files)
    found = survey(config, chosen)
    pieces = _spread(found.pieces)
    batches: list[Batch] = []
    covered = 0.0
    for piece in pieces:
        rows = 0
        with closing(read(piece, config, classes)) as stream:  # type: ignore[type-var]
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

    calendar = common_calendar(found.timings)
    times = [
        [np.zeros(len(b.coords[0]), np.int64) if b.time is None else calendar.adopt(b.time, b.calendar)]
        for b in batches
    ]
    words = [name for name in classes if _number_words(batches, name, config.values.index(name))]
    names, lines = _common_names(batches, [batch.lines for batch in batches])
    slice_names, slices = _slices(batches)
    return Sample(
        joined([batch.coords for batch in batches], len(config.coords)),
        joined([batch.values for batch in batches], len(config.values)),
        joined(times, 1)[:, 0],
        found.crs,
        covered / max(1, found.rows) * len(chosen) / len(files) / step,
        words,
        names,
        joined([[line] for line in lines], 1)[:, 0].astype(np.intp),
        slice_names,
        joined([[own] for own in slices], 1)[:, 0].astype(np.intp),
        calendar,
    )


def _number_words(batches: list[Batch], name: str, position: int) -> bool:
    """Put a number for each of a value's words into the batches. Return whether there were any."""
    words, codes = _common_names(batches, [batch.words.get(name) for batch in batches])
    numbers = np.array([number if word else np.nan for number, word in enumerate(words)])
    for batch, own in zip(batches, codes, strict=True):
        if name in batch.words:
            batch.values[position] = numbers[own]
    return any(words)


def _common_names(
    batches: list[Batch], labels: list[Labels | None]
) -> tuple[list[str], list[NDArray[np.intp]]]:
    """Return the names in the labels of all the batches, and each batch's rows as places among them."""
    places: dict[str, int] = {}
    rows = []
    for batch, own in zip(batches, labels, strict=True):
        names, codes = own or ([""], np.zeros(len(batch.coords[0]), np.intp))
        rows.append(np.array([places.setdefault(name, len(places)) for name in names], np.intp)[codes])
    return list(places), rows


def _slices(batches: list[Batch]) -> tuple[list[tuple[str, ...]], list[NDArray[np.intp]]]:
    """Return the labels of each slice in the batches, and each batch's rows as places among them."""
    places: dict[tuple[str, ...], int] = {}
    rows = []
    for batch in batches:
        columns = [own or Labels([""], np.zeros(len(batch.coords[0]), np.intp)) for own in batch.over]
        keys = np.zeros(len(batch.coords[0]), np.int64)
        for column in columns:
            keys = keys * len(column.names) + column.codes
        _, firsts, codes = np.unique(keys, return_index=True, return_inverse=True)
        names = [tuple(column.names[column.codes[first]] for column in columns) for first in firsts]
        rows.append(np.array([places.setdefault(name, len(places)) for name in names], np.intp)[codes])
    return list(places), rows


def _spread(items: Sequence[T]) -> list[T]:
    picks = np.linspace(0, len(items) - 1, min(len(items), SAMPLED_PARTS)).round().astype(int)
    return [items[pick] for pick in picks]


def combinations(*columns: np.ndarray) -> NDArray[np.intp]:
    """For each row, a number that it shares with the rows that equal it in all these columns."""
    numbers = np.zeros(len(columns[0]), np.intp)
    for column in columns:
        distinct, codes = np.unique(column, return_inverse=True)
        numbers = np.unique(numbers * len(distinct) + codes, return_inverse=True)[1]
    return numbers


def positions(points: NDArray[np.float64]) -> NDArray[np.intp]:
    """For each point, a number that it shares with the points at the same place on the map."""
    return np.unique(points[:, 0] + 1j * points[:, min(1, points.shape[1] - 1)], return_inverse=True)[1]
