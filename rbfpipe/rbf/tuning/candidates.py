"""The methods that tuning can try, described in units that do not depend on the data's scale.

The search moves between `Candidate`s in whole steps, such as one level more of smoothing. `Candidates` knows
the data's scale and the user's settings, and turns each candidate into a `Method` that can be fitted.
"""

import math
from dataclasses import dataclass
from typing import Any

from rbfpipe.rbf.fit.memory import POINTS_PER_TERM
from rbfpipe.rbf.kernels import KERNELS, Anisotropy, has_shape, least_degree, monomial_count
from rbfpipe.rbf.method import Method, default_gap_growth, default_overlap, default_patch_points

FEWEST_TO_TUNE = 12  # With fewer points, one method beats another only by chance.
NO_SMOOTHING = -4  # This lowest smoothing level stands for an exact fit.
MOST_SMOOTHING = 14  # At this highest level, a patch is little more than its polynomial.
HIGHEST_DEGREE = 6  # This is the degree of the smoothest basis.

_FIRST_POOLED_LEVEL = 2  # Pools are sized so that about this much smoothing is best.
_MOST_TERMS = 60  # A tuned polynomial has no more, because a patch needs several points for each term.
WHOLE_FIT = 200  # Up to this many points, one patch holds them all.
_WHOLE_FIT_ABOVE_4D = 3000  # The limit is higher where a target would lie under dozens of patches.


def _rounded(number: float) -> float:
    """Round to the three digits that a config shows, so that copying a tuned method reproduces it."""
    return float(f"{number:.3g}")


@dataclass(frozen=True)
class Candidate:
    """One method that the search can try. Each field keeps its meaning when the others change.

    Lengths are measured in *gaps*. A gap is the typical distance from a target to the data.
    """

    kernel: str
    power: float | None
    degree: int
    # The smoothing λ is 10^(smoothing_level / 2) times the change in the kernel over one gap.
    smoothing_level: int = NO_SMOOTHING
    # For a kernel with a shape parameter, ε is 2^(epsilon_level / 2) / (8 gaps).
    epsilon_level: int = 0
    anisotropy: Anisotropy | None = None
    local_anisotropy: float = 1.0

    @property
    def exponent(self) -> float:
        """The power p for which the kernel changes like r^p at small distances r."""
        if has_shape(self.kernel):
            return 2
        return self.power or KERNELS[self.kernel].power or 1


@dataclass(frozen=True)
class Candidates:
    """Turns candidates into methods, for the data of one value."""

    fixed: dict[str, Any]  # the fields of `Method` that are not tuned
    dim: int  # the number of axes, of which the sphere's surface has two
    points: int
    sphere: bool = False
    gap: float = 1.0  # the typical distance from a target to the data
    variance: float = 1.0  # the noise variance of a typical point, by which the fit multiplies the smoothing
    is_pooled: bool = False  # whether the points are pools
    highest_degree: int = HIGHEST_DEGREE

    def first(self) -> Candidate:
        """Return the candidate at which the search starts: the fixed kernel, or the usual one for the degree.

        With too few points to tune, the default degree is 0. The surface then stays near the range of the
        values, whereas a fitted slope could run far outside it.
        """
        default_degree = 1 if self.points >= FEWEST_TO_TUNE else 0
        wanted_degree = self.fixed.get("degree", default_degree)
        usual_kernel = {-1: "matern32", 0: "linear"}.get(wanted_degree, "thin_plate_spline")
        kernel = self.fixed.get("kernel", usual_kernel)
        power = self.fixed.get("power")
        return Candidate(
            kernel=kernel,
            power=power,
            degree=max(least_degree(kernel, power), 0),
            smoothing_level=_FIRST_POOLED_LEVEL if self.is_pooled else NO_SMOOTHING,
            anisotropy=self.fixed.get("anisotropy"),
        )

    def method(self, candidate: Candidate) -> Method:
        """Return the candidate's method in the data's units. The fixed settings override the candidate's."""
        degree = self.fixed.get("degree", candidate.degree)
        epsilon, smoothing = self._epsilon_and_smoothing(candidate)
        settings = {
            "kernel": candidate.kernel,
            "power": candidate.power,
            "degree": degree,
            "epsilon": epsilon,
            "smoothing": smoothing,
            "anisotropy": candidate.anisotropy,
            "local_anisotropy": candidate.local_anisotropy,
            "weight": "wendland_c2",
            "patch_points": self._patch_points(degree),
            "overlap": default_overlap(self.dim, self.sphere),
            "gap_growth": default_gap_growth(degree, self.dim),
        }
        return Method(**(settings | self.fixed))

    def allows_degree(self, degree: int) -> bool:
        """Whether there are enough points, in all and in a patch, for a polynomial of this degree."""
        if degree <= 1:
            return True
        patch_points = self.fixed.get("patch_points", math.inf)
        most_terms = min(_MOST_TERMS, self.points / POINTS_PER_TERM, patch_points / 2)
        return degree <= self.highest_degree and monomial_count(degree, self.dim) <= most_terms

    def _epsilon_and_smoothing(self, candidate: Candidate) -> tuple[float, float]:
        """Convert the candidate's two levels into ε and λ in the data's units."""
        kernel = candidate.kernel
        gap = self._stretched_gap(candidate.anisotropy)
        if has_shape(kernel):
            tuned_epsilon = _rounded(2 ** (candidate.epsilon_level / 2) / (8 * gap))
            epsilon = self.fixed.get("epsilon", tuned_epsilon)
            scaled_gap = min(epsilon * gap, 1.0)  # The power law holds only up to a distance of 1 / ε.
        else:
            epsilon = self.fixed.get("epsilon", 1.0)
            scaled_gap = epsilon * gap
        change_over_gap = scaled_gap**candidate.exponent
        if candidate.smoothing_level <= NO_SMOOTHING:
            return epsilon, 0.0
        return epsilon, _rounded(10 ** (candidate.smoothing_level / 2) * change_over_gap / self.variance)

    def _stretched_gap(self, anisotropy: Anisotropy | None) -> float:
        """Return the gap as the kernel sees it: times the geometric mean of the stretch along each axis."""
        if anisotropy is None:
            return self.gap
        return self.gap * (anisotropy.ratio * anisotropy.vertical_ratio) ** (1 / self.dim)

    def _patch_points(self, degree: int) -> int:
        """Return the number of points in a patch, which is all of them if there are few."""
        patch_points = default_patch_points(degree, self.dim, self.is_pooled)
        whole_fit = WHOLE_FIT if self.dim <= 4 else _WHOLE_FIT_ABOVE_4D
        if self.points <= whole_fit:
            return max(patch_points, whole_fit)
        return patch_points
