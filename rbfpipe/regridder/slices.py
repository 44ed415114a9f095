"""Regrids arrays of slices, each from the points at which it has values.

Slices with the same missing points share a fit. Those with none use the weights. The others are fitted patch
by patch, until their pattern has come up often enough to be worth weights of its own, as a level's land does.
"""

import threading
import uuid
import warnings
from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from rbfpipe.config.method import MethodConfig
from rbfpipe.errors import RbfpipeWarning
from rbfpipe.machine import usable_memory
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.estimator import predict_anywhere
from rbfpipe.rbf.finite import finite_rows
from rbfpipe.rbf.grouping import places_by_key
from rbfpipe.rbf.kernels import NEAREST
from rbfpipe.rbf.points.index import index_of_sorted
from rbfpipe.rbf.surface import Fallbacks, Layers
from rbfpipe.rbf.tuning.choose import stated_estimator, untuned_estimator
from rbfpipe.rbf.weights.build import weights_at
from rbfpipe.rbf.weights.matrix import Weights
from rbfpipe.rbf.weights.mesh import Mesh

_SLICES_AT_ONCE = 64  # in one fit, or in one copy
_FITS_PER_WEIGHTS = 3  # making weights takes about as long as this many fits
_MEMORY_SHARE = 0.125  # of the machine's, for the weights of all patterns
_MOST_COUNTED = 10_000  # patterns; clouds bring a new one with each slice
_NEIGHBOURS = 8  # a point's ring of neighbours on a square grid
_SAMPLED_POINTS = 2000
_OCTAVES = 20  # of the rough field: from the whole extent down to a millionth of it


