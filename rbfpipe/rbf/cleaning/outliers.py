"""Suspects: single values that their neighbours contradict.

The test has methods of its own, so that it does not depend on a tuning which the suspects could sway. It is
local, on the usual cover, so a point's verdict is the same however the work is cut.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.cleaning.leave_one_out import (
    AGREEMENT,
    COLUMN,
    FEWEST_POINTS,
    RESIDUAL,
    ROW,
    SCORE,
    Findings,
    ScreenWork,
    screen_patches,
)
from rbfpipe.rbf.compiled.arrays import LANES, Flags, Floats, Ints
from rbfpipe.rbf.cover.cells import START, STOP, TARGET_START, Patches
from rbfpipe.rbf.cover.find import find_patches
from rbfpipe.rbf.cover.finish import finish_patches
from rbfpipe.rbf.cover.rules import Cover, cover_rule
from rbfpipe.rbf.fit.patch import new_patch
from rbfpipe.rbf.kernels import MOST_TESTED_DIMENSIONS
from rbfpipe.rbf.method import Method, default_overlap, default_patch_points, group_columns
from rbfpipe.rbf.points.density import typical_variance
from rbfpipe.rbf.points.index import Index, ranges
from rbfpipe.rbf.points.lattice import Lattice
from rbfpipe.rbf.points.tree import Tree, build_tree, empty_tree
from rbfpipe.rbf.surface import TARGET_LEAF, Layers, fit_patches, order_targets
from rbfpipe.rbf.transforms import Quantity

# The test fits the kernel −r, with as much noise as points this many patch radii apart differ by.
_NUGGET = 0.3
# The floor is the larger of these shares of these quantiles of the patches' typical residuals. The second
# matters where most of a field is almost constant.
_FLOOR_SHARES, _FLOOR_QUANTILES = (1.0, 0.1), (0.75, 0.99)
_ROUNDING = 1e-9  # of the values' size: a typical residual below this is no variation at all
_MOST_SCORE = 1e6  # keeps sums of scores exact enough to subtract
# The rough kernel misses the top of a sharp, smooth peak. A suspect is cleared if an exact cubic fit to the
# other points leaves less than this share of its residual.
_CLEARED = 0.3
_SAMPLE_RUNS, _RUN_POINTS = 32, 256
_TESTED_WHOLE = 300_000  # values in an index; they take under a second
_MOST_SPIKES = 6  # in each column of the rows that are looked at together
_SPIKE = 12.0  # times the mean; about nine standard deviations of pure noise


class Suspects(NamedTuple):
    """One entry for each suspect value. Numbers are in the user's units."""

    positions: Floats
    quantities: Ints  # places among those that were tested
    observed: Floats
    predicted: Floats
    scores: Floats

    @classmethod
    def none(cls, dim: int) -> "Suspects":
        return cls(np.empty((0, dim)), np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0))

    @classmethod
    def joined(cls, parts: Sequence["Suspects"]) -> "Suspects":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, chosen: Ints | Flags) -> "Suspects":
        return Suspects(*(array[chosen] for array in self))  # type: ignore[arg-type]

    def worst(self, count: int) -> "Suspects":
        return self.take(np.argsort(-self.scores, kind="stable")[:count])

    def places_in(self, rows: Floats, lattice: Lattice) -> Ints:
        """Each suspect's place among the rows, or −1."""
        near = np.flatnonzero(np.isin(lattice.keys(rows), lattice.keys(self.positions)))
        places = {rows[k, : lattice.dim].tobytes(): k for k in near}
        return np.array([places.get(position.tobytes(), -1) for position in self.positions], np.int64)


def sample_runs(count: int) -> list[range]:
    """Some thousands of points from all over an index, as runs of their numbers; all of a small one."""
    if count <= _SAMPLE_RUNS * _RUN_POINTS:
        return [range(count)]
    starts = np.linspace(0, count - _RUN_POINTS, _SAMPLE_RUNS).astype(int)
    return [range(start, start + _RUN_POINTS) for start in starts]


def spikes(rows: Floats, dim: int, quantities: Sequence[Quantity], most: int) -> Ints:
    """Up to `most` rows for each column that differ hugely from both their neighbours in lattice order.

    This takes a hundredth of the test's time, and tells it where to look for gross blunders.
    """
    found = [np.empty(0, np.int64)]
    for column in (column for quantity in quantities if len(rows) > 2 for column in quantity.columns):
        steps = np.abs(np.diff(rows[:, dim + 1 + column]))
        heights = np.minimum(steps[:-1], steps[1:])
        high = np.flatnonzero(heights > _SPIKE * heights.mean())
        found.append(1 + high[np.argsort(-heights[high], kind="stable")[:most]])
    return np.unique(np.concatenate(found))


