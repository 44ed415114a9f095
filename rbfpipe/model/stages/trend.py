"""The trend stage, for `input.covariates`: find each field's dependence on them, and take it off."""

from collections.abc import Sequence

from rbfpipe.model.points import PointSet
from rbfpipe.model.steps.trend import Trend
from rbfpipe.model.workers import Workers


def take_trends_off(point_sets: list[PointSet], workers: Workers) -> list[PointSet]:
    if not point_sets or not point_sets[0].columns.covariate_count:
        return point_sets
    with workers.timed("trend"):
        numbers = range(len(point_sets))
        found = workers.map("trend", _find_trends, numbers, lambda _: "fitting the covariates", point_sets)
    detrended = []
    for point_set, trends in zip(point_sets, found, strict=True):
        fields = [field.after(trend) for field, trend in zip(point_set.fields, trends, strict=True)]
        detrended.append(point_set.detrended(fields))
    return detrended


def _find_trends(point_sets: Sequence[PointSet], number: int) -> list[Trend]:
    point_set = point_sets[number]
    values = [field.first for field in point_set.fields]
    return Trend.fit(point_set.open(), point_set.columns, point_set.space.radius, values)
