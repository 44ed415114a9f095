"""A method with every setting decided, and the rules and model that compiled code takes from it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.anchors import AnchorRule
from rbfpipe.rbf.arrays import Floats
from rbfpipe.rbf.cover import CoverRule
from rbfpipe.rbf.index import Index, cut
from rbfpipe.rbf.kernels import monomial_count
from rbfpipe.rbf.patch import Model, monomial_table
from rbfpipe.rbf.radial import make_radial
from rbfpipe.rbf.tree import COUNT

K = dict(
    fill=0.72,
    least=0.4,
    near_count=0.75,
    far_count=6,
    near=8.0,
    far=200.0,
    decay=1.5,
    hnear=4.0,
    hdecay=2.0,
    hcount=0.75,
)
_TOP_LEVELS = 30  # the top cell is about 2³⁰ times the data's extent, so that it holds any target
_ORIGIN_SHIFT = 0.0137035999  # of a cell: keeps gridded data off the rims of the patches


class Anisotropy(NamedTuple):
    """Distances across the long axis count `ratio` times, and those along the third axis `vertical_ratio` times."""

    angle: float  # degrees anticlockwise from east
    ratio: float
    dip: float = 0.0  # degrees that the long axis rises
    vertical_ratio: float = 1.0

    def matrix(self, dim: int) -> Floats:
        angle, dip = math.radians(self.angle), math.radians(self.dip)
        long = math.cos(angle) * math.cos(dip), math.sin(angle) * math.cos(dip), math.sin(dip)
        across = np.array([-math.sin(angle), math.cos(angle), 0.0])
        matrix, size = np.eye(dim), min(dim, 3)
        matrix[:size, :size] = np.array(
            [long, self.ratio * across, self.vertical_ratio * np.cross(long, across)]
        )[:size, :size]
        return matrix


class Cover(NamedTuple):
    """The settings that decide which points each patch holds."""

    patch_points: int
    overlap: float
    high_order: bool  # far anchors would ruin the conditioning of a degree above 1
    mean_anchors: bool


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
    anchors: str  # "points" or "means"

    @property
    def cover(self) -> Cover:
        return Cover(self.patch_points, self.overlap, self.degree > 1, self.anchors == "means")

    def model(self, dim: int, sphere_radius: float) -> Model:
        """For points with `dim` coordinates, which on the sphere begin with three Earth-centred ones."""
        surface_dim = dim - bool(sphere_radius)
        metric = np.eye(dim)
        if self.anisotropy:
            metric[:surface_dim, :surface_dim] = self.anisotropy.matrix(surface_dim)
        monomials, tangent = monomial_table(self.degree, dim), monomial_table(self.degree, surface_dim)
        return Model(
            make_radial(self.kernel, self.power, dim),
            make_radial(self.weight, None, 3),
            float(self.epsilon),
            float(self.smoothing),
            metric,
            float(sphere_radius),
            np.stack([monomials, np.resize(tangent, monomials.shape)]),
            (len(monomials), len(tangent)),
        )


def default_patch_points(degree: int, dim: int) -> int:
    """Enough points for the kernel to matter beside the polynomial."""
    return max(24 * min(dim, 2) + 24 * max(dim - 2, 0), 4 * monomial_count(degree, dim))


def default_overlap(dim: int) -> float:
    """A ball's volume outgrows its cell's fast as the dimension rises, and the cost with it."""
    return {1: 1.6, 2: 1.3, 3: 1.15}.get(dim, 1.1)


def typical_spacing(index: Index, dim: int) -> float:
    """The side of a `dim`-cube that holds one point where most points are, in coarse steps.

    It comes from nodes above the blocks, so it needs no loading and is the same for any block size.
    """
    top = index.top
    nodes = cut(top, lambda nodes: top.nodes[nodes, COUNT] > max(4096, index.count // 256))
    counts = top.nodes[nodes, COUNT]
    sides = np.sort(top.boxes[nodes, 1] - top.boxes[nodes, 0], axis=1)[:, ::-1][:, :dim] / index.lattice.side
    sides = np.maximum(sides, np.maximum(sides[:, :1] / counts[:, None], 1e-12))
    steps = np.round(8 * (np.log2(sides).sum(axis=1) - np.log2(counts)) / dim * 2)
    order = np.argsort(steps, kind="stable")
    median = steps[order][np.searchsorted(np.cumsum(counts[order]), index.count / 2)]
    return float(index.lattice.side * 2 ** (median / 16))


def cover_rules(cover: Cover, index: Index, sphere: bool) -> tuple[CoverRule, AnchorRule]:
    """The cells are sized so that, at the typical spacing, one level's patches are nearly full."""
    dim = index.lattice.dim
    surface_dim = dim - sphere
    most = min(cover.patch_points, index.count)
    ball_volume = math.pi ** (surface_dim / 2) / math.gamma(surface_dim / 2 + 1)
    radius = typical_spacing(index, surface_dim) * (K["fill"] * most / ball_volume) ** (1 / surface_dim)
    radius_per_half_side = cover.overlap * math.sqrt(dim)
    half_side = radius / radius_per_half_side
    levels = _TOP_LEVELS + max(math.ceil(math.log2(index.lattice.side / half_side)), 0)
    near_count = max(round(K["hcount" if cover.high_order else "near_count"] * most), 12 * dim)
    anchors = AnchorRule(
        near_count=near_count,
        far_count=0 if cover.high_order else K["far_count"] * dim // 2,
        near=K["hnear"] if cover.high_order else K["near"],
        far=K["hnear"] if cover.high_order else K["far"],
        decay=K["hdecay"] if cover.high_order else K["decay"],
        means=cover.mean_anchors,
    )
    origin = index.top.boxes[0, 0] - 2 * half_side * _ORIGIN_SHIFT
    room = near_count + 8 + anchors.far_count
    return CoverRule(
        origin, half_side * 2**levels, radius_per_half_side, most, int(K["least"] * most), room, sphere
    ), anchors
