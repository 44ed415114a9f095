"""The errors of single time steps, and `output.max_rmse`."""

import math
from typing import Any

import numpy as np

from rbfpipe.config.schema import Config
from rbfpipe.errors import QualityError
from rbfpipe.pipeline.findings.wording import LISTED, rounded, some_of
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.output import show_time
from rbfpipe.pipeline.stages.check import Errors

_CLEARLY = 3.0  # over the root of the holes: four standard errors of an RMSE, if errors were normal
_FAR_WORSE = 5.0  # a step's error over the upper quartile of all steps' errors
_NEGLIGIBLE = 1e-3  # an error, as a share of the values' standard deviation


def describe_steps(job: Job, name: str, steps: dict[int, Errors], pooled: Errors) -> dict[str, Any]:
    """The worst steps, and those clearly above `max_rmse`. Warns of any that are far worse than the rest."""
    measured = sorted(
        ((t, errors) for t, errors in steps.items() if errors.holes), key=lambda pair: -pair[1].rmse
    )
    most = job.config.output.max_rmse.get(name, math.inf)
    above = [
        (t, errors) for t, errors in measured if errors.rmse > most * (1 + _CLEARLY / math.sqrt(errors.holes))
    ]
    sizes = [errors.rmse for _, errors in measured if errors.rmse > _NEGLIGIBLE * math.sqrt(pooled.variance)]
    usual = np.quantile(sizes, 0.75, method="lower") if sizes else math.inf
    if not above and (worse := [_show_step(*step) for step in measured if step[1].rmse > _FAR_WORSE * usual]):
        job.warn(
            f'"{name}": the error is mostly below {usual:.3g}, but far higher at {some_of(worse)}. Check the '
            "input of those steps. With output.max_rmse, they would stop the run"
        )
    if (
        most < math.inf
        and measured
        and (unknown := [show_time(t) for t, errors in steps.items() if not errors.holes])
    ):
        job.warn(f'"{name}" has too few points to measure the error at {some_of(unknown)}')
    worst = [
        {"time": show_time(t), "rmse": rounded(errors.rmse), "holes": errors.holes}
        for t, errors in measured[:LISTED]
    ]
    return {"worst_steps": worst, "steps_above_max_rmse": [_show_step(*step) for step in above]}


def _show_step(time: int, errors: Errors) -> str:
    return f"{show_time(time)} ({errors.rmse:.3g})"


def enforce_max_rmse(config: Config, summary: dict[str, Any]) -> None:
    for name, most in config.output.max_rmse.items():
        if not (errors := summary["values"][name].get("validation")):
            continue
        if above := errors.get("steps_above_max_rmse"):
            found = f"is above {most:g} at {some_of(above, LISTED)}"
        elif errors["rmse"] is None:
            found = "cannot be measured on so few points"
        elif errors["rmse"] > most:
            found = f"is {errors['rmse']:.4g}, above {most:g}"
        else:
            continue
        raise QualityError(
            f'the cross-validated RMSE of "{name}" {found}, so nothing is published. '
            "Check the input for blunders, or compare methods with rbfpipe validate",
            f"output.max_rmse.{name}",
        )
