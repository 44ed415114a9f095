"""The order in which the open settings are tuned, and the moves that each step tries.

Each `_tune_` function takes the best candidate so far, varies one kind of setting, and returns the new best.
Most need not ask whether the user has fixed their setting: if so, every challenger is the same method as the
incumbent, and loses untried.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from rbfpipe.rbf.kernels import Anisotropy, has_shape, least_degree
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.tuning.candidates import HIGHEST_DEGREE, MOST_SMOOTHING, NO_SMOOTHING, Candidate
from rbfpipe.rbf.tuning.comparison import Evidence
from rbfpipe.rbf.tuning.search import Search


class _Basis(NamedTuple):
    """A kernel, and the degree of the polynomial that is tried with it."""

    kernel: str
    power: float | None
    degree: int


# Both lists run from rough to smooth. The bold kernels are the smoother ones, which overshoot more in gaps.
_CAUTIOUS_BASES = (
    _Basis("polyharmonic", power=0.5, degree=0),
    _Basis("linear", power=None, degree=0),
    _Basis("polyharmonic", power=1.5, degree=0),
    _Basis("thin_plate_spline", power=None, degree=1),
)
_BOLD_BASES = (
    _Basis("cubic", power=None, degree=1),
    _Basis("cubic", power=None, degree=2),
    _Basis("quintic", power=None, degree=4),
    _Basis("polyharmonic", power=7.0, degree=6),
)
_LOWEST_EPSILON_LEVEL = -16  # The kernel is then about 2,000 gaps wide.
_HIGHEST_EPSILON_LEVEL = 12  # The kernel is then an eighth of a gap wide.
_RATIOS = (1.4, 2.0, 2.8, 4.0, 5.6, 8.0)  # The ratio of the anisotropy rises by factors of about √2.
_LOCAL_RATIOS = (2.0, 3.0, 4.5)  # The local anisotropy rises by factors of 1.5.

# A challenger must win more clearly the more it costs or risks.
# Any gain will do between neighbouring settings that cost the same.
_ANY = Evidence(standard_errors=0.0, gain=1e-4)
# Some evidence is needed to change the kernel, or to give up an exact fit.
_SOME = Evidence(standard_errors=0.5, gain=0.002)
# Clear evidence is needed for more parameters, or for a kernel that overshoots more.
_CLEAR = Evidence(standard_errors=1.5, gain=0.01)
# Anisotropy must lower the absolute errors, in which a few large ones count for less than in the squares.
_WIDESPREAD = Evidence(standard_errors=1.5, gain=0.005, power=0.5)
# A setting that slows the run down must be worth the time.
_WORTH_THE_TIME = Evidence(standard_errors=1.0, gain=0.003)


def tune_first_kernel(search: Search) -> Method:
    """Return the method at which the search starts, with only its smoothing and any ε tuned."""
    return search.method(_tune_smoothing(search, _started(search), step=1))


def tune(search: Search) -> Method:
    """Return the best method that a greedy search finds."""
    best = _started(search)
    if search.candidates.is_pooled:  # as `_with_basis` does for the other kernels
        best = _tune_smoothing(search, best, step=1)
    best = _tune_kernel(search, best)
    before_anisotropy = best
    best = _tune_anisotropy(search, best)
    best = _tune_local_anisotropy(search, best)
    if best != before_anisotropy:
        # Once distances are stretched to suit the data, a smoother kernel often does better.
        best = _tune_kernel(search, best)
        best = _tune_epsilon(search, best)
    return search.method(best)


def _started(search: Search) -> Candidate:
    """Return the first candidate, with its ε and roughly its smoothing tuned, and weigh the holes by it."""
    best = search.candidates.first()
    search.balance(best)
    best = _tune_epsilon(search, best)
    best = _tune_smoothing(search, best, step=2)
    # The holes are weighed again, because the errors of the exact fit may have been far larger than these.
    search.balance(best)
    return best


def _clamped(number: float, low: float, high: float) -> float:
    return min(max(number, low), high)


def _shift_smoothing(candidate: Candidate, levels: int) -> Candidate:
    level = _clamped(candidate.smoothing_level + levels, NO_SMOOTHING, MOST_SMOOTHING)
    return replace(candidate, smoothing_level=int(level))


def _shift_epsilon(candidate: Candidate, levels: int) -> Candidate:
    level = _clamped(candidate.epsilon_level + levels, _LOWEST_EPSILON_LEVEL, _HIGHEST_EPSILON_LEVEL)
    return replace(candidate, epsilon_level=int(level))


def _tune_smoothing(search: Search, best: Candidate, step: int) -> Candidate:
    """Move the smoothing by `step` levels at a time. An exact fit stays unless slight smoothing beats it."""
    if best.smoothing_level == NO_SMOOTHING:
        slightly_smoothed = _shift_smoothing(best, levels=2)
        if not search.wins(slightly_smoothed, best, _SOME):
            return best
        best = slightly_smoothed
    return search.climb(best, _shift_smoothing, step, _ANY)


def _tune_epsilon(search: Search, best: Candidate) -> Candidate:
    """Move the kernel's shape parameter by factors of 2, and then by factors of √2."""
    best = search.climb(best, _shift_epsilon, step=2, evidence=_SOME)
    return search.climb(best, _shift_epsilon, step=1, evidence=_SOME)