def is_small(points: int, quantities: int) -> bool:
    """Whether even a warning tests every point."""
    return points * quantities <= _TESTED_WHOLE


def worth_a_look(rows: Floats, dim: int, quantities: Sequence[Quantity], numbers: range, count: int) -> Ints:
    """Which of these `numbers` of an index's `count` points to test, if a warning is all that is wanted."""
    if is_small(count, len(quantities)):
        return np.arange(len(rows))
    sample = np.concatenate([np.arange(run.start, run.stop) for run in sample_runs(count)]) - numbers.start
    return np.union1d(
        sample[(sample >= 0) & (sample < len(rows))], spikes(rows, dim, quantities, _MOST_SPIKES)
    )


def _without_allies(
    patches: Patches, rows: Floats, column: int, points: Floats, residuals: Floats
) -> Patches:
    """Each patch of one of the `points`, less its nearest member that errs as far in the same direction.

    Otherwise two blunders side by side would clear each other.
    """
    sizes = patches.spans[:, STOP] - patches.spans[:, START]
    members, stops = patches.members[ranges(patches.spans[:, START], sizes)], np.cumsum(sizes)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    point = patches.targets[patches.spans[owners, TARGET_START]]
    offsets = rows[np.maximum(members, 0)][:, [*range(points.shape[1] - 1), column]] - points[point]
    is_ally = (members >= 0) & (offsets[:, -1] / residuals[point] > -AGREEMENT)  # anchors are no rows
    distances = np.linalg.norm(offsets[:, :-1], axis=1)
    nearest = np.lexsort((distances, ~is_ally, owners))[(stops - sizes)[sizes > 0]]
    kept = np.ones(len(members), bool)
    kept[nearest] = ~is_ally[nearest]
    spans = patches.spans.copy()
    spans[:, [START, STOP]] = np.append(0, np.cumsum(kept))[np.column_stack([stops - sizes, stops])]
    return patches._replace(spans=spans, members=members[kept])


