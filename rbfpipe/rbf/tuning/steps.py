"""The order in which the open settings are tuned, and the moves that each step tries."""

import math
from collections.abc import Sequence
from dataclasses import replace

from rbfpipe.rbf.kernels import Anisotropy, has_shape, least_degree
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.tuning.candidates import MOST_SMOOTHING, NO_SMOOTHING, Candidate
from rbfpipe.rbf.tuning.comparison import Evidence
from rbfpipe.rbf.tuning.search import Search

# From rough to smooth: kernel, power, degree.
_KERNELS = (
    ("polyharmonic", 0.5, 0),
    ("linear", None, 0),
    ("polyharmonic", 1.5, 0),
    ("thin_plate_spline", None, 1),
)
_BOLD_KERNELS = (("cubic", None, 1), ("cubic", None, 2), ("quintic", None, 4), ("polyharmonic", 7.0, 6))
_HIGHEST_DEGREE = 6
_RATIOS = (1.4, 2.0, 2.8, 4.0, 5.6, 8.0)
_SMOOTHED_CELLS = 4  # times a patch's growth. With fewer, growing it gains under half a percent

# How clearly a challenger must win.
_ANY = Evidence(0.0, 1e-4)  # between neighbours that cost the same
_SOME = Evidence(0.5, 0.002)  # for another kernel, or for giving up exactness
_CLEAR = Evidence(1.5, 0.01)  # for more parameters, or a kernel that overshoots more
_WIDESPREAD = Evidence(1.5, 0.005, power=0.5)  # for a stretch, in absolute errors
_WORTH_THE_TIME = Evidence(1.0, 0.003)  # for a slower run


def tune(search: Search) -> Method:
    """The best method that a greedy search finds."""
    best = search.candidates.first()
    search.balance(best)
    best = _tune_smoothing(search, _tune_epsilon(search, best), 2)
    search.balance(best)  # again, since the exact fit's errors may have been far larger
    isotropic = _tune_kernel(search, best)
    best = _tune_local_anisotropy(search, _tune_anisotropy(search, isotropic))
    if best != isotropic:  # a good metric often favours a smoother kernel
        best = _tune_epsilon(search, _tune_kernel(search, best))
    return search.method(_tune_patches(search, best))


def _tune_smoothing(search: Search, best: Candidate, step: int) -> Candidate:
    def move(candidate: Candidate, by: int) -> Candidate:
        return replace(candidate, level=min(max(candidate.level + by, NO_SMOOTHING), MOST_SMOOTHING))

    if best.level == NO_SMOOTHING:
        best = search.last_winner(best, [move(best, 2)], _SOME)
    return search.climb(best, move, step, _ANY) if best.level > NO_SMOOTHING else best


def _tune_epsilon(search: Search, best: Candidate) -> Candidate:
    def move(candidate: Candidate, by: int) -> Candidate:
        return replace(candidate, sharpness=min(max(candidate.sharpness + by, -16), 12))

    return search.climb(search.climb(best, move, 2, _SOME), move, 1, _SOME)


def _tune_degree(search: Search, best: Candidate) -> Candidate:
    lowest = max(least_degree(best.kernel, best.power), best.degree + 1)
    degrees = filter(search.candidates.allows_degree, range(lowest, _HIGHEST_DEGREE + 1))
    return search.last_winner(best, (replace(best, degree=degree) for degree in degrees), _CLEAR)


def _tune_kernel(search: Search, best: Candidate) -> Candidate:
    """Try rougher kernels, or else smoother ones. A kernel that must stay has only its degree tuned."""
    candidates = search.candidates
    if "kernel" in candidates.fixed or has_shape(best.kernel):
        return _tune_smoothing(search, _tune_epsilon(search, _tune_degree(search, best)), 1)
    highest = candidates.fixed.get("degree", _HIGHEST_DEGREE)
    kernels = [
        (kernel, power, degree)
        for kernel, power, degree in _KERNELS + _BOLD_KERNELS
        if least_degree(kernel, power) <= highest and candidates.allows_degree(degree)
    ]
    here = kernels.index((best.kernel, best.power, best.degree))
    found = _try_kernels(search, best, kernels[:here][::-1], -1)
    if found == best:
        found = _try_kernels(search, best, kernels[here + 1 :], 1)
    return _tune_smoothing(search, found, 1)


