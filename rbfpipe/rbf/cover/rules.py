"""The sizes of the cells and the numbers of anchors, from a method's settings and the points' spacing."""

import math
from typing import NamedTuple

from rbfpipe.rbf.cover.anchors import AnchorRule
from rbfpipe.rbf.cover.cells import CoverRule
from rbfpipe.rbf.points.density import typical_spacing
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.tree import LEAF_POINTS

_FILL = 0.78  # of `patch_points`, at the typical spacing; random data then seldom splits a cell once more
_LEAST_FILL = 0.55  # a patch with fewer points takes anchors
_AMPLE_FILL = 0.3  # and one with more keeps them close: it lies on the data's edge, not in a gap
_SPARSE_FILL, _GROWN_FILL = 0.2, 0.9  # a ball below the one grows to the other; on even data, few do
_WEIGHTED_OVERLAP = 0.5  # the share of the overlap that lies under the weight
_TOP_LEVELS = 30  # the top cell is about 2³⁰ times the data's extent, so that it holds any target
_ORIGIN_SHIFT = 0.0137035999  # of a cell: keeps gridded data off the rims of the patches


class Cover(NamedTuple):
    """The settings that decide which points each patch holds."""

    patch_points: int
    overlap: float
    high_order: bool  # keeps anchors near, and real points: far ones would ruin a degree above 1
    growth: float = 1.0

    @property
    def weight_reach(self) -> float:
        """Without anchors a fit is at its worst at the rim, so its weight ends short of that."""
        return (1 + _WEIGHTED_OVERLAP * (self.overlap - 1)) / self.overlap


def anchor_rules(cover: Cover, most: int, dim: int) -> tuple[AnchorRule, AnchorRule]:
    """For a patch in a gap, and for one with ample points. The parent cell's points lie within 3 radii."""
    near_count, far_count = max(min(most // 2, 32 * dim), 12 * dim), 3 * dim
    if cover.high_order:
        rule = AnchorRule(near_count, far_count, near=3.0, far=20.0, steep=True, means=False)
        return rule, rule._replace(near=1.25)
    rule = AnchorRule(near_count, far_count, near=4.5, far=200.0, steep=False, means=True)
    return rule, rule._replace(near=2.25, near_count=near_count * 3 // 4)


def typical_radius(index: Index, points: int, dim: int) -> float:
    """That of a patch of at most so many points, at the typical spacing."""
    ball_volume = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
    return typical_spacing(index, dim) * (_FILL * points / ball_volume) ** (1 / dim)


def cover_rule(cover: Cover, index: Index, sphere_radius: float) -> CoverRule:
    """The cells are sized so that, at the typical spacing, one level's patches are nearly full."""
    dim = index.lattice.dim
    # One patch of all points would be the top cell, and barriers would have to split it thirty times.
    most = min(cover.patch_points, max(index.count - bool(index.basins), 1))
    radius = typical_radius(index, most, dim - bool(sphere_radius))
    radius_per_half_side = cover.overlap * math.sqrt(dim)
    half_side = radius / radius_per_half_side
    levels = _TOP_LEVELS + max(math.ceil(math.log2(index.lattice.side / half_side)), 0)
    anchors, _ = anchor_rules(cover, most, dim)
    return CoverRule(
        origin=index.top.boxes[0, 0] - 2 * half_side * _ORIGIN_SHIFT,
        half_side=half_side * 2**levels,
        radius_per_half_side=radius_per_half_side,
        weight_reach=cover.weight_reach,
        growth=float(cover.growth),
        extent=float(index.lattice.side),
        most=most,
        least=int(_LEAST_FILL * most),
        ample=int(_AMPLE_FILL * most),
        sparse=int(_SPARSE_FILL * most),
        grown=int(_GROWN_FILL * most),
        anchors=anchors.near_count + LEAF_POINTS + anchors.far_count,
        sphere_radius=float(sphere_radius),
    )
