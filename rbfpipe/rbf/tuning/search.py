"""The moves of a greedy search among the candidates for one value. `strategy` puts them in order.

The best candidate so far is the *incumbent*. A *challenger* takes its place by predicting the points in the
holes clearly better. A candidate's *loss* is its squared error in those predictions.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from rbfpipe.rbf.method import Method
from rbfpipe.rbf.tuning.candidates import HIGHEST_DEGREE, Candidate, Candidates
from rbfpipe.rbf.tuning.comparison import Comparison, Evidence


class Search:
    """Compares candidates for one value, and keeps the methods that it has compared in `tried`.

    `fixed` holds the fields of `Method` that are not tuned. `value` is the value's number in the comparison.
    """

    def __init__(
        self, fixed: dict[str, Any], comparison: Comparison, value: int, highest_degree: int = HIGHEST_DEGREE
    ) -> None:
        self.validator = comparison.validator
        self._comparison = comparison
        self._value = value
        self.candidates = _candidates_for(fixed, comparison, highest_degree)
        self.tried: list[Method] = []

    def method(self, candidate: Candidate) -> Method:
        return self.candidates.method(candidate)

    def balance(self, candidate: Candidate) -> None:
        """Set the holes' weights from this candidate's errors, for all the comparisons that follow."""
        method = self.method(candidate)
        self.tried.append(method)
        self._comparison.balance(method, self._value)

    def first_loss(self) -> float:
        """Weigh the holes by the first candidate's errors, and return its mean loss on all of them."""
        first = self.candidates.first()
        self.balance(first)
        return float(self._comparison.weighted(self.method(first), self._value).mean())

    def rough_loss(self, candidate: Candidate) -> float:
        """Return the mean weighted loss on only the holes of the comparison's first two rounds."""
        return float(self._comparison.weighted(self.method(candidate), self._value, last_round=1).mean())

    def ranking(self, chosen: Method) -> list[tuple[Method, float]]:
        """List the methods that were tried, best first, each with its RMS error over the chosen one's."""
        errors = {
            tried: self._comparison.relative_loss(tried, chosen, self._value) ** 0.5 for tried in self.tried
        }
        errors[chosen] = 1.0
        return sorted(errors.items(), key=lambda method_and_error: method_and_error[1])

    def wins(self, challenger: Candidate, incumbent: Candidate, evidence: Evidence) -> bool:
        """Whether the challenger beats the incumbent as clearly as `evidence` demands.

        It loses untried if it is the same method, which happens when it differs only in a fixed setting. So
        it does if the incumbent has no error left to remove, or if the search has used up its allowed work.
        """
        new = self.method(challenger)
        old = self.method(incumbent)
        if new == old or self._comparison.is_exact(old, self._value):
            return False
        if not self._comparison.can_afford(new, old, self._value):
            return False
        self.tried.append(new)
        return self._comparison.beats(new, old, self._value, evidence)

    def last_winner(self, best: Candidate, challengers: Iterable[Candidate], evidence: Evidence) -> Candidate:
        """Try the challengers in turn until one fails to beat the best so far, and return that best."""
        for challenger in challengers:
            if not self.wins(challenger, best, evidence):
                break
            best = challenger
        return best

    def climb(
        self, best: Candidate, move: Callable[[Candidate, int], Candidate], step: int, evidence: Evidence
    ) -> Candidate:
        """Repeat `move(best, step)` for as long as it wins. If it never does, go the other way instead."""
        found = self._repeat(best, move, step, evidence)
        if found == best:
            found = self._repeat(best, move, -step, evidence)
        return found

    def _repeat(
        self, best: Candidate, move: Callable[[Candidate, int], Candidate], step: int, evidence: Evidence
    ) -> Candidate:
        """Repeat one move for as long as it wins, and return the last winner."""
        while True:
            challenger = move(best, step)
            if not self.wins(challenger, best, evidence):
                return best
            best = challenger


def _candidates_for(fixed: dict[str, Any], comparison: Comparison, highest_degree: int) -> Candidates:
    """Measure the data's scale on the comparison's holes, and return the candidates for that scale."""
    validator = comparison.validator
    is_sphere = bool(validator.sphere_radius)
    # The gap is a unit of length, so it must not vanish when most targets lie on points.
    gap = max(float(np.median(validator.gaps)), validator.spacing / 4)
    # The smoothing is divided by the variance, which must therefore not be 0.
    variance = float(np.median(validator.variances)) or float(validator.variances.max()) or 1.0
    return Candidates(
        fixed=fixed,
        dim=validator.dim - 1 if is_sphere else validator.dim,  # The sphere's surface has one axis fewer.
        points=validator.points,
        sphere=is_sphere,
        gap=gap,
        variance=variance,
        is_pooled=comparison.is_pooled,
        highest_degree=highest_degree,
    )
