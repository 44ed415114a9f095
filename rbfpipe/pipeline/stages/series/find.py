"""Which fields form series, and which of those lead."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbfpipe.config.schema import Config
from rbfpipe.model.fields import Census, Field, Label
from rbfpipe.model.settings import ValueSettings
from rbfpipe.pipeline.stages.runs import Run
from rbfpipe.rbf.kinds import NUMBERS
from rbfpipe.rbf.tuning.choose import open_settings

FEWEST_FIELDS = 48  # in a series. Its weights take about as long as the patches of this many fields
_MOST_POSITIONS = 1_000_000  # of a mesh, since one task indexes them all in memory
_SPREAD_LEADERS = 12  # of one value, which its series share
_MOST_LEADING = 0.25  # the share of a series that may lead just so that each of its slices does
_EXTREME_LEADERS = 2  # at each end of a value's range


class Series(NamedTuple):
    value: int
    leader: Run  # any one of them
    followers: list[Run]

    @property
    def points_key(self) -> tuple[int | None, ...]:
        """Series for which this is equal have the same points in the same order."""
        return _points_key(self.leader, self.value)

    def field(self, run: Run, settings: ValueSettings) -> Field:
        support = run.supports[self.value]
        assert support is not None
        return Field.as_read(run.label(self.value), settings, Census(support.points, *run.ranges[self.value]))


def find_series(config: Config, values: Sequence[ValueSettings], runs: Sequence[Run]) -> list[Series]:
    """Among the runs of the steps to fit."""
    if not _allows_weights(config):
        return []
    found = []
    for value, settings in enumerate(values):
        if settings.kind == NUMBERS and _may_be_linear(settings):
            found += _series_of(
                value, [run for run in runs if run.supports[value]], bool(open_settings(settings.fixed))
            )
    return found


def follower_labels(series: Sequence[Series]) -> set[Label]:
    return {run.label(one.value) for one in series for run in one.followers}


def kept_linear(values: Sequence[ValueSettings], series: Sequence[Series]) -> tuple[ValueSettings, ...]:
    """The settings, with tuning kept from local anisotropy for the values that have series."""
    in_series = {one.value for one in series}
    return tuple(
        replace(own, fixed=own.fixed | {"local_anisotropy": 1.0}) if value in in_series else own
        for value, own in enumerate(values)
    )


def _allows_weights(config: Config) -> bool:
    """Whether the job wants only the surface at the nodes, through all the points of a map."""
    source = config.input
    tests_every_point = source.outliers == "drop" or config.output.outliers
    wants_more = config.output.layers or config.grid.sampling == "mean"
    return (
        len(source.coords) == 2
        and source.duplicates in ("mean", "error")
        and not (tests_every_point or wants_more)
    )


def _may_be_linear(settings: ValueSettings) -> bool:
    return settings.fixed.get("local_anisotropy", 1) == 1 and not settings.clips_locally


def _points_key(run: Run, value: int) -> tuple[int | None, ...]:
    support = run.supports[value]
    assert run.mesh is not None and support is not None
    return run.mesh.digest, support.points, support.digest


def _series_of(value: int, runs: Sequence[Run], is_tuned: bool) -> list[Series]:
    runs_in_field = Counter((run.time, run.slice) for run in runs)
    by_points = defaultdict(list)
    for run in sorted(runs, key=lambda run: (run.time, run.slice)):
        if run.mesh and run.rows <= _MOST_POSITIONS and runs_in_field[run.time, run.slice] == 1:
            by_points[_points_key(run, value)].append(run)
    groups = [group for group in by_points.values() if len(group) >= FEWEST_FIELDS]
    if not groups:
        return []

    # Only leaders are tested for outliers, and a gross blunder makes its field's range extreme.
    every = [run for group in groups for run in group]
    lowest = sorted(every, key=lambda run: run.ranges[value][0])[:_EXTREME_LEADERS]
    highest = sorted(every, key=lambda run: -run.ranges[value][1])[:_EXTREME_LEADERS]
    leading = {run.label(value) for run in lowest + highest}
    series, random = [], np.random.default_rng(0)
    for group in groups:
        # At random, since a regular choice might always meet the same month or hour.
        chosen = random.choice(len(group), max(_SPREAD_LEADERS // len(groups), 1), replace=False)
        leading |= {group[place].label(value) for place in chosen}
        by_slice = {run.slice: run.label(value) for run in group}
        if is_tuned and len(by_slice) <= _MOST_LEADING * len(group):  # tuning then sees what each slice needs
            leading |= set(by_slice.values())
        followers = [run for run in group if run.label(value) not in leading]
        series.append(Series(value, group[chosen.min()], followers))
    return series
