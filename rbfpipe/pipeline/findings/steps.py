"""The errors of single time steps, and `output.max_rmse`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rbfpipe.config.schema import Config
from rbfpipe.errors import QualityError
from rbfpipe.model.fields import Label
from rbfpipe.model.points import PointSet
from rbfpipe.model.stages.check import Errors
from rbfpipe.pipeline.findings.field_names import FieldNames
from rbfpipe.pipeline.findings.wording import LISTED, rounded, some_of
from rbfpipe.pipeline.warning_log import Warn

# A step is clearly above a limit if its error is 1 + _CLEARLY / √holes times as large. With normal errors
# that is about four standard errors of an RMSE.
_CLEARLY = 3.0
_FAR_WORSE = 5.0  # a step's error over the upper quartile of all the steps' errors
_NEGLIGIBLE = 1e-3  # of the values' standard deviation. Steps with less error, such as dry days, set no norm


def describe_steps(
    name: str, steps: dict[Label, Errors], pooled: Errors, limit: float, names: FieldNames, warn: Warn
) -> dict[str, Any]:
    """The worst steps, and those clearly above the `limit`. Warns of any that are far worse than the rest."""
    measured = [label for label, errors in steps.items() if errors.holes]
    measured.sort(key=lambda label: -steps[label].rmse)

    def shown(labels: Sequence[Label]) -> list[str]:
        return [f"{names.text(label)} ({steps[label].rmse:.3g})" for label in labels]

    above = [
        label
        for label in measured
        if steps[label].rmse > limit * (1 + _CLEARLY / math.sqrt(steps[label].holes))
    ]
    sizes = [
        steps[label].rmse
        for label in measured
        if steps[label].rmse > _NEGLIGIBLE * math.sqrt(pooled.variance)
    ]
    usual = np.quantile(sizes, 0.75, method="lower") if sizes else math.inf
    far_worse = [label for label in measured if steps[label].rmse > _FAR_WORSE * usual]
    if far_worse and not above:  # otherwise the run stops, with a message of its own
        warn(
            f'"{name}": the error is mostly below {usual:.3g}, but far higher at '
            f"{some_of(shown(far_worse))}. Check the input of those. With output.max_rmse, they would "
            "stop the run"
        )
    unmeasured = [names.text(label) for label, errors in steps.items() if not errors.holes]
    if unmeasured and measured and limit < math.inf:
        warn(f'"{name}" has too few points to measure the error at {some_of(unmeasured)}')
    worst = [
        {**names.entry(label), "rmse": rounded(steps[label].rmse), "holes": steps[label].holes}
        for label in measured[:LISTED]
    ]
    return {"worst_steps": worst, "steps_above_max_rmse": shown(above)}


def warn_of_empty_steps(
    values: Sequence[str], point_sets: Sequence[PointSet], times: Sequence[int], names: FieldNames, warn: Warn
) -> None:
    """Of the values that have no points at some of these times."""
    filled = {(field.label.time, field.label.value) for point_set in point_sets for field in point_set.fields}
    for value, name in enumerate(values):
        if empty := [names.time(time) for time in times if (time, value) not in filled]:
            warn(f'"{name}" has no data in {len(empty):,} time step(s), which are NaN: {some_of(empty)}')


def enforce_max_rmse(config: Config, summary: dict[str, Any]) -> None:
    for name, limit in config.output.max_rmse.items():
        errors = summary["values"][name].get("validation")
        if not errors:  # an append that computes no step of this value
            continue
        if above := errors.get("steps_above_max_rmse"):
            found = f"is above {limit:g} at {some_of(above, LISTED)}"
        elif errors["rmse"] is None:
            found = "cannot be measured on so few points"
        elif errors["rmse"] > limit:
            found = f"is {errors['rmse']:.4g}, above {limit:g}"
        else:
            continue
        raise QualityError(
            f'the cross-validated RMSE of "{name}" {found}, so nothing is published. '
            "Check the input for blunders, or compare methods with rbfpipe validate",
            f"output.max_rmse.{name}",
        )
