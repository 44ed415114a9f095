"""The trend stage, for `input.covariates`: find each field's dependence on them, and take it off.

A value with several time steps first gets a pooled trend, from a sample of its steps.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbfpipe.model.points import Placed, PointSet, fields_by_value
from rbfpipe.model.pooled_trend import PooledTrend
from rbfpipe.model.saved import SavedModel
from rbfpipe.model.settings import ValueSettings
from rbfpipe.model.stages.trend_sample import residuals_of, sampled_rows
from rbfpipe.model.steps.trend import Ranges, Trend
from rbfpipe.model.workers import Workers
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.grouping import places_by_key
from rbfpipe.rbf.tuning.pooled_slopes import fit_of_step, pool
from rbfpipe.rbf.tuning.regression import Residuals, choose_terms
from rbfpipe.rbf.tuning.terms import Term, parents, possible_bends

_MOST_STEPS = 200  # that are pooled
_FEWEST_STEPS = 24
_POINTS_IN_STEPS = 50_000  # more than the fewest steps are pooled only while they hold no more in all
_READ_AT_ONCE = 1 << 18  # points

Pools = Mapping[int, PooledTrend]  # by the number of the value


class _Fitter(NamedTuple):
    """What all the tasks share."""

    point_sets: list[PointSet]
    values: Sequence[ValueSettings]
    pools: Pools
    may_bend: bool = True


def fit_trends(
    point_sets: list[PointSet], values: Sequence[ValueSettings], saved: SavedModel, workers: Workers
) -> tuple[list[PointSet], SavedModel]:
    """Take the trends off, with the pools that the model has saved. It gains those that it lacks."""
    if saved.trends is None:
        return _without_trends(_Fitter(point_sets, values, {}, may_bend=False), workers), saved
    names = [value.name for value in values]
    known = {names.index(name): PooledTrend.from_json(one) for name, one in saved.trends.items()}
    pools = _pools(_Fitter(point_sets, values, known), workers)
    saved = replace(saved, trends={names[value]: one.to_json() for value, one in pools.items()})
    return _without_trends(_Fitter(point_sets, values, pools), workers), saved


def take_trends_off(
    point_sets: list[PointSet], values: Sequence[ValueSettings], workers: Workers
) -> list[PointSet]:
    """For a side task. Each step goes by its own points, so the result is the same in an append."""
    return _without_trends(_Fitter(point_sets, values, {}), workers)


def _pools(fitter: _Fitter, workers: Workers) -> Pools:
    """The fitter's pools, and one for each other value that has several steps to learn from."""
    point_sets, known = fitter.point_sets, fitter.pools
    if not _have_covariates(point_sets):
        return known
    steps = {value: own for value, own in fields_by_value(point_sets).items() if len(own) > 1}
    tasks = {value: _sampled_steps(point_sets, own) for value, own in steps.items() if value not in known}
    if not tasks:
        return known
    with workers.timed("trend"):
        found = workers.map("slopes", _pool, [*tasks.values()], lambda _: "pooling the slopes", fitter)
    return {**known, **{value: one for value, one in zip(tasks, found, strict=True) if one}}


def _without_trends(fitter: _Fitter, workers: Workers) -> list[PointSet]:
    point_sets = fitter.point_sets
    if not _have_covariates(point_sets):
        return point_sets
    with workers.timed("trend"):
        numbers = range(len(point_sets))
        found = workers.map("trend", _find_trends, numbers, lambda _: "fitting the covariates", fitter)
        detrended = []
        for point_set, trends in zip(point_sets, found, strict=True):
            fields = [field.after(trend) for field, trend in zip(point_set.fields, trends, strict=True)]
            detrended.append(point_set.detrended(fields))
    return detrended


def _have_covariates(point_sets: Sequence[PointSet]) -> bool:
    return bool(point_sets and point_sets[0].columns.covariate_count)


