"""The level stage, for `input.line`: find the constant offset of each survey line, in each field."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rbfpipe.model.fields import Field, Label, subtract_trends
from rbfpipe.model.geometry import Geometry
from rbfpipe.model.points import RawPoints, Region
from rbfpipe.model.settings import ValueSettings
from rbfpipe.model.stages.trend import take_trends_off
from rbfpipe.model.steps.trend import Trend
from rbfpipe.model.workers import Workers
from rbfpipe.rbf.cleaning.crossovers import Crossovers, Survey, find_crossovers
from rbfpipe.rbf.cleaning.levelling import Levels, solve_levels
from rbfpipe.rbf.compiled.arrays import Floats

if TYPE_CHECKING:
    from rbfpipe.rbf.points.barriers import Barriers

NO_LINE = 0.0  # the line number of a point that is on none


class Levelled(NamedTuple):
    """One field's lines."""

    levels: Levels
    uncrossed: Floats  # the numbers of the lines that have no crossover, and so keep their level


class _Task(NamedTuple):
    region: Region
    regions: int  # into which its group was cut
    fields: list[Field]  # the region's, with their trends


class _Found(NamedTuple):
    crossovers: Crossovers
    lines: Floats  # the numbers of all the lines in the region


def level(
    points: RawPoints, geometry: Geometry, values: Sequence[ValueSettings], workers: Workers
) -> dict[Label, Levelled]:
    """The offsets, which the caller is to take off."""
    trends = _provisional_trends(points, geometry, values, workers)
    with workers.timed("level"):
        groups = points.regions(geometry)
        tasks = []
        for regions in groups:
            fields = [field.after(trends[field.label]) if trends else field for field in regions[0].fields]
            tasks += [_Task(region, len(regions), fields) for region in regions]
        results = iter(
            workers.map("level", _find, tasks, lambda _: "finding where lines cross", geometry.barriers)
        )
        levelled = {}
        for regions in groups:
            found = [next(results) for _ in regions]
            crossovers = Crossovers.joined([one.crossovers for one in found])
            uncrossed = np.setdiff1d(np.concatenate([one.lines for one in found]), crossovers.lines)
            for field in regions[0].fields:
                levelled[field.label] = Levelled(solve_levels(crossovers, field.first), uncrossed)
        return levelled


def _provisional_trends(
    points: RawPoints, geometry: Geometry, values: Sequence[ValueSettings], workers: Workers
) -> dict[Label, Trend]:
    """The trend of each field before levelling, if there are covariates.

    Lines are compared by what the trend leaves, or a hill between two of them would pass for an offset. The
    offsets hardly sway the trend, since it is found from each point's nearest neighbours, which are mostly on
    its own line. That is why no line is hidden as a whole here.
    """
    if not points.columns.covariate_count:
        return {}
    unlevelled = points.only(points.sizes(), "unlevelled").without_groups()
    point_sets = take_trends_off(unlevelled.index(geometry), values, workers)
    return {field.label: field.trend for one in point_sets for field in one.fields if field.trend}


def _find(barriers: "Barriers | None", task: _Task) -> _Found:
    rows, columns = task.region.read(), task.region.columns
    rows = rows[columns.lines(rows) != NO_LINE]
    subtract_trends(rows, columns, task.fields)
    crossovers = find_crossovers(rows, columns, Survey(task.regions, barriers, task.region.median_reach))
    return _Found(crossovers, np.unique(columns.lines(rows)))
