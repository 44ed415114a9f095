"""The weights stage: for each series, the weights in some holes, and those at the targets of each region."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from rbfpipe.model.fields import Field
from rbfpipe.model.fit import Fit
from rbfpipe.model.geometry import Geometry
from rbfpipe.model.points import PointSet
from rbfpipe.model.stages.check import holes_of_a_step
from rbfpipe.model.validation import TargetSample, sample_holes
from rbfpipe.pipeline.output import Region, tile_regions, tile_shape
from rbfpipe.pipeline.stages.index.segments import ScanSegment
from rbfpipe.pipeline.stages.masks import Masks, unmasked_targets
from rbfpipe.pipeline.stages.scanned_points import ScannedPoints
from rbfpipe.pipeline.stages.series.find import Series
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.estimator import Estimator, Rbf
from rbfpipe.rbf.grouping import places_by_key
from rbfpipe.rbf.tuning.pooled_holes import hide_own_pools
from rbfpipe.rbf.weights.build import is_linear, weights_at, weights_in_holes
from rbfpipe.rbf.weights.matrix import Weights
from rbfpipe.rbf.weights.mesh import Mesh
from rbfpipe.space import Targets
from rbfpipe.store import Folder, Layout

_PART_TARGETS = 1 << 16  # whose weights are in memory at once. They take about 130 MB
_MOST_LOADED = 1_000_000  # points


class SavedArrays(NamedTuple):
    """Arrays that lie end to end in one file of scratch."""

    file: str
    arrays: list[tuple[str, str, tuple[int, ...]]]  # the name, type and shape of each

    @classmethod
    def save(cls, folder: Folder, file: str, arrays: dict[str, np.ndarray]) -> "SavedArrays":
        folder.write(file, *(np.ravel(array) for array in arrays.values() if array.size), durable=False)
        return cls(file, [(name, array.dtype.str, array.shape) for name, array in arrays.items()])

    def load(self, folder: Folder) -> dict[str, np.ndarray]:
        arrays, start = {}, 0
        for name, dtype, shape in self.arrays:
            array = arrays[name] = np.empty(shape, dtype)
            if array.size:
                folder.read_into(self.file, [(start, array.nbytes)], array.reshape(-1))
            start += array.nbytes
        return arrays


class RegionWeights(NamedTuple):
    """Each part has the arrays of `Weights`, and as "numbers" the places of its targets in the region."""

    region: Region
    parts: list[SavedArrays]


class Weighed(NamedTuple):
    """A series, ready for its followers."""

    series: Series
    point_set: PointSet  # of its first leader
    holes: SavedArrays  # a sparse matrix. Its rows give the predictions in the holes, then the hidden values
    regions: list[RegionWeights]


class _Source(NamedTuple):
    """What series share if they share their weights."""

    point_set: PointSet
    field: Field
    segment: ScanSegment  # the leader's points, as they were scanned
    estimator: Rbf


class _Weigher(NamedTuple):
    """What all the tasks share."""

    sources: list[_Source]
    folder: Folder
    geometry: Geometry
    merge_distance: float | None
    masks: Masks
    sample: TargetSample
    holes: int


class _Task(NamedTuple):
    source: int
    file: str
    targets: Targets | None  # None for the holes


def weigh(
    points: ScannedPoints,
    series: Sequence[Series],
    fitted: Fit,
    targets: Targets,
    layout: Layout,
    masks: Masks,
) -> list[Weighed] | None:
    """None if the method of any series is not linear in its values."""
    placed = {field.label: (one, field) for one in fitted.point_sets for field in one.fields}
    parts = [part for one in series for part in _by_estimator(one, fitted, points)]
    sources, keys = {}, []
    for one, estimator in parts:
        label = one.leader.label(one.value)
        if not isinstance(estimator, Rbf) or not is_linear(estimator):
            return None
        keys.append((one.points_key, estimator))
        sources[keys[-1]] = _Source(*placed[label], points.segment_of(fitted.geometry, label), estimator)

    regions = tile_regions(layout.shape, tile_shape(layout.shape, layout.chunks, _PART_TARGETS // 2))
    windows = [None, *map(targets.window, regions)]
    tasks = [
        _Task(source, f"weights-{source}-{number}", window)
        for source in range(len(sources))
        for number, window in enumerate(windows)
    ]
    hole_count = max(holes_of_a_step(points.values[one.value]) for one in series)
    journal, distance = points.journal, points.merge_distance(fitted.geometry)
    weigher = _Weigher(
        [*sources.values()], journal.points, fitted.geometry, distance, masks, fitted.targets, hole_count
    )
    with journal.timed("weights"):
        results = journal.map("weights", _weigh, tasks, lambda _: "computing weights", weigher)
    saved = [result for result in results if result is not None]
    if len(saved) < len(tasks):
        return None
    by_key = {key: saved[n * len(windows) : (n + 1) * len(windows)] for n, key in enumerate(sources)}
    weighed = []
    for (one, _), key in zip(parts, keys, strict=True):
        (holes,), *by_region = by_key[key]
        own = [
            RegionWeights(region, files) for region, files in zip(regions, by_region, strict=True) if files
        ]
        weighed.append(Weighed(one, sources[key].point_set, holes, own))
    return weighed


def _by_estimator(series: Series, fitted: Fit, points: ScannedPoints) -> list[tuple[Series, Estimator]]:
    """Cut a series whose slices have different methods. Each part comes with its estimator."""
    fields = [series.field(run, points.values[series.value]) for run in series.followers]
    estimators = (fitted.values[series.value].at(field).estimator for field in fields)
    return [
        (series._replace(followers=[series.followers[place] for place in places]), estimator)
        for estimator, places in places_by_key(estimators).items()
    ]


def _weigh(weigher: _Weigher, task: _Task) -> list[SavedArrays] | None:
    source = weigher.sources[task.source]
    if task.targets is None:
        matrix = _in_holes(weigher, source)
        if matrix is None:
            return None
        arrays = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
        return [SavedArrays.save(weigher.folder, task.file, arrays)]

    point_set = source.point_set
    unmasked = unmasked_targets(
        weigher.masks, point_set, point_set.open(_MOST_LOADED), task.targets, _MOST_LOADED
    )
    if unmasked is None:
        return []
    mesh, present, samples = _mesh(weigher, source)
    parts: list[SavedArrays] = []
    for start in range(0, len(unmasked.numbers), _PART_TARGETS):
        part = slice(start, start + _PART_TARGETS)
        order = np.argsort(unmasked.numbers[part])  # that of the store, in which results are quicker to write
        weights = weights_at(mesh, source.estimator, unmasked.targets.positions[part][order], samples)
        if weights is None:
            return None
        arrays = _for_frames(weights, present, source).as_arrays() | {
            "numbers": unmasked.numbers[part][order]
        }
        parts.append(SavedArrays.save(weigher.folder, f"{task.file}-{len(parts)}", arrays))
    return parts


def _mesh(weigher: _Weigher, source: _Source) -> tuple[Mesh, Ints, Floats]:
    """The mesh of the positions with a value, their numbers in a frame, and the leader's values."""
    geometry, segment = weigher.geometry, source.segment
    table = segment._replace(points=segment.rows).read(weigher.folder)
    columns = Columns(segment.selection.dim)
    present = np.flatnonzero(np.isfinite(columns.data(table)[:, 0]))
    positions = columns.positions(table)[present]
    mesh = Mesh.of(positions, None, weigher.merge_distance, geometry.barriers, geometry.space.radius)
    return mesh, present, columns.data(table)[present, :1].T


def _for_frames(weights: Weights, present: Ints, source: _Source) -> Weights:
    """The same weights, for whole frames with their missing values."""
    return replace(weights, raw_count=source.segment.rows, points=present[weights.points])


def _in_holes(weigher: _Weigher, source: _Source) -> csr_array | None:
    mesh, present, samples = _mesh(weigher, source)
    holes = sample_holes(source.point_set, [[source.field]], weigher.sample, weigher.holes, seed=0).holes
    balls: Floats = holes.balls
    if pooling := source.estimator.cover.pooling:
        _, balls = hide_own_pools(holes, mesh.index, pooling, mesh.sphere_radius)
    positions = source.point_set.columns.positions(holes.rows).copy()
    weights = weights_in_holes(mesh, source.estimator.method, positions, balls, samples)
    if weights is None:
        return None
    is_predicted = np.diff(weights.indptr) > 0
    hidden = mesh.means[mesh.index.nearest(positions)[1][:, -1].astype(np.int64)]
    matrix = vstack([weights[is_predicted], hidden[is_predicted]], format="csr")
    return csr_array(
        (matrix.data, present[matrix.indices], matrix.indptr), (matrix.shape[0], source.segment.rows)
    )
