"""What the values' names and numbers call for: a transform, `kernel: nearest`, or dropping outliers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rbfpipe.init.render import Draft
from rbfpipe.init.sample import Sample
from rbfpipe.init.source import roles
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.model import Attrs
from rbfpipe.sources.units import is_radians, label

MOST_CLASSES = 256
ROUNDED = 1.01  # a turn may look this much longer, as when 2π is written 6.3
SKEWED = 10.0  # the 95th percentile over the median
NEIGHBOURS, JUDGED_POINTS = 8, 50_000
STANDS_OUT = 3.0  # a blunder lies this many times its neighbours' usual range beyond them


def guess_kinds(draft: Draft, sample: Sample, attrs: Attrs) -> list[str]:
    """Angles and classes are set, being wrong otherwise. The rest is proposed.

    Returns the values that are not classes.
    """
    names, certain, doubtful, blunders = draft.settings["input.values"], {}, {}, 0
    classes = []
    for name, column in zip(names, sample.values.T, strict=True):
        if not len(numbers := column[np.isfinite(column)]):
            continue
        units = label(name, attrs)
        if name in sample.words:
            classes.append(name)
            certain[name] = ("kernel", "nearest", "words are classes, which have no values in between")
        elif _are_radians(name, units, numbers):
            certain[name] = ("transform", "angle", "guessed: radians, in which a whole turn lies next to 0")
            if not units:
                stated = draft.settings.get("input.units", {}) | {name: "radians"}
                draft.set("input.units", stated, "CHECK: guessed from the numbers")
        elif _are_degrees(name, units, numbers):
            certain[name] = (
                "transform",
                "angle",
                "guessed from the name: degrees, in which 359 lies next to 0",
            )
        elif (
            roles.named(roles.CLASS, [name])
            and not (numbers % 1).any()
            and len(np.unique(numbers)) <= MOST_CLASSES
        ):
            classes.append(name)
            certain[name] = (
                "kernel",
                "nearest",
                "guessed from the name: classes, which have no values in between",
            )
        elif numbers.min() >= 0 and np.percentile(numbers, 95) > SKEWED * np.median(numbers):
            doubtful[name] = (
                "transform",
                "log" if numbers.min() else "sqrt",
                "CHECK: skewed and never negative; this keeps the grid so",
            )
        else:
            rows = sample.typical_step() & np.isfinite(column)
            blunders += _count_blunders(sample.coords[rows], column[rows])
    _state(draft.set, certain, len(names))
    _state(draft.propose, {} if certain else doubtful, len(names))
    if blunders:
        draft.propose(
            "input.outliers", "drop", f"CHECK: {blunders:,} value(s) are far from those around them"
        )
    return [name for name in names if name not in classes]


def _are_radians(name: str, units: str, numbers: Floats) -> bool:
    is_direction = bool(roles.named(roles.DIRECTION, [name]))
    if units:
        return is_radians(units) and (is_direction or _wraps(numbers, math.tau))
    is_named = is_direction or bool(roles.named(roles.PHASE, [name]))
    return is_named and _wraps(numbers, math.tau) and bool((numbers % 1).any())  # whole numbers are codes


def _are_degrees(name: str, units: str, numbers: Floats) -> bool:
    if is_radians(units):
        return False
    if roles.named(roles.DIRECTION, [name]):
        return bool(math.tau < np.abs(numbers).max() and np.median(np.abs(numbers)) <= 360)
    return bool(roles.named(roles.PHASE, [name])) and _wraps(numbers, 360)


def _wraps(numbers: Floats, turn: float) -> bool:
    """Whether the numbers stay within one turn, and cover enough of it to jump from one end to the other."""
    return bool(turn / 2 < np.ptp(numbers) and max(np.ptp(numbers), np.abs(numbers).max()) <= ROUNDED * turn)


def _state(put: Callable[[str, Any, str], None], found: dict[str, tuple[str, str, str]], values: int) -> None:
    if len(found) == values and len(set(found.values())) == 1:
        key, setting, reason = next(iter(found.values()))
        put(f"method.{key}", setting, reason)
    elif found:
        reasons = "; ".join(dict.fromkeys(reason for *_, reason in found.values()))
        put("method.per_value", {name: {key: setting} for name, (key, setting, _) in found.items()}, reasons)


def _count_blunders(points: Floats, values: Floats) -> int:
    """A rough count. The run's own test needs compiled code, which `init` does without."""
    from scipy.spatial import KDTree

    kept = np.random.default_rng(0).permutation(len(points))[:JUDGED_POINTS]
    points, first = np.unique(points[kept], axis=0, return_index=True)
    if len(points) <= 2 * NEIGHBOURS:
        return 0
    points, values = points / np.maximum(np.ptp(points, axis=0), 1e-300), values[kept][first]
    around = values[KDTree(points).query(points, NEIGHBOURS + 1)[1][:, 1:]]
    ranges = np.maximum(np.ptp(around, axis=1), np.percentile(np.ptp(around, axis=1), 75))
    excess = np.maximum(values - around.max(axis=1), around.min(axis=1) - values)
    return int(np.count_nonzero((excess > STANDS_OUT * ranges) & (ranges > 0)))
