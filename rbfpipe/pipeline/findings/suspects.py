"""The worst suspects of each value."""

from typing import Any

from rbfpipe.config.schema import InputConfig
from rbfpipe.model.stages.outliers import ValueSuspects
from rbfpipe.model.suspects import overwhelmed_warning
from rbfpipe.pipeline.findings.suspect_list import input_places
from rbfpipe.pipeline.findings.wording import LISTED, rounded, some_of
from rbfpipe.pipeline.output import show_time
from rbfpipe.pipeline.warning_log import Warn
from rbfpipe.space import Extent, Space


def describe_suspects(
    config: InputConfig,
    space: Space,
    extent: Extent,
    name: str,
    found: ValueSuspects,
    points: int,
    warn: Warn,
) -> dict[str, Any]:
    """The summary's entry for a value that has so many `points`. Warns of blunders that may be in the fit."""
    listed, entries = found.worst.worst(LISTED), []
    for number, place in enumerate(input_places(space, extent, listed.positions)):
        position = {axis: float(f"{x:.10g}") for axis, x in zip(config.coords, place, strict=True)}
        entry: dict[str, Any] = {"position": position}
        if config.time:
            entry["time"] = show_time(found.labels[listed.fields[number]].time)
        entry["value"] = rounded(listed.observed[number])
        entry["predicted"] = rounded(listed.predicted[number])
        entry["score"] = rounded(listed.scores[number])
        entries.append(entry)
    if found.total and config.outliers == "warn":
        values = "values" if found.total > 1 else "value"
        among = f" among the {found.tested:,} that were tested" if found.tested < points else ""
        examples = some_of([_shown(entry) for entry in entries], total=found.total)
        warn(
            f'"{name}" has {found.total:,} suspect {values}{among}, unlike the points nearby: {examples}. '
            "Suspects stay in the grid. Set input.outliers: drop to leave them out, or output.outliers to "
            "list them"
        )
    if found.overwhelmed:
        subject = f'"{name}"'
        if config.time:
            times = sorted(label.time for label in found.overwhelmed)
            subject += f" at {some_of([show_time(time) for time in times])}"
        warn(overwhelmed_warning(subject, "Leave the bad rows out with input.nodata or input.where"))
    return {"count": found.total, "tested": found.tested, "worst": entries}


def _shown(entry: dict[str, Any]) -> str:
    place = [f"{x:.10g}" for x in entry["position"].values()]
    if "time" in entry:
        place.append(entry["time"])
    return f"{entry['value']:g} for {entry['predicted']:g} at ({', '.join(place)})"