def _try_kernels(
    search: Search, best: Candidate, kernels: Sequence[tuple[str, float | None, int]], direction: int
) -> Candidate:
    """`direction` is 1 toward smoother kernels, which need more smoothing for the same noise, or else −1."""
    for kernel, power, degree in kernels:
        level = max(best.level + direction, NO_SMOOTHING) if best.level > NO_SMOOTHING else best.level
        challenger = replace(best, kernel=kernel, power=power, degree=degree, level=level)
        challenger = _tune_smoothing(search, challenger, 2)
        is_bolder = direction > 0 and (kernel, power, degree) in _BOLD_KERNELS
        if search.wins(challenger, best, _CLEAR if is_bolder else _SOME):
            best = challenger
        elif direction > 0 or search.wins(best, challenger, _CLEAR):
            break  # after a mere tie, a still rougher kernel may win
    return best


def _clearly_helps(search: Search, stretched: Candidate, best: Candidate) -> bool:
    """On real data a few holes hold most of the squared error, which alone can thus prove little."""
    return search.wins(stretched, best, _WIDESPREAD) and search.wins(stretched, best, _ANY)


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


def _tune_anisotropy(search: Search, best: Candidate) -> Candidate:
    dim = search.candidates.dim
    if "anisotropy" in search.candidates.fixed or dim not in (2, 3):
        return best
    if search.method(best).degree > 2:  # the polynomial does the work, and it has no preferred direction
        return best
    if dim == 3:
        best = search.climb(best, _flattened, 1, _WORTH_THE_TIME)
    # To first order the loss varies as cos 2(θ − θ₀), so four directions give the best angle.
    east, rising, north, falling = (
        search.rough_loss(_stretched(best, angle=45.0 * k, ratio=_RATIOS[0])) for k in range(4)
    )
    angle = round(math.degrees(math.atan2(falling - rising, north - east)) / 10) * 5.0 % 180
    stretched = _stretched(best, angle=angle, ratio=_RATIOS[0])
    if not _clearly_helps(search, stretched, best):
        return best
    best = search.last_winner(stretched, (_stretched(stretched, ratio=r) for r in _RATIOS[1:]), _ANY)
    best = search.climb(best, _turned, 10, _SOME)
    return search.climb(best, _tilted, 15, _CLEAR) if dim == 3 else best


def _tune_local_anisotropy(search: Search, best: Candidate) -> Candidate:
    if search.candidates.dim == 1 or search.method(best).degree > 1:  # a smooth field has no ridges
        return best
    stretched = replace(best, local_anisotropy=2.0)
    if not _clearly_helps(search, stretched, best):
        return best
    return search.last_winner(stretched, (replace(best, local_anisotropy=r) for r in (3.0, 4.5)), _SOME)


def _tune_patches(search: Search, best: Candidate) -> Candidate:
    """Noise averages out better in larger patches, if the smoothing reaches about as far as they do."""
    candidates = search.candidates
    for growth in () if "smoothing" in candidates.fixed else (2, 4):
        method = search.method(best)
        if method.smoothing == 0 or method.patch_points >= candidates.points:
            break
        if method.degree <= 1 and candidates.smoothed_cells(best) < _SMOOTHED_CELLS * growth:
            break
        if growth > 2 and (best.local_anisotropy > 1 or candidates.dim > 2):  # too slow for what it gains
            break
        if not search.wins(larger := replace(best, growth=growth), best, _WORTH_THE_TIME):
            break
        best = larger
    return best
