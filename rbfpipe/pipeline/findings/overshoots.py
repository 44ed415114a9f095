"""A grid that runs far outside the range of the data near it."""

from typing import Any

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.pipeline.findings.field_names import FieldNames
from rbfpipe.pipeline.findings.suspect_list import input_places
from rbfpipe.pipeline.findings.wording import rounded
from rbfpipe.pipeline.stages.overshoot import Overshoot
from rbfpipe.pipeline.warning_log import Warn
from rbfpipe.space import Extent, Space

_MOST_DIGITS = 10


def describe_overshoot(
    config: InputConfig,
    names: FieldNames,
    space: Space,
    extent: Extent,
    name: str,
    found: Overshoot | None,
    summary: dict[str, Any],
    warn: Warn,
) -> dict[str, Any]:
    """What to add to the value's `summary`, if it has an overshoot. Warns of it."""
    if found is None:
        return {}
    place = input_places(space, extent, np.array([found.position]))[0]
    position = {axis: float(f"{x:.8g}") for axis, x in zip(config.coords, place, strict=True)}
    entry: dict[str, Any] = {"position": position} | names.entry(found.label)
    where = [f"{x:.8g}" for x in position.values()] + names.words(found.label)
    value, low, high = _told_apart(found)
    moved = ", allowing for the covariates," if config.covariates else ""
    remedy = (
        "method.clip" if summary["method"]["kernel"] == "linear" else "method.kernel: linear or method.clip"
    )
    warn(
        f'"{name}" reaches {value} at ({", ".join(where)}), where the data nearby{moved} runs from {low} to '
        f"{high}. No point supports that. Set {remedy}, or mask the gaps with grid.max_distance"
    )
    entry |= {"value": rounded(found.value), "data_low": rounded(found.low), "data_high": rounded(found.high)}
    return {"overshoot": entry}


def _told_apart(found: Overshoot) -> list[str]:
    """The value and the range, with enough digits to show the excess."""
    size = max(abs(found.low), abs(found.high), found.excess)
    digits = next(
        (digits for digits in range(4, _MOST_DIGITS) if size < found.excess * 10 ** (digits - 2)), 4
    )
    return [f"{number:.{digits}g}" for number in (found.value, found.low, found.high)]
