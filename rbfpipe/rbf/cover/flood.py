"""Points for a part of a patch that sees too few: those that a flood from it would reach first.

The flood advances from *stone* to stone. Each floods its own face of a disc, and the open rim of that face
gives the next stones. The discs grow, so the cost follows the logarithm of the distance.
"""

from typing import NamedTuple

import numpy as np
import shapely

from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.cover.cells import TARGET_START, CoverRule
from rbfpipe.rbf.cover.find import anchor_patches, find_patches
from rbfpipe.rbf.cover.lists import Lists, rows_of
from rbfpipe.rbf.cover.rules import Cover
from rbfpipe.rbf.points.barriers import RESIDENTS, Barriers, Basins, Shapes
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.tree import REPRESENTATIVE, empty_tree

_GROWTH, _MOST_ROUNDS = 1.3, 32
_SIGHTS = 48  # the nearest points that a stone looks at
_DETOUR = 3.0  # the length of a step round a corner, over a straight one's
_RIM, _FLOODED = 0.9, 0.7  # in a disc's radii: where it gives stones, and where it needs no more


class Search(NamedTuple):
    """One index, and how its patches are found."""

    index: Index  # type: ignore[assignment]
    basins: Basins
    cover: Cover
    rule: CoverRule
    bounded: bool

    def positions(self, members: Ints) -> Floats:
        return rows_of(self.index.tree, members)[:, : self.index.lattice.dim]

    def around(self, positions: Floats, holes: Floats) -> tuple[Ints, Ints]:
        """The real points in the patches over each position, outside its hole: its number, and the member."""
        targets = empty_tree(np.ascontiguousarray(positions), 0, positions.shape[1])
        patches = find_patches(self.index, self.rule, targets, holes, self.bounded)
        anchor_patches(self.index, self.cover, self.rule, patches, holes, self.bounded)
        found = Lists.members(patches)
        return patches.targets[patches.spans[found.owners, TARGET_START]], as_real(found.items)