class OutlierTest:
    """The test of some quantities in one index. Its methods load all the points that they need at once."""

    def __init__(self, index: Index, sphere_radius: float, quantities: Sequence[Quantity]) -> None:
        self._index, self._sphere_radius, self._quantities = index, sphere_radius, quantities
        self._columns = np.concatenate([quantity.columns for quantity in quantities])
        self._owners = np.repeat(
            np.arange(len(quantities)), [len(quantity.columns) for quantity in quantities]
        )
        self._dim, sphere = index.lattice.dim, bool(sphere_radius)
        size = default_patch_points(1, self._dim - sphere)
        overlap = default_overlap(self._dim - sphere, sphere)
        smoothing = _NUGGET / (typical_variance(index) or 1.0)
        self._method = Method("linear", None, 1, 1.0, smoothing, None, "wendland_c2", size, overlap, 1.0)
        self._cover = Cover(size, overlap, high_order=True)  # so that a blunder is in no anchor's mean
        self._rule = cover_rule(self._cover, index, sphere_radius)

    def floors(self) -> Floats:
        """For each quantity, a typical residual where the values vary at all; infinite if they never do.

        No patch counts as smoother than this, so a calm area is not held to a stricter test than the rest.
        """
        rows = np.concatenate(
            [self._index.rows(run.start, run.stop) for run in sample_runs(self._index.count)]
        )
        typical = self._screen(self._patches(rows), np.zeros(len(self._columns)), 1).typical
        sizes = np.median(np.abs(rows[:, self._dim + 1 + self._columns]), axis=0)
        floors = np.zeros(len(self._quantities))
        for owner, residuals, size in zip(self._owners, typical.T, sizes, strict=True):
            if len(varying := residuals[residuals > _ROUNDING * size]):
                floors[owner] = max(floors[owner], *np.quantile(varying, _FLOOR_QUANTILES) * _FLOOR_SHARES)
        return np.where(floors > 0, floors, np.inf)

    def suspects(self, places: Floats, floors: Floats) -> Suspects:
        """Those in the cells around these rows or positions."""
        if not len(places) or np.isinf(floors).all():
            return Suspects.none(self._dim)
        patches = self._patches(places)
        findings = self._screen(patches, floors[self._owners], len(patches.spans) + 1)
        if findings.total[0] > len(findings.suspects):
            findings = self._screen(patches, floors[self._owners], findings.total[0])
        if not len(found := findings.suspects[: findings.total[0]]):
            return Suspects.none(self._dim)
        rows = self._index.tree.rows[found[:, ROW].astype(int)]
        stand = ~self._is_cleared(rows, found[:, COLUMN].astype(int), found[:, RESIDUAL])
        return Suspects.joined(
            [self._of_quantity(k, rows[stand], found[stand]) for k in range(len(self._quantities))]
        )

    def suspects_among(self, rows: Floats, floors: Floats) -> Suspects:
        suspects = self.suspects(rows, floors)
        return suspects.take(suspects.places_in(rows, self._index.lattice) >= 0)

    def _of_quantity(self, number: int, rows: Floats, found: Floats) -> Suspects:
        """From the findings for single columns, and their rows."""
        quantity, tested = self._quantities[number], found[:, COLUMN].astype(int)
        mine = self._owners[tested] == number
        rows, point = np.unique(rows[mine], axis=0, return_inverse=True)
        predicted, scores = rows.copy(), np.zeros(len(rows))
        predicted[point, self._dim + 1 + self._columns[tested[mine]]] -= found[mine, RESIDUAL]
        np.maximum.at(scores, point, np.minimum(found[mine, SCORE], _MOST_SCORE))
        values = quantity.back(rows, self._dim), quantity.back(predicted, self._dim)
        return Suspects(rows[:, : self._dim].copy(), np.full(len(rows), number), *values, scores)

    def _patches(self, places: Floats) -> Patches:
        order, keys = order_targets(places := np.ascontiguousarray(places[:, : self._dim]))
        targets = build_tree(places[order], keys, self._dim, summarised=False, leaf=TARGET_LEAF)
        return self._anchored(targets, np.empty((0, self._dim + 1)))

    def _anchored(self, targets: Tree, holes: Floats) -> Patches:
        patches = find_patches(self._index, self._rule, targets, holes, False)
        return finish_patches(self._index, self._cover, self._rule, patches, targets.rows, holes, False)

    def _is_cleared(self, rows: Floats, tested: Ints, residuals: Floats) -> Flags:
        """Whether an exact cubic fit predicts each row in its own column."""
        cubic, dim = replace(self._method, kernel="cubic", degree=2, smoothing=0.0), self._dim
        model, left = cubic.model(dim, self._sphere_radius, 0.0), np.empty(len(rows))
        for k, mine in group_columns(tested.tolist()).items():
            targets, column = rows[mine, :dim].copy(), self._columns[k : k + 1].copy()
            holes = np.column_stack([targets, np.zeros(len(mine))])
            patches, tree = self._anchored(empty_tree(targets, 0, dim), holes), self._index.tree
            points = np.column_stack([targets, rows[mine, dim + 1 + column[0]]])
            patches = _without_allies(patches, tree.rows, dim + 1 + column[0], points, residuals[mine])
            surface = fit_patches(
                tree.rows, tree.summaries, column, patches, targets, model, Layers(std=True)
            )
            # A fit that other blunders shake could hit the value by chance, but has a large std.
            left[mine] = np.maximum(np.abs(points[:, -1] - surface.value[:, 0]) / _CLEARED, surface.std[:, 0])
        return left < np.abs(residuals)

    def _screen(self, patches: Patches, floors: Floats, room: int) -> Findings:
        spans, (rows, _, _, summaries), width = patches.spans, self._index.tree, len(self._columns)
        model = self._method.model(self._dim, self._sphere_radius, 0.0)
        most = int((spans[:, STOP] - spans[:, START]).max(initial=0))
        patch = new_patch(most, model.terms[0], self._dim, width)
        work = ScreenWork(
            np.empty(most, np.int64), np.empty(most + LANES), np.empty(most), np.empty(width, bool)
        )
        out = Findings(np.zeros((len(spans), width)), np.empty((room, 4)), np.zeros(1, np.int64))
        ratio = self._rule.radius_per_half_side
        screen_patches(rows, summaries, self._columns, floors, patches, ratio, model, patch, work, out)
        return out


def can_test(points: int, dim: int) -> bool:
    return points >= FEWEST_POINTS and dim <= MOST_TESTED_DIMENSIONS
