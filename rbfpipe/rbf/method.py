"""A method with every setting decided, and the rules and model that compiled code takes from it."""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.rbf.anchors import AnchorRule
from rbfpipe.rbf.arrays import Floats, Ints
from rbfpipe.rbf.cover import CoverRule
from rbfpipe.rbf.index import Index, cut
from rbfpipe.rbf.kernels import Anisotropy, has_shape, monomial_count
from rbfpipe.rbf.patch import Model, monomial_table
from rbfpipe.rbf.radial import make_radial
from rbfpipe.rbf.tree import COUNT, LEAF_POINTS, MEAN

_FILL = 0.78  # of `patch_points`, at the typical spacing; random data then seldom splits a cell once more
_LEAST_FILL = 0.55  # a patch with fewer points takes anchors
_AMPLE_FILL = 0.3  # and one with more keeps them close: it lies on the data's edge, not in a gap
_WEIGHTED_OVERLAP = 0.5  # the share of the overlap that lies under the weight
_TOP_LEVELS = 30  # the top cell is about 2³⁰ times the data's extent, so that it holds any target
_ORIGIN_SHIFT = 0.0137035999  # of a cell: keeps gridded data off the rims of the patches


def _stretch_matrix(stretch: Anisotropy, dim: int) -> Floats:
    angle, dip = math.radians(stretch.angle), math.radians(stretch.dip)
    long = np.array([math.cos(angle) * math.cos(dip), math.sin(angle) * math.cos(dip), math.sin(dip)])
    across = np.array([-math.sin(angle), math.cos(angle), 0.0])
    return np.array([long, stretch.ratio * across, stretch.vertical_ratio * np.cross(long, across)])[
        :dim, :dim
    ]


class Cover(NamedTuple):
    """The settings that decide which points each patch holds."""

    patch_points: int
    overlap: float
    high_order: bool  # far anchors would ruin the conditioning of a degree above 1

    @property
    def weight_reach(self) -> float:
        """Without anchors a fit is at its worst at the rim, so its weight ends short of that."""
        return (1 + _WEIGHTED_OVERLAP * (self.overlap - 1)) / self.overlap


@dataclass(frozen=True)
class Method:
    kernel: str
    power: float | None
    degree: int
    epsilon: float
    smoothing: float
    anisotropy: Anisotropy | None
    weight: str
    patch_points: int
    overlap: float
    local_anisotropy: float

    @property
    def cover(self) -> Cover:
        return Cover(self.patch_points, self.overlap, self.degree > 1)

    def settings(self) -> dict[str, Any]:
        """The keys of a `method` section that give exactly this method."""
        settings = asdict(self) | {"anisotropy": "none"}
        if self.anisotropy:
            unset = Anisotropy._field_defaults
            settings["anisotropy"] = {k: v for k, v in self.anisotropy._asdict().items() if v != unset.get(k)}
        if self.epsilon == 1 and not has_shape(self.kernel):
            del settings["epsilon"]
        return {key: setting for key, setting in settings.items() if setting is not None}

    def model(self, dim: int, sphere_radius: float, noise: float) -> Model:
        """For points with `dim` coordinates, which on the sphere begin with three Earth-centred ones."""
        surface_dim = dim - bool(sphere_radius)
        metric = np.eye(dim)
        if self.anisotropy:
            metric[:surface_dim, :surface_dim] = _stretch_matrix(self.anisotropy, surface_dim)
        monomials, tangent = monomial_table(self.degree, dim), monomial_table(self.degree, surface_dim)
        return Model(
            make_radial(self.kernel, self.power, dim),
            make_radial(self.weight, None, 3),
            self.cover.weight_reach,
            float(self.epsilon),
            float(self.smoothing),
            noise,
            metric,
            float(self.local_anisotropy),
            float(sphere_radius),
            np.stack([monomials, np.resize(tangent, monomials.shape)]),
            (len(monomials), len(tangent)),
        )


