"""Comparison of two methods by cross-validation, stopped as soon as the challenger is clearly worse."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.tuning.cross_validation import CrossValidation, ungrown

# The holes are predicted in rounds. After each share of them, a challenger that trails by
# this many standard errors drops out.
_ROUNDS = ((0.125, 1.5), (0.375, 0.75), (1.0, np.inf))
_DECISIVE_GAIN = 0.9  # a challenger that removes this share of the squared error wins at once
# An error below these shares of the values' range and size is not worth any more time.
_EXACT, _ROUNDING = 1e-10, 1e-14
_GAP_CLASSES = 6
# A step's mean loss is capped at these multiples of the lower and upper quartiles of all steps' mean losses.
_STEP_CAPS = (10.0, 2.0)
_MOST_WORK = 2e9  # for each value: about six seconds
_MOST_REGULARISED = 0.02  # of the patches; a method that has more regularised or failed fits always loses


class Evidence(NamedTuple):
    """How clearly a challenger must win."""

    standard_errors: float
    gain: float  # as a share of the mean loss
    power: float = (
        1.0  # of the squared errors, to give the loss. A lower one lets a few large errors say less
    )


def _restraint(losses: Floats, steps: Ints) -> Floats:
    """For each hole, the factor that brings its step's mean loss down to the cap."""
    means = np.bincount(steps, losses) / np.bincount(steps)
    if not means.any():
        return np.ones(len(losses))
    cap = (np.quantile(means[means > 0], [0.25, 0.75], method="lower") * _STEP_CAPS).min()
    return (cap / np.maximum(means, cap))[steps]


class Comparison:
    """Squared errors of methods on one set of holes. Values that try one method share its fits.

    Their patches do not grow, which ranks them alike.
    """

    def __init__(self, validator: CrossValidation) -> None:
        self.validator = validator
        self._stops = [
            max(round(share * len(validator.gaps)), min(len(validator.gaps), 100)) for share, _ in _ROUNDS
        ]
        self._errors: dict[tuple[Method, int | None], list[Floats]] = {}
        self._regularised: set[Method] = set()
        self._weights: dict[int, Floats] = {}
        self._work: dict[int, dict[Method, float]] = defaultdict(dict)

    def losses(self, method: Method, value: int, last_round: int = len(_ROUNDS) - 1) -> Floats:
        """The squared errors at the holes up to the end of a round, on the scale of the fit."""
        alone, transform = method.local_anisotropy > 1, self.validator.transform
        columns = transform.columns([value]) if alone else np.arange(self.validator.observed.shape[1])
        rounds = self._errors.setdefault((method, value if alone else None), [])
        while len(rounds) <= last_round:
            start, stop = [0, *self._stops][len(rounds)], self._stops[len(rounds)]
            surface = self.validator.predict(ungrown(method), columns, start, stop)
            squares = np.nan_to_num(surface.value - self.validator.observed[start:stop, columns]) ** 2
            rounds.append(squares.reshape(-1, len(columns) // transform.width, transform.width).sum(axis=2))
            fallbacks = surface.fallbacks
            if fallbacks.regularised + fallbacks.failed > _MOST_REGULARISED * fallbacks.patches:
                self._regularised.add(method)
        work = self._work[value]
        work[method] = max(
            work.get(method, 0.0), self.validator.work(ungrown(method), self._stops[last_round])
        )
        return np.concatenate([losses[:, 0 if alone else value] for losses in rounds[: last_round + 1]])

    def can_afford(self, challenger: Method, incumbent: Method, value: int) -> bool:
        """Work is counted, not timed, and as if the value were alone, so that every run chooses alike."""
        growth = max(challenger.patch_points / incumbent.patch_points, 1) ** 2.5
        work = self._work[value]
        return sum(work.values()) + growth * work.get(incumbent, 0.0) <= _MOST_WORK

    def balance(self, method: Method, value: int) -> None:
        """Weigh the holes from now on, so that the large errors of wide gaps do not decide for all targets.

        Holes are put in classes by width, and each class counts by the root of its mean squared error. No
        time step counts for much more than most others, so a day of bad data cannot decide either.
        """
        losses, gaps = self.losses(method, value), self.validator.gaps
        restraint = _restraint(losses, self.validator.steps)
        losses = losses * restraint
        classes = np.searchsorted(np.quantile(gaps, np.linspace(0, 1, _GAP_CLASSES + 1)[1:-1]), gaps)
        means = np.bincount(classes, losses) / np.maximum(np.bincount(classes), 1)
        weights = (means + 0.01 * losses.mean())[classes] ** -0.5 if losses.any() else np.ones(len(gaps))
        self._weights[value] = restraint * weights / weights.mean()

    def weighted(self, method: Method, value: int, last_round: int = len(_ROUNDS) - 1) -> Floats:
        losses = self.losses(method, value, last_round)
        return losses * self._weights[value][: len(losses)]

    def is_exact(self, method: Method, value: int) -> bool:
        observed = self.validator.observed[:, self.validator.transform.columns([value])]
        floor = (_EXACT * np.ptp(observed) + _ROUNDING * np.abs(observed).max()) ** 2
        exact = all(
            self.losses(method, value, last_round).mean() <= floor for last_round in range(len(_ROUNDS))
        )
        return exact and method not in self._regularised

    def beats(self, challenger: Method, incumbent: Method, value: int, evidence: Evidence) -> bool:
        for last_round, (_, drop_out) in enumerate(_ROUNDS):
            incumbent_loss = self.weighted(incumbent, value, last_round) ** evidence.power
            lead = incumbent_loss - self.weighted(challenger, value, last_round) ** evidence.power
            if (challenger in self._regularised) != (incumbent in self._regularised):
                return incumbent in self._regularised
            error = lead.std() / np.sqrt(min(len(lead), self.validator.distinct))
            if lead.mean() > _DECISIVE_GAIN * incumbent_loss.mean() and lead.mean() > error:
                return True
            if error and lead.mean() < -drop_out * error:
                return False
        return bool(
            lead.mean() > max(evidence.standard_errors * error, evidence.gain * incumbent_loss.mean())
        )

    def relative_loss(self, method: Method, incumbent: Method, value: int) -> float:
        """A method's mean squared error over the incumbent's, on the holes that both have met."""
        rounds = self._errors.get((method, value if method.local_anisotropy > 1 else None), [])
        mine, incumbent_loss = (
            self.losses(one, value, max(len(rounds) - 1, 0)).mean() for one in (method, incumbent)
        )
        return float(mine / incumbent_loss) if incumbent_loss else 1.0
