"""A greedy search among the candidates for one value."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from rbfpipe.rbf.method import Method
from rbfpipe.rbf.tuning.candidates import Candidate, Candidates
from rbfpipe.rbf.tuning.comparison import Comparison, Evidence


class Search:
    """Compares candidates on one `value` of the holes, and remembers which it has `tried`."""

    def __init__(self, fixed: dict[str, Any], comparison: Comparison, value: int) -> None:
        holes, self._comparison, self._value = comparison.validator, comparison, value
        sphere = bool(holes.sphere_radius)
        gap = max(float(np.median(holes.gaps)), holes.spacing / 4)
        variance = float(np.median(holes.variances)) or float(holes.variances.max()) or 1.0
        self.candidates = Candidates(fixed, holes.dim - sphere, holes.points, sphere, gap, variance)
        self.tried: list[Method] = []

    def method(self, candidate: Candidate) -> Method:
        return self.candidates.method(candidate)

    def balance(self, candidate: Candidate) -> None:
        """Weigh the holes by this candidate's errors from now on."""
        self.tried.append(self.method(candidate))
        self._comparison.balance(self.method(candidate), self._value)

    def first_loss(self) -> float:
        """The mean weighted loss of the first candidate, on all the holes."""
        self.balance(first := self.candidates.first())
        return float(self._comparison.weighted(self.method(first), self._value).mean())

    def rough_loss(self, candidate: Candidate) -> float:
        """The mean weighted loss on the holes of the first two rounds."""
        return float(self._comparison.weighted(self.method(candidate), self._value, 1).mean())

    def ranking(self, chosen: Method) -> list[tuple[Method, float]]:
        """The methods that were tried, each with its error over the chosen one's, best first."""
        errors = {
            tried: self._comparison.relative_loss(tried, chosen, self._value) ** 0.5 for tried in self.tried
        }
        return sorted((errors | {chosen: 1.0}).items(), key=lambda pair: pair[1])

    def wins(self, challenger: Candidate, incumbent: Candidate, evidence: Evidence) -> bool:
        """False also if the incumbent is exact already, or the work allowed is used up."""
        new, old, comparison = self.method(challenger), self.method(incumbent), self._comparison
        if new == old or comparison.is_exact(old, self._value):
            return False
        if not comparison.can_afford(new, old, self._value):
            return False
        self.tried.append(new)
        return comparison.beats(new, old, self._value, evidence)

    def last_winner(self, best: Candidate, challengers: Iterable[Candidate], evidence: Evidence) -> Candidate:
        """Take challengers in turn for as long as they win."""
        for challenger in challengers:
            if not self.wins(challenger, best, evidence):
                break
            best = challenger
        return best

    def climb(
        self, best: Candidate, move: Callable[[Candidate, int], Candidate], step: int, evidence: Evidence
    ) -> Candidate:
        """Move one way, or else the other, for as long as that wins."""
        for signed in (step, -step):
            start = best
            while self.wins(challenger := move(best, signed), best, evidence):
                best = challenger
            if best != start:
                break
        return best
