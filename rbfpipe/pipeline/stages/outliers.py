"""The outliers stage: test the indexed points and, if asked, index them again without the suspects.

A task tests one span of an index. If a warning is all that is wanted, a large index has only a sample tested,
and the spikes that stand out in lattice order.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.config.schema import Config
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.index.build import index_as_they_are
from rbfpipe.pipeline.stages.index.groups import (
    Field,
    TableSegment,
    Written,
    class_columns,
    group_of,
    own_rows,
    quantities_of,
    write_table,
)
from rbfpipe.pipeline.stages.index.stored import StoredIndex
from rbfpipe.rbf.cleaning.outliers import OutlierTest, Suspects, can_test, is_small, worth_a_look
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.space import Space
from rbfpipe.store import Folder

_SPAN_NUMBERS = 1 << 19  # of one task. With the blocks around them and their patches, about 100 MB
_SAMPLED_NUMBERS = 1 << 21  # of one task that tests only a sample
_WORST_KEPT, _WORST_OF_SPAN = 2000, 10  # of a run; and of each span, however many there are


class _Tester(NamedTuple):
    indexes: Sequence[StoredIndex]
    config: Config
    space: Space
    keeps_all: bool  # whether every point is tested, and every suspect written to scratch
    worst: int  # suspects for a task to return

    def test(self, span: "_Span") -> OutlierTest:
        stored = self.indexes[span.group]
        return OutlierTest(
            stored.open(0), self.space.radius, quantities_of(span.fields, self.config.transforms)
        )


class _Span(NamedTuple):
    group: int
    fields: list[Field]  # those to test
    numbers: range
    floors: Floats | None = None  # given if the index has several spans, which must agree on them


class Tested(NamedTuple):
    """What the test found in one span. Its suspects' quantities are places among `fields`."""

    fields: list[Field]
    points: int
    counts: Ints  # suspects, by field. In a window, this and `worst` have only the step's own
    spoilt: Flags  # the fields that have any
    worst: Suspects
    saved: TableSegment | None  # every suspect, if they were all wanted and there are any

    def every_suspect(self, folder: Folder) -> Suspects:
        if not self.saved:
            return self.worst.take(np.arange(0))
        table = self.saved.read(folder)
        return Suspects(table[:, 4:].copy(), table[:, 0].astype(int), *table[:, 1:4].T)


def _floors(tester: _Tester, span: _Span) -> Floats:
    return tester.test(span).floors()


def _test(tester: _Tester, span: _Span) -> Tested:
    stored = tester.indexes[span.group]
    rows, quantities = stored.rows(span.numbers), quantities_of(span.fields, tester.config.transforms)
    if not tester.keeps_all:
        rows = rows[worth_a_look(rows, stored.lattice.dim, quantities, span.numbers, stored.points)]
    is_own = own_rows(tester.config, tester.space, rows)
    if tester.config.input.outliers != "drop":
        rows = rows[is_own]
    suspects, saved = Suspects.none(stored.lattice.dim), None
    if len(rows):
        test = tester.test(span)
        suspects = test.suspects_among(rows, test.floors() if span.floors is None else span.floors)
    if tester.keeps_all and len(suspects.scores):
        table = np.column_stack([*suspects[1:], suspects.positions])
        saved = TableSegment(f"suspects-{span.group}-{span.numbers.start}", 0, *table.shape)
        stored.folder.write(saved.file, table, durable=False)
    own = suspects.take(own_rows(tester.config, tester.space, suspects.positions))
    counts, spoilt = (np.bincount(some.quantities, minlength=len(span.fields)) for some in (own, suspects))
    return Tested(span.fields, int(is_own.sum()), counts, spoilt > 0, own.worst(tester.worst), saved)


