"""The search for the settings that the user left open."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbfpipe.rbf.kernels import KERNELS, has_shape, least_degree
from rbfpipe.rbf.method import Anisotropy, Method, default_overlap, default_patch_points
from rbfpipe.rbf.race import Evidence, Race

# From rough to smooth: kernel, power, degree.
_KERNELS = (
    ("polyharmonic", 0.5, 0),
    ("linear", None, 0),
    ("polyharmonic", 1.5, 0),
    ("thin_plate_spline", None, 1),
    ("cubic", None, 1),
)
_HIGH_ORDER_KERNELS = (("cubic", None, 2), ("quintic", None, 4), ("polyharmonic", 7.0, 6))
_MOST_TERMS = 60  # in a tuned polynomial; patches must be four times as large
_WHOLE_FIT = 200  # up to this many points, one patch holds them all
_WHOLE_FIT_HIGH = 3000  # the same above 4-D, where a target lies under dozens of patches
# A named kernel on very many points asks for speed. Lighter patches take a third less time, for twice the
# error on smooth fields and a few percent more on rough ones. A tuned method keeps the full ones.
_VERY_MANY, _LIGHT_POINTS, _LIGHT_OVERLAP = 4_000_000, 48, 1.3

# Smoothing is searched as a level: λ = 10^(level / 2) times the kernel's rise over a typical gap.
_NO_SMOOTHING, _MOST_SMOOTHING = -4, 14
_RATIOS = (1.4, 2.0, 2.8, 4.0, 5.6, 8.0)

_ANY = Evidence(0.0, 1e-4)  # between neighbours that cost the same
_SOME = Evidence(0.5, 0.002)  # for another kernel, or for giving up exactness
_CLEAR = Evidence(1.5, 0.01)  # for more parameters
_LIKELY = Evidence(0.3, 0.005)  # for what helps on most real data, at twice the time
_WORTH_THE_TIME = Evidence(1.0, 0.003)  # for a slower run


def _rounded(number: float) -> float:
    """To the digits that a config shows."""
    return float(f"{number:.3g}")


@dataclass(frozen=True)
class Candidate:
    """A point of the search, in units that keep their meaning when the other settings change."""

    kernel: str
    power: float | None
    degree: int
    level: int = _NO_SMOOTHING
    sharpness: int = 0  # ε = 2^(sharpness / 2) / (8 gaps)
    anisotropy: Anisotropy | None = None
    local_anisotropy: float = 1.0
    growth: int = 1  # of the default patch


def _stretch(candidate: Candidate) -> Anisotropy:
    return candidate.anisotropy or Anisotropy(0.0, 1.0)


def _stretched(candidate: Candidate, **changes: float) -> Candidate:
    return replace(candidate, anisotropy=_stretch(candidate)._replace(**changes))


def _turned(candidate: Candidate, by: int) -> Candidate:
    return _stretched(candidate, angle=(_stretch(candidate).angle + by) % 180)


def _tilted(candidate: Candidate, by: int) -> Candidate:
    return _stretched(candidate, dip=min(max(_stretch(candidate).dip + by, -90.0), 90.0))


def _flattened(candidate: Candidate, by: int) -> Candidate:
    return _stretched(
        candidate, vertical_ratio=min(max(_stretch(candidate).vertical_ratio * 2.0**by, 1 / 64), 1024.0)
    )


class Search:
    """Tunes one value. `fixed` holds the `Method` fields that are not to be tuned."""

    def __init__(
        self, fixed: dict[str, Any], dim: int, points: int, race: Race | None = None, column: int = 0
    ) -> None:
        self._fixed, self._dim, self._points, self._race, self._column = fixed, dim, points, race, column
        self._gap = self._variance = 1.0
        if race:
            gaps, variances = race.trial.gaps, race.trial.variances
            self._gap = max(float(np.median(gaps)), race.trial.spacing / 4)
            self._variance = float(np.median(variances)) or float(variances.max()) or 1.0
        self.tried: list[Method] = []

    def start(self) -> Candidate:
        if "kernel" in self._fixed:
            kernel, power = self._fixed["kernel"], self._fixed.get("power")
        else:
            kernel, power = (
                {-1: "matern32", 0: "linear"}.get(self._fixed.get("degree", 1), "thin_plate_spline"),
                None,
            )
        return Candidate(
            kernel, power, max(least_degree(kernel, power), 0), anisotropy=self._fixed.get("anisotropy")
        )

    def method(self, candidate: Candidate) -> Method:
        kernel, power, stretch = candidate.kernel, candidate.power, candidate.anisotropy
        degree = self._fixed.get("degree", candidate.degree)
        gap = self._gap * ((stretch.ratio * stretch.vertical_ratio) ** (1 / self._dim) if stretch else 1.0)
        epsilon = self._fixed.get(
            "epsilon", _rounded(2 ** (candidate.sharpness / 2) / (8 * gap)) if has_shape(kernel) else 1.0
        )
        rise = (
            min(epsilon * gap, 1.0) ** 2
            if has_shape(kernel)
            else (epsilon * gap) ** (power or KERNELS[kernel].power or 1)
        )
        patch_points = default_patch_points(degree, self._dim) * candidate.growth
        whole = _WHOLE_FIT if self._dim <= 4 else _WHOLE_FIT_HIGH
        settings = {
            "kernel": kernel,
            "power": power,
            "degree": degree,
            "epsilon": epsilon,
            "smoothing": _rounded(10 ** (candidate.level / 2) * rise / self._variance)
            if candidate.level > _NO_SMOOTHING
            else 0.0,
            "anisotropy": stretch,
            "local_anisotropy": candidate.local_anisotropy,
            "weight": "wendland_c2",
            "patch_points": max(patch_points, whole) if self._points <= whole else patch_points,
            "overlap": default_overlap(self._dim, bool(self._race and self._race.trial.sphere_radius)),
        }
        if "kernel" in self._fixed and self._dim == 2 and degree <= 1 and self._points > _VERY_MANY:
            settings |= {"patch_points": _LIGHT_POINTS * candidate.growth, "overlap": _LIGHT_OVERLAP}
        return Method(**(settings | self._fixed))

    def run(self) -> Method:
        if self._race:
            self._race.balance(self.method(self.start()), self._column)
        best = self._tune_shape(self.start())
        self.tried.append(self.method(self.start()))
        best = self._tune_smoothing(best, 2)
        if self._race:  # the exact fit's errors may have been wild
            self._race.balance(self.method(best), self._column)
        best = self._tune_kernel(best)
        isotropic = best
        best = self._tune_local_anisotropy(self._tune_anisotropy(best))
        if best != isotropic:  # a good metric often favours a smoother kernel
            best = self._tune_shape(self._tune_kernel(best))
        return self.method(self._tune_patches(best))

    def _wins(self, challenger: Candidate, holder: Candidate, evidence: Evidence) -> bool:
        mine, held = self.method(challenger), self.method(holder)
        if self._race is None or mine == held:
            return False
        if self._race.is_exact(held, self._column) or not self._race.can_afford(mine, held, self._column):
            return False
        self.tried.append(mine)
        return self._race.beats(mine, held, self._column, evidence)

    def _first_wins(self, best: Candidate, challengers: Iterable[Candidate], evidence: Evidence) -> Candidate:
        """Take challengers in turn for as long as they win."""
        for challenger in challengers:
            if not self._wins(challenger, best, evidence):
                break
            best = challenger
        return best

    def _climb(
        self,
        best: Candidate,
        move: Callable[[Candidate, int], Candidate],
        step: int,
        evidence: Evidence = _ANY,
    ) -> Candidate:
        """Move one way, or else the other, for as long as that wins."""
        for signed in (step, -step):
            start = best
            while self._wins(challenger := move(best, signed), best, evidence):
                best = challenger
            if best != start:
                break
        return best

    def _tune_smoothing(self, best: Candidate, step: int) -> Candidate:
        def move(candidate: Candidate, by: int) -> Candidate:
            return replace(candidate, level=min(max(candidate.level + by, _NO_SMOOTHING), _MOST_SMOOTHING))

        if best.level == _NO_SMOOTHING:
            best = self._first_wins(best, [move(best, 2)], _SOME)
        return self._climb(best, move, step) if best.level > _NO_SMOOTHING else best

    def _tune_shape(self, best: Candidate) -> Candidate:
        def move(candidate: Candidate, by: int) -> Candidate:
            return replace(candidate, sharpness=min(max(candidate.sharpness + by, -16), 12))

        return self._climb(self._climb(best, move, 2, _SOME), move, 1, _SOME)

    def _tune_kernel(self, best: Candidate) -> Candidate:
        if "kernel" in self._fixed or has_shape(best.kernel):
            least = max(least_degree(best.kernel, best.power), 0)
            degrees = (
                replace(best, degree=degree)
                for degree in range(max(least, best.degree + 1), 7)
                if self._affordable(degree)
            )
            return self._tune_smoothing(self._tune_shape(self._first_wins(best, degrees, _CLEAR)), 1)
        ladder = [
            dict(zip(("kernel", "power", "degree"), rung, strict=True))
            for rung in _KERNELS + _HIGH_ORDER_KERNELS
            if least_degree(*rung[:2]) <= self._fixed.get("degree", 6) and self._affordable(rung[2])
        ]
        here = ladder.index({"kernel": best.kernel, "power": best.power, "degree": best.degree})
        for direction, rungs in ((-1, ladder[:here][::-1]), (1, ladder[here + 1 :])):
            start = best
            for rung in rungs:
                # A smoother kernel needs more smoothing for the same noise.
                level = (
                    max(best.level + direction, _NO_SMOOTHING) if best.level > _NO_SMOOTHING else best.level
                )
                challenger = self._tune_smoothing(replace(best, level=level, **rung), 2)  # type: ignore[arg-type]
                evidence = _CLEAR if challenger.degree > max(best.degree, 1) else _SOME
                if self._wins(challenger, best, evidence):
                    best = challenger
                elif direction > 0 or self._wins(
                    best, challenger, _CLEAR
                ):  # a rougher one may win past a tie
                    break
            if best != start:
                break
        return self._tune_smoothing(best, 1)

    def _affordable(self, degree: int) -> bool:
        terms = math.comb(degree + self._dim, degree)
        return degree <= 1 or terms <= min(
            _MOST_TERMS, self._points / 4, self._fixed.get("patch_points", math.inf) / 2
        )

    def _tune_anisotropy(self, best: Candidate) -> Candidate:
        if "anisotropy" in self._fixed or self._dim not in (2, 3) or self._race is None:
            return best
        if self.method(best).degree > 2:  # the polynomial does the work, and it has no preferred direction
            return best
        if self._dim == 3:
            best = self._climb(best, _flattened, 1, _WORTH_THE_TIME)
        # To first order the loss varies as cos 2(θ − θ₀), so four probes give the best angle.
        probes = (self.method(_stretched(best, angle=45.0 * k, ratio=_RATIOS[0])) for k in range(4))
        east, rising, north, falling = (
            self._race.weighted(probe, self._column, 1).mean() for probe in probes
        )
        angle = round(math.degrees(math.atan2(falling - rising, north - east)) / 10) * 5.0 % 180
        stretched = _stretched(best, angle=angle, ratio=_RATIOS[0])
        if not self._wins(stretched, best, _CLEAR):
            return best
        best = self._first_wins(stretched, (_stretched(stretched, ratio=r) for r in _RATIOS[1:]), _SOME)
        best = self._climb(best, _turned, 10, _SOME)
        return self._climb(best, _tilted, 15, _CLEAR) if self._dim == 3 else best

    def _tune_local_anisotropy(self, best: Candidate) -> Candidate:
        if self._dim == 1 or self.method(best).degree > 1:  # a smooth field has no grain to follow
            return best
        steered = self._first_wins(best, [replace(best, local_anisotropy=2.0)], _LIKELY)
        if steered == best:
            return best
        return self._first_wins(
            steered, (replace(best, local_anisotropy=ratio) for ratio in (3.0, 4.5)), _SOME
        )

    def _tune_patches(self, best: Candidate) -> Candidate:
        """Noise averages out better in larger patches."""
        for growth in () if "smoothing" in self._fixed else (2, 4):
            method = self.method(best)
            if method.smoothing == 0 or method.patch_points >= self._points:
                break
            if growth > 2 and (best.local_anisotropy > 1 or self._dim > 2):  # too slow for what it gains
                break
            if not self._wins(larger := replace(best, growth=growth), best, _WORTH_THE_TIME):
                break
            best = larger
        return best