def within_reach(points: Floats, targets: Floats, max_distance: float | None) -> Ints:
    """The numbers of the targets that are not off the source. Positions that are NaN count for nothing.

    With no `max_distance`, a point reaches as far as its ring of neighbours, and at least as far as a typical
    point does. That floor is for the crowded rows near a pole.
    """
    points, placed = points[finite_rows(points)], np.flatnonzero(finite_rows(targets))
    tree = KDTree(np.unique(points, axis=0), balanced_tree=False)
    distances, nearest = tree.query(targets[placed])
    if max_distance is not None:
        return placed[distances <= max_distance]
    ring = [min(_NEIGHBOURS + 1, tree.n)]
    typical = np.median(tree.query(tree.data[:: 1 + tree.n // _SAMPLED_POINTS], ring)[0])
    is_near = distances <= typical
    is_near[~is_near] = distances[~is_near] <= tree.query(tree.data[nearest[~is_near]], ring)[0][:, 0]
    return placed[is_near]


class Slices:
    """It can be pickled, and shared between threads."""

    def __init__(
        self, points: Floats, targets: Floats, reached: Ints, sphere_radius: float, method: MethodConfig
    ) -> None:
        """The positions are in fit coordinates. Only the `reached` targets ever get a value."""
        self.points = points
        self.targets = targets
        self.reached = reached
        self.sphere_radius = sphere_radius
        self.method = method
        self.name = f"regridder-{uuid.uuid4().hex}"
        self.is_placed = finite_rows(points)
        self.weights: Weights | None = None  # for slices with no missing values, if the method has any
        self._forget_patterns()

    def _forget_patterns(self) -> None:
        self._lock = threading.Lock()
        self._fits: Counter[bytes] = Counter()
        self._kept: dict[bytes, Weights | None] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget_patterns()

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        """From (slices, points) floats to (slices, targets) of the same type."""
        out = np.empty((len(values), len(self.targets)), values.dtype)
        whole = _pattern(self.is_placed)
        for pattern, rows in places_by_key(_pattern(self._is_present(row)) for row in values).items():
            is_present = self._is_present(values[rows[0]])
            weights = (
                self.weights if pattern == whole else self._weights_if_due(pattern, is_present, len(rows))
            )
            if weights and len(rows) == len(values):
                weights.apply(values, out)
                break
            for start in range(0, len(rows), _SLICES_AT_ONCE):
                some = rows[start : start + _SLICES_AT_ONCE]
                out[some] = weights.apply(values[some]) if weights else self._fit(values[some], is_present)
        if (clip := self.method.clip) and not isinstance(clip, str):
            np.clip(out, clip.min, clip.max, out=out)
        return out

    def weights_for(self, is_present: Flags) -> Weights | None:
        """From all the points to all the targets. Only the present points have any weight."""
        kept = self._targets_for(is_present)
        if not len(kept):
            return None
        mesh = self._mesh(is_present)
        estimator = stated_estimator(self.method.fixed(), mesh.index, self.sphere_radius)
        weights = weights_at(mesh, estimator, self.targets[kept], _rough_field(self.points[is_present]))
        return weights and replace(
            weights,
            raw_count=len(self.points),
            target_count=len(self.targets),
            points=np.flatnonzero(is_present)[weights.points],
            blocks=weights.blocks._replace(targets=kept[weights.blocks.targets]),
        )

    def _is_present(self, row: NDArray[Any]) -> Flags:
        return np.isfinite(row) & self.is_placed

    def _mesh(self, is_present: Flags) -> Mesh:
        mesh = Mesh.of(self.points[is_present], sphere_radius=self.sphere_radius)
        if self.method.kernel != NEAREST:
            return mesh
        # A mean of classes is no class, so of the points at one position, one is copied.
        count, firsts = mesh.index.count, np.minimum.reduceat(mesh.means.indices, mesh.means.indptr[:-1])
        return replace(mesh, means=csr_array((np.ones(count), (np.arange(count), firsts)), mesh.means.shape))

    @cached_property
    def _nearest(self) -> csr_array:
        """(reached targets, placed points): nonzero for the nearest point, and any others at its position."""
        mesh = Mesh.of(self.points[self.is_placed], sphere_radius=self.sphere_radius)
        estimator = untuned_estimator({"kernel": NEAREST}, 2, mesh.index.count, bool(self.sphere_radius))
        weights = weights_at(mesh, estimator, self.targets[self.reached])
        assert weights
        return weights.as_sparse()

    def _targets_for(self, is_present: Flags) -> Ints:
        """The reached targets whose nearest point is present."""
        among_placed = is_present[self.is_placed]
        return self.reached if among_placed.all() else self.reached[self._nearest @ among_placed > 0]

    def _weights_if_due(self, pattern: bytes, is_present: Flags, count: int) -> Weights | None:
        if not self.weights:
            return None
        with self._lock:  # a second thread with this pattern does better to wait than to fit it too
            if len(self._fits) > _MOST_COUNTED:
                self._fits.clear()
            self._fits[pattern] += -(-count // _SLICES_AT_ONCE)
            held = self.weights.nbytes + sum(weights.nbytes for weights in self._kept.values() if weights)
            is_due = self._fits[pattern] >= _FITS_PER_WEIGHTS and pattern not in self._kept
            if is_due and held < _MEMORY_SHARE * usable_memory():
                self._kept[pattern] = self.weights_for(is_present)
            return self._kept.get(pattern)

    def _fit(self, values: NDArray[Any], is_present: Flags) -> Floats:
        """Without weights."""
        results = np.full((len(values), len(self.targets)), np.nan)
        kept = self._targets_for(is_present)
        if not len(kept):
            return results
        mesh, columns = self._mesh(is_present), Columns(self.points.shape[1])
        merged, lattice = mesh.index.top.rows, mesh.index.lattice
        rows = columns.table(
            columns.positions(merged), columns.variances(merged), mesh.means @ values[:, is_present].T
        )
        index = index_of_sorted(rows, lattice.keys(rows), lattice, None)
        estimator = stated_estimator(self.method.fixed(), index, self.sphere_radius)
        numbers = np.arange(len(values))
        surface = predict_anywhere(
            estimator, index, self.sphere_radius, numbers, self.targets[kept], Layers()
        )
        _warn_of(surface.fallbacks)
        results[:, kept] = surface.value.T
        return results


def _rough_field(points: Floats) -> Floats:
    """(1, points): waves of every length that are all equally steep. It stands for the fields to come.

    Noise would jump between points that nearly coincide, as those round a pole do, which no real field does.
    """
    random = np.random.default_rng(0)
    offsets = (points - points[0]) / (np.ptp(points, axis=0).max() or 1.0)
    frequencies = 2.0 ** np.arange(_OCTAVES)
    waves = (np.sin(offsets @ (own * random.normal(size=points.shape[1]))) / own for own in frequencies)
    return np.atleast_2d(sum(waves))


def _pattern(is_present: Flags) -> bytes:
    return xxhash.xxh3_128_digest(np.packbits(is_present).data)


def _warn_of(fallbacks: Fallbacks) -> None:
    """A reduced polynomial is no news: most levels have a strait that is one point wide."""
    for message in fallbacks._replace(reduced=0).warnings():
        warnings.warn(message, RbfpipeWarning, stacklevel=2)
