"""One task of the tiles stage: mask a tile's targets, predict one set's fields there, and write them."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.model.fields import Field, Label
from rbfpipe.model.fitted import FittedValue, Prediction, SharedFit, shared_fits
from rbfpipe.model.points import PointSet
from rbfpipe.model.steps import Places
from rbfpipe.model.steps.trend import Trend
from rbfpipe.pipeline.budget import TILE_NODES, loaded_points
from rbfpipe.pipeline.covariates import CovariateSources
from rbfpipe.pipeline.output import Region
from rbfpipe.pipeline.stages.cell_means import cell_means, cells_have_covariates
from rbfpipe.pipeline.stages.masks import Masks, Unmasked, unmasked_targets
from rbfpipe.pipeline.stages.overshoot import Overshoot, OvershootSearch
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.finite import finite_rows
from rbfpipe.rbf.grouping import places_by_key
from rbfpipe.rbf.kinds import weighted_sum
from rbfpipe.rbf.points.density import typical_variance
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.surface import Fallbacks, Layers
from rbfpipe.space import RegularGrid, Targets
from rbfpipe.space.cells import cell_bounds, quadrature
from rbfpipe.store import Writer

FAR_BEYOND = 0.25  # of a covariate's range at the points
_ROUNDING = 1e-6  # likewise, since a raster may be in single precision
_MOST_NUMBERS = 24 * TILE_NODES  # results held at once
_GRADIENT_STEP = 1e-3  # in point spacings, over which the gradient of a covariate is taken
_CELL_SAMPLES = 8  # along east and north, for a covariate's mean over a cell


class Tally(NamedTuple):
    """What happened to one value at the targets that no mask leaves out."""

    fallbacks: Fallbacks = Fallbacks()
    filled: int = 0
    clipped: int = 0
    unreached: int = 0  # no patch gave them a value
    negative: int = 0
    no_covariate: int = 0
    beyond: int = 0  # a covariate is outside its range at the points
    far_beyond: int = 0  # by more than `FAR_BEYOND`
    least: float = math.inf  # of the filled ones
    overshoot: Overshoot | None = None  # the largest

    def plus(self, other: "Tally") -> "Tally":
        return Tally(
            fallbacks=self.fallbacks.plus(other.fallbacks),
            filled=self.filled + other.filled,
            clipped=self.clipped + other.clipped,
            unreached=self.unreached + other.unreached,
            negative=self.negative + other.negative,
            no_covariate=self.no_covariate + other.no_covariate,
            beyond=self.beyond + other.beyond,
            far_beyond=self.far_beyond + other.far_beyond,
            least=min(self.least, other.least),
            overshoot=max(filter(None, [self.overshoot, other.overshoot]), default=None),
        )


class Wanted(NamedTuple):
    """What the job asks for at its targets."""

    names: Sequence[str]  # of each value in the store
    layers: Sequence[str]  # as `output.layers`
    masks: Masks
    cells: RegularGrid | None  # the whole grid, if each node gets the mean of its cell
    rmse: dict[int, float]  # each value's error in the holes, beside which an overshoot may be small


class Tiler(NamedTuple):
    """What all the tasks share."""

    point_sets: Sequence[PointSet]
    fitted: dict[int, FittedValue]
    wanted: Wanted
    writer: Writer
    step_numbers: dict[int, int] | None  # by time, if the store has a time axis
    memory_per_thread: int
    threads: int  # in one process

    def open(self, point_set: PointSet) -> Index:
        return point_set.open(self.most_loaded(point_set))

    def most_loaded(self, point_set: PointSet) -> int:
        return loaded_points(self.memory_per_thread, self.threads, point_set.width)

    def write(self, variable: str, label: Label, region: Region, array: Floats) -> None:
        step = self.step_numbers[label.time] if self.step_numbers else None
        self.writer.write(variable, step, region, array, label.own_labels)


class TileTask(NamedTuple):
    set_number: int
    region: Region
    targets: Targets  # those in the region
    covariates: CovariateSources | None  # likewise


def grid_tile(tiler: Tiler, task: TileTask) -> dict[int, Tally]:
    """Returns what happened to each value."""
    point_set, wanted = tiler.point_sets[task.set_number], tiler.wanted
    index = tiler.open(point_set)
    tallies = {field.label.value: Tally() for field in point_set.fields}
    most, wants_distances = tiler.most_loaded(point_set), "distance" in wanted.layers
    unmasked = unmasked_targets(wanted.masks, point_set, index, task.targets, most, wants_distances)
    if unmasked is None:
        return tallies
    for covariates, fields in _by_maps(task.covariates, point_set.fields):
        own = _grid_fields(tiler, task._replace(covariates=covariates), index, unmasked, fields)
        tallies |= {value: tallies[value].plus(tally) for value, tally in own.items()}
    return tallies


def _by_maps(
    covariates: CovariateSources | None, fields: list[Field]
) -> Iterator[tuple[CovariateSources | None, list[Field]]]:
    """Steps can have the same points and the same covariates there, and yet other maps at the targets."""
    if not covariates or not covariates.map_times:
        yield covariates, fields
        return
    at_times = [covariates.at_time(field.label.time) for field in fields]
    for places in places_by_key(frozenset(one.maps.items()) for one in at_times).values():
        yield at_times[places[0]], [fields[place] for place in places]


def _grid_fields(
    tiler: Tiler, task: TileTask, index: Index, unmasked: Unmasked, own_fields: list[Field]
) -> dict[int, Tally]:
    """Some of the set's fields, which have the same covariates at the targets."""
    point_set, wanted = tiler.point_sets[task.set_number], tiler.wanted
    layers, further_errors = _layers(wanted, point_set, index)
    tallies = {field.label.value: Tally() for field in own_fields}
    count = len(unmasked.numbers)
    unmasked, places = _with_covariates(tiler, task, unmasked, layers)
    for field in own_fields:
        value = field.label.value
        tallies[value] = tallies[value].plus(Tally(no_covariate=count - len(unmasked.numbers)))
    if not len(unmasked.numbers):
        return tallies

    def predict(shared: SharedFit, layers: Layers) -> tuple[list[Prediction], Fallbacks]:
        space = point_set.space
        if wanted.cells:
            nodes = task.targets.take(unmasked.numbers)
            return cell_means(shared, index, space, wanted.cells, nodes, task.covariates, layers)
        columns = shared.data_numbers(layers)
        surface = shared.estimator.predict(index, space.radius, columns, unmasked.targets, layers)
        return shared.predict(surface, places), surface.fallbacks

    covariates_at = functools.partial(_covariates_at, tiler, task, unmasked, places)
    overshoots = OvershootSearch(point_set, index, unmasked.targets.positions, covariates_at)
    at_nodes = places.covariates
    if wanted.cells and task.covariates:
        at_nodes = task.covariates.at(point_set.space, task.targets.take(unmasked.numbers))
    fields = [tiler.fitted[field.label.value].at(field) for field in own_fields]
    numbers_per_column = len(unmasked.numbers) * (
        layers.numbers_per_value(point_set.columns.dim) + len(further_errors)
    )
    for shared in shared_fits(fields, point_set, _MOST_NUMBERS // numbers_per_column):
        predictions, fallbacks = predict(shared, layers)
        further = {name: predict(shared, own)[0] for name, own in further_errors.items()}
        for place, (fitted, prediction) in enumerate(zip(shared.fields, predictions, strict=True)):
            label = fitted.field.label
            errors = {"std": prediction.std} | {name: own[place].std for name, own in further.items()}
            _write(tiler, task, unmasked, label, prediction, errors)
            tally = tally_of(prediction, fallbacks).plus(_tally_beyond(fitted.field.trend, at_nodes))
            overshoot = overshoots.worst(fitted, prediction.value, wanted.rmse[label.value])
            tallies[label.value] = tallies[label.value].plus(tally._replace(overshoot=overshoot))
    return tallies


def _layers(wanted: Wanted, point_set: PointSet, index: Index) -> tuple[Layers, dict[str, Layers]]:
    """What comes with the values; and by its name, each layer of errors that takes a pass of its own."""
    further = {}
    if "surface_std" in wanted.layers:
        further["surface_std"] = Layers(std=True, noise=0.0)
    if "std" in wanted.layers and point_set.measured_variance and typical_variance(index):
        further["std"] = Layers(std=True, noise=point_set.measured_variance / typical_variance(index))
    has_std = "std" in wanted.layers and "std" not in further
    return Layers(has_std, gradient="gradient" in wanted.layers), further


def _with_covariates(
    tiler: Tiler, task: TileTask, unmasked: Unmasked, layers: Layers
) -> tuple[Unmasked, Places]:
    """The targets that have all the covariates, and those covariates. Cell means find their own later."""
    point_set, sources, cells = tiler.point_sets[task.set_number], task.covariates, tiler.wanted.cells
    none = Places.bare(len(unmasked.numbers))
    if not sources:
        return unmasked, none
    space, nodes = point_set.space, task.targets.take(unmasked.numbers)
    if cells:
        return unmasked.where(cells_have_covariates(sources, space, cells, nodes)), none
    values = sources.at(space, nodes, unmasked.numbers)
    is_known = finite_rows(values)
    unmasked, values = unmasked.where(is_known), values[is_known]
    if not layers.gradient or not len(values):
        return unmasked, Places(values)
    step = _GRADIENT_STEP * point_set.spacing
    return unmasked, sources.with_gradients(space, unmasked.targets.positions, values, step)


def _covariates_at(tiler: Tiler, task: TileTask, unmasked: Unmasked, places: Places, some: Ints) -> Floats:
    """Those of some of the unmasked targets. For a cell, their means over it, or NaN if a part lacks one."""
    space, grid = tiler.point_sets[task.set_number].space, tiler.wanted.cells
    if not grid or not task.covariates:
        return places.covariates[some]
    cells = cell_bounds(grid, task.targets.take(unmasked.numbers[some]), space.sphere)
    samples, weights = quadrature(cells, [_CELL_SAMPLES] * 2 + [1] * (space.dim - 2), space.sphere)
    return weighted_sum(task.covariates.at(space, samples).reshape(*weights.shape, -1), weights)


def _write(
    tiler: Tiler,
    task: TileTask,
    unmasked: Unmasked,
    label: Label,
    prediction: Prediction,
    errors: dict[str, Floats | None],
) -> None:
    """Write one field and its layers, with NaN at the masked targets."""
    space, name = tiler.point_sets[task.set_number].space, tiler.wanted.names[label.value]
    variables = {name: prediction.value}
    variables |= {f"{name}_{layer}": std for layer, std in errors.items() if std is not None}
    if "distance" in tiler.wanted.layers and unmasked.distances is not None:
        variables[f"{name}_distance"] = unmasked.distances
    if prediction.gradient is not None:
        nodes = task.targets.take(unmasked.numbers)
        slopes = space.grid_gradient(nodes, prediction.gradient[:, :, None])[:, :, 0]
        variables |= {
            f"{name}_d{axis}": slope for axis, slope in zip(space.axis_names, slopes.T, strict=True)
        }
    for variable, layer in variables.items():
        array = np.full(task.targets.size, np.nan)
        array[unmasked.numbers] = layer
        tiler.write(variable, label, task.region, array.reshape(task.targets.shape))


def _tally_beyond(trend: Trend | None, covariates: Floats) -> Tally:
    if trend is None:
        return Tally()
    shares = trend.beyond(covariates)
    return Tally(beyond=int((shares > _ROUNDING).sum()), far_beyond=int((shares > FAR_BEYOND).sum()))


def tally_of(prediction: Prediction, fallbacks: Fallbacks) -> Tally:
    value = prediction.value
    unreached = int(np.count_nonzero(np.isnan(value)))
    return Tally(
        fallbacks,
        filled=len(value) - unreached,
        clipped=0 if prediction.is_clipped is None else int(np.count_nonzero(prediction.is_clipped)),
        unreached=unreached,
        negative=int(np.count_nonzero(value < 0)),
        least=float(np.fmin.reduce(value, initial=math.inf)),
    )
