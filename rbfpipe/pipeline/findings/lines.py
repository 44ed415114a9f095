"""The offsets that levelling took off."""

from typing import Any

import numpy as np

from rbfpipe.model.stages.level import Levelled
from rbfpipe.pipeline.findings.wording import rounded, some_of
from rbfpipe.pipeline.output import show_time
from rbfpipe.pipeline.warning_log import Warn

_MOST_OFFSETS = 10_000  # in the summary, the largest first


def describe_lines(
    name: str, steps: dict[int, Levelled], line_names: dict[float, str], has_time: bool, warn: Warn
) -> dict[str, Any]:
    """The summary's entry for one value's steps, by time. Warns of the lines that could not be levelled."""
    offsets: list[dict[str, Any]] = []
    for time, step in steps.items():
        when = {"time": show_time(time)} if has_time else {}
        for line, offset in zip(step.levels.lines.tolist(), step.levels.offsets.tolist(), strict=True):
            offsets.append({"line": line_names[line], **when, "offset": rounded(offset)})
    offsets.sort(key=lambda entry: -abs(entry["offset"]))

    names = {line_names[line] for step in steps.values() for line in step.uncrossed.tolist()}
    uncrossed = sorted(names, key=lambda text: (len(text), text))  # so that 9 comes before 10
    if uncrossed:
        warn(
            f'"{name}": {len(uncrossed):,} line(s) meet no other, and are left as they are: '
            + some_of(uncrossed)
        )
    crossed = [step.levels for step in steps.values() if step.levels.crossovers]
    networks = max((levels.networks for levels in crossed), default=0)
    if networks > 1:
        warn(f'"{name}": the lines form {networks:,} networks that do not meet, so each keeps its own level')

    def median(numbers: list[float]) -> float | None:
        return rounded(float(np.median(numbers))) if numbers else None

    return {
        "levelled": len(offsets),
        "meetings": sum(levels.crossovers for levels in crossed),
        "step_before": median([levels.difference_before for levels in crossed]),
        "step_after": median([levels.difference_after for levels in crossed]),
        "offsets": offsets[:_MOST_OFFSETS],
        "unmet": uncrossed[:_MOST_OFFSETS],
    }
