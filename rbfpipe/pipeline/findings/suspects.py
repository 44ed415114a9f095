"""The worst suspects of each value."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.pipeline.findings.suspect_list import input_places
from rbfpipe.pipeline.findings.wording import LISTED, rounded, some_of
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.output import show_time
from rbfpipe.pipeline.stages.outliers import Tested
from rbfpipe.rbf.cleaning.outliers import Suspects
from rbfpipe.space import Extent

_MAPPED = 2000  # suspects in the report


class Worst(NamedTuple):
    """One value's suspects. Their quantities are their times."""

    total: int
    tested: int
    suspects: Suspects

    @classmethod
    def of(cls, results: Sequence[Tested], value: int) -> "Worst | None":
        count, tested, parts = 0, 0, []
        for result in results:
            values, times = np.array([(field.value, field.time) for field in result.fields]).T
            count += int(result.counts[values == value].sum())
            tested += result.points * int((values == value).sum())
            mine = result.worst.take(values[result.worst.quantities] == value)
            parts.append(mine._replace(quantities=times[mine.quantities]))
        return cls(count, tested, Suspects.joined(parts).worst(_MAPPED)) if tested else None


def describe_suspects(job: Job, extent: Extent, name: str, worst: Worst, points: int) -> dict[str, Any]:
    """Warns of those that stay in the fit."""
    source, listed, entries = job.config.input, worst.suspects.worst(LISTED), []
    places = np.column_stack(input_places(job, extent, listed.positions))
    for place, time, observed, predicted, score in zip(places, *listed[1:], strict=True):
        position = {axis: float(f"{x:.10g}") for axis, x in zip(source.coords, place, strict=True)}
        numbers = {"value": rounded(observed), "predicted": rounded(predicted), "score": rounded(score)}
        entries.append(
            {"position": position, **({"time": show_time(time)} if source.time else {}), **numbers}
        )
    if worst.total and source.outliers == "warn":
        among = f" among the {worst.tested:,} that were tested" * (worst.tested < points)
        job.warn(
            f'"{name}" has {worst.total:,} suspect value{"s" * (worst.total > 1)}{among}, unlike the points '
            f"nearby: {some_of([_show_suspect(entry) for entry in entries], total=worst.total)}. Suspects "
            "stay in the grid. Set input.outliers: drop to leave them out, or output.outliers to list them"
        )
    return {"count": worst.total, "tested": worst.tested, "worst": entries}


def _show_suspect(entry: dict[str, Any]) -> str:
    place = [
        *(f"{x:.10g}" for x in entry["position"].values()),
        *([entry["time"]] if "time" in entry else []),
    ]
    return f"{entry['value']:g} for {entry['predicted']:g} at ({', '.join(place)})"
