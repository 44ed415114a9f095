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
from rbfpipe.rbf.cleaning.sampling import sample_rows
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import LANES, Flags, Floats, Ints
from rbfpipe.rbf.cover.cells import START, STOP, TARGET_START, Patches
from rbfpipe.rbf.cover.find import find_patches, no_holes
from rbfpipe.rbf.cover.finish import finish_patches
from rbfpipe.rbf.cover.lists import Lists
from rbfpipe.rbf.cover.rules import Cover, cover_rule
from rbfpipe.rbf.estimator import surface_dim
from rbfpipe.rbf.evaluation import fit_patches, order_targets
from rbfpipe.rbf.fit.patch import new_patch
from rbfpipe.rbf.grouping import places_by_key
from rbfpipe.rbf.kernels import MOST_TESTED_DIMENSIONS
from rbfpipe.rbf.method import Method, default_overlap, default_patch_points
from rbfpipe.rbf.points.density import typical_variance
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.lattice import Lattice
from rbfpipe.rbf.points.tree import Tree, empty_tree
from rbfpipe.rbf.surface import Layers

# The test fits the kernel −r. It takes the noise to be as large as the difference between two points that
# lie this many patch radii apart.
_NUGGET = 0.3
# No patch counts as smoother than this quantile of all the patches.
_FLOOR_QUANTILE = 0.75
# Where most of a field is almost constant, that quantile is far too small. So no patch counts as smoother
# than this share of the roughest patches either.
_ROUGHEST_SHARE = 0.1
_ROUGHEST_QUANTILE = 0.99
_ROUNDING = 1e-9  # of the values' size: a typical residual below this is no variation at all
_MOST_SCORE = 1e6  # keeps sums of scores exact enough to subtract
# The rough kernel cuts off the top of a sharp, smooth peak. So a suspect is cleared if an exact cubic fit to
# the other points leaves less than this share of its residual.
_CLEARED = 0.3


class Suspects(NamedTuple):
    """One entry for each suspect value."""

    rows: Floats  # the points, as the index holds them
    predicted_rows: Floats  # the same, with what the neighbours predict in place of the suspect value
    values: Ints  # which of the tested values is suspect
    scores: Floats

    @classmethod
    def none(cls, index: Index) -> "Suspects":
        no_rows = index.top.rows[:0]
        return cls(no_rows, no_rows, np.empty(0, np.int64), np.empty(0))

    def take(self, chosen: Flags) -> "Suspects":
        return Suspects(
            self.rows[chosen], self.predicted_rows[chosen], self.values[chosen], self.scores[chosen]
        )


def can_test(points: int, dim: int) -> bool:
    return points >= FEWEST_POINTS and dim <= MOST_TESTED_DIMENSIONS


def places_among(positions: Floats, rows: Floats, lattice: Lattice) -> Ints:
    """For each position, the number of the row that lies exactly there, or −1."""
    positions_of = Columns(lattice.dim).positions
    same_key = np.flatnonzero(np.isin(lattice.keys(rows), lattice.keys(positions)))
    places = {positions_of(rows[place]).tobytes(): place for place in same_key}
    return np.array([places.get(position.tobytes(), -1) for position in positions_of(positions)], np.int64)