def _tune_degree(search: Search, best: Candidate) -> Candidate:
    """Raise the polynomial's degree for as long as that clearly wins."""
    lowest = max(least_degree(best.kernel, best.power), best.degree + 1)
    challengers = [
        replace(best, degree=degree)
        for degree in range(lowest, HIGHEST_DEGREE + 1)
        if search.candidates.allows_degree(degree)
    ]
    return search.last_winner(best, challengers, _CLEAR)


def _tune_kernel(search: Search, best: Candidate) -> Candidate:
    """Try rougher kernels, and if none wins, smoother ones. Then tune the winner's smoothing finely.

    A kernel that is fixed, or that has a shape parameter, stays. Its degree and ε are tuned instead.
    """
    candidates = search.candidates
    if "kernel" in candidates.fixed or has_shape(best.kernel):
        best = _tune_degree(search, best)
        best = _tune_epsilon(search, best)
        return _tune_smoothing(search, best, step=1)
    highest_degree = candidates.fixed.get("degree", HIGHEST_DEGREE)
    bases = [
        basis
        for basis in _CAUTIOUS_BASES + _BOLD_BASES
        if least_degree(basis.kernel, basis.power) <= highest_degree
        and candidates.allows_degree(basis.degree)
    ]
    current = bases.index(_Basis(kernel=best.kernel, power=best.power, degree=best.degree))
    found = _try_rougher(search, best, bases[:current])
    if found == best:
        found = _try_smoother(search, best, bases[current + 1 :])
    return _tune_smoothing(search, found, step=1)


def _try_rougher(search: Search, best: Candidate, bases: Sequence[_Basis]) -> Candidate:
    """Go through the bases backwards until one clearly loses. After a tie, a still rougher one may win.

    Among pools, noise can favour a rough kernel by chance, and each pool would then show as a dimple.
    """
    for basis in reversed(bases):
        challenger = _with_basis(search, best, basis, smoothing_shift=-1)
        if search.wins(challenger, best, _CLEAR if search.candidates.is_pooled else _SOME):
            best = challenger
        elif search.wins(best, challenger, _CLEAR):
            break
    return best


def _try_smoother(search: Search, best: Candidate, bases: Sequence[_Basis]) -> Candidate:
    """Go through the bases in order for as long as they win."""
    # Smoothing that is wide enough for pooling keeps the cubic from overshooting.
    bold_bases = _BOLD_BASES[1:] if search.candidates.is_pooled else _BOLD_BASES
    for basis in bases:
        challenger = _with_basis(search, best, basis, smoothing_shift=1)
        evidence = _CLEAR if basis in bold_bases else _SOME
        if not search.wins(challenger, best, evidence):
            break
        best = challenger
    return best


def _with_basis(search: Search, candidate: Candidate, basis: _Basis, smoothing_shift: int) -> Candidate:
    """Give a candidate another basis, and tune its smoothing coarsely so that it has a fair chance.

    A smoother kernel needs more smoothing for the same noise, so that tuning starts `smoothing_shift` levels
    from the candidate's own. An exact fit starts exact.
    """
    level = candidate.smoothing_level
    if level > NO_SMOOTHING:
        level += smoothing_shift
    changed = replace(
        candidate, kernel=basis.kernel, power=basis.power, degree=basis.degree, smoothing_level=level
    )
    # Among pools, a decade of smoothing matters more than the kernel does.
    return _tune_smoothing(search, changed, step=1 if search.candidates.is_pooled else 2)


