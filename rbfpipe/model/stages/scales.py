"""The scale stages: tune the factors on the axes, and the factor on time.

Both work on a *rehearsal*: one or a few time steps of the first value, which are levelled, merged and
detrended as the whole fit's will be, under a provisional scale. So a scale is tuned on the points that it
will serve. The tuners also heed the barriers, any stated anisotropy, and the kind of value.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rbfpipe.model.digests import row_digests
from rbfpipe.model.fields import Field, Label, class_numbers, data_numbers_of, side_by_side
from rbfpipe.model.geometry import Geometry
from rbfpipe.model.points import PointSet, RawPoints
from rbfpipe.model.settings import FitSettings, ValueSettings
from rbfpipe.model.validation import TargetSample
from rbfpipe.model.workers import Workers
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.estimator import Estimator, surface_dim
from rbfpipe.rbf.points.index import Index, index_in_memory
from rbfpipe.rbf.tuning.axis_scale import Trial, starting_scale, tune_axis_scale
from rbfpipe.rbf.tuning.choose import Fixed, untuned_estimator
from rbfpipe.rbf.tuning.groups import Groups
from rbfpipe.rbf.tuning.holes import Targets
from rbfpipe.rbf.tuning.time_scale import Windows, is_central, tune_time_scale
from rbfpipe.space.space import Space

if TYPE_CHECKING:
    from rbfpipe.rbf.points.barriers import Barriers

_SAMPLED_POINTS = 12_000  # of one time step
_READ_AT_ONCE = 1 << 18  # points
_SAMPLED_STEPS = 6  # for the factor on time
_WELL_FILLED = 0.75  # a step may be sampled if it has this share of the points of the fullest
# These kernels bear noise, and have no setting that depends on the unit of an axis.
_FOR_THE_AXES = {"kernel": "polyharmonic", "power": 1.5}
_FOR_TIME = {"kernel": "linear", "degree": 0}


def axis_rehearsal(points: RawPoints, geometry: Geometry) -> tuple[RawPoints, Geometry]:
    """The time step that has most points, and a geometry in which its axes are about equally long."""
    sizes = _sizes_of_first_value(points)
    points = points.only([max(sizes, key=lambda label: sizes[label])], "axes")
    space = geometry.space
    extents = points.extents(geometry)[: _spatial_dim(space)]
    factors = _powers_of_two(starting_scale(extents, _first_free_axis(space)))
    return points, _with_provisional_time(points, geometry.with_axis_scale(_on_grid_axes(factors, space)))


def time_rehearsal(points: RawPoints, geometry: Geometry) -> tuple[RawPoints, Geometry]:
    """Well-filled steps that are spread over time, and a geometry in which their windows are about cubes."""
    sizes = _sizes_of_first_value(points)
    enough = _WELL_FILLED * max(sizes.values())
    filled = [label for label, size in sizes.items() if size >= enough]
    # The middle one of each of so many equal parts.
    chosen = {filled[(2 * part + 1) * len(filled) // (2 * _SAMPLED_STEPS)] for part in range(_SAMPLED_STEPS)}
    points = points.only(chosen, "time")
    return points, _with_provisional_time(points, geometry)


class _Task(NamedTuple):
    rehearsal: Sequence[PointSet]
    geometry: Geometry  # with no factor yet on what is to be tuned
    value: ValueSettings
    targets: TargetSample


def tuned_axis_scale(
    rehearsal: Sequence[PointSet], geometry: Geometry, settings: FitSettings, workers: Workers
) -> list[float]:
    """One factor for each axis of the grid."""
    task = _Task(rehearsal, geometry, settings.values[rehearsal[0].fields[0].label.value], TargetSample())
    with workers.timed("scale"):
        return workers.map("scale", _tune_axes, [task], lambda _: "scaling the axes", None)[0]


def tuned_time_scale(
    rehearsal: Sequence[PointSet],
    geometry: Geometry,
    settings: FitSettings,
    targets: TargetSample,
    workers: Workers,
) -> float:
    """The distance that an hour is worth."""
    task = _Task(rehearsal, geometry, settings.values[rehearsal[0].fields[0].label.value], targets)
    with workers.timed("scale"):
        return workers.map("scale time", _tune_time, [task], lambda _: "scaling time", None)[0]


def _sizes_of_first_value(points: RawPoints) -> dict[Label, int]:
    """The number of points at each time step, in order, of the first value that has any."""
    sizes = points.sizes()
    first = min(label.value for label in sizes)
    return {label: sizes[label] for label in sorted(sizes) if label.value == first}


def _with_provisional_time(points: RawPoints, geometry: Geometry) -> Geometry:
    """If time is an axis that has no scale yet, make the window about as long as the data is wide."""
    if geometry.space.time_scale != 0:
        return geometry
    extents = points.extents(geometry.with_time_scale(1.0))
    width, hours = extents[:-1].max() or 1.0, extents[-1] or 1.0
    return geometry.with_time_scale(float(_powers_of_two(np.array(width / hours))))


def _powers_of_two(factors: Floats) -> Floats:
    """The nearest ones. A provisional factor of that kind can be taken off again with no rounding."""
    return np.exp2(np.round(np.log2(factors)))


def _spatial_dim(space: Space) -> int:
    """The fit coordinates other than time."""
    return space.dim + 1 if space.sphere else space.dim


def _on_grid_axes(factors: Floats, space: Space) -> list[float]:
    """From factors on the spatial fit coordinates, of which the sphere's two axes take three."""
    return factors[-space.dim :].tolist()