class OutlierTest:
    """The test of some values in one index. Its methods load all the points that they need at once.

    `values` has the data numbers of each value: one, or two for an angle.
    """

    def __init__(self, index: Index, sphere_radius: float, values: Sequence[Ints]) -> None:
        self._index = index
        self._sphere_radius = sphere_radius
        self._columns = Columns(index.lattice.dim)
        self._value_count = len(values)
        self._data_numbers = np.concatenate(values)
        self._value_of_column = np.repeat(np.arange(len(values)), [len(numbers) for numbers in values])
        dim = surface_dim(index, sphere_radius)
        self._method = Method(
            kernel="linear",
            power=None,
            degree=1,
            epsilon=1.0,
            smoothing=_NUGGET / (typical_variance(index) or 1.0),
            anisotropy=None,
            weight="wendland_c2",
            patch_points=default_patch_points(1, dim),
            overlap=default_overlap(dim, bool(sphere_radius)),
            local_anisotropy=1.0,
            gap_growth=1.0,
        )
        # With `high_order`, anchors are real points, so that no blunder hides in an anchor's mean.
        self._cover = Cover(self._method.patch_points, self._method.overlap, high_order=True)
        self._rule = cover_rule(self._cover, index, sphere_radius)

    def floors(self) -> Floats:
        """For each value, the least typical residual that a patch is taken to have.

        With it, a calm area is not held to a stricter test than the rest. It is infinite for a value that
        never varies, which thus has no suspects.
        """
        rows = sample_rows(self._index)
        no_floors = np.zeros(len(self._data_numbers))
        typical = self._screen(self._patches_over(rows), no_floors, room=1).typical
        sizes = np.median(np.abs(self._columns.data(rows)[:, self._data_numbers]), axis=0)
        floors = np.zeros(self._value_count)
        for value, residuals, size in zip(self._value_of_column, typical.T, sizes, strict=True):
            varying = residuals[residuals > _ROUNDING * size]
            if len(varying):
                usual, roughest = np.quantile(varying, [_FLOOR_QUANTILE, _ROUGHEST_QUANTILE])
                floors[value] = max(floors[value], usual, _ROUGHEST_SHARE * roughest)
        return np.where(floors > 0, floors, np.inf)

    def suspects_around(self, rows: Floats, floors: Floats) -> Suspects:
        """The suspects in the cells of all the patches that reach these points."""
        if not len(rows) or np.isinf(floors).all():
            return Suspects.none(self._index)
        patches = self._patches_over(rows)
        column_floors = floors[self._value_of_column]
        findings = self._screen(patches, column_floors, room=len(patches.spans) + 1)
        total = findings.total[0]
        if total > len(findings.suspects):
            findings = self._screen(patches, column_floors, room=total)
        if not total:
            return Suspects.none(self._index)
        found = findings.suspects[:total]
        found_rows = self._index.tree.rows[found[:, ROW].astype(int)]
        remains = ~self._is_cleared(found_rows, found[:, COLUMN].astype(int), found[:, RESIDUAL])
        by_value = [
            self._suspects_of(value, found_rows[remains], found[remains])
            for value in range(self._value_count)
        ]
        return Suspects(*(np.concatenate(arrays) for arrays in zip(*by_value, strict=True)))

    def suspects_among(self, rows: Floats, floors: Floats) -> Suspects:
        """The suspects among just these points."""
        suspects = self.suspects_around(rows, floors)
        return suspects.take(places_among(suspects.rows, rows, self._index.lattice) >= 0)

    def _suspects_of(self, value: int, rows: Floats, found: Floats) -> Suspects:
        """One value's suspects, from the findings in single columns. An angle may be found in both of its."""
        columns = found[:, COLUMN].astype(int)
        is_own = self._value_of_column[columns] == value
        rows, point = np.unique(rows[is_own], axis=0, return_inverse=True)
        predicted = rows.copy()
        self._columns.data(predicted)[point, self._data_numbers[columns[is_own]]] -= found[is_own, RESIDUAL]
        scores = np.zeros(len(rows))
        np.maximum.at(scores, point, np.minimum(found[is_own, SCORE], _MOST_SCORE))
        return Suspects(rows, predicted, np.full(len(rows), value), scores)

    def _patches_over(self, rows: Floats) -> Patches:
        targets, _ = order_targets(np.ascontiguousarray(self._columns.positions(rows)))
        return self._patches(targets.tree(), no_holes(self._columns.dim))

    def _patches(self, targets: Tree, holes: Floats) -> Patches:
        patches = find_patches(self._index, self._rule, targets, holes, False)
        return finish_patches(self._index, self._cover, self._rule, patches, targets.rows, holes, False)

    def _is_cleared(self, rows: Floats, columns: Ints, residuals: Floats) -> Flags:
        """Whether an exact cubic fit to the other points predicts each row, in its suspect column."""
        dim = self._columns.dim
        cubic = replace(self._method, kernel="cubic", degree=2, smoothing=0.0)
        fit_rule = cubic.fit_rule(dim, self._sphere_radius, 0.0)
        unexplained = np.empty(len(rows))
        for column, chosen in places_by_key(columns.tolist()).items():
            number = self._data_numbers[column]
            targets = self._columns.positions(rows[chosen]).copy()
            holes = np.column_stack([targets, np.zeros(len(chosen))])  # each hides only its own point
            patches = self._patches(empty_tree(targets, 0, dim), holes)
            patches = self._without_allies(patches, number, rows[chosen], residuals[chosen])
            tree = self._index.tree
            surface = fit_patches(
                tree.rows, tree.summaries, np.array([number]), patches, targets, fit_rule, Layers(std=True)
            )
            assert surface.std is not None
            cubic_residuals = np.abs(self._columns.data(rows[chosen])[:, number] - surface.value[:, 0])
            # A fit that other blunders shake could hit the value by chance, but it has a large std.
            unexplained[chosen] = np.maximum(cubic_residuals / _CLEARED, surface.std[:, 0])
        return unexplained < np.abs(residuals)

    def _without_allies(self, patches: Patches, number: int, suspects: Floats, residuals: Floats) -> Patches:
        """Take out of each suspect's patches the nearest point that errs about as far in the same direction.

        Otherwise two blunders side by side would clear each other.
        """
        members = Lists.members(patches)
        suspect = patches.targets[patches.spans[members.owners, TARGET_START]]  # of each member
        is_row = members.items >= 0  # the others are anchors that stand for a tree node
        offsets = self._index.tree.rows[np.maximum(members.items, 0)] - suspects[suspect]
        differences = self._columns.data(offsets)[:, number]
        is_ally = is_row & (differences / residuals[suspect] > -AGREEMENT)
        distances = np.linalg.norm(self._columns.positions(offsets), axis=1)
        allies_first = np.lexsort((distances, ~is_ally, members.owners))
        nearest = allies_first[members.starts[members.sizes > 0]]
        is_kept = np.ones(len(members.items), bool)
        is_kept[nearest] = ~is_ally[nearest]
        kept = members.where(is_kept)
        spans = patches.spans.copy()
        spans[:, START] = kept.starts
        spans[:, STOP] = kept.starts + kept.sizes
        return patches._replace(spans=spans, members=kept.items)

    def _screen(self, patches: Patches, floors: Floats, room: int) -> Findings:
        """Run the compiled test, with room for this many suspects."""
        dim, columns = self._columns.dim, len(self._data_numbers)
        fit_rule = self._method.fit_rule(dim, self._sphere_radius, 0.0)
        most = int((patches.spans[:, STOP] - patches.spans[:, START]).max(initial=0))
        work = ScreenWork(
            np.empty(most, np.int64), np.empty(most + LANES), np.empty(most), np.empty(columns, bool)
        )
        findings = Findings(
            np.zeros((len(patches.spans), columns)), np.empty((room, 4)), np.zeros(1, np.int64)
        )
        screen_patches(
            self._index.tree.rows,
            self._index.tree.summaries,
            self._data_numbers,
            floors,
            patches,
            self._rule.radius_per_half_side,
            fit_rule,
            new_patch(most, fit_rule.terms[0], dim, columns),
            work,
            findings,
        )
        return findings
