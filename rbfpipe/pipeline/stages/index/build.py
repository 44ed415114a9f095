"""Index groups of points: build a part from each bucket, and join each group's parts into one tree."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rbfpipe.model.fields import Field
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.index.groups import Group
from rbfpipe.pipeline.stages.index.parts import Builder, Part, PartTask, build_part, settle_borders
from rbfpipe.pipeline.stages.index.shuffle import into_buckets
from rbfpipe.pipeline.stages.index.stored import StoredPoints
from rbfpipe.rbf.points.index import block_points, tree_of_blocks
from rbfpipe.space.hull import make_hull


def index_groups(
    journal: Journal, builder: Builder, groups: Sequence[Group], suffix: str
) -> list[StoredPoints]:
    """One point set for each group. `suffix` sets these stages and files apart from others of the run."""
    tasks: list[list[PartTask]] = []  # by group
    for number, buckets in enumerate(into_buckets(journal, groups, f"sort{suffix}")):
        group, name = groups[number], f"part{suffix.replace(' ', '-')}-{number}"
        block = block_points(group.points)
        tasks.append(
            [
                PartTask(f"{name}-{place}", bucket, group.fields, group.columns, block)
                for place, bucket in enumerate(buckets)
            ]
        )
    every_task = [task for own in tasks for task in own]
    built = iter(journal.map(f"index{suffix}", build_part, every_task, lambda _: "indexing points", builder))
    parts = [[next(built) for _ in own] for own in tasks]

    to_mend = [settle_borders(builder, own, own_parts) for own, own_parts in zip(tasks, parts, strict=True)]
    every_task = [task for own in to_mend for task in own.values()]
    mended = iter(journal.map(f"mend{suffix}", build_part, every_task, lambda _: "merging points", builder))
    for own_parts, places in zip(parts, to_mend, strict=True):
        for place in places:
            own_parts[place] = next(mended)
    return [_joined(builder, group, own_parts) for group, own_parts in zip(groups, parts, strict=True)]


def _joined(builder: Builder, group: Group, parts: Sequence[Part]) -> StoredPoints:
    space, barriers = builder.geometry.space, builder.geometry.barriers
    contents = [part.contents for part in parts if part.contents]
    corners = [one.hull_corners for one in contents if one.hull_corners is not None]
    basin_samples = [one.basin_sample for one in contents if one.basin_sample is not None]
    lattice = group.lattice
    top = tree_of_blocks([one.blocks for one in contents], lattice)
    return StoredPoints(
        fields=[_with_merges(field, place, parts) for place, field in enumerate(group.fields)],
        columns=group.columns,
        space=space,
        lattice=lattice,
        top=copy.deepcopy(top),  # its arrays are views of larger ones, which the copy lets go
        basins=barriers.basins_of(np.concatenate(basin_samples)) if barriers else None,
        owned=sum(one.owned for one in contents),
        hull=make_hull(np.concatenate(corners), space.sphere) if corners else None,
        folder=builder.folder,
        tables=[one.table for one in contents],
        clock=builder.clock,
    )


def _with_merges(field: Field, place: int, parts: Sequence[Part]) -> Field:
    """The field at this place in its group, with the parts' merges added to its census."""
    points = sum(part.merged_points for part in parts)
    if not points:
        return field
    census = field.census._replace(
        merged_points=field.census.merged_points + points,
        merged_squares=field.census.merged_squares + sum(part.merged_squares[place] for part in parts),
    )
    return replace(field, census=census)
