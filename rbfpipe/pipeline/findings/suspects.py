"""The worst suspects of each value."""

from typing import Any

from rbfpipe.config.schema import InputConfig
from rbfpipe.model.stages.outliers import ValueSuspects
from rbfpipe.model.suspects import overwhelmed_warning
from rbfpipe.pipeline.findings.field_names import FieldNames
from rbfpipe.pipeline.findings.suspect_list import input_places
from rbfpipe.pipeline.findings.wording import LISTED, rounded, some_of
from rbfpipe.pipeline.warning_log import Warn
from rbfpipe.space import Extent, Space


def describe_suspects(
    config: InputConfig,
    names: FieldNames,
    space: Space,
    extent: Extent,
    name: str,
    found: ValueSuspects,
    points: int,
    warn: Warn,
) -> dict[str, Any]:
    """The summary's entry for a value that has so many `points`. Warns of blunders that may be in the fit."""
    listed, entries, shown = found.worst.worst(LISTED), [], []
    for number, place in enumerate(input_places(space, extent, listed.positions)):
        position = {axis: float(f"{x:.10g}") for axis, x in zip(config.coords, place, strict=True)}
        label = found.labels[listed.fields[number]]
        entry: dict[str, Any] = {"position": position} | names.entry(label)
        entry["value"] = rounded(listed.observed[number])
        entry["predicted"] = rounded(listed.predicted[number])
        entry["score"] = rounded(listed.scores[number])
        entries.append(entry)
        where = ", ".join([*(f"{x:.10g}" for x in position.values()), *names.words(label)])
        shown.append(f"{entry['value']:g} for {entry['predicted']:g} at ({where})")
    if found.total and config.outliers == "warn":
        values = "values" if found.total > 1 else "value"
        among = f" among the {found.tested:,} that were tested" if found.tested < points else ""
        examples = some_of(shown, total=found.total)
        warn(
            f'"{name}" has {found.total:,} suspect {values}{among}, unlike the points nearby: {examples}. '
            "Suspects stay in the grid. Set input.outliers: drop to leave them out, or output.outliers to "
            "list them"
        )
    if found.overwhelmed:
        subject = f'"{name}"'
        if where := some_of([text for label in sorted(found.overwhelmed) if (text := names.text(label))]):
            subject += f" at {where}"
        warn(overwhelmed_warning(subject, "Leave the bad rows out with input.nodata or input.where"))
    return {"count": found.total, "tested": found.tested, "worst": entries}
