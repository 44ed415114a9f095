"""Comparison of two methods by cross-validation, stopped as soon as the challenger is clearly worse."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.estimator import Rbf
from rbfpipe.rbf.kinds import residuals
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.tuning.cross_validation import ENOUGH_TO_RANK, CrossValidation, columns_of_values


class _Round(NamedTuple):
    """The holes are predicted in rounds, so that a bad challenger costs only a few of them."""

    share: float  # of the holes that have been predicted by its end
    drop_out: float  # a challenger that trails by this many standard errors goes no further


_ROUNDS = (_Round(0.125, 1.5), _Round(0.375, 0.75), _Round(1.0, np.inf))
_LAST_ROUND = len(_ROUNDS) - 1
_FEWEST_IN_ROUND = 100  # holes
_DECISIVE_GAIN = 0.9  # a challenger that removes this share of the squared error wins at once
_EXACT = 1e-10  # an error below this share of the values' range is not worth any more time
_ROUNDING = 1e-14  # nor is one below this share of their size
_GAP_CLASSES = 6
_CAP_OVER_LOWER_QUARTILE = 10.0  # a step's mean loss counts as at most this multiple of the other steps'
_CAP_OVER_UPPER_QUARTILE = 2.0
_MOST_WORK = 2e9  # for each value, in the units of `Comparison._work`: about six seconds
_MOST_REGULARISED = 0.02  # of the patches. A method that has more regularised or failed fits always loses


class Evidence(NamedTuple):
    """How clearly a challenger must win."""

    standard_errors: float
    gain: float  # as a share of the mean loss
    power: float = 1.0  # the loss is this power of the squared error. With 0.5, large errors count for less


class Comparison:
    """The losses of methods on one set of holes, for one or more values that each take `width` columns.

    Values that try the same method share its fits. Methods are compared with `gap_growth` 1, which is twice
    as fast and ranks them in the same order.
    """

    def __init__(self, validator: CrossValidation, width: int, is_pooled: bool = False) -> None:
        self.validator = validator
        self.is_pooled = is_pooled
        self.width = width
        holes = len(validator.gaps)
        self._round_ends = [max(round(one.share * holes), min(holes, _FEWEST_IN_ROUND)) for one in _ROUNDS]
        # By method and by the values that it was fitted to: for each round so far, (holes, values).
        self._squared_errors: dict[tuple[Method, tuple[int, ...]], list[Floats]] = defaultdict(list)
        self._ill_conditioned: set[Method] = set()
        self._weights: dict[int, Floats] = {}  # of the holes, by value
        self._work_done: dict[int, dict[Method, float]] = defaultdict(dict)  # by value

    def losses(self, method: Method, value: int, last_round: int = _LAST_ROUND) -> Floats:
        """The squared errors at the holes up to the end of a round, on the scale of the fit."""
        values = self._fitted_together(method, value)
        rounds = self._squared_errors[method, values]
        while len(rounds) <= last_round:
            rounds.append(self._play_round(method, values, len(rounds)))
        done = self._work_done[value]
        done[method] = max(done.get(method, 0.0), self._work(method, self._round_ends[last_round]))
        return np.concatenate([errors[:, values.index(value)] for errors in rounds[: last_round + 1]])

    def can_afford(self, challenger: Method, incumbent: Method, value: int) -> bool:
        """Whether the value has enough of its allowance left to try the challenger.

        Work is counted and not timed, and as if the value were alone, so that every run chooses alike.
        """
        done = self._work_done[value]
        growth = max(challenger.patch_points / incumbent.patch_points, 1) ** 2.5
        return sum(done.values()) + growth * done.get(incumbent, 0.0) <= _MOST_WORK

    def balance(self, method: Method, value: int) -> None:
        """Weigh the holes from now on, so that the large errors of wide gaps do not decide for all targets.

        Holes are put in classes by the width of their gap. Each class then counts by the root of its mean
        squared error, and not by that error itself. No time step counts for much more than most others, so
        a day of bad data cannot decide either.
        """
        losses, gaps = self.losses(method, value), self.validator.gaps
        pool_weights = _pool_weights(self.validator.variances) if self.is_pooled else 1.0
        step_weights = pool_weights * _step_weights(losses * pool_weights, self.validator.steps)
        losses = losses * step_weights
        gap_weights = np.ones(len(gaps))
        if losses.any():
            borders = np.quantile(gaps, np.linspace(0, 1, _GAP_CLASSES + 1)[1:-1])
            classes = np.searchsorted(borders, gaps)
            class_means = np.bincount(classes, losses) / np.maximum(np.bincount(classes), 1)
            # A little of the overall mean is added, so that a class with no error does not take all weight.
            gap_weights = (class_means + 0.01 * losses.mean())[classes] ** -0.5
        self._weights[value] = step_weights * gap_weights / gap_weights.mean()

    def weighted(self, method: Method, value: int, last_round: int = _LAST_ROUND) -> Floats:
        """The losses, times the weights that `balance` gave the holes."""
        losses = self.losses(method, value, last_round)
        return losses * self._weights[value][: len(losses)]

    def is_exact(self, method: Method, value: int) -> bool:
        """Whether the method's errors are only rounding. It stops at the first round that shows more."""
        observed = self.validator.observed[:, columns_of_values([value], self.width)]
        negligible = (_EXACT * np.ptp(observed) + _ROUNDING * np.abs(observed).max()) ** 2
        for last_round in range(len(_ROUNDS)):
            if self.losses(method, value, last_round).mean() > negligible:
                return False
        return method not in self._ill_conditioned

    def beats(self, challenger: Method, incumbent: Method, value: int, evidence: Evidence) -> bool:
        for last_round, this_round in enumerate(_ROUNDS):
            incumbent_loss = self.weighted(incumbent, value, last_round) ** evidence.power
            lead = incumbent_loss - self.weighted(challenger, value, last_round) ** evidence.power
            if (challenger in self._ill_conditioned) != (incumbent in self._ill_conditioned):
                return incumbent in self._ill_conditioned
            standard_error = lead.std() / np.sqrt(min(len(lead), self.validator.distinct))
            if lead.mean() > max(_DECISIVE_GAIN * incumbent_loss.mean(), standard_error):
                return True
            if standard_error and lead.mean() < -this_round.drop_out * standard_error:
                return False
        needed = max(evidence.standard_errors * standard_error, evidence.gain * incumbent_loss.mean())
        return bool(lead.mean() > needed)

    def relative_loss(self, method: Method, incumbent: Method, value: int) -> float:
        """A method's mean squared error over the incumbent's, on the holes that it has been tried on."""
        rounds_played = len(self._squared_errors[method, self._fitted_together(method, value)])
        last_round = max(rounds_played - 1, 0)
        loss = self.losses(method, value, last_round).mean()
        incumbent_loss = self.losses(incumbent, value, last_round).mean()
        return float(loss / incumbent_loss) if incumbent_loss else 1.0

    def _fitted_together(self, method: Method, value: int) -> tuple[int, ...]:
        """All the values share a fit, unless it follows one value's own contours."""
        if method.local_anisotropy > 1:
            return (value,)
        return tuple(range(self.validator.observed.shape[1] // self.width))

    def _play_round(self, method: Method, values: tuple[int, ...], number: int) -> Floats:
        """The squared errors of the values at one round's holes, with shape (holes, values)."""
        start, stop = self._round_ends[number - 1] if number else 0, self._round_ends[number]
        columns = columns_of_values(values, self.width)
        surface = self.validator.predict(
            Rbf(method).without_growth(), ENOUGH_TO_RANK, columns, range(start, stop)
        )
        fallbacks = surface.fallbacks
        if fallbacks.regularised + fallbacks.failed > _MOST_REGULARISED * fallbacks.patches:
            self._ill_conditioned.add(method)
        squares = residuals(surface.value, self.validator.observed[start:stop, columns]) ** 2
        return squares.reshape(-1, len(values), self.width).sum(axis=2)

    def _work(self, method: Method, holes: int) -> float:
        """The cost of predicting the first so many holes, in units of roughly three nanoseconds."""
        cover = Rbf(method).without_growth().cover
        sizes = self.validator.patch_sizes(cover, ENOUGH_TO_RANK, holes).astype(float)
        fits_per_patch = 2 if method.local_anisotropy > 1 else 1
        return float(np.sum(sizes**2 + sizes**3 / 200)) * fits_per_patch


def _pool_weights(variances: Floats) -> Floats:
    """A pool of few points, as at the edge of the data, is far noisier than the rest, and counts less."""
    usual = 2 * np.median(variances)  # full pools differ by a factor of two
    return np.divide(usual, variances, out=np.ones(len(variances)), where=variances > usual)


def _step_weights(losses: Floats, steps: Ints) -> Floats:
    """For each hole, the factor that brings the mean loss of its time step down to a cap."""
    means = np.bincount(steps, losses) / np.bincount(steps)
    if not means.any():
        return np.ones(len(losses))
    lower, upper = np.quantile(means[means > 0], [0.25, 0.75], method="lower")
    cap = min(_CAP_OVER_LOWER_QUARTILE * lower, _CAP_OVER_UPPER_QUARTILE * upper)
    return (cap / np.maximum(means, cap))[steps]
