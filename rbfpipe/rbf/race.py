"""Comparison of two methods on a trial, stopped as soon as the challenger is clearly worse."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.arrays import Floats
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.trial import Trial

# After each share of the holes, a challenger that trails by this many standard errors drops out.
_HEATS = ((0.125, 1.5), (0.375, 0.75), (1.0, np.inf))
_ROUT = 0.9  # a challenger that removes this share of the squared error wins at once
# An error below these shares of the values' range and size is not worth any more time.
_EXACT, _ROUNDING = 1e-10, 1e-14
_CLASSES = 6
_MOST_WORK = 2e9  # for each value: about six seconds
_MOST_REGULARISED = 0.02  # of the patches; a method that needs more rescue than this is not what it claims


class Evidence(NamedTuple):
    """How clearly a challenger must win."""

    standard_errors: float
    gain: float  # as a share of the mean squared error


class Race:
    """Squared errors of methods on one trial. Values that try the same method share its factorisations."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        self._stops = [max(round(share * len(trial.gaps)), min(len(trial.gaps), 100)) for share, _ in _HEATS]
        self._heats: dict[tuple[Method, int | None], list[Floats]] = {}
        self._rescued: set[Method] = set()
        self._weights: dict[int, Floats] = {}
        self._work: dict[int, dict[Method, float]] = defaultdict(dict)

    def losses(self, method: Method, column: int, heat: int = len(_HEATS) - 1) -> Floats:
        """The squared errors at the holes up to the end of a heat."""
        alone = method.local_anisotropy > 1
        columns = np.array([column]) if alone else np.arange(self.trial.observed.shape[1])
        heats = self._heats.setdefault((method, column if alone else None), [])
        while len(heats) <= heat:
            start, stop = [0, *self._stops][len(heats)], self._stops[len(heats)]
            surface = self.trial.predict(method, columns, start, stop)
            heats.append(np.nan_to_num(surface.value - self.trial.observed[start:stop, columns]) ** 2)
            if (
                surface.fallbacks.regularised + surface.fallbacks.failed
                > _MOST_REGULARISED * surface.fallbacks.patches
            ):
                self._rescued.add(method)
        work = self._work[column]
        work[method] = max(work.get(method, 0.0), self.trial.work(method, self._stops[heat]))
        return np.concatenate([losses[:, 0 if alone else column] for losses in heats[: heat + 1]])

    def can_afford(self, challenger: Method, holder: Method, column: int) -> bool:
        """Work is counted and not timed, and as if the value were alone, so that the outcome never varies."""
        growth = max(challenger.patch_points / holder.patch_points, 1) ** 2.5
        work = self._work[column]
        return sum(work.values()) + growth * work.get(holder, 0.0) <= _MOST_WORK

    def balance(self, method: Method, column: int) -> None:
        """Weigh the holes from now on, so that the large errors of wide gaps do not decide for all targets.

        Holes are put in classes by width, and each class counts by the root of its mean squared error.
        """
        losses, gaps = self.losses(method, column), self.trial.gaps
        classes = np.searchsorted(np.quantile(gaps, np.linspace(0, 1, _CLASSES + 1)[1:-1]), gaps)
        means = np.bincount(classes, losses) / np.maximum(np.bincount(classes), 1)
        weights = (means + 0.01 * losses.mean())[classes] ** -0.5 if losses.any() else np.ones(len(gaps))
        self._weights[column] = weights / weights.mean()

    def weighted(self, method: Method, column: int, heat: int) -> Floats:
        losses = self.losses(method, column, heat)
        return losses * self._weights[column][: len(losses)]

    def is_exact(self, method: Method, column: int) -> bool:
        observed = self.trial.observed[:, column]
        floor = (_EXACT * np.ptp(observed) + _ROUNDING * np.abs(observed).max()) ** 2
        exact = all(self.losses(method, column, heat).mean() <= floor for heat in range(len(_HEATS)))
        return exact and method not in self._rescued

    def beats(self, challenger: Method, holder: Method, column: int, evidence: Evidence) -> bool:
        for heat, (_, hopeless) in enumerate(_HEATS):
            held = self.weighted(holder, column, heat)
            lead = held - self.weighted(challenger, column, heat)
            if (challenger in self._rescued) != (holder in self._rescued):
                return holder in self._rescued
            error = lead.std() / np.sqrt(min(len(lead), self.trial.distinct))
            if lead.mean() > _ROUT * held.mean() and lead.mean() > error:
                return True
            if error and lead.mean() < -hopeless * error:
                return False
        return bool(lead.mean() > max(evidence.standard_errors * error, evidence.gain * held.mean()))

    def relative_loss(self, method: Method, holder: Method, column: int) -> float:
        """A method's mean squared error over the holder's, on the holes that both have met."""
        heats = self._heats.get((method, column if method.local_anisotropy > 1 else None), [])
        mine, held = (self.losses(one, column, max(len(heats) - 1, 0)).mean() for one in (method, holder))
        return float(mine / held) if held else 1.0
