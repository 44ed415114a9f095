"""The distance that a unit of time is worth: the one under which the points predict each other best.

A round hole would have its shape from the scale under test. So a hole here copies what a real target lacks:
out to each distance, every point that is nearer in time than the target's own data at that distance.
"""

from collections.abc import Sequence

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.cover.cells import Patches
from rbfpipe.rbf.surface import Layers, fit_patches
from rbfpipe.rbf.tuning.choose import untuned_method

_HOLES, _NEIGHBOURS = 360, 48
_DOUBLINGS = np.arange(-2, 15)  # from the scale at which the window is as long as a typical gap is wide
_NUGGETS = (0.03, 0.3, 3.0)  # in typical distances from a hidden point to its nearest neighbour
_CENTRAL = 0.25  # the share of the points, nearest in time to the step, that may be hidden
_WIDEST_GAP = 0.1  # of the data's extent, as for other holes
_AS_GOOD = 1.005  # of the least error


def tune_time_scale(tables: Sequence[Floats], targets: Floats, limit: float) -> float:
    """Each table holds one window: positions, the lag from its step, the variance and the value.

    `targets` are a sample in random order, with no lag. Those farther than `limit` from the data are masked.
    """
    dim, count = targets.shape[1], _HOLES // len(tables)
    sites = [
        _sites(rows[:, :dim], np.roll(targets, -k * count, axis=0), limit, count)
        for k, rows in enumerate(tables)
    ]
    rows = np.concatenate(tables)
    places = np.unique(tables[0][:, :dim], axis=0)
    gap = np.median(np.concatenate([gaps for _, gaps in sites]))
    gap = max(gap, np.ptp(places, axis=0).max() / len(places) ** 0.5 / 4) or 1.0
    window = np.abs(rows[:, dim]).max() or 1.0
    scales = np.array([float(f"{gap / window * 2.0**k:.2g}") for k in _DOUBLINGS])
    hidden, neighbours, first = [], [], 0
    for table, (own, _) in zip(tables, sites, strict=True):
        for site in own:
            if found := _hide(table, site, scales):
                hidden.append(first + found[0])
                neighbours.append(first + found[1])
        first += len(table)
    if not hidden:
        return float(scales[len(scales) // 2])
    errors = np.array(
        [_error(rows, dim, scale, hidden, [own[k] for own in neighbours]) for k, scale in enumerate(scales)]
    )
    return float(scales[np.argmax(errors <= _AS_GOOD * errors.min())])


def _distances(positions: Floats, site: Floats) -> Floats:
    return np.sqrt(sum((column - x) ** 2 for column, x in zip(positions.T, site, strict=False)))


def _sites(positions: Floats, targets: Floats, limit: float, count: int) -> tuple[Floats, Floats]:
    """Unmasked targets and their distances to the data; or else the nearest targets."""
    from scipy.spatial import KDTree

    gaps = KDTree(positions).query(targets)[0]
    near = np.flatnonzero(gaps <= min(limit, _WIDEST_GAP * np.ptp(positions, axis=0).max()))
    chosen = np.resize(near if len(near) else np.argsort(gaps, kind="stable"), count)
    return targets[chosen], gaps[chosen]


def _hide(rows: Floats, site: Floats, scales: Floats) -> tuple[int, Ints] | None:
    """A point near the site, and at each scale its nearest neighbours outside the hole."""
    dim, distances = len(site), _distances(rows, site)
    lags, order = np.abs(rows[:, dim]), np.argsort(distances, kind="stable")
    centre = order[np.argmax(lags[order] <= np.quantile(lags, _CENTRAL))]
    least_lags = np.append(np.inf, np.minimum.accumulate(lags[order]))
    away, apart = _distances(rows, rows[centre, :dim]), np.abs(rows[:, dim] - rows[centre, dim])
    seen = np.flatnonzero((apart >= least_lags[np.searchsorted(distances[order], away)]) & (away > 0))
    if not (count := min(_NEIGHBOURS, len(seen))):
        return None
    lengths = away[seen] ** 2 + (scales[:, None] * apart[seen]) ** 2
    return int(centre), seen[np.sort(np.argpartition(lengths, count - 1)[:, :count])]


def _error(rows: Floats, dim: int, scale: float, hidden: list[int], neighbours: list[Ints]) -> float:
    """The mean absolute error, which blunders sway little, at the best smoothing."""
    rows = rows * np.where(np.arange(rows.shape[1]) == dim, scale, 1.0)
    targets, columns = rows[hidden, : dim + 1].copy(), np.arange(rows.shape[1] - dim - 2)
    sizes, holes = np.array([len(own) for own in neighbours]), np.arange(len(hidden))
    stops, members = np.cumsum(sizes), np.concatenate(neighbours)
    spans = np.column_stack([stops - sizes, stops, stops, holes, holes + 1])
    patches = Patches(np.column_stack([targets, np.ones(len(holes))]), spans, members, holes)
    lengths = np.linalg.norm(rows[members, : dim + 1] - targets.repeat(sizes, axis=0), axis=1)
    unit = np.median(np.minimum.reduceat(lengths, stops - sizes)) / (np.median(rows[:, dim + 1]) or 1.0)
    errors, no_summaries = [], np.empty((0, 2, rows.shape[1]))
    for nugget in _NUGGETS:
        method = untuned_method({"kernel": "linear", "degree": 0, "smoothing": nugget * unit}, dim + 1, 0)
        found = fit_patches(
            rows, no_summaries, columns, patches, targets, method.model(dim + 1, 0.0, 0.0), Layers()
        )
        errors.append(np.nan_to_num(np.linalg.norm(found.value - rows[hidden, dim + 2 :], axis=1)).mean())
    return float(min(errors))