def _spans(job: Job, indexes: Sequence[StoredIndex], keeps_all: bool) -> Iterator[_Span]:
    for group, stored in enumerate(indexes):
        classes = class_columns(stored.fields, job.config)
        fields = [field for field in stored.fields if field.first not in classes]
        if fields and can_test(stored.points, job.space.free_dim):
            size = _SPAN_NUMBERS if keeps_all or is_small(stored.points, len(fields)) else _SAMPLED_NUMBERS
            yield from (_Span(group, fields, span) for span in stored.spans(size // stored.top.rows.shape[1]))


class _Removal(NamedTuple):
    span: _Span
    tested: Tested
    spoilt: list[int]  # the quantities that have suspects anywhere in the index


def _remove(tester: _Tester, task: _Removal) -> list[Written]:
    """Write the span again for each spoilt field, with only that field and without its suspects."""
    span, stored = task.span, tester.indexes[task.span.group]
    rows = stored.rows(span.numbers)
    suspects = task.tested.every_suspect(stored.folder)
    dim = stored.lattice.dim
    places, written = suspects.places_in(rows, stored.lattice), []
    for k in task.spoilt:
        columns = np.append(
            span.fields[k].columns, stored.last_columns(len(tester.config.input.covariates or ()))
        )
        table = rows.take([*range(dim + 1), *(dim + 1 + columns)], axis=1)
        table = np.delete(table, places[suspects.quantities == k], axis=0)
        written.append(write_table(stored.folder, f"sound-{span.group}-{span.numbers.start}-{k}", table, dim))
    return written


def _without_suspects(
    job: Job, journal: Journal, tester: _Tester, spans: Sequence[_Span], results: Sequence[Tested]
) -> list[StoredIndex]:
    """A field that loses points gets an index of its own. The others keep theirs."""
    counts: dict[int, Any] = defaultdict(int)
    for span, tested in zip(spans, results, strict=True):
        counts[span.group] = counts[span.group] + tested.spoilt
    tasks = [
        _Removal(span, tested, np.flatnonzero(counts[span.group]).tolist())
        for span, tested in zip(spans, results, strict=True)
    ]
    tasks = [task for task in tasks if task.spoilt]
    written = journal.map("drop", _remove, tasks, lambda _: "dropping suspects", tester)
    indexes, groups, origins = list(tester.indexes), [], []
    for group, pairs in itertools.groupby(zip(tasks, written, strict=True), lambda pair: pair[0].span.group):
        (task, *_), tables = zip(*pairs, strict=True)
        spoilt, stored = [task.span.fields[k] for k in task.spoilt], indexes[group]
        groups += [
            group_of([field], own) for field, own in zip(spoilt, zip(*tables, strict=True), strict=True)
        ]
        origins += [stored] * len(spoilt)
        indexes[group] = replace(stored, fields=[field for field in stored.fields if field not in spoilt])
    for new, old in zip(index_as_they_are(job, journal, groups, "sound"), origins, strict=True):
        indexes.append(
            replace(new, scanned=old.scanned, measured=old.measured, hull=(old.measured or new).hull)
        )
    return [stored for stored in indexes if stored.fields]


def screen_points(
    job: Job, journal: Journal, indexes: list[StoredIndex]
) -> tuple[list[StoredIndex], list[Tested]]:
    """The indexes to fit, and what the test found."""
    config = job.config
    drops = config.input.outliers == "drop"
    keeps_all = drops or bool(config.output.outliers)
    if config.input.outliers == "keep" or not (spans := list(_spans(job, indexes, keeps_all))):
        return indexes, []
    worst = max(_WORST_KEPT // len(spans), _WORST_OF_SPAN)
    tester = _Tester(indexes, config, job.space, keeps_all, worst)
    with journal.timed("outliers"):
        cut = {span.group: span for span in spans if span.numbers.start}
        floors = journal.map(
            "measure", _floors, list(cut.values()), lambda _: "measuring the roughness", tester
        )
        by_group = dict(zip(cut, floors, strict=True))
        spans = [span._replace(floors=by_group.get(span.group)) for span in spans]
        results = journal.map("outliers", _test, spans, lambda _: "looking for outliers", tester)
        return _without_suspects(job, journal, tester, spans, results) if drops else indexes, results
