"""Evenly spaced axes, worked out in exact fractions so that a step of 0.1 never loses a node."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Self

import numpy as np

# A length this close to a whole number of steps is one. The relative part forgives a step typed to nine
# digits, such as 0.0833333333; the cap keeps that from swallowing a real part of a step on a long axis.
STEP_SLACK = Fraction(1, 10**6)
RELATIVE_SLACK = Fraction(1, 10**9)
MOST_SLACK = Fraction(1, 100)
SIMPLEST_DENOMINATOR = 10**6  # a float that equals a fraction this simple, such as 1/3, is that fraction
EXACT_INTEGERS = 2**53


@dataclass(frozen=True)
class Axis:
    """Nodes at first + i·step for i below count. Nothing is allocated before `nodes`."""

    first: Fraction
    step: Fraction
    count: int

    @property
    def last(self) -> Fraction:
        return self.first + (self.count - 1) * self.step

    def nodes(self) -> np.ndarray:
        """The nodes; wherever it can be done, the float nearest to each, so that `sel(x=0.3)` finds one."""
        index = np.arange(self.count, dtype=np.float64)
        scale = math.lcm(self.first.denominator, self.step.denominator)
        if (1 + abs(self.first) + self.count * self.step) * scale < EXACT_INTEGERS:
            return (int(self.first * scale) + int(self.step * scale) * index) / scale
        nodes = float(self.first) + float(self.step) * index
        nodes[-1] = float(self.last)
        return nodes

    def within(self, low: Fraction, high: Fraction) -> Self:
        """Without the nodes outside [low, high]; if none is inside, the nearest end of it."""
        skipped = max(0, math.ceil(in_steps(low - self.first, self.step)))
        count = min(self.count, math.floor(in_steps(high - self.first, self.step)) + 1) - skipped
        if count < 1:
            return replace(self, first=min(max(self.first, low), high), count=1)
        return replace(self, first=self.first + skipped * self.step, count=count)


def exact(number: float) -> Fraction:
    """The number that was meant: 1/10 for 0.1, and 1/3 for 0.3333333333333333."""
    written = Fraction(repr(float(number)))
    simple = written.limit_denominator(SIMPLEST_DENOMINATOR)
    return simple if float(simple) == number else written


def in_steps(length: Fraction, step: Fraction) -> Fraction:
    """length / step, made whole if it all but is."""
    steps = length / step
    slack = min(STEP_SLACK + RELATIVE_SLACK * abs(steps), MOST_SLACK)
    return Fraction(round(steps)) if abs(steps - round(steps)) <= slack else steps


def snap(low: Fraction, high: Fraction, step: Fraction, cell: bool) -> tuple[Fraction, Fraction]:
    """Bounds moved outward to multiples of `step`, with room for one cell if cells are wanted."""
    first, last = math.floor(in_steps(low, step)), math.ceil(in_steps(high, step))
    return first * step, max(last, first + cell) * step


def by_step(low: Fraction, high: Fraction, step: Fraction, cell: bool) -> Axis:
    """The axis from `low` that reaches `high`, or passes it by less than a step."""
    steps = in_steps(high - low, step)
    if steps == 0:
        return Axis(low, step, 1)
    if steps.denominator == 1:
        step = (high - low) / steps  # so that the last node is on the bound
    return Axis(low + cell * step / 2, step, math.ceil(steps) + (not cell))


def by_count(low: Fraction, high: Fraction, count: int, cell: bool) -> Axis:
    """The axis of `count` nodes that spans the bounds. A single node stands in the middle."""
    if cell or count == 1:
        step = (high - low) / count
        return Axis(low + step / 2, step, count)
    return Axis(low, (high - low) / (count - 1), count)
