"""Cross-validation of methods on one fixed set of holes."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.cleaning.outliers import Suspects
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.cover.cells import PENDING, START, STOP, TARGET_START, Patches
from rbfpipe.rbf.cover.find import find_patches
from rbfpipe.rbf.cover.finish import finish_patches
from rbfpipe.rbf.cover.lists import Lists, rows_of
from rbfpipe.rbf.cover.rules import Cover, cover_rule, typical_radius
from rbfpipe.rbf.fit.blend import MASS_POWER
from rbfpipe.rbf.kernels import NEAREST
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.nearest import nearest_in_patches
from rbfpipe.rbf.points.density import typical_spacing, typical_variance
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.tree import COUNT, MEAN, empty_tree
from rbfpipe.rbf.surface import Layers, Surface, copied, fit_patches, in_user_units, joined
from rbfpipe.rbf.transforms import PLAIN, Transform
from rbfpipe.rbf.trend import Trend
from rbfpipe.rbf.tuning.holes import gaps_of

# Of a target's largest weight. Lighter patches change an error too little to be worth fitting, and a ranking
# of methods even less.
_LEAST_WEIGHT, _LEAST_WEIGHT_TO_RANK = 0.3, 0.75
_NORMAL_95 = 1.96
_HOLES_PER_THREAD = 128  # fewer are not worth starting it
_GAP = 0.6  # patch radii from the data. Chance puts no target this far from even points


class Sample(NamedTuple):
    """Holes in one index."""

    index: Index  # type: ignore[assignment]
    holes: Floats
    rows: Floats  # the point to predict in each
    columns: Ints  # (steps, columns of the values): each hole takes its values from one of the steps
    trends: Mapping[int, Trend] = {}  # that have been taken off, by column
    left_out: Suspects | None = None  # points that no fit may use
    format_1: bool = False  # pick the patches to fit as it did for pickles of that format
    probes: Floats = np.empty(0)  # the distances from some targets to the data
    resolution: float = 0.0  # the shortest length that the output shows
    threads: int = 1  # that have nothing else to do


class Validation(NamedTuple):
    """One method's predictions of the hidden points, for one value and in its own units."""

    observed: Floats
    predicted: Floats
    std: Floats  # not yet calibrated
    gaps: Floats

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean((self.predicted - self.observed) ** 2))) if len(self.gaps) else np.nan

    @property
    def std_factor(self) -> float:
        """The factor on `std` at which 95% of the hidden points lie within 1.96 of it."""
        usable = self.std > 0
        ratios = np.abs(self.predicted - self.observed)[usable] / self.std[usable]
        return float(np.quantile(ratios, 0.95) / _NORMAL_95) if len(ratios) else 1.0


def ungrown(method: Method) -> Method:
    """Patches that do not grow at gaps take half the time in holes, and at the data's edge."""
    return replace(method, gap_growth=1.0)


