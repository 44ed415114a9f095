"""Predicting the hidden points of one fixed set of holes, with one estimator after another.

Finding a hole's patches takes longer than fitting them. So they are found once for each cover, and *packed*:
each gets a copy of its points. An estimator with that cover then needs only the fits.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.cleaning.outliers import Suspects
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.cover.cells import OWN, PENDING, START, STOP, TARGET_START, Patches
from rbfpipe.rbf.cover.find import find_patches
from rbfpipe.rbf.cover.finish import finish_patches
from rbfpipe.rbf.cover.lists import Lists, rows_of
from rbfpipe.rbf.cover.rules import Cover, cover_rule, typical_radius
from rbfpipe.rbf.estimator import Estimator, PatchPoints, surface_dim
from rbfpipe.rbf.evaluation import weight_radii
from rbfpipe.rbf.fit.blend import MASS_POWER
from rbfpipe.rbf.points.density import typical_spacing
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.pooling import pooled_index
from rbfpipe.rbf.points.tree import COUNT, MEAN, empty_tree
from rbfpipe.rbf.surface import Layers, Surface, join_surfaces
from rbfpipe.rbf.tuning.holes import Holes
from rbfpipe.rbf.tuning.pooled_holes import hide_own_pools

# A patch is fitted only if its weight at the hidden point is at least such a share of the largest there.
EVERY_PATCH = 0.0
ENOUGH_TO_MEASURE = 0.3  # lighter patches hardly change an error
ENOUGH_TO_RANK = 0.75  # and change the order of two methods even less

_HOLES_PER_THREAD = 128  # fewer are not worth starting a thread
_FEWEST_HOLES = 4
_FAR = 0.6  # patch radii from the data. Among evenly scattered points, chance puts no target this far away


class HoleSample(NamedTuple):
    """Holes in one index, and the values to predict in them.

    If the index holds several time steps, the holes take turns: the first predicts the first step, the second
    the second, and so on. `data_numbers` has a row for each step, with the columns of all the values.
    """

    index: Index  # type: ignore[assignment]
    holes: Holes
    data_numbers: Ints
    probes: Floats | None = None  # from `holes.probe_gaps`, if the real targets are known
    left_out: Suspects | None = None  # points that no fit may use

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.holes.rows)

    def affordable(self, patch_points: int, work: int) -> "HoleSample":
        """With fewer holes if the patches are very large. A hole costs the cube of its patches' size."""
        most = max(work // min(patch_points, self.index.count) ** 3, _FEWEST_HOLES)
        return self._replace(holes=self.holes.take(slice(most)))

    def of_values(self, values: Sequence[int], width: int) -> "HoleSample":
        """With only the values at these places. Each value takes `width` columns."""
        return self._replace(data_numbers=self.data_numbers[:, columns_of_values(values, width)])

    def with_own_step(self, rows: Floats, holes: Ints) -> Floats:
        """A table of these rows in which each has only the values of the step that its hole predicts."""
        columns = Columns(self.index.lattice.dim)
        numbers = self.data_numbers[holes % len(self.data_numbers)]
        values = np.take_along_axis(columns.data(rows), numbers, axis=1)
        return columns.table(columns.positions(rows), columns.variances(rows), values)


class StepHoles(NamedTuple):
    """The holes that predict one time step of one sample."""

    sample: int
    step: int
    holes: Ints  # their numbers among all the holes
    rows: Floats  # their hidden points, as the index holds them


class _PackedSample(NamedTuple):
    rows: Floats  # the points of one patch after another
    balls: Floats
    sizes: Ints  # how many of the rows each patch has
    own_sizes: Ints  # how many of those are not anchors
    holes: Ints  # the number of each patch's hole, among all the holes


class CrossValidation:
    """The holes of several samples, interleaved so that any leading part of them is a fair subset.

    Each array has an entry for each hole: `targets`, `variances` and `observed` are those of its hidden
    point, `gaps` is that point's distance from the data that is left, and `steps` numbers its time step.
    """

    def __init__(self, samples: Sequence[HoleSample], sphere_radius: float, threads: int = 1) -> None:
        self.samples = samples
        self.sphere_radius = sphere_radius
        self.threads = threads
        self.dim = samples[0].index.lattice.dim
        self.points = max(sample.index.count for sample in samples)
        self.spacing = typical_spacing(samples[0].index, surface_dim(samples[0].index, sphere_radius))

        counts = [sample.count for sample in samples]
        order = np.argsort(np.concatenate([np.linspace(0, 1, count) for count in counts]), kind="stable")
        self._numbers = np.split(np.argsort(order), np.cumsum(counts)[:-1])  # of each sample's holes
        hidden = [sample.with_own_step(sample.holes.rows, np.arange(sample.count)) for sample in samples]
        hidden_rows, columns = np.concatenate(hidden)[order], Columns(self.dim)
        self.targets = np.ascontiguousarray(columns.positions(hidden_rows))
        self.variances = columns.variances(hidden_rows)
        self.observed = columns.data(hidden_rows)
        self.gaps = np.concatenate([sample.holes.gaps for sample in samples])[order]
        self.steps = np.empty(len(order), np.int64)
        for number, step_holes in enumerate(self.by_step()):
            self.steps[step_holes.holes] = number
        self.distinct = len(np.unique(self.targets, axis=0))  # hidden points, since holes may share one
        self._packed: dict[tuple[Cover, float], PatchPoints] = {}

    def by_step(self) -> Iterator[StepHoles]:
        for number, sample in enumerate(self.samples):
            steps = len(sample.data_numbers)
            for step in range(min(steps, sample.count)):
                yield StepHoles(
                    number, step, self._numbers[number][step::steps], sample.holes.rows[step::steps]
                )

    def patch_radii(self, cover: Cover) -> list[float]:
        """The radius of a typical patch in each sample."""
        return [
            typical_radius(sample.index, cover.patch_points, surface_dim(sample.index, self.sphere_radius))
            for sample in self.samples
        ]

    def shows_no_gaps(self, cover: Cover) -> bool:
        """Whether all the probed targets lie among the points, where patches gain nothing by growing."""
        for sample, radius in zip(self.samples, self.patch_radii(cover), strict=True):
            if sample.probes is None or not len(sample.probes) or sample.probes.max() >= _FAR * radius:
                return False
        return True

    def predict(
        self,
        estimator: Estimator,
        least_weight: float,
        columns: Ints | None = None,
        holes: range | None = None,
        layers: Layers = Layers(),  # noqa: B008 - it is immutable
    ) -> Surface:
        """These columns of `observed` at these holes; by default, all of both.

        The result is NaN where a hole hides all the data. Threads share the holes, which changes no bit.
        """
        packed = self._pack(estimator.cover, least_weight)
        numbers = np.arange(self.observed.shape[1]) if columns is None else columns
        holes = range(len(self.gaps)) if holes is None else holes

        def predict_some(start: int, stop: int) -> Surface:
            patches = packed.patches
            chosen = slice(*np.searchsorted(patches.spans[:, TARGET_START], [start, stop]))
            points = packed._replace(patches=patches.take(chosen))
            return estimator.predict_from_patches(points, numbers, self.targets, layers).at(
                slice(start, stop)
            )

        threads = min(self.threads, len(holes) // _HOLES_PER_THREAD)
        if threads < 2:
            return predict_some(holes.start, holes.stop)
        borders = np.linspace(holes.start, holes.stop, threads + 1).astype(int)
        with ThreadPoolExecutor(threads) as pool:
            return join_surfaces(list(pool.map(predict_some, borders[:-1], borders[1:])))

    def nearby_points(self, cover: Cover) -> PatchPoints:
        """The patches that weigh most at each hole."""
        return self._pack(cover, ENOUGH_TO_RANK)

    def patch_sizes(self, cover: Cover, least_weight: float, hole_count: int) -> Ints:
        """How many points each patch of the first so many holes has."""
        spans = self._pack(cover, least_weight).patches.spans
        return (spans[:, STOP] - spans[:, START])[spans[:, TARGET_START] < hole_count]

    def without_hopeless_holes(self, cover: Cover) -> "CrossValidation":
        """Less the holes that leave no point to predict from, as on a small island. They can rank nothing."""
        spans = self._pack(cover, ENOUGH_TO_RANK).patches.spans
        has_points = np.zeros(len(self.gaps), bool)
        has_points[spans[spans[:, STOP] > spans[:, START], TARGET_START]] = True
        if has_points.all() or not has_points.any():
            return self
        samples = [
            sample._replace(holes=sample.holes.take(has_points[numbers]))
            for sample, numbers in zip(self.samples, self._numbers, strict=True)
        ]
        return CrossValidation(
            [sample for sample in samples if sample.count], self.sphere_radius, self.threads
        )

    def rough_weights(self, patches: Patches, distances: Floats, cover: Cover) -> Floats:
        """Wendland's C² function of each patch at this distance from its centre.

        That is near enough to the real weight, whichever function it has, to say which patches matter.
        """
        has_anchors = patches.spans[:, STOP] == PENDING
        shares = distances / weight_radii(patches, has_anchors, cover)
        return wendland(np.where(has_anchors, shares**2, shares))

    def _pack(self, cover: Cover, least_weight: float) -> PatchPoints:
        """The patches of all the holes, in the order of the holes. Those for ranking are kept for reuse."""
        if (cover, least_weight) in self._packed:
            return self._packed[cover, least_weight]
        parts = [self._pack_sample(number, cover, least_weight) for number in range(len(self.samples))]
        every = _PackedSample(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
        starts = np.cumsum(every.sizes) - every.sizes
        spans = np.column_stack(
            [starts, starts + every.own_sizes, starts + every.sizes, every.holes, every.holes + 1]
        )
        order = np.argsort(every.holes, kind="stable")
        patches = Patches(
            every.balls[order], spans[order], np.arange(len(every.rows)), np.arange(len(self.gaps))
        )
        packed = PatchPoints.from_index(self.samples[0].index, self.sphere_radius, every.rows, patches)
        if least_weight == ENOUGH_TO_RANK:
            self._packed[cover, least_weight] = packed
        return packed

    def _pack_sample(self, number: int, cover: Cover, least_weight: float) -> _PackedSample:
        sample = self.samples[number]
        index, balls = sample.index, sample.holes.balls
        targets = self.targets[self._numbers[number]]
        if cover.pooling and sample.holes.hide_nothing:
            index = pooled_index(index, cover.pooling, self.sphere_radius, near=targets)
        elif cover.pooling:
            index, balls = hide_own_pools(sample.holes, index, cover.pooling, self.sphere_radius)
        rule = cover_rule(cover, index, self.sphere_radius)
        patches = find_patches(index, rule, empty_tree(targets, 0, self.dim), balls, False)

        holes = _target_of_each(patches)
        distances = np.linalg.norm(targets[holes] - patches.balls[:, :-1], axis=1)
        weights = self.rough_weights(patches, distances, cover)
        if cover.growth > 1:  # larger patches weigh more
            weights *= (patches.balls[:, -1] / rule.extent) ** MASS_POWER
        largest = np.zeros(len(targets))
        np.maximum.at(largest, holes, weights)
        matters = weights >= least_weight * largest[holes]
        patches = patches.take(matters)
        patches = finish_patches(index, cover, rule, patches, targets, balls, False)

        holes = _target_of_each(patches)
        members = Lists.members(patches)
        rows = rows_of(index.tree, members.items)
        own_sizes = patches.spans[:, OWN] - patches.spans[:, START]
        is_usable = np.ones(len(rows), bool)
        if sample.left_out is not None:
            is_usable &= ~_rests_on_suspects(index, sample.left_out, members.items, rows)
        if sample.holes.groups is not None:
            is_usable &= ~sample.holes.groups.take(holes[members.owners]).hold(rows)
        if not is_usable.all():
            is_own = members.ranks < own_sizes[members.owners]
            own_sizes = members.where(is_usable & is_own).sizes
            members, rows = members.where(is_usable), rows[is_usable]
        rows = sample.with_own_step(rows, holes[members.owners])
        return _PackedSample(rows, patches.balls, members.sizes, own_sizes, self._numbers[number][holes])


def columns_of_values(values: Sequence[int], width: int) -> Ints:
    """The columns of the values at these places, where each value takes `width` columns."""
    return (width * np.array(values)[:, None] + np.arange(width)).ravel()


def wendland(shares: Floats) -> Floats:
    """Wendland's C² function, at these shares of its radius."""
    return np.maximum(1 - shares, 0) ** 4 * (4 * shares + 1)


def _target_of_each(patches: Patches) -> Ints:
    """For patches that were found in holes, and so have one target each."""
    return patches.targets[patches.spans[:, TARGET_START]]


def _rests_on_suspects(index: Index, suspects: Suspects, members: Ints, rows: Floats) -> Flags:
    """Which members are suspects, or means of tree nodes that those shift by over a typical residual.

    A suspect's score is its residual in typical residuals. So a node's mean is shifted by more than one of
    those if the scores in the node add up to more than its number of points.
    """
    lattice, tree = index.lattice, index.tree
    keys = lattice.keys(suspects.rows)
    found = np.isin(lattice.keys(rows), keys)
    nodes, summary = np.divmod(-1 - members, 2)  # see `Patches.members`
    means = np.flatnonzero((members < 0) & (summary == MEAN))
    nodes = nodes[means]
    # A node's points are those whose keys lie between the keys of the corners of its box.
    order = np.argsort(keys)
    first = np.searchsorted(keys[order], lattice.keys(tree.boxes[nodes, 0]))
    stop = np.searchsorted(keys[order], lattice.keys(tree.boxes[nodes, 1]), "right")
    running_scores = np.append(0, np.cumsum(suspects.scores[order]))
    found[means] = running_scores[stop] - running_scores[first] > tree.nodes[nodes, COUNT]
    return found
