"""Estimators: the ways to get values at targets from values at points.

An estimator is a small, frozen set of settings. It holds no points, and works on the scale of the fit. `Rbf`
is the usual one, and `nearest.Nearest` the other.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.cover.cells import Patches
from rbfpipe.rbf.cover.rules import Cover
from rbfpipe.rbf.evaluation import OrderedTargets, evaluate, fit_patches, order_targets
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.points.density import typical_spacing, typical_variance
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.surface import Layers, Surface

# Up to half of a smoothed surface's kriging variance is for fine detail that the kernel assumes and the noise
# would hide. A rough field has that detail and a smooth one has not, so this factor is a mean of the two.
_SURFACE_STD_FACTOR = 0.9


class PatchPoints(NamedTuple):
    """Patches that bring their own table of points, with what an estimator must know of the whole survey.

    Cross-validation collects these once, and tries many estimators on them.
    """

    rows: Floats
    patches: Patches  # each has one target, and its members are numbers of the rows
    sphere_radius: float
    spacing: float  # the typical distance between points
    variance: float  # of a typical point

    @classmethod
    def from_index(cls, index: Index, sphere_radius: float, rows: Floats, patches: Patches) -> "PatchPoints":
        spacing = typical_spacing(index, surface_dim(index, sphere_radius))
        return cls(rows, patches, sphere_radius, spacing, typical_variance(index))


class Estimator(Hashable, Protocol):
    """Fields whose estimators are equal can share their fits."""

    @property
    def cover(self) -> Cover:
        """The settings that decide which points each patch holds."""

    def settings(self) -> dict[str, Any]:
        """The keys of a config's `method` section that give this estimator, with nothing left to tune."""

    def without_growth(self) -> "Estimator":
        """The same with `gap_growth` 1. That is twice as fast in holes and at the edge of the data."""

    def predict(
        self, index: Index, sphere_radius: float, data_numbers: Ints, targets: OrderedTargets, layers: Layers
    ) -> Surface:
        """These columns of the index's points, at the targets."""

    def predict_from_patches(
        self, points: PatchPoints, data_numbers: Ints, targets: Floats, layers: Layers
    ) -> Surface:
        """The same from patches that are given. A target that has none is NaN."""


@dataclass(frozen=True)
class Rbf:
    """The partition-of-unity RBF surface."""

    method: Method

    @property
    def cover(self) -> Cover:
        return self.method.cover

    def settings(self) -> dict[str, Any]:
        return self.method.settings()

    def without_growth(self) -> "Rbf":
        return Rbf(replace(self.method, gap_growth=1.0))

    def predict(
        self, index: Index, sphere_radius: float, data_numbers: Ints, targets: OrderedTargets, layers: Layers
    ) -> Surface:
        surface = evaluate(index, self.method, sphere_radius, data_numbers, targets, layers)
        if surface.std is not None and self.method.smoothing and not layers.noise:
            return surface._replace(std=_SURFACE_STD_FACTOR * surface.std)
        return surface

    def predict_from_patches(
        self, points: PatchPoints, data_numbers: Ints, targets: Floats, layers: Layers
    ) -> Surface:
        fit_rule = self.method.fit_rule(
            targets.shape[1], points.sphere_radius, layers.noise * points.variance
        )
        no_summaries = np.empty((0, 2, points.rows.shape[1]))
        return fit_patches(points.rows, no_summaries, data_numbers, points.patches, targets, fit_rule, layers)


def surface_dim(index: Index, sphere_radius: float) -> int:
    """In how many directions the points can lie apart. The sphere has two, in its three coordinates."""
    return index.lattice.dim - 1 if sphere_radius else index.lattice.dim


def predict_anywhere(
    estimator: Estimator,
    index: Index,
    sphere_radius: float,
    data_numbers: Ints,
    positions: Floats,
    layers: Layers,
) -> Surface:
    """`Estimator.predict`, for targets in any order."""
    targets, order = order_targets(positions)
    surface = estimator.predict(index, sphere_radius, data_numbers, targets, layers)
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return surface.at(places)
