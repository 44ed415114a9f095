"""`grid.sampling: mean`: the mean of a field over each cell of a regular grid.

The field is predicted, in the user's units, at the samples of Gauss's rule in each cell, and those are
averaged. `block_means` has made the points few enough for that many samples to resolve the surface.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.model.fitted import FittedField, Prediction, SharedFit
from rbfpipe.model.steps import Estimate, Places
from rbfpipe.pipeline.covariates import CovariateSources
from rbfpipe.pipeline.stages.error_of_mean import error_of_mean
from rbfpipe.pipeline.stages.lost_detail import is_curved, nearest_points, with_lost_detail
from rbfpipe.rbf.compiled.arrays import Flags, Floats
from rbfpipe.rbf.estimator import predict_anywhere
from rbfpipe.rbf.finite import finite_rows
from rbfpipe.rbf.kinds import weighted_sum
from rbfpipe.rbf.points.density import typical_spacing
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.surface import Fallbacks, Layers, Surface, join_layer
from rbfpipe.space import RegularGrid, Space
from rbfpipe.space.cells import cell_bounds, quadrature

COARSE = 2.0  # a cell that is more than this many point spacings wide can hide detail
_RASTER_SAMPLES = 8  # along east and north in a cell, where covariates may add detail of any size
_NUMBERS_AT_ONCE = 1 << 19  # the samples, times the numbers that each takes


def most_samples(dim: int) -> int:
    """Along each axis of a cell."""
    return {1: 8, 2: 8, 3: 4}.get(dim, 2)


def sample_counts(space: Space, grid: RegularGrid, index: Index) -> list[int]:
    """Along each axis of a cell: two for each spacing of the points that the cell spans, within limits."""
    counts = np.ceil(2 * space.fit_lengths(grid.steps) / typical_spacing(index, space.free_dim))
    return np.clip(counts, 2, most_samples(space.dim)).astype(int).tolist()


class Integrator(NamedTuple):
    """Takes means over cells, which are given by their bounds, with shape (2, dim, cells)."""

    index: Index  # type: ignore[assignment]
    space: Space
    steps: Sequence[float]  # of the grid
    counts: Sequence[int]  # of the samples along each axis of a cell
    places_at: Callable[[list[Floats]], Places]  # given grid coordinates
    layers: Layers

    def means(self, shared: SharedFit, cells: Floats, shifts: Floats) -> tuple[list[Prediction], Fallbacks]:
        """Each field's mean over the cells. `shifts` are those of `_shifts_inside`, or zeros."""
        any_is_curved = any(is_curved(fitted) for fitted in shared.fields)
        layers = self.layers._replace(std=self.layers.std or any_is_curved)
        columns = len(shared.data_numbers(Layers(std=True)))  # which counts any covariates
        if any_is_curved:  # each sample also takes the row of its nearest point
            columns += self.index.top.rows.shape[1]
        numbers = math.prod(self.counts) * columns * layers.numbers_per_value(self.space.fit_dim)
        size = max(_NUMBERS_AT_ONCE // numbers, 1)
        parts: list[list[Prediction]] = [[] for _ in shared.fields]
        fallbacks = Fallbacks()
        for start in range(0, cells.shape[2], size):
            some = slice(start, start + size)
            samples, weights = quadrature(cells[:, :, some], self.counts, self.space.sphere)
            surface = self._surface(shared, cells[:, :, some], shifts[:, some], weights, layers)
            fallbacks = fallbacks.plus(surface.fallbacks)
            places = self.places_at(samples)
            nearest = None
            if any_is_curved:
                shifted = cells[:, :, some] + shifts[:, some]
                nearest = nearest_points(self.index, self.space, self.steps, shifted, self.counts)
            for fitted, estimate, own in zip(shared.fields, shared.estimates(surface), parts, strict=True):
                if nearest and is_curved(fitted):
                    estimate = with_lost_detail(estimate, fitted, nearest)
                mean = _cell_mean(fitted, estimate, places, weights)
                own.append(mean if self.layers.std else mean._replace(std=None))
        return [_joined(own) for own in parts], fallbacks

    def _surface(
        self, shared: SharedFit, cells: Floats, shifts: Floats, weights: Floats, layers: Layers
    ) -> Surface:
        """The estimator's surface at the samples of the cells.

        Detail much finer than a cell cannot be extrapolated, but its means can. So a cell that has a shift
        borrows the detail of the place one shift away. To that it adds the change in the mean from two shifts
        away to one shift away, which extrapolates the mean along a straight line.
        """
        surface = self._at_samples(shared, cells + shifts, layers)
        is_shifted = shifts.any(axis=0)
        if not is_shifted.any():
            return surface
        farther = self._at_samples(shared, (cells + 2 * shifts)[:, :, is_shifted], layers)
        for layer, farther_layer in (surface.value, farther.value), (surface.gradient, farther.gradient):
            if layer is not None and farther_layer is not None:
                by_cell = layer.reshape(*weights.shape, *layer.shape[1:])
                change = by_cell[is_shifted] - farther_layer.reshape(-1, *by_cell.shape[1:])
                by_cell[is_shifted] += weighted_sum(change, weights[is_shifted])[:, None]
        return surface

    def _at_samples(self, shared: SharedFit, cells: Floats, layers: Layers) -> Surface:
        samples, _ = quadrature(cells, self.counts, self.space.sphere)
        numbers, positions = shared.data_numbers(layers), self.space.embed(samples)
        predict = functools.partial(
            predict_anywhere, shared.estimator, self.index, self.space.radius, numbers, positions
        )
        surface = predict(layers)
        if surface.std is None or layers.noise:
            return surface
        noisy_std = predict(Layers(std=True)).std
        assert noisy_std is not None
        std = error_of_mean(self.index, self.space, cells, positions, surface.std, noisy_std)
        return surface._replace(std=std)


def cell_means(
    shared: SharedFit,
    index: Index,
    space: Space,
    grid: RegularGrid,
    nodes: list[Floats],
    covariates: CovariateSources | None,
    layers: Layers,
) -> tuple[list[Prediction], Fallbacks]:
    """Each field's mean over the cells of these nodes. Neighbouring nodes should follow one another."""
    counts = sample_counts(space, grid, index)
    if covariates:
        counts[:2] = _RASTER_SAMPLES, _RASTER_SAMPLES

    def places_at(samples: list[Floats]) -> Places:
        if not covariates:
            return Places.bare(len(samples[0]))
        values = covariates.at(space, samples)
        if not layers.gradient:
            return Places(values)
        half_a_sample = space.fit_lengths(grid.steps)[:2].min() / _RASTER_SAMPLES / 2
        return covariates.with_gradients(space, space.embed(samples), values, half_a_sample)

    cells = cell_bounds(grid, nodes, space.sphere)
    integrator = Integrator(index, space, grid.steps, counts, places_at, layers)
    return integrator.means(shared, cells, _shifts_inside(space, index, cells))


def cells_have_covariates(
    covariates: CovariateSources, space: Space, grid: RegularGrid, nodes: list[Floats]
) -> Flags:
    """Whether all the covariates are known in some part of each node's cell."""
    is_known = finite_rows(covariates.at(space, nodes))
    doubtful = np.flatnonzero(~is_known)
    counts = [_RASTER_SAMPLES] * 2 + [1] * (space.dim - 2)
    size = max(_NUMBERS_AT_ONCE // math.prod(counts) // len(covariates.names), 1)
    for start in range(0, len(doubtful), size):
        some = doubtful[start : start + size]
        cells = cell_bounds(grid, [column[some] for column in nodes], space.sphere)
        samples, weights = quadrature(cells, counts, space.sphere)
        is_known[some] = finite_rows(covariates.at(space, samples)).reshape(weights.shape).any(axis=1)
    return is_known


def _shifts_inside(space: Space, index: Index, cells: Floats) -> Floats:
    """(dim, cells): for each coarse cell that sticks out of the points' bounding box, the move into it."""
    if space.sphere or index.basins:
        return np.zeros(cells.shape[1:])
    scale = np.array(space.axis_scale)[:, None]
    low, high = index.top.boxes[0][:, : space.dim, None] / scale
    widths = cells[1] - cells[0]
    shifts = np.maximum(low - cells[0], 0) + np.minimum(high - cells[1], 0)
    is_coarse = widths * scale > COARSE * typical_spacing(index, space.free_dim)
    is_partly_inside = np.abs(shifts) < widths
    has_room = high - low > 2 * widths  # for the cell at twice the shift
    return np.where(is_coarse & is_partly_inside & has_room, shifts, 0.0)


def _cell_mean(fitted: FittedField, estimate: Estimate, places: Places, weights: Floats) -> Prediction:
    """The mean of each layer over the samples that have a value. Others may be behind a barrier, for one."""
    is_known = finite_rows(estimate.value, places.covariates).reshape(weights.shape)
    weights = np.where(is_known, weights, 0.0)
    with np.errstate(invalid="ignore"):  # a cell with no known sample becomes NaN
        weights /= weights.sum(axis=1, keepdims=True)

    def by_cell(layer: Floats) -> Floats:
        """(cells, samples, ...), with zeros for the unknown samples."""
        layer = layer.reshape(*weights.shape, *layer.shape[1:]).copy()
        layer[~is_known] = 0
        return layer

    value, std, gradient, is_clipped = fitted.predict(estimate, places)
    mean, bounds = fitted.field.kind.mean(by_cell(value), weights), fitted.field.bounds
    return Prediction(
        bounds.bounded(mean) if bounds else mean,  # the weights add up to 1 only to rounding
        None if std is None else weighted_sum(by_cell(std), weights),
        None if gradient is None else weighted_sum(by_cell(gradient), weights),
        None if is_clipped is None else by_cell(is_clipped.astype(float)).max(axis=1) > 0,
    )


def _joined(parts: Sequence[Prediction]) -> Prediction:
    clipped = [part.is_clipped for part in parts if part.is_clipped is not None]
    return Prediction(
        np.concatenate([part.value for part in parts]),
        join_layer([part.std for part in parts]),
        join_layer([part.gradient for part in parts]),
        np.concatenate(clipped) if clipped else None,
    )
