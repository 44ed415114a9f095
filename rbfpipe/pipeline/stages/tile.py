"""One task of the tiles stage: mask a tile's targets, predict one set's fields there, and write them."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rbfpipe.model.fields import Label
from rbfpipe.model.fitted import FittedValue, Prediction, SharedFit, shared_fits
from rbfpipe.model.points import PointSet
from rbfpipe.model.steps import Places
from rbfpipe.model.steps.trend import Trend
from rbfpipe.pipeline.budget import TILE_NODES, loaded_points
from rbfpipe.pipeline.covariates import CovariateSources
from rbfpipe.pipeline.output import Region
from rbfpipe.pipeline.stages.cell_means import cell_means, cells_have_covariates
from rbfpipe.pipeline.stages.overshoot import Overshoot, OvershootSearch
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.evaluation import OrderedTargets, order_targets
from rbfpipe.rbf.finite import finite_rows
from rbfpipe.rbf.kinds import weighted_sum
from rbfpipe.rbf.points.density import typical_variance
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.surface import Fallbacks, Layers
from rbfpipe.space import RegularGrid, Targets
from rbfpipe.space.cells import cell_bounds, quadrature
from rbfpipe.space.faces import Faces
from rbfpipe.store import Writer

if TYPE_CHECKING:
    from rbfpipe.space.shapes import Mask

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
    max_distance: float | None
    mask: "Mask | None"
    faces: Faces | None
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


class TileTask(NamedTuple):
    set_number: int
    region: Region
    targets: Targets  # those in the region
    covariates: CovariateSources | None  # likewise


class _Unmasked(NamedTuple):
    """The targets of a tile that are to get a value, in lattice order."""

    numbers: Ints  # among all the tile's targets
    targets: OrderedTargets
    distances: Floats | None  # to the data, if they were needed

    def where(self, is_kept: Flags) -> "_Unmasked":
        kept = np.flatnonzero(is_kept)
        distances = None if self.distances is None else self.distances[kept]
        return _Unmasked(self.numbers[kept], self.targets.take(kept), distances)


def grid_tile(tiler: Tiler, task: TileTask) -> dict[int, Tally]:
    """Returns what happened to each value."""
    point_set, wanted = tiler.point_sets[task.set_number], tiler.wanted
    index = tiler.open(point_set)
    layers, further_errors = _layers(wanted, point_set, index)
    tallies = {field.label.value: Tally() for field in point_set.fields}
    unmasked = _unmasked(tiler, task, index)
    if unmasked is None:
        return tallies
    count = len(unmasked.numbers)
    unmasked, places = _with_covariates(tiler, task, unmasked, layers)
    for field in point_set.fields:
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
    fields = [tiler.fitted[field.label.value].at(field) for field in point_set.fields]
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
            tally = _tally(prediction, fallbacks).plus(_tally_beyond(fitted.field.trend, at_nodes))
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


def _unmasked(tiler: Tiler, task: TileTask, index: Index) -> _Unmasked | None:
    """Apply every kind of mask. None if they leave no target."""
    point_set, wanted = tiler.point_sets[task.set_number], tiler.wanted
    space = point_set.space
    positions = space.embed(task.targets.columns())
    numbers = np.arange(len(positions))
    if not isinstance(task.targets, RegularGrid):  # a listed target may have no position
        numbers = numbers[finite_rows(positions)]
    if wanted.mask:
        numbers = numbers[wanted.mask.contains(space, task.targets.take(numbers))]
    if wanted.faces:
        numbers = numbers[wanted.faces.contains(space, task.targets.take(numbers))]
    if point_set.hull:
        numbers = numbers[point_set.hull.contains(positions[numbers])]
    if not len(numbers):
        return None
    targets, order = order_targets(positions if len(numbers) == len(positions) else positions[numbers])
    unmasked = _Unmasked(numbers.take(order), targets, distances=None)
    if point_set.missing:
        unmasked = unmasked.where(~point_set.is_missing_at(targets.positions, tiler.most_loaded(point_set)))

    is_layer = "distance" in wanted.layers
    if len(unmasked.numbers) and (wanted.max_distance or is_layer):
        limit = float(space.to_chord(wanted.max_distance)) if wanted.max_distance else math.inf
        measured = tiler.open(point_set.mask_points) if point_set.mask_points else index
        chords = measured.distances(unmasked.targets.positions, limit, exact=is_layer)
        unmasked = unmasked._replace(distances=space.from_chord(chords)).where(chords < math.inf)
    return unmasked if len(unmasked.numbers) else None


def _with_covariates(
    tiler: Tiler, task: TileTask, unmasked: _Unmasked, layers: Layers
) -> tuple[_Unmasked, Places]:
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


def _covariates_at(tiler: Tiler, task: TileTask, unmasked: _Unmasked, places: Places, some: Ints) -> Floats:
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
    unmasked: _Unmasked,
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
    step = tiler.step_numbers[label.time] if tiler.step_numbers else None
    for variable, layer in variables.items():
        array = np.full(task.targets.size, np.nan)
        array[unmasked.numbers] = layer
        tiler.writer.write(variable, step, task.region, array.reshape(task.targets.shape), label.own_labels)


def _tally_beyond(trend: Trend | None, covariates: Floats) -> Tally:
    if trend is None:
        return Tally()
    shares = trend.beyond(covariates)
    return Tally(beyond=int((shares > _ROUNDING).sum()), far_beyond=int((shares > FAR_BEYOND).sum()))


def _tally(prediction: Prediction, fallbacks: Fallbacks) -> Tally:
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