class CrossValidation:
    """The holes of several samples, interleaved so that any leading part is a fair subset.

    All their values have one `transform`. `steps` numbers the time step of each hole.
    """

    def __init__(self, samples: Sequence[Sample], sphere_radius: float, transform: Transform = PLAIN) -> None:
        self._samples, self.sphere_radius, self.transform = samples, sphere_radius, transform
        self.dim = dim = samples[0].index.lattice.dim
        self.points = max(sample.index.count for sample in samples)
        self.probes = sum(len(sample.probes) for sample in samples)
        self.resolution, self._threads = samples[0].resolution, samples[0].threads
        self._noise = typical_variance(samples[0].index)
        self.spacing = typical_spacing(samples[0].index, dim - bool(sphere_radius))
        order = np.argsort(np.concatenate([np.linspace(0, 1, len(s.holes)) for s in samples]), kind="stable")
        self._places = np.split(np.argsort(order), np.cumsum([len(s.holes) for s in samples])[:-1])
        hidden = np.concatenate([self._with_own_step(s, s.rows, np.arange(len(s.rows))) for s in samples])[
            order
        ]
        self.targets = np.ascontiguousarray(hidden[:, :dim])
        self.variances, self.observed = hidden[:, dim], hidden[:, dim + 1 :]
        self._trends = np.concatenate([self._trends_of(sample) for sample in samples])[order]
        self.gaps = np.concatenate([gaps_of(sample.holes, sample.rows) for sample in samples])[order]
        steps = [k + len(samples) * (np.arange(len(s.holes)) % len(s.columns)) for k, s in enumerate(samples)]
        self.steps = np.unique(np.concatenate(steps)[order], return_inverse=True)[1]
        self.distinct = len(np.unique(hidden[:, :dim], axis=0))
        self._packed: dict[Cover, tuple[Floats, Patches]] = {}

    def radii(self, method: Method) -> list[float]:
        """Of a typical patch in each sample."""
        dim = self.dim - bool(self.sphere_radius)
        return [typical_radius(sample.index, method.patch_points, dim) for sample in self._samples]

    def shows_no_gaps(self, method: Method) -> bool:
        """Whether all the probed targets lie among the points, where growing patches gains nothing."""
        pairs = zip(self._samples, self.radii(method), strict=True)
        return all(len(sample.probes) and sample.probes.max() < _GAP * radius for sample, radius in pairs)

    def predict(self, method: Method, columns: Ints, start: int, stop: int) -> Surface:
        """The surface at holes `start` to `stop`, well enough to rank methods."""
        if method.cover not in self._packed:
            self._packed[method.cover] = self._pack(method.cover, _LEAST_WEIGHT_TO_RANK)
        return self._predict(method, columns, self._packed[method.cover], range(start, stop), Layers())

    def blended(self, method: Method) -> Floats:
        """Every column at every hole, from all the patches there."""
        columns, packed = np.arange(self.observed.shape[1]), self._pack(method.cover, 0.0)
        return self._predict(method, columns, packed, range(len(self.gaps)), Layers()).value

    def _predict(
        self, method: Method, columns: Ints, packed: tuple[Floats, Patches], holes: range, layers: Layers
    ) -> Surface:
        """NaN where a hole hides all the data. Threads share the holes, which changes no bit."""
        rows, every = packed

        def some(start: int, stop: int) -> Surface:
            chosen = slice(*np.searchsorted(every.spans[:, TARGET_START], [start, stop]))
            patches = every._replace(balls=every.balls[chosen], spans=every.spans[chosen])
            if method.kernel == NEAREST:
                nearest = nearest_in_patches(rows, patches, self.targets)
                surface = copied(*nearest, self.dim, columns, self.spacing, layers)
            else:
                model = method.model(self.dim, self.sphere_radius, self._noise)
                no_summaries = np.empty((0, 2, rows.shape[1]))
                surface = fit_patches(rows, no_summaries, columns, patches, self.targets, model, layers)
            return replace(surface, value=surface.value[start:stop], std=surface.std[start:stop])

        if (threads := min(self._threads, len(holes) // _HOLES_PER_THREAD)) < 2:
            return some(holes.start, holes.stop)
        borders = np.linspace(holes.start, holes.stop, threads + 1).astype(int)
        with ThreadPoolExecutor(threads) as pool:
            return joined(list(pool.map(some, borders[:-1], borders[1:])))

    def work(self, method: Method, stop: int) -> float:
        """The cost of predicting the first holes, once tried, in units of roughly three nanoseconds."""
        spans = self._packed[method.cover][1].spans
        sizes = (spans[:, STOP] - spans[:, START])[spans[:, TARGET_START] < stop].astype(float)
        return float(np.sum(sizes**2 + sizes**3 / 200)) * (2 if method.local_anisotropy > 1 else 1)

    def validate(self, method: Method, values: list[int]) -> list[Validation]:
        transform, columns, results = self.transform, self.transform.columns(values), []
        method = ungrown(method) if self.shows_no_gaps(method) else method
        packed = self._pack(method.cover, _LEAST_WEIGHT)
        surface = self._predict(method, columns, packed, range(len(self.gaps)), Layers(std=True))
        surface.value += self._trends[:, columns]
        surface, hidden = in_user_units(surface, transform), self.observed + self._trends
        for predicted, std, value in zip(surface.value.T, surface.std.T, values, strict=True):
            kept, fitted = np.isfinite(predicted), hidden[:, transform.columns([value])]
            observed = transform.near(transform.back(fitted[kept]), transform.back(fitted.mean(axis=0)))
            results.append(
                Validation(observed, transform.near(predicted[kept], observed), std[kept], self.gaps[kept])
            )
        return results

    def _trends_of(self, sample: Sample) -> Floats:
        """What has been taken off the hidden values."""
        trends = np.zeros(sample.rows.shape)
        for column, trend in sample.trends.items():
            trends[:, self.dim + 1 + column] = trend.at(sample.rows)
        return self._with_own_step(sample, trends, np.arange(len(trends)))[:, self.dim + 1 :]

    def _with_own_step(self, sample: Sample, rows: Floats, holes: Ints) -> Floats:
        """The rows with only the value columns of their holes' steps."""
        columns = self.dim + 1 + sample.columns[holes % len(sample.columns)]
        return np.hstack([rows[:, : self.dim + 1], np.take_along_axis(rows, columns, axis=1)])

    def _pack(self, cover: Cover, least_weight: float) -> tuple[Floats, Patches]:
        """Every hole's patches with their own copy of their points, so that candidates need only the fits."""
        parts = [
            self._pack_sample(sample, places, cover, least_weight)
            for sample, places in zip(self._samples, self._places, strict=True)
        ]
        rows, balls, spans, holes = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        stops, order = np.cumsum(spans[:, STOP] - spans[:, START]), np.argsort(holes, kind="stable")
        spans = np.column_stack([spans[:, : STOP + 1] + (stops - spans[:, STOP])[:, None], holes, holes + 1])
        return rows, Patches(balls[order], spans[order], np.arange(len(rows)), np.arange(len(self.gaps)))

    def _pack_sample(
        self, sample: Sample, places: Ints, cover: Cover, least_weight: float
    ) -> tuple[Floats, Floats, Ints, Ints]:
        targets = np.ascontiguousarray(sample.rows[:, : self.dim])
        rule = cover_rule(cover, sample.index, self.sphere_radius)
        found = find_patches(sample.index, rule, empty_tree(targets, 0, self.dim), sample.holes, False)
        holes = found.targets[found.spans[:, TARGET_START]]
        radii = found.balls[:, -1]
        offsets = np.linalg.norm(targets[holes] - found.balls[:, :-1], axis=1) / radii
        anchored = (found.spans[:, STOP] == PENDING) & (not sample.format_1)
        offsets = np.where(anchored, offsets**2, offsets / cover.weight_reach)
        # Near enough to the real weights to say which patches matter.
        weights, largest = np.maximum(1 - offsets, 0) ** 4 * (4 * offsets + 1), np.zeros(len(targets))
        weights *= (radii / rule.extent) ** (MASS_POWER * (cover.growth > 1))
        np.maximum.at(largest, holes, weights)
        kept = weights >= least_weight * largest[holes]
        found = found._replace(balls=found.balls[kept], spans=found.spans[kept])
        found = finish_patches(sample.index, cover, rule, found, targets, sample.holes, False)
        spans, holes, (sizes, members) = (
            found.spans,
            found.targets[found.spans[:, TARGET_START]],
            Lists.members(found),
        )
        rows = rows_of(sample.index.tree, members)
        owners = np.repeat(holes, sizes)
        if sample.left_out:
            usable = ~_tainted(sample.index, sample.left_out, members, rows)
            borders = spans[:, : STOP + 1] + (np.cumsum(sizes) - spans[:, STOP])[:, None]
            rows, owners, spans = rows[usable], owners[usable], np.append(0, np.cumsum(usable))[borders]
        return self._with_own_step(sample, rows, owners), found.balls, spans[:, : STOP + 1], places[holes]


def _tainted(index: Index, suspects: Suspects, members: Ints, rows: Floats) -> Flags:
    """The members that are suspects, or means which suspects shift by more than a typical residual."""
    lattice, tree = index.lattice, index.tree
    order = np.argsort(keys := lattice.keys(suspects.positions))
    tainted = np.isin(lattice.keys(rows), keys)
    nodes, kinds = np.divmod(-1 - members, 2)
    means = np.flatnonzero((members < 0) & (kinds == MEAN))
    low, high = (lattice.keys(tree.boxes[nodes[means], side]) for side in (0, 1))
    totals = np.append(0, np.cumsum(suspects.scores[order]))
    inside = totals[np.searchsorted(keys[order], high, "right")] - totals[np.searchsorted(keys[order], low)]
    tainted[means] = inside > tree.nodes[nodes[means], COUNT]
    return tainted
