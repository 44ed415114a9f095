"""What the values' names and numbers call for: a transform, `kernel: nearest`, or dropping outliers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rbfpipe.init.render import Draft
from rbfpipe.init.sample import Sample
from rbfpipe.init.source import roles
from rbfpipe.rbf.compiled.arrays import Floats

MOST_CLASSES = 256
SKEWED = 10.0  # the 95th percentile over the median
NEIGHBOURS, JUDGED_POINTS = 8, 50_000
STANDS_OUT = 3.0  # a blunder lies this many times its neighbours' usual range beyond them


def guess_kinds(draft: Draft, sample: Sample) -> bool:
    """Angles and classes are set, being wrong otherwise. The rest is proposed. False if all are classes."""
    names, certain, doubtful, blunders = draft.settings["input.values"], {}, {}, 0
    for name, column in zip(names, sample.values.T, strict=True):
        if not len(numbers := column[np.isfinite(column)]):
            continue
        if (
            roles.named(roles.DIRECTION, [name])
            and 2 * np.pi < np.abs(numbers).max()
            and np.median(np.abs(numbers)) <= 360
        ):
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
    return [key for key, *_ in certain.values()].count("kernel") < len(names)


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
