"""The outliers stage: test the indexed points and, if asked, index them again without the suspects.

A task tests one *span*: some consecutive points of one set, in lattice order. If a warning is all that is
wanted, a large set has only a sample of its points tested.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbfpipe.model.digests import row_digests
from rbfpipe.model.fields import Field, Label, data_numbers_of
from rbfpipe.model.geometry import Geometry
from rbfpipe.model.points import PointSet, RawPoints, Remainder, Saved
from rbfpipe.model.settings import FitSettings
from rbfpipe.model.suspects import SuspectList
from rbfpipe.model.workers import Workers
from rbfpipe.rbf.cleaning.outliers import OutlierTest, Suspects, can_test, places_among
from rbfpipe.rbf.cleaning.peeling import Limits
from rbfpipe.rbf.cleaning.sampling import is_tested_whole, worth_testing
from rbfpipe.rbf.compiled.arrays import Flags, Ints
from rbfpipe.rbf.grouping import places_by_key
from rbfpipe.rbf.points.index import Index

_SPAN_NUMBERS = 1 << 19  # of one task. With the blocks around them and their patches, about 100 MB
_SAMPLED_NUMBERS = 1 << 21  # of one task that tests only a sample
_WORST_KEPT = 2000  # suspects of each value, for the report's map
_WORST_OF_SPAN = 10  # that each span returns, however many spans there are


class ValueSuspects(NamedTuple):
    """What the test found in one value, at all its time steps."""

    total: int
    tested: int  # points
    worst: SuspectList
    labels: list[Label]  # of the fields that the list refers to
    overwhelmed: set[Label]  # the fields that have too many wild points for the test


class SavedSuspects(NamedTuple):
    """Every suspect of one span."""

    point_set: PointSet
    labels: list[Label]  # of the fields that the list refers to
    saved: Saved

    def load(self) -> SuspectList:
        """Those that their step owns."""
        suspects = SuspectList.from_rows(self.point_set.load(self.saved), self.point_set.columns.dim)
        return suspects.take(self.point_set.is_owned(suspects.positions))


class Screening(NamedTuple):
    by_value: dict[int, ValueSuspects]  # of the values that were tested
    every: list[SavedSuspects]  # if all the suspects were wanted


class _Tester(NamedTuple):
    """What all the tasks share."""

    point_sets: Sequence[PointSet]
    drops: bool
    finds_all: bool  # whether every point is tested, and every suspect saved
    worst_of_span: int


class _Span(NamedTuple):
    set_number: int
    fields: list[Field]  # those to test
    points: range
    limits: Limits | None = None  # given if the set has several spans, since they must agree on them


class _Tested(NamedTuple):
    """The result of one span. In a time window, `points`, `counts` and `worst` are of the owned points."""

    points: int
    counts: Ints  # the suspects in each field
    worst: SuspectList
    is_overwhelmed: Flags  # for each field, throughout the set
    losses: list[int]  # for each field, a digest of the positions of its suspects, owned or not; 0 for none
    saved: Saved | None  # every suspect, if they were all wanted and there are any


def screen(
    points: RawPoints, geometry: Geometry, point_sets: list[PointSet], settings: FitSettings, workers: Workers
) -> tuple[list[PointSet], Screening]:
    """The point sets to fit, and what the test found."""
    drops = settings.outliers == "drop"
    finds_all = drops or settings.lists_suspects
    spans = [] if settings.outliers == "keep" else list(_spans(point_sets, finds_all))
    if not spans:
        return point_sets, Screening({}, [])
    tester = _Tester(point_sets, drops, finds_all, max(_WORST_KEPT // len(spans), _WORST_OF_SPAN))
    with workers.timed("outliers"):
        spans = _with_shared_limits(tester, spans, workers)
        results = workers.map("outliers", _test, spans, lambda _: "looking for outliers", tester)
        every = [
            SavedSuspects(point_sets[span.set_number], [field.label for field in span.fields], result.saved)
            for span, result in zip(spans, results, strict=True)
            if result.saved is not None
        ]
        if drops:
            point_sets = _without_suspects(points, geometry, tester, spans, results, workers)
        return point_sets, Screening(_by_value(spans, results), every)


def _spans(point_sets: Sequence[PointSet], finds_all: bool) -> Iterator[_Span]:
    for number, point_set in enumerate(point_sets):
        fields = [field for field in point_set.fields if field.kind.has_mean]  # a class has no residual
        if not fields or not can_test(point_set.count, point_set.space.free_dim):
            continue
        is_whole = finds_all or is_tested_whole(point_set.count, len(fields))
        most_points = (_SPAN_NUMBERS if is_whole else _SAMPLED_NUMBERS) // point_set.width
        for points in point_set.spans(max(most_points, 1)):
            yield _Span(number, fields, points)


def _with_shared_limits(tester: _Tester, spans: list[_Span], workers: Workers) -> list[_Span]:
    """Measure the limits once for each set that has several spans. A lone span measures its own."""
    divided = {span.set_number: span for span in spans if span.points.start > 0}
    limits = workers.map(
        "measure", _limits, list(divided.values()), lambda _: "measuring the roughness", tester
    )
    limits_by_set = dict(zip(divided, limits, strict=True))
    return [span._replace(limits=limits_by_set.get(span.set_number)) for span in spans]


def _outlier_test(index: Index, point_set: PointSet, fields: Sequence[Field]) -> OutlierTest:
    return OutlierTest(index, point_set.space.radius, [field.data_numbers for field in fields])


def _limits(tester: _Tester, span: _Span) -> Limits:
    point_set = tester.point_sets[span.set_number]
    return _outlier_test(point_set.open(), point_set, span.fields).limits()


def _test(tester: _Tester, span: _Span) -> _Tested:
    point_set = tester.point_sets[span.set_number]
    index = point_set.open()
    rows = index.rows(span.points.start, span.points.stop)
    if not tester.finds_all and not is_tested_whole(point_set.count, len(span.fields)):
        data = point_set.columns.data(rows)
        rows = rows[worth_testing(data, data_numbers_of(span.fields), span.points, point_set.count)]
    is_owned = point_set.is_owned(rows)
    if not tester.drops:  # the steps that own the other points report them
        rows = rows[is_owned]

    suspects = SuspectList.empty(point_set.columns.dim)
    is_overwhelmed = np.zeros(len(span.fields), bool)
    if len(rows):
        test = _outlier_test(index, point_set, span.fields)
        limits = test.limits() if span.limits is None else span.limits
        suspects = _in_user_units(test.suspects_among(rows, limits), point_set, span.fields)
        is_overwhelmed = test.is_overwhelmed(limits)
    saved = None
    if tester.finds_all and len(suspects.scores):
        saved = point_set.save(f"suspects-{span.set_number}-{span.points.start}", suspects.as_rows())
    owned = suspects.take(point_set.is_owned(suspects.positions))
    return _Tested(
        points=int(is_owned.sum()),
        counts=np.bincount(owned.fields, minlength=len(span.fields)),
        worst=owned.worst(tester.worst_of_span),
        is_overwhelmed=is_overwhelmed,
        losses=_digests_by_field(suspects, len(span.fields)),
        saved=saved,
    )


def _digests_by_field(suspects: SuspectList, fields: int) -> list[int]:
    sums = np.zeros(fields, np.uint64)
    # With the lowest bit set, a suspect at the origin does not pass for none.
    np.add.at(sums, suspects.fields, row_digests(suspects.positions) | np.uint64(1))
    return sums.tolist()


def _in_user_units(found: Suspects, point_set: PointSet, fields: Sequence[Field]) -> SuspectList:
    columns = point_set.columns
    observed, predicted = np.empty((2, len(found.scores)))
    for place in np.unique(found.values):
        is_own = found.values == place
        observed[is_own] = fields[place].in_user_units(found.rows[is_own], columns)
        predicted[is_own] = fields[place].in_user_units(found.predicted_rows[is_own], columns)
    return SuspectList(columns.positions(found.rows).copy(), found.values, observed, predicted, found.scores)


def _by_value(spans: Sequence[_Span], results: Sequence[_Tested]) -> dict[int, ValueSuspects]:
    """Sum up the spans for each value."""
    totals, tested = Counter[int](), Counter[int]()
    worst: dict[int, list[SuspectList]] = defaultdict(list)
    labels: dict[int, list[Label]] = defaultdict(list)
    overwhelmed: dict[int, set[Label]] = defaultdict(set)
    for span, result in zip(spans, results, strict=True):
        for place, field in enumerate(span.fields):
            value = field.label.value
            totals[value] += int(result.counts[place])
            tested[value] += result.points
            if result.is_overwhelmed[place]:
                overwhelmed[value].add(field.label)
            if result.counts[place] or not worst[value]:  # each value needs a list, even an empty one
                own = result.worst.take(result.worst.fields == place)
                worst[value].append(own._replace(fields=np.full(len(own.fields), len(labels[value]))))
                labels[value].append(field.label)
    return {
        value: ValueSuspects(
            totals[value],
            points,
            SuspectList.joined(worst[value]).worst(_WORST_KEPT),
            labels[value],
            overwhelmed[value],
        )
        for value, points in tested.items()
        if points
    }


class _Removal(NamedTuple):
    span: _Span
    saved: Saved | None  # its suspects
    groups: list[list[int]]  # the places of the fields that lose the same points, throughout the set


def _without_suspects(
    points: RawPoints,
    geometry: Geometry,
    tester: _Tester,
    spans: Sequence[_Span],
    results: Sequence[_Tested],
    workers: Workers,
) -> list[PointSet]:
    """Fields that lose the same points get a new set together. Those that lose none keep theirs."""
    removals: dict[int, list[_Removal]] = {}  # by set
    for set_number, places in places_by_key(span.set_number for span in spans).items():
        losses_by_field = zip(*(results[place].losses for place in places), strict=True)
        groups = [group for losses, group in places_by_key(losses_by_field).items() if any(losses)]
        if groups:
            removals[set_number] = [_Removal(spans[place], results[place].saved, groups) for place in places]
    tasks = [task for own in removals.values() for task in own]
    written = iter(workers.map("drop", _remove, tasks, lambda _: "dropping suspects", tester))

    point_sets, remainders = list(tester.point_sets), []
    for set_number, own in removals.items():
        source = point_sets[set_number]
        tables_by_span = [next(written) for _ in own]
        groups_of_fields = [[own[0].span.fields[place] for place in group] for group in own[0].groups]
        for number, fields in enumerate(groups_of_fields):
            remainders.append(Remainder(source, fields, [tables[number] for tables in tables_by_span]))
        spoilt_labels = {field.label for fields in groups_of_fields for field in fields}
        sound_fields = [field for field in source.fields if field.label not in spoilt_labels]
        point_sets[set_number] = replace(source, fields=sound_fields)
    still_used = [point_set for point_set in point_sets if point_set.fields]
    return still_used + points.index_remainders(geometry, remainders)


def _remove(tester: _Tester, task: _Removal) -> list[Saved]:
    """Save the span again for each group, with only its fields and without their suspects."""
    span, point_set = task.span, tester.point_sets[task.span.set_number]
    rows = point_set.open().rows(span.points.start, span.points.stop)
    suspects = SuspectList.empty(point_set.columns.dim)
    if task.saved is not None:
        suspects = SuspectList.from_rows(point_set.load(task.saved), point_set.columns.dim)
    suspect_rows = places_among(suspects.positions, rows, point_set.lattice)
    saved = []
    for group in task.groups:
        table = point_set.columns.with_values(rows, data_numbers_of(span.fields[place] for place in group))
        table = np.delete(table, suspect_rows[suspects.fields == group[0]], axis=0)
        saved.append(point_set.save(f"sound-{span.set_number}-{span.points.start}-{group[0]}", table))
    return saved