def default_patch_points(degree: int, dim: int) -> int:
    """Enough points for the kernel to matter beside the polynomial."""
    return max({1: 32, 2: 80}.get(dim, 32 * dim), 4 * monomial_count(degree, dim))


def default_overlap(dim: int, sphere: bool) -> float:
    """A ball's volume outgrows its cell's fast as the dimension rises, and the cost with it."""
    return 1.35 if sphere and dim == 2 else {1: 1.6, 2: 1.5, 3: 1.2}.get(dim, 1.1)


def coarse_nodes(index: Index) -> Ints:
    """Some hundreds of nodes above the blocks. They need no loading, and are the same for any block size."""
    return cut(index.top, lambda nodes: index.top.nodes[nodes, COUNT] > max(4096, index.count // 256))


def typical_spacing(index: Index, dim: int) -> float:
    """The side of a `dim`-cube that holds one point where most points are, in coarse steps."""
    top, nodes = index.top, coarse_nodes(index)
    counts = top.nodes[nodes, COUNT]
    sides = np.sort(top.boxes[nodes, 1] - top.boxes[nodes, 0], axis=1)[:, ::-1][:, :dim] / index.lattice.side
    sides = np.maximum(sides, np.maximum(sides[:, :1] / counts[:, None], 1e-12))
    steps = np.round(8 * (np.log2(sides).sum(axis=1) - np.log2(counts)) / dim * 2)
    order = np.argsort(steps, kind="stable")
    median = steps[order][np.searchsorted(np.cumsum(counts[order]), index.count / 2)]
    return float(index.lattice.side * 2 ** (median / 16))


def typical_variance(index: Index) -> float:
    """Of a single point. That of a node's mean is smaller by its count."""
    top, nodes = index.top, coarse_nodes(index)
    return float(np.median(top.summaries[nodes, MEAN, index.lattice.dim] * top.nodes[nodes, COUNT]))


def anchor_rules(cover: Cover, most: int, dim: int) -> tuple[AnchorRule, AnchorRule]:
    """For a patch in a gap, and for one with ample points. The parent cell's points lie within 3 radii."""
    near_count, far_count = max(min(most // 2, 32 * dim), 12 * dim), 3 * dim
    if cover.high_order:
        rule = AnchorRule(near_count, far_count, near=3.0, far=20.0, steep=True, means=False)
        return rule, rule._replace(near=1.25)
    rule = AnchorRule(near_count, far_count, near=4.5, far=200.0, steep=False, means=True)
    return rule, rule._replace(near=2.25, near_count=near_count * 3 // 4)


def cover_rule(cover: Cover, index: Index, sphere_radius: float) -> CoverRule:
    """The cells are sized so that, at the typical spacing, one level's patches are nearly full."""
    dim = index.lattice.dim
    surface_dim = dim - bool(sphere_radius)
    most = min(cover.patch_points, index.count)
    ball_volume = math.pi ** (surface_dim / 2) / math.gamma(surface_dim / 2 + 1)
    radius = typical_spacing(index, surface_dim) * (_FILL * most / ball_volume) ** (1 / surface_dim)
    radius_per_half_side = cover.overlap * math.sqrt(dim)
    half_side = radius / radius_per_half_side
    levels = _TOP_LEVELS + max(math.ceil(math.log2(index.lattice.side / half_side)), 0)
    anchors, _ = anchor_rules(cover, most, dim)
    return CoverRule(
        origin=index.top.boxes[0, 0] - 2 * half_side * _ORIGIN_SHIFT,
        half_side=half_side * 2**levels,
        radius_per_half_side=radius_per_half_side,
        weight_reach=cover.weight_reach,
        most=most,
        least=int(_LEAST_FILL * most),
        ample=int(_AMPLE_FILL * most),
        anchors=anchors.near_count + LEAF_POINTS + anchors.far_count,
        sphere_radius=float(sphere_radius),
    )
