"""Holes for cross-validation, shaped like the gaps that the targets face.

Leaving out one point at a time tests only the spacing along a track. A hole instead is a ball (its centre,
then its radius) that hides a point and its surroundings. It copies the empty ball in which a real target
nearby lies: the point is as far from the rim as that target is from the data, and has as little behind it.
"""

from collections.abc import Callable

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.points.density import coarse_nodes, typical_spacing
from rbfpipe.rbf.points.index import Index, block_points
from rbfpipe.rbf.points.tree import REPRESENTATIVE

TARGET_SAMPLE = 20_000  # targets to offer `draw_holes`
_MOST_LOADED = 2_000_000  # points; from more, holes are drawn in clumps, so that few blocks are read
_BLOCKS_PER_SITE = 6
_WIDEST_GAP = 0.1  # of the data's extent; beyond it no method is any good, and a hole would hide too much
_FEW_SITES = 20
_PROBED = 8  # spacings; a target that is farther from the data lies in a gap for any patch
_TRADING = 12  # holes in a group
_SHARES = (0.61, 0.83, 0.97)  # of a gap, past which the nearest points are sought
_JUST_SHORT = 0.9999  # of the distance to the point at a hole's rim
_LEAST_RADIUS, _MOST_RADIUS = 1.01, 6.0  # of a hole, in gaps
_SHRINKS = 4  # steps toward an empty ball, which nearly always reach it


