"""Suspects: single values that their neighbours contradict.

The test has methods of its own, so that it does not depend on a tuning which the suspects could sway. It is
local, on the usual cover, so a point's verdict is the same however the work is cut.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.cleaning.leave_one_out import Remaining, new_remaining
from rbfpipe.rbf.cleaning.limits import (
    CROWDED,
    FEWEST_WILD,
    LEAST_WILD_SHARE,
    OVERWHELMING,
    ColumnLimits,
    Probe,
    dry_value,
    floor_of,
    has_valley,
    is_split,
    may_hide_blunders,
    probed_limits,
)
from rbfpipe.rbf.cleaning.peeling import (
    AGREEMENT,
    COLUMN,
    FEWEST_POINTS,
    LEAST_SCORE,
    MOST_REMOVED,
    MOST_WILD,
    QUOTIENT,
    RESIDUAL,
    ROW,
    SCORE,
    SUSPECT_WIDTH,
    Findings,
    Limits,
    probe_patches,
    screen_patches,
)
from rbfpipe.rbf.cleaning.sampling import sample_rows
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.cover.cells import START, STOP, TARGET_START, Patches
from rbfpipe.rbf.cover.find import find_patches, no_holes
from rbfpipe.rbf.cover.finish import finish_patches
from rbfpipe.rbf.cover.lists import Lists
from rbfpipe.rbf.cover.rules import Cover, cover_rule
from rbfpipe.rbf.estimator import surface_dim
from rbfpipe.rbf.evaluation import fit_patches, order_targets
from rbfpipe.rbf.fit.patch import Patch, new_patch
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
# A column with signs of many blunders has a few patches probed, and more if those bear the signs out.
_PILOT_PATCHES = 12
_PROBED_PATCHES = 200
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
        self._fit_rule = self._method.fit_rule(self._columns.dim, sphere_radius, 0.0)
        # With `high_order`, anchors are real points, so that no blunder hides in an anchor's mean.
        self._cover = Cover(self._method.patch_points, self._method.overlap, high_order=True)
        self._rule = cover_rule(self._cover, index, sphere_radius)

    def limits(self) -> Limits:
        """Measure each column's limits on a sample, which is the same however the work is cut.

        With its floor, a calm area is not held to a stricter test than the rest. The floor is infinite for a
        value that never varies, which thus has no suspects.
        """
        rows = sample_rows(self._index)
        data = self._columns.data(rows)[:, self._data_numbers]
        patches = self._patches_over(rows)
        patches = patches.take(patches.spans[:, STOP] - patches.spans[:, START] >= FEWEST_POINTS)
        dry = np.array([dry_value(values) for values in data.T])
        limits = [ColumnLimits()] * len(dry)
        findings = self._screen(patches, _joined(limits), data.size)

        # Where blunders may hide one another, a deep probe finds them, and the rest is measured again.
        has_signs = may_hide_blunders(data, findings.typical, findings.prominent)
        is_crowded = np.zeros(len(dry), bool)
        for column, probe in self._probes(patches, _PILOT_PATCHES, has_signs, MOST_WILD):
            is_crowded[column] = has_valley(probe, dry[column])
        for column, probe in self._probes(patches, _PROBED_PATCHES, is_crowded, MOST_WILD):
            limits[column] = probed_limits(probe, dry[column])
        if any(own.wild < np.inf for own in limits):
            findings = self._screen(patches, _joined([own._replace(floor=0.0) for own in limits]), data.size)
        sizes = np.median(np.abs(data), axis=0)
        floors = np.array([floor_of(*own) for own in zip(findings.typical.T, sizes, limits, strict=True)])

        # A shallow probe serves for rain, and for blunders that are too few to hide one another but may meet.
        has_several = _suspect_counts(findings, floors) >= max(FEWEST_WILD, LEAST_WILD_SHARE * len(rows))
        needs_probe = (has_several | ~np.isnan(dry)) & ~is_crowded
        for column, probe in self._probes(patches, _PROBED_PATCHES, needs_probe, MOST_REMOVED):
            limits[column] = probed_limits(probe, dry[column])
            floors[column] = max(floors[column], limits[column].floor)

        positions = self._columns.positions(rows)
        for column in np.flatnonzero(has_signs & np.isnan(dry)).tolist():
            if limits[column].wild == np.inf and is_split(positions, data[:, column], floors[column]):
                limits[column] = limits[column]._replace(wild_share=0.5)

        value_floors = self._most_by_value(floors)
        value_floors[value_floors == 0] = np.inf
        return _joined(limits)._replace(floors=value_floors[self._value_of_column])

    def warm_up(self) -> None:
        """Run all the compiled code, also that which few jobs need."""
        self.limits()
        no_patches = self._patches_over(sample_rows(self._index)).take(slice(0))
        list(self._probes(no_patches, 0, np.ones(len(self._data_numbers), bool), MOST_WILD))

    def is_overwhelmed(self, limits: Limits) -> Flags:
        """For each value, whether so many of its points are wild that the verdicts are unsafe."""
        return self._most_by_value(limits.wild_share) > OVERWHELMING

    def suspects_around(self, rows: Floats, limits: Limits) -> Suspects:
        """The suspects near these points that tuning should shun.

        There are none in a column that is crowded with blunders. While those stay in the fit they are its
        noise, and the method must suit them.
        """
        is_crowded = limits.wild_share >= CROWDED
        floors = np.where(is_crowded, np.inf, limits.floors)
        wild = np.where(is_crowded, np.inf, limits.wild)
        return self._suspects_in_reach(rows, limits._replace(floors=floors, wild=wild))

    def _suspects_in_reach(self, rows: Floats, limits: Limits) -> Suspects:
        """The suspects in the cells of all the patches that reach these points."""
        if not len(rows) or np.isinf(limits.floors).all():
            return Suspects.none(self._index)
        patches = self._patches_over(rows)
        findings = self._screen(
            patches, limits, len(patches.spans) + int(2 * len(rows) * limits.wild_share.sum()) + 1
        )
        if not findings.total[0]:
            return Suspects.none(self._index)
        found = findings.suspects[: findings.total[0]]
        found_rows = self._index.tree.rows[found[:, ROW].astype(int)]
        columns = found[:, COLUMN].astype(int)
        remains = found[:, QUOTIENT] > limits.wild[columns]  # other blunders could clear a wild point
        remains[~remains] = ~self._is_cleared(
            found_rows[~remains], columns[~remains], found[~remains, RESIDUAL]
        )
        by_value = [
            self._suspects_of(value, found_rows[remains], found[remains])
            for value in np.unique(self._value_of_column[columns])
        ]
        return Suspects(*(np.concatenate(arrays) for arrays in zip(*by_value, strict=True)))

    def suspects_among(self, rows: Floats, limits: Limits) -> Suspects:
        """The suspects among just these points."""
        suspects = self._suspects_in_reach(rows, limits)
        return suspects.take(places_among(suspects.rows, rows, self._index.lattice) >= 0)

    def _most_by_value(self, by_column: Floats) -> Floats:
        most = np.zeros(self._value_count)
        np.maximum.at(most, self._value_of_column, by_column)
        return most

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
        points, rows = np.maximum(members.items, 0), self._index.tree.rows
        offsets = self._columns.positions(rows)[points] - self._columns.positions(suspects)[suspect]
        differences = self._columns.data(rows)[points, number] - self._columns.data(suspects)[suspect, number]
        is_ally = is_row & (
            differences * np.sign(residuals)[suspect] > -AGREEMENT * np.abs(residuals)[suspect]
        )
        distances = np.linalg.norm(offsets, axis=1)
        allies_first = np.lexsort((distances, ~is_ally, members.owners))
        nearest = allies_first[members.starts[members.sizes > 0]]
        is_kept = np.ones(len(members.items), bool)
        is_kept[nearest] = ~is_ally[nearest]
        kept = members.where(is_kept)
        spans = patches.spans.copy()
        spans[:, START] = kept.starts
        spans[:, STOP] = kept.starts + kept.sizes
        return patches._replace(spans=spans, members=kept.items)

    def _buffers(self, patches: Patches, columns: int) -> tuple[Patch, Remaining]:
        most = int((patches.spans[:, STOP] - patches.spans[:, START]).max(initial=0))
        return new_patch(most, self._fit_rule.terms[0], self._columns.dim, columns), new_remaining(most)

    def _probes(
        self, patches: Patches, most: int, is_probed: Flags, share: float
    ) -> Iterator[tuple[int, Probe]]:
        """Probe each flagged column, by taking a `share` of the points out of at `most` so many patches."""
        columns = np.flatnonzero(is_probed)
        if not len(columns):
            return
        count = min(most, len(patches.spans))
        patches = patches.take(np.linspace(0, len(patches.spans) - 1, count).astype(int))
        members, tree, numbers = Lists.members(patches), self._index.tree, self._data_numbers[columns]
        quotients = np.zeros((len(columns), len(members.items)))
        buffers = self._buffers(patches, len(columns))
        probe_patches(tree.rows, tree.summaries, numbers, patches, share, self._fit_rule, *buffers, quotients)
        is_own = members.items >= 0  # anchors lie far from the rest
        owners, points = members.owners[is_own], members.items[is_own]
        positions = self._columns.positions(tree.rows[points])
        values = self._columns.data(tree.rows[points])[:, numbers].T
        for column, own_values, own_quotients in zip(columns.tolist(), values, quotients, strict=True):
            yield column, Probe(owners, points, positions, own_values, own_quotients[is_own])

    def _screen(self, patches: Patches, limits: Limits, room: int) -> Findings:
        """Run the compiled test. It runs again if it finds more suspects than there is `room` for."""
        columns = len(self._data_numbers)
        findings = Findings(
            typical=np.zeros((len(patches.spans), columns)),
            prominent=np.zeros(columns, np.int64),
            suspects=np.empty((room, SUSPECT_WIDTH)),
            total=np.zeros(1, np.int64),
        )
        screen_patches(
            self._index.tree.rows,
            self._index.tree.summaries,
            self._data_numbers,
            limits,
            patches,
            self._rule.radius_per_half_side,
            self._fit_rule,
            *self._buffers(patches, columns),
            findings,
        )
        return findings if findings.total[0] <= room else self._screen(patches, limits, findings.total[0])


def _suspect_counts(findings: Findings, floors: Floats) -> Ints:
    """How many of each column's suspects would still be suspect with these floors."""
    found = findings.suspects[: findings.total[0]]
    columns = found[:, COLUMN].astype(int)
    return np.bincount(columns[found[:, QUOTIENT] > LEAST_SCORE * floors[columns]], minlength=len(floors))


def _joined(columns: Sequence[ColumnLimits]) -> Limits:
    return Limits(*(np.array(entries, float) for entries in zip(*columns, strict=True)))
