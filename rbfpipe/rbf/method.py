"""The settings of an RBF surface with every one decided, and the defaults of those that size its patches."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.cover.rules import Cover
from rbfpipe.rbf.fit.memory import POINTS_PER_TERM
from rbfpipe.rbf.fit.patch import FitRule
from rbfpipe.rbf.fit.polynomial import monomial_table
from rbfpipe.rbf.fit.radial import make_radial
from rbfpipe.rbf.kernels import Anisotropy, has_shape, monomial_count


def _stretch_matrix(stretch: Anisotropy, dim: int) -> Floats:
    """The matrix that turns an offset into one whose length is the anisotropic distance."""
    angle, dip = math.radians(stretch.angle), math.radians(stretch.dip)
    along = np.array([math.cos(angle) * math.cos(dip), math.sin(angle) * math.cos(dip), math.sin(dip)])
    across = np.array([-math.sin(angle), math.cos(angle), 0.0])
    upward = np.cross(along, across)
    matrix = np.array([along, stretch.ratio * across, stretch.vertical_ratio * upward])
    return matrix[:dim, :dim]


@dataclass(frozen=True)
class Method:
    """The settings of an RBF surface. Each is the key of that name in a config's `method` section."""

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
    gap_growth: float
    pooling: float = 0.0
    clip: str | None = None  # "local" or None. Bounds that are numbers act later, in the user's units

    @property
    def is_linear(self) -> bool:
        """Whether the surface is a matrix times the values, so long as no patch must be regularised."""
        return self.local_anisotropy == 1 and not self.clip

    @property
    def cover(self) -> Cover:
        is_high_order = self.degree > 1
        return Cover(self.patch_points, self.overlap, is_high_order, self.gap_growth, self.pooling)

    def settings(self) -> dict[str, Any]:
        """The keys of a `method` section that give exactly this method."""
        settings = asdict(self) | {"anisotropy": "none"}
        if self.anisotropy:
            defaults = Anisotropy._field_defaults
            settings["anisotropy"] = {
                key: number
                for key, number in self.anisotropy._asdict().items()
                if number != defaults.get(key)
            }
        if self.epsilon == 1 and not has_shape(self.kernel):
            del settings["epsilon"]
        if not self.pooling:  # that is the default where `smoothing` and `patch_points` are both stated
            del settings["pooling"]
        return {key: setting for key, setting in settings.items() if setting is not None}

    def fit_rule(self, dim: int, sphere_radius: float, variance: float) -> FitRule:
        """The method in the form that compiled code takes.

        The points have `dim` coordinates, which on the sphere begin with three Earth-centred ones.
        `variance` is that of the measurement whose error `std` is to give.
        """
        tangent_dim = dim - 1 if sphere_radius else dim
        metric = np.eye(dim)
        if self.anisotropy:
            metric[:tangent_dim, :tangent_dim] = _stretch_matrix(self.anisotropy, tangent_dim)
        monomials = monomial_table(self.degree, dim)
        tangent_monomials = monomial_table(self.degree, tangent_dim)
        return FitRule(
            kernel=make_radial(self.kernel, self.power, dim),
            weight=make_radial(self.weight, None, 3),
            weight_reach=self.cover.weight_reach,
            grows=self.gap_growth > 1,
            epsilon=float(self.epsilon),
            smoothing=float(self.smoothing),
            noise=variance,
            metric=metric,
            local_anisotropy=float(self.local_anisotropy),
            clips=bool(self.clip),
            sphere_radius=float(sphere_radius),
            monomials=np.stack([monomials, np.resize(tangent_monomials, monomials.shape)]),
            terms=(len(monomials), len(tangent_monomials)),
        )


def default_patch_points(degree: int, dim: int, is_pooled: bool = False) -> int:
    """Enough points for the kernel to matter beside the polynomial, and if pooled, to span the smoothing."""
    usual = {1: 32, 2: 80}.get(dim, 32 * dim)
    if is_pooled:
        usual += usual // 2
    return max(usual, POINTS_PER_TERM * monomial_count(degree, dim))


def default_overlap(dim: int, sphere: bool) -> float:
    """A ball's volume outgrows its cell's fast as the dimension rises, and the cost with it."""
    return 1.35 if sphere and dim == 2 else {1: 1.6, 2: 1.5, 3: 1.2}.get(dim, 1.1)


def default_gap_growth(degree: int, dim: int) -> float:
    """A high degree needs its points close by, and above 3-D a target lies under too many patches."""
    return {1: 2.5, 2: 2.5, 3: 1.5}.get(dim, 1.0) if degree <= 1 else 1.0