def _first_free_axis(space: Space) -> int:
    """The first fit coordinate to be tuned. East is never scaled, nor north if a CRS gives both one unit."""
    if space.sphere:
        return 3
    return 2 if space.crs_wkt else 1


def _tune_axes(_: None, task: _Task) -> list[float]:
    (point_set,), geometry, space = task.rehearsal, task.geometry, task.geometry.space
    rows, columns = _sample(point_set, point_set.fields[0]), Columns(_spatial_dim(space))
    if space.time_scale is not None:  # keep the points that are nearest in time to the step, less their times
        with_time = Columns(space.fit_dim)
        rows = rows[is_central(with_time.positions(rows)[:, -1])]
        rows = columns.table(
            with_time.positions(rows)[:, :-1], with_time.variances(rows), with_time.data(rows)
        )
    columns.positions(rows)[:, -space.dim :] /= point_set.space.axis_scale
    classes = class_numbers(side_by_side(point_set.fields), columns)
    barriers_by_scale: dict[tuple[float, ...], Barriers | None] = {}

    def index_at(some_rows: Floats, factors: Floats) -> Index:
        horizontal = tuple(factors[:2])  # barriers are vertical walls, which no other factor moves
        if horizontal not in barriers_by_scale:
            barriers_by_scale[horizontal] = geometry.with_axis_scale(_on_grid_axes(factors, space)).barriers
        scaled = some_rows.copy()
        columns.positions(scaled)[:] *= factors
        return index_in_memory(scaled, columns.dim, None, classes, barriers_by_scale[horizontal])

    def estimator_for(index: Index) -> Estimator:
        fixed = _settings_to_try(task.value, _FOR_THE_AXES)
        return untuned_estimator(fixed, surface_dim(index, space.radius), index.count)

    groups = Groups.of(rows, columns.dim, space.radius, point_set.columns.has_group)
    trial = Trial(rows, groups, columns.dim, task.value.kind, space.radius, index_at, estimator_for)
    return _on_grid_axes(tune_axis_scale(trial, _first_free_axis(space)), space)


def _tune_time(_: None, task: _Task) -> float:
    assert task.targets.positions is not None  # only a run has time windows, and it knows its targets
    space, tables = task.geometry.space, {}
    for point_set in task.rehearsal:
        for field in point_set.fields:
            tables[field.label] = _sample(point_set, field)

    def estimator_with(smoothing: float) -> Estimator:
        fixed = _settings_to_try(task.value, _FOR_TIME | {"smoothing": smoothing})
        return untuned_estimator(fixed, space.free_dim, points=0)

    in_order = [tables[label] for label in sorted(tables)]
    has_groups = task.rehearsal[0].columns.has_group
    windows = Windows(
        in_order,
        has_groups,
        space.fit_dim,
        task.value.kind,
        space.radius,
        task.geometry.barriers,
        estimator_with,
    )
    return tune_time_scale(windows, Targets(task.targets.positions, task.targets.max_distance))


def _settings_to_try(value: ValueSettings, usual: Fixed) -> Fixed:
    if not value.kind.has_mean:  # no estimator but its own can predict such a value
        return value.fixed
    return usual | {"anisotropy": value.fixed.get("anisotropy")}


def _sample(point_set: PointSet, field: Field) -> Floats:
    """Some of the points, with only this field and their groups, and with any times in hours.

    Their positions decide which points are taken, and their order. So the values, such as the codes of
    classes, do not.
    """
    index, columns, parts = point_set.open(), point_set.columns, []
    numbers = [*field.data_numbers, *columns.group_numbers(len(data_numbers_of(point_set.fields)))]
    for span in point_set.spans(_READ_AT_ONCE):
        rows = columns.with_data(index.rows(span.start, span.stop), numbers)
        if point_set.space.time_scale:
            columns.positions(rows)[:, -1] /= point_set.space.time_scale
        lots = row_digests(columns.positions(rows)) / 2**64  # evenly spread between 0 and 1
        parts.append(rows[lots * point_set.count < _SAMPLED_POINTS])
    rows = np.concatenate(parts)
    return rows[np.lexsort(columns.positions(rows).T[::-1])]
