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
from rbfpipe.pipeline.findings.wording import LISTED, rounded, some_of
from rbfpipe.pipeline.output import show_time
from rbfpipe.pipeline.warning_log import Warn

# A step is clearly above a limit if its error is 1 + _CLEARLY / √holes times as large. With normal errors
# that is about four standard errors of an RMSE.
_CLEARLY = 3.0
_FAR_WORSE = 5.0  # a step's error over the upper quartile of all the steps' errors
_NEGLIGIBLE = 1e-3  # of the values' standard deviation. Steps with less error, such as dry days, set no norm


def describe_steps(
    name: str, steps: dict[int, Errors], pooled: Errors, limit: float, warn: Warn
) -> dict[str, Any]:
    """The worst steps, and those clearly above the `limit`. Warns of any that are far worse than the rest."""
    measured = [time for time, errors in steps.items() if errors.holes]
    measured.sort(key=lambda time: -steps[time].rmse)

    def shown(times: Sequence[int]) -> list[str]:
        return [f"{show_time(time)} ({steps[time].rmse:.3g})" for time in times]

    above = [
        time for time in measured if steps[time].rmse > limit * (1 + _CLEARLY / math.sqrt(steps[time].holes))
    ]
    sizes = [
        steps[time].rmse for time in measured if steps[time].rmse > _NEGLIGIBLE * math.sqrt(pooled.variance)
    ]
    usual = np.quantile(sizes, 0.75, method="lower") if sizes else math.inf
    far_worse = [time for time in measured if steps[time].rmse > _FAR_WORSE * usual]
    if far_worse and not above:  # otherwise the run stops, with a message of its own
        warn(
            f'"{name}": the error is mostly below {usual:.3g}, but far higher at '
            f"{some_of(shown(far_worse))}. Check the input of those steps. With output.max_rmse, they would "
            "stop the run"
        )
    unmeasured = [show_time(time) for time, errors in steps.items() if not errors.holes]
    if unmeasured and measured and limit < math.inf:
        warn(f'"{name}" has too few points to measure the error at {some_of(unmeasured)}')
    worst = [
        {"time": show_time(time), "rmse": rounded(steps[time].rmse), "holes": steps[time].holes}
        for time in measured[:LISTED]
    ]
    return {"worst_steps": worst, "steps_above_max_rmse": shown(above)}


def warn_of_empty_steps(
    names: Sequence[str], point_sets: Sequence[PointSet], times: Sequence[int], warn: Warn
) -> None:
    """Of the values, given by their names, that have no points at some of these times."""
    filled = {field.label for point_set in point_sets for field in point_set.fields}
    for value, name in enumerate(names):
        if empty := [show_time(time) for time in times if Label(time, value) not in filled]:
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
