"""The offsets that levelling took off."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rbfpipe.pipeline.findings.wording import rounded, some_of
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.output import show_time
from rbfpipe.pipeline.stages.level import Levelled

_MOST_OFFSETS = 10_000  # in the summary, the largest first


def describe_lines(
    job: Job, name: str, fields: Sequence[Levelled], names: dict[float, str]
) -> dict[str, Any]:
    """Warns of the lines that could not be levelled."""
    offsets: list[dict[str, Any]] = [
        {
            "line": names[line],
            **({"time": show_time(field.time)} if job.config.input.time else {}),
            "offset": rounded(offset),
        }
        for field in fields
        for line, offset in zip(field.levels.lines.tolist(), field.levels.offsets.tolist(), strict=True)
    ]
    offsets.sort(key=lambda entry: -abs(entry["offset"]))
    unmet = sorted(
        {names[line] for field in fields for line in field.unmet.tolist()}, key=lambda text: (len(text), text)
    )
    levels = [field.levels for field in fields if field.levels.meetings]
    if unmet:
        job.warn(
            f'"{name}": {len(unmet):,} line(s) meet no other, and are left as they are: {some_of(unmet)}'
        )
    if (networks := max((own.networks for own in levels), default=0)) > 1:
        job.warn(
            f'"{name}": the lines form {networks:,} networks that do not meet, so each keeps its own level'
        )
    steps = np.median([(own.before, own.after) for own in levels] or [(math.nan, math.nan)], axis=0)
    return {
        "levelled": len(offsets),
        "meetings": sum(own.meetings for own in levels),
        "step_before": rounded(steps[0]),
        "step_after": rounded(steps[1]),
        "offsets": offsets[:_MOST_OFFSETS],
        "unmet": unmet[:_MOST_OFFSETS],
    }
