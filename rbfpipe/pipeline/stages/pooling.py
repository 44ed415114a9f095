"""The pool stage: pool all the points of the fields whose method asks for it, before the tiles need them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from rbfpipe.model.fitted import FittedValue
from rbfpipe.model.points import PointSet
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.index.build import index_groups
from rbfpipe.pipeline.stages.index.groups import Written, group_of
from rbfpipe.pipeline.stages.index.parts import Builder
from rbfpipe.pipeline.stages.index.stored import StoredPoints
from rbfpipe.rbf.points.pooling import SPAN_POINTS, pool_rows


class _Task(NamedTuple):
    set_number: int
    pooling: float
    start: int  # the first point of its span


def pool_points(
    journal: Journal, builder: Builder, point_sets: Sequence[PointSet], fitted: dict[int, FittedValue]
) -> list[PointSet]:
    """The same sets, whose indexes now bring their pooled points along."""
    tasks: dict[tuple[int, float], list[_Task]] = {}  # by set and pooling
    for number, point_set in enumerate(point_sets):
        poolings = {fitted[field.label.value].at(field).estimator.cover.pooling for field in point_set.fields}
        for pooling in sorted(poolings - {0}):
            starts = range(0, point_set.count, SPAN_POINTS)
            tasks[number, pooling] = [_Task(number, pooling, start) for start in starts]
    with_pools = list(point_sets)
    if not tasks:
        return with_pools
    with journal.timed("index"):
        every_task = [task for own in tasks.values() for task in own]
        written = iter(journal.map("pool", _pool, every_task, lambda _: "pooling points", point_sets))
        groups = [
            group_of(point_sets[number].fields, point_sets[number].columns, [next(written) for _ in own])
            for (number, _), own in tasks.items()
        ]
        for (number, pooling), pools in zip(
            tasks, index_groups(journal, builder, groups, " pools"), strict=True
        ):
            source = with_pools[number]
            assert isinstance(source, StoredPoints)
            with_pools[number] = replace(source, pooled=(*source.pooled, (pooling, pools)))
    return with_pools


def _pool(point_sets: Sequence[PointSet], task: _Task) -> Written:
    point_set = point_sets[task.set_number]
    index = point_set.open()
    rows = index.rows(task.start, min(task.start + SPAN_POINTS, index.count))
    pools = pool_rows(rows, index, task.pooling, point_set.space.radius)
    return point_set.save(f"pools-{task.set_number}-{task.pooling}-{task.start}", pools.rows)