def _sampled_steps(point_sets: Sequence[PointSet], steps: list[Placed]) -> list[Placed]:
    """They are drawn at random, since a regular choice might always meet the same hour of the day."""
    points = float(np.mean([point_sets[step.set_number].count for step in steps]))
    count = min(max(int(_POINTS_IN_STEPS / points), _FEWEST_STEPS), _MOST_STEPS)
    return [steps[place] for place in np.sort(np.random.default_rng(0).permutation(len(steps))[:count])]


def _pool(fitter: _Fitter, steps: list[Placed]) -> PooledTrend | None:
    point_sets, stated = fitter.point_sets, fitter.values[steps[0].field.label.value].slopes
    places_by_set = places_by_key(step.set_number for step in steps)
    sets = [point_sets[number] for number in places_by_set]
    covariates = np.concatenate([one.columns.covariates(sampled_rows(one)).copy() for one in sets])
    own_parents = parents(covariates)
    terms = _terms(covariates, own_parents, may_bend=True)
    residuals = []
    for point_set, places in zip(sets, places_by_set.values(), strict=True):
        fields = [steps[place].field for place in places]
        residuals += residuals_of(point_set, sampled_rows(point_set), fields, terms, [*own_parents])
    # A dry day says nothing of a slope.
    varied = [step.after(stated) for step in residuals if step.response.any()]
    if len(varied) < 2:
        return None
    return PooledTrend.of(pool(varied), terms, _ranges_of(covariates), own_parents)


def _find_trends(fitter: _Fitter, number: int) -> list[Trend]:
    point_set = fitter.point_sets[number]
    rows = sampled_rows(point_set)
    covariates = point_set.columns.covariates(rows)
    ranges = _ranges_of(covariates) if len(rows) == point_set.count else _ranges_of_all(point_set)
    own_parents = parents(covariates) if fitter.may_bend else {}
    pools = [fitter.pools.get(field.label.value) for field in point_set.fields]
    pooled_terms = [term for pooled in pools if pooled for term in pooled.terms]
    terms = list(dict.fromkeys(_terms(covariates, own_parents, fitter.may_bend) + pooled_terms))
    residuals = residuals_of(point_set, rows, point_set.fields, terms, [*own_parents])
    return [
        _trend(own, fitter.values[field.label.value].slopes, pooled, ranges, own_parents)
        for field, own, pooled in zip(point_set.fields, residuals, pools, strict=True)
    ]


def _trend(
    residuals: Residuals,
    stated: Mapping[int, float],
    pooled: PooledTrend | None,
    ranges: Ranges,
    derived: Mapping[int, int],
) -> Trend:
    """The `stated` slopes, and a fit of the other covariates to what those leave."""
    rest = residuals.after(stated)
    if pooled:
        common = pooled.among(rest.terms)
        fit, derived = fit_of_step(rest, common), dict(pooled.parents)
        if set(fit.numbers) == set(common.fit.numbers):  # then other steps' points bear out the trend too
            ranges = _ranges_of(np.hstack([ranges, pooled.ranges]).T)
    else:
        fit = choose_terms(rest)
    trend = Trend.of(fit, rest.terms, residuals.gain(rest.left_by(fit)), ranges)
    return trend.limited(derived).with_slopes(stated)


def _terms(covariates: Floats, derived: Mapping[int, int], may_bend: bool) -> list[Term]:
    """Each covariate itself, and then the bends to try."""
    numbers = range(covariates.shape[1])
    bent = [number for number in numbers if may_bend and number not in derived]
    return [*map(Term, numbers), *(bend for number in bent for bend in possible_bends(covariates, number))]


def _ranges_of(covariates: Floats) -> Ranges:
    return tuple(zip(covariates.min(axis=0).tolist(), covariates.max(axis=0).tolist(), strict=True))


def _ranges_of_all(point_set: PointSet) -> Ranges:
    index, columns = point_set.open(), point_set.columns
    parts = (index.rows(span.start, span.stop) for span in point_set.spans(_READ_AT_ONCE))
    return _ranges_of(np.hstack([_ranges_of(columns.covariates(rows)) for rows in parts]).T)