def _site_count(index: Index, holes: int) -> int:
    if index.count <= _MOST_LOADED:
        return holes
    return min(holes, max(_MOST_LOADED // (_BLOCKS_PER_SITE * block_points(index.count)), _FEW_SITES))


def probe_gaps(index: Index, targets: Floats, holes: int, sphere: bool) -> Floats:
    """The distances to the data of the first targets, masked or not: as many as so many holes have sites.

    Long ones are infinite, which spares loading. So are all among barriers, which make gaps of their own.
    """
    targets = np.ascontiguousarray(targets[: _site_count(index, holes)])
    if index.basins:
        return np.full(len(targets), np.inf)
    return index.distances(targets, _PROBED * typical_spacing(index, index.lattice.dim - sphere), True)


def _sites(index: Index, targets: Floats, unmasked: Callable[[Floats], np.ndarray], wanted: int) -> Floats:
    """The first unmasked targets, tested a few at a time since each may load blocks."""
    found: list[Floats] = []
    for start in range(0, len(targets), wanted):
        batch = targets[start : start + wanted]
        found.extend(batch[unmasked(batch)])
        if len(found) >= wanted:
            break
    return np.array(found[:wanted]).reshape(-1, index.lattice.dim)


def draw_holes(
    index: Index,
    targets: Floats,
    limit: float,
    count: int,
    sphere: bool,
    seed: int = 0,
    measured: Index | None = None,
    centred: bool = False,
) -> tuple[Floats, Floats]:
    """Up to `count` holes, and the row of the point to predict in each.

    `targets` is a sample in random order. Those farther than `limit` from the data, or from the points
    `measured` if there are such, are masked. Another `seed` gives other holes. `centred` holes are plain
    balls around their points, as wide as the gaps.
    """
    random, dim = np.random.default_rng(seed), index.lattice.dim
    if basins := index.basins:
        targets = targets[basins.have_points(targets)]
    targets = np.roll(targets, -seed, axis=0)
    count, widest = min(count, 2 * index.count), _WIDEST_GAP * index.lattice.side
    reach, limit = limit, widest if measured else min(limit, widest)

    def unmasked(batch: Floats) -> np.ndarray:
        near = index.distances(batch, limit, False) < np.inf
        return near & (measured.distances(batch, reach, False) < np.inf) if measured else near

    sites = _sites(index, targets, unmasked, wanted := _site_count(index, count))
    spacing = typical_spacing(index, dim - sphere)
    if len(sites) < max(min(_FEW_SITES, wanted, len(targets)), 1):  # the sample missed the unmasked targets
        coarse = index.top.summaries[:, REPRESENTATIVE, :dim][coarse_nodes(index)]
        sites = coarse[random.integers(len(coarse), size=wanted)]
        sites = sites + random.uniform(-1, 1, sites.shape) * min(limit, 4 * spacing) / np.sqrt(dim)
    gaps, radii = _empty_balls(index, sites, widest)
    site = np.arange(count) % len(sites)
    # A site that serves several holes scatters them, so that they do not all hide the same point.
    scatter = gaps[site] + spacing * (count / len(sites)) ** (1 / (dim - sphere))
    _, rows = index.nearest(sites[site] + random.normal(size=(count, dim)) * scatter[:, None])
    if centred:
        return np.column_stack([rows[:, :dim], gaps[site]]), rows
    # That favours lonely points, and no hole can narrow a gap. So the too lonely yield to their neighbours.
    apart, neighbours = index.nearest_past(rows[:, :dim].copy(), np.zeros(count))
    rows = np.where(((gaps[site] < apart) & (apart < np.inf))[:, None], neighbours, rows)
    return _holes_around(index, np.ascontiguousarray(rows[:, :dim]), gaps[site], radii[site]), rows


def gaps_of(holes: Floats, rows: Floats) -> Floats:
    """How far each hidden point lies from its hole's rim."""
    return holes[:, -1] - np.linalg.norm(holes[:, :-1] - rows[:, : holes.shape[1] - 1], axis=1)


def doubled(holes: Floats, rows: Floats) -> Floats:
    """Holes of twice the radius, whose rims are as near to the hidden points as before."""
    centres, radii = holes[:, :-1], holes[:, -1:]
    away = centres - rows[:, : centres.shape[1]]
    lengths = np.linalg.norm(away, axis=1, keepdims=True)
    more = radii * (lengths > 0)
    return np.hstack([centres + away * (more / np.where(more > 0, lengths, 1)), radii + more])


def _empty_balls(index: Index, sites: Floats, widest: float) -> tuple[Floats, Floats]:
    """Each site's gap, and the radius of the largest empty ball around it that touches its nearest point."""
    gaps, rows = index.nearest(sites)
    dim = sites.shape[1]
    touched, radii = rows[:, :dim], np.maximum(np.minimum(_MOST_RADIUS * gaps, widest), gaps)
    inward = (sites - touched) / np.where(gaps > 0, gaps, 1)[:, None]
    for _ in range(_SHRINKS):  # to the ball that also touches the point which lay deepest in it
        distances, rows = index.nearest(touched + inward * radii[:, None])
        full = distances < _JUST_SHORT * radii
        chords = (rows[:, :dim] - touched)[full]
        radii[full] = np.sum(chords**2, axis=1) / np.sum(2 * inward[full] * chords, axis=1)
    return gaps, radii


def _holes_around(index: Index, points: Floats, gaps: Floats, radii: Floats) -> Floats:
    """Holes of about these radii, that leave the points about as far from the others as these gaps are wide.

    Each point has a gap of its own already, to which a hole would add. So neighbouring holes trade sizes, the
    widest going to the loneliest point, and each hole then ends just short of the point that suits best.
    """
    own = np.arange(len(gaps))
    nearest, groups, traded = index.nearest_past(points, 0 * gaps), own.copy(), own.copy()
    groups[np.argsort(index.lattice.keys(points), kind="stable")] = own // _TRADING
    traded[np.lexsort((nearest[0].astype(np.float32), groups))] = np.lexsort(
        (gaps.astype(np.float32), groups)
    )
    wanted, radii = gaps[traded], radii[traded]
    found = [nearest, *(index.nearest_past(points, share * wanted) for share in _SHARES)]
    distances, rims = (np.array(part) for part in zip(*found, strict=True))
    best = np.abs(distances - wanted).argmin(axis=0), own
    has_rim = distances[best] < np.inf
    gaps = np.where(has_rim, distances[best], wanted)
    offsets = (np.maximum(radii, _LEAST_RADIUS * gaps) - gaps) * has_rim
    centres = points + (points - rims[best][:, : points.shape[1]]) * (offsets / distances[best])[:, None]
    return np.column_stack([centres, offsets + _JUST_SHORT * gaps])
