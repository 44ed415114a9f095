"""The offsets that levelling took off."""

from typing import Any

import numpy as np

from rbfpipe.model.fields import Label
from rbfpipe.model.stages.level import Levelled
from rbfpipe.pipeline.findings.field_names import FieldNames
from rbfpipe.pipeline.findings.wording import rounded, some_of
from rbfpipe.pipeline.warning_log import Warn

_MOST_OFFSETS = 10_000  # in the summary, the largest first


def describe_lines(
    name: str, steps: dict[Label, Levelled], line_names: dict[float, str], names: FieldNames, warn: Warn
) -> dict[str, Any]:
    """The summary's entry for one value's fields. Warns of the lines that could not be levelled."""
    offsets: list[dict[str, Any]] = []
    for label, step in steps.items():
        when = names.entry(label)
        for line, offset in zip(step.levels.lines.tolist(), step.levels.offsets.tolist(), strict=True):
            offsets.append({"line": line_names[line], **when, "offset": rounded(offset)})
    offsets.sort(key=lambda entry: -abs(entry["offset"]))

    unmet = {line_names[line] for step in steps.values() for line in step.uncrossed.tolist()}
    uncrossed = sorted(unmet, key=lambda text: (len(text), text))  # so that 9 comes before 10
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