def _anisotropy_helps(search: Search, stretched: Candidate, best: Candidate) -> bool:
    """Whether the stretched candidate clearly lowers the absolute errors, and lowers the squared ones too.

    On real data a few holes hold most of the squared error, so that error alone can prove little.
    """
    return search.wins(stretched, best, _WIDESPREAD) and search.wins(stretched, best, _ANY)


def _anisotropy_of(candidate: Candidate) -> Anisotropy:
    """Return the candidate's anisotropy, or one that stretches nothing if it has none."""
    return candidate.anisotropy or Anisotropy(angle=0.0, ratio=1.0)


def _with_anisotropy(candidate: Candidate, **changes: float) -> Candidate:
    """Return the candidate with these fields of its anisotropy changed."""
    return replace(candidate, anisotropy=_anisotropy_of(candidate)._replace(**changes))


def _shift_angle(candidate: Candidate, degrees: int) -> Candidate:
    angle = _anisotropy_of(candidate).angle + degrees
    return _with_anisotropy(candidate, angle=angle % 180)


def _shift_dip(candidate: Candidate, degrees: int) -> Candidate:
    dip = _anisotropy_of(candidate).dip + degrees
    return _with_anisotropy(candidate, dip=_clamped(dip, -90.0, 90.0))


def _shift_vertical_ratio(candidate: Candidate, doublings: int) -> Candidate:
    ratio = _anisotropy_of(candidate).vertical_ratio * 2.0**doublings
    return _with_anisotropy(candidate, vertical_ratio=_clamped(ratio, 1 / 64, 1024.0))


def _likeliest_angle(search: Search, best: Candidate) -> float:
    """Estimate the direction of the anisotropy's long axis, to the nearest 5 degrees.

    With a slight stretch at the angle θ, the loss varies like −cos 2(θ − θ₀), where θ₀ is the best angle.
    So the losses in four directions give the cosine and the sine of 2θ₀, up to a common factor.
    """
    loss = {
        angle: search.rough_loss(_with_anisotropy(best, angle=float(angle), ratio=_RATIOS[0]))
        for angle in (0, 45, 90, 135)
    }
    cosine = loss[90] - loss[0]
    sine = loss[135] - loss[45]
    twice_the_angle = math.degrees(math.atan2(sine, cosine))
    return round(twice_the_angle / 10) * 5.0 % 180


def _tune_anisotropy(search: Search, best: Candidate) -> Candidate:
    """Look for one direction, the same everywhere, along which the values vary more slowly."""
    dim = search.candidates.dim
    if "anisotropy" in search.candidates.fixed or dim not in (2, 3):
        return best
    if search.method(best).degree > 2:
        return best  # Such a polynomial does most of the fitting, and it has no preferred direction.
    if dim == 3:
        best = search.climb(best, _shift_vertical_ratio, step=1, evidence=_WORTH_THE_TIME)
    stretched = _with_anisotropy(best, angle=_likeliest_angle(search, best), ratio=_RATIOS[0])
    if not _anisotropy_helps(search, stretched, best):
        return best
    more_stretched = [_with_anisotropy(stretched, ratio=ratio) for ratio in _RATIOS[1:]]
    best = search.last_winner(stretched, more_stretched, _ANY)
    best = search.climb(best, _shift_angle, step=10, evidence=_SOME)
    if dim == 3:
        best = search.climb(best, _shift_dip, step=15, evidence=_CLEAR)
    return best


def _tune_local_anisotropy(search: Search, best: Candidate) -> Candidate:
    """Try letting each patch stretch along the ridges that its own points show."""
    if search.candidates.dim == 1:
        return best
    if search.method(best).degree > 1:
        return best  # A higher degree wins only on smooth values, which have no ridges to follow.
    stretched = replace(best, local_anisotropy=_LOCAL_RATIOS[0])
    if not _anisotropy_helps(search, stretched, best):
        return best
    more_stretched = [replace(best, local_anisotropy=ratio) for ratio in _LOCAL_RATIOS[1:]]
    return search.last_winner(stretched, more_stretched, _SOME)
