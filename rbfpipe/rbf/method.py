"""A method with every setting decided, and the model that compiled code takes from it."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import asdict, dataclass
from typing import Any, TypeVar

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.cover.rules import Cover
from rbfpipe.rbf.fit.memory import POINTS_PER_TERM
from rbfpipe.rbf.fit.patch import Model
from rbfpipe.rbf.fit.polynomial import monomial_table
from rbfpipe.rbf.fit.radial import make_radial
from rbfpipe.rbf.kernels import NEAREST, Anisotropy, has_shape, monomial_count

K = TypeVar("K", bound=Hashable)


def _stretch_matrix(stretch: Anisotropy, dim: int) -> Floats:
    angle, dip = math.radians(stretch.angle), math.radians(stretch.dip)
    long = np.array([math.cos(angle) * math.cos(dip), math.sin(angle) * math.cos(dip), math.sin(dip)])
    across = np.array([-math.sin(angle), math.cos(angle), 0.0])
    matrix = np.array([long, stretch.ratio * across, stretch.vertical_ratio * np.cross(long, across)])
    return matrix[:dim, :dim]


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
    gap_growth: float = 1.0

    @property
    def cover(self) -> Cover:
        if self.kernel == NEAREST:
            return Cover(self.patch_points, self.overlap, high_order=True)
        return Cover(self.patch_points, self.overlap, self.degree > 1, self.gap_growth)

    def settings(self) -> dict[str, Any]:
        """The keys of a `method` section that give exactly this method."""
        if self.kernel == NEAREST:
            return {"kernel": NEAREST}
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
            self.cover.growth > 1,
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
    return max({1: 32, 2: 80}.get(dim, 32 * dim), POINTS_PER_TERM * monomial_count(degree, dim))


def default_overlap(dim: int, sphere: bool) -> float:
    """A ball's volume outgrows its cell's fast as the dimension rises, and the cost with it."""
    return 1.35 if sphere and dim == 2 else {1: 1.6, 2: 1.5, 3: 1.2}.get(dim, 1.1)


def default_gap_growth(degree: int, dim: int) -> float:
    """A high degree needs its points close by, and above 3-D a target lies under too many patches."""
    return {1: 2.5, 2: 2.5, 3: 1.5}.get(dim, 1.0) if degree <= 1 else 1.0


def group_columns(keys: Iterable[K]) -> dict[K, list[int]]:
    """The columns that have each key. Those with equal methods, for one, can share their factorisations."""
    columns = defaultdict(list)
    for column, key in enumerate(keys):
        columns[key].append(column)
    return columns
