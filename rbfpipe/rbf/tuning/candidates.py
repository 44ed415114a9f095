"""The methods that tuning can try, in units that do not depend on the data's scale."""

import math
from dataclasses import dataclass
from typing import Any

from rbfpipe.rbf.fit.memory import POINTS_PER_TERM
from rbfpipe.rbf.kernels import KERNELS, NEAREST, Anisotropy, has_shape, least_degree, monomial_count
from rbfpipe.rbf.method import Method, default_gap_growth, default_overlap, default_patch_points

FEWEST_TO_TUNE = 12  # points; with fewer, any evidence is chance
_MOST_TERMS = 60  # in a tuned polynomial; patches must be four times as large
_WHOLE_FIT = 200  # up to this many points, one patch holds them all
_WHOLE_FIT_HIGH = 3000  # the same above 4-D, where a target lies under dozens of patches
# Smoothing is searched as a level: λ = 10^(level / 2) times the kernel's rise over a typical gap.
NO_SMOOTHING, MOST_SMOOTHING = -4, 14


def _rounded(number: float) -> float:
    """To the digits that a config shows."""
    return float(f"{number:.3g}")


@dataclass(frozen=True)
class Candidate:
    """A point of the search, in units that keep their meaning when the other settings change."""

    kernel: str
    power: float | None
    degree: int
    level: int = NO_SMOOTHING
    sharpness: int = 0  # ε = 2^(sharpness / 2) / (8 gaps)
    anisotropy: Anisotropy | None = None
    local_anisotropy: float = 1.0
    growth: int = 1  # of the default patch

    @property
    def exponent(self) -> float:
        """Of the distance, in the kernel's rise near 0."""
        return 2 if has_shape(self.kernel) else self.power or KERNELS[self.kernel].power or 1


@dataclass(frozen=True)
class Candidates:
    """Turns candidates into methods for one value. `fixed` holds the `Method` fields that are not tuned."""

    fixed: dict[str, Any]
    dim: int
    points: int
    sphere: bool = False
    gap: float = 1.0  # the typical distance from a target to the data
    variance: float = 1.0  # of a typical point

    def first(self) -> Candidate:
        """Where the search starts: the named kernel, or the usual one for the degree.

        Too few points to tune get degree 0, which stays near their range where a slope would run away.
        """
        degree = self.fixed.get("degree", int(self.points >= FEWEST_TO_TUNE))
        usual = {-1: "matern32", 0: "linear"}.get(degree, "thin_plate_spline")
        kernel, power = self.fixed.get("kernel", usual), self.fixed.get("power")
        degree = max(least_degree(kernel, power), 0)
        return Candidate(kernel, power, degree, anisotropy=self.fixed.get("anisotropy"))

    def method(self, candidate: Candidate) -> Method:
        degree = self.fixed.get("degree", candidate.degree)
        epsilon, smoothing = self._epsilon_and_smoothing(candidate)
        patch_points, overlap = self._patches(degree, candidate.growth)
        settings = {
            "kernel": candidate.kernel,
            "power": candidate.power,
            "degree": degree,
            "epsilon": epsilon,
            "smoothing": smoothing,
            "anisotropy": candidate.anisotropy,
            "local_anisotropy": candidate.local_anisotropy,
            "weight": "wendland_c2",
            "patch_points": patch_points,
            "overlap": overlap,
            "gap_growth": default_gap_growth(degree, self.dim),
        }
        return Method(**(settings | self.fixed))

    def allows_degree(self, degree: int) -> bool:
        """Whether there are enough points, in all and in a patch, for a polynomial of this degree."""
        most = min(_MOST_TERMS, self.points / POINTS_PER_TERM, self.fixed.get("patch_points", math.inf) / 2)
        return degree <= 1 or monomial_count(degree, self.dim) <= most

    def smoothed_cells(self, candidate: Candidate) -> float:
        """Roughly how many cells of a gap's width the smoothing averages over."""
        return 10 ** (candidate.level / 2 * self.dim / (candidate.exponent + self.dim))

    def _epsilon_and_smoothing(self, candidate: Candidate) -> tuple[float, float]:
        kernel, stretch = candidate.kernel, candidate.anisotropy
        if kernel == NEAREST:
            return 1.0, 0.0
        gap = self.gap * ((stretch.ratio * stretch.vertical_ratio) ** (1 / self.dim) if stretch else 1.0)
        if has_shape(kernel):
            epsilon = self.fixed.get("epsilon", _rounded(2 ** (candidate.sharpness / 2) / (8 * gap)))
            rise = min(epsilon * gap, 1.0) ** candidate.exponent
        else:
            epsilon = self.fixed.get("epsilon", 1.0)
            rise = (epsilon * gap) ** candidate.exponent
        if candidate.level <= NO_SMOOTHING:
            return epsilon, 0.0
        return epsilon, _rounded(10 ** (candidate.level / 2) * rise / self.variance)

    def _patches(self, degree: int, growth: int) -> tuple[int, float]:
        """`patch_points` and `overlap`."""
        size = default_patch_points(degree, self.dim) * growth
        whole = _WHOLE_FIT if self.dim <= 4 else _WHOLE_FIT_HIGH
        return max(size, whole) if self.points <= whole else size, default_overlap(self.dim, self.sphere)