def as_real(members: Ints) -> Ints:
    """With each node's representative in place of its mean."""
    return np.where(members < 0, -1 - ((-1 - members) // 2 * 2 + REPRESENTATIVE), members)


class _Stones(NamedTuple):
    parts: Ints
    places: Floats
    radii: Floats
    paths: Floats  # their lengths, from the part's site

    def take(self, chosen: Ints | Flags) -> "_Stones":
        return _Stones(self.parts[chosen], self.places[chosen], self.radii[chosen], self.paths[chosen])


class _Found(NamedTuple):
    members: Lists
    paths: Floats

    def joined(self, search: Search, owners: Ints, items: Ints, paths: Floats, most: int) -> "_Found":
        """Each part's nearest points, of these and the old ones, nearest first."""
        owners, items = np.append(self.members.owners, owners), np.append(self.members.items, items)
        paths, keys = np.append(self.paths, paths), np.column_stack([owners, search.positions(items)])
        order = np.lexsort((*keys.T, paths, owners))
        order = order[np.sort(np.unique(keys[order], axis=0, return_index=True)[1])]
        members = Lists.of(len(self.members.sizes), owners[order], items[order])
        return _Found(members.where(kept := members.ranks < most), paths[order][kept])

    def path_to(self, rank: int) -> Floats:
        """For each part, the length of the path to its point of this rank; inf if it has none."""
        return np.append(self.paths, np.inf)[
            np.where(self.members.sizes > rank, self.members.starts + rank, -1)
        ]


def flood(search: Search, members: Lists, sites: Floats, radii: Floats, holes: Floats, fewest: int) -> Lists:
    """The parts' members, with more until there are the `fewest`. `radii` are those of the first discs."""
    basins, chart, most = search.basins, search.basins.barriers.chart, 2 * max(fewest, RESIDENTS)
    found = _Found(members._replace(items=as_real(members.items)), np.zeros(len(members.items)))
    numbers = basins.barriers.basins(chart.flat(sites))
    homes = Lists.of(max(numbers.max(), basins.homes.max()) + 1, basins.homes, np.arange(len(basins.homes)))
    residents = homes.take(numbers)
    stones = _Stones(np.arange(len(sites)), chart.flat(sites), radii, np.zeros(len(sites)))
    stones = stones.take(residents.sizes >= RESIDENTS)
    flooded: list[tuple[_Stones, Shapes]] = []
    while len(stones.parts) and len(flooded) < _MOST_ROUNDS:
        flooded.append((stones, _faces_of(basins.barriers, stones)))
        stones = _next_stones(basins.barriers, flooded)
        if len((stones := stones.take(stones.paths < found.path_to(fewest - 1)[stones.parts])).parts):
            found = found.joined(search, *_seen(search, stones, sites, holes, found.path_to(most - 1)), most)
    # The residents are all that a basin with few has. In another they serve if the flood found none.
    residents = residents.where(
        ((residents.sizes < RESIDENTS) | (found.members.sizes == 0))[residents.owners]
    )
    if len(positions := basins.sample_rows[residents.items, : sites.shape[1]]):
        resident, items = search.around(positions, holes[residents.owners])
        same = (search.positions(items) == positions[resident]).all(axis=1)
        found = found.joined(
            search, residents.owners[resident[same]], items[same], np.zeros(same.sum()), most
        )
    return found.members


def _seen(
    search: Search, stones: _Stones, sites: Floats, holes: Floats, longest: Floats
) -> tuple[Ints, Ints, Floats]:
    """The points in sight of the stones: each one's part, member and path, if that is under the `longest`."""
    barriers, chart = search.basins.barriers, search.basins.barriers.chart
    positions = np.hstack([chart.lifted(stones.places), sites[stones.parts, chart.axes :]])
    stone, items = search.around(positions, holes[stones.parts])
    firsts = np.unique(items * len(positions) + stone, return_index=True)[1]
    stone, items = stone[firsts], items[firsts]
    ends = search.positions(items)
    paths = stones.paths[stone] + np.hypot(*(chart.flat(ends) - stones.places[stone]).T)
    asked = Lists.of(len(positions), stone[order := np.argsort(paths)], order)
    asked = asked.items[(asked.ranks < _SIGHTS) & (paths < longest[stones.parts[stone]])[asked.items]]
    seen = asked[~barriers.lie_between(positions[stone[asked]], ends[asked])]
    return stones.parts[stone[seen]], items[seen], paths[seen]


def _faces_of(barriers: Barriers, stones: _Stones) -> Shapes:
    owners, faces, _ = barriers.faces(stones.places, stones.radii)
    own, found = shapely.intersects_xy(faces, *stones.places[owners].T), np.full(len(stones.parts), None)
    found[owners[own]] = faces[own]
    return found


def _next_stones(barriers: Barriers, flooded: list[tuple[_Stones, Shapes]]) -> _Stones:
    last, faces = flooded[-1]
    rings = shapely.boundary(shapely.buffer(shapely.points(last.places), _RIM * last.radii, quad_segs=2))
    arcs, owners = shapely.get_parts(shapely.intersection(faces, rings), return_index=True)
    owners, arcs = owners[is_arc := shapely.length(arcs) > 0], arcs[is_arc]
    counts = np.ceil(shapely.length(arcs) / last.radii[owners]).astype(np.int64)
    along = Lists(counts, np.repeat(owners, counts))
    spots = shapely.line_interpolate_point(
        arcs[along.owners], (along.ranks + 0.5) / counts[along.owners], normalized=True
    )
    last, places = last.take(along.items), shapely.get_coordinates(spots)
    steps = _RIM * last.radii * np.where(barriers.part(last.places, places), _DETOUR, 1.0)
    stones = _Stones(last.parts, places, _GROWTH * last.radii, last.paths + steps)
    stones = stones.take(np.argsort(stones.paths, kind="stable"))
    for earlier, faces in flooded:
        pairs = Lists.of(flooded[0][0].parts.max() + 1, earlier.parts, np.arange(len(faces))).take(
            stones.parts
        )
        offsets = stones.places[pairs.owners] - earlier.places[pairs.items]
        pairs = pairs.where(np.hypot(*offsets.T) < _FLOODED * earlier.radii[pairs.items])
        stones = stones.take(
            pairs.where(shapely.intersects_xy(faces[pairs.items], *stones.places[pairs.owners].T)).sizes == 0
        )
    cells = np.column_stack([stones.parts, np.floor(stones.places / (_FLOODED * stones.radii[:, None]))])
    _, firsts, cell = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    return stones.take(np.unique(barriers.separate(stones.places, firsts[cell.ravel()])))
