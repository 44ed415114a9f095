"""What the covariates did, and where they were missing or at odds with their rasters."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from rbfpipe.config.schema import GridConfig
from rbfpipe.errors import InputError
from rbfpipe.model.fields import Field
from rbfpipe.pipeline.covariates import CovariateSources
from rbfpipe.pipeline.findings.wording import rounded, some_of
from rbfpipe.pipeline.stages.scan import Scanned
from rbfpipe.pipeline.stages.tile import FAR_BEYOND, Tally
from rbfpipe.pipeline.warning_log import Warn

# A column is at odds with its raster if their median difference is this share of the raster's spread.
_AT_ODDS = 0.5
_ROUNDING = 1e-6  # of the raster's size, since it may be in single precision
_FEWEST_COMPARED = 5
_MANY_BEYOND = 0.01  # of the targets
# The share by which a trend raises the residuals. Chance and a mediocre first guess give less.
_HARMFUL = 0.25


def describe_trends(covariates: Sequence[str], fields: Sequence[Field], has_time: bool) -> dict[str, Any]:
    """Each covariate's slope on the scale of the fit: the median over the steps at which it is used.

    Its `bends` are those that most of these steps have.
    """
    trends = [field.trend for field in fields if field.trend]
    entries = {}
    for number, name in enumerate(covariates):
        using = [trend for trend in trends if trend.uses(number)]
        entry: dict[str, Any] = {"used": bool(using), "slope": 0.0, "standard_error": None}
        if using:
            entry["slope"] = rounded(np.median([trend.slopes[number] for trend in using]))
            entry["standard_error"] = rounded(np.median([trend.standard_error(number) for trend in using]))
            knots = Counter(knot for trend in using for knot in trend.knots(number))
            entry["bends"] = [rounded(knot) for knot in sorted(knots) if 2 * knots[knot] > len(using)]
            ends = [end for trend in using for end in trend.ranges[number]]
            entry["range"] = [rounded(min(ends)), rounded(max(ends))]
        if any(number in trend.stated for trend in using):
            entry["fixed"] = True
        if has_time:
            entry["steps"] = len(using)
        entries[name] = entry
    gain = float(np.median([trend.gain for trend in trends])) if trends else 0.0
    return {"covariates": entries, "covariates_gain": rounded(gain)}


def warn_of_harmful_slopes(name: str, trends: dict[str, Any], warn: Warn) -> None:
    """`trends` is from `describe_trends`. A useless fitted slope is left out, but a fixed one stays."""
    fixed = [covariate for covariate, entry in trends["covariates"].items() if "fixed" in entry]
    if fixed and trends["covariates_gain"] < -_HARMFUL:
        warn(
            f'"{name}": with method.slopes for {some_of(fixed)}, the points predict each other '
            f"{-trends['covariates_gain']:.0%} worse than with no covariates. Check the units, and that the "
            "slope is on the scale of any transform; or remove it, to have it fitted"
        )


def warn_of_other_rasters(covariates: CovariateSources, scanned: Sequence[Scanned], warn: Warn) -> None:
    """A slope that is found on a column would be wrong for a raster in another unit or CRS."""
    for name, raster in covariates.rasters.items():
        noted = [piece.column_and_raster[name] for piece in scanned if name in piece.column_and_raster]
        pairs = np.concatenate([np.empty((0, 2)), *noted])
        column, sampled = pairs[np.isfinite(pairs).all(axis=1)].T
        if len(column) < _FEWEST_COMPARED:
            continue
        difference = np.median(np.abs(column - sampled))
        if difference > max(_AT_ODDS * sampled.std(), _ROUNDING * np.abs(sampled).max()):
            warn(
                f'the column "{name}" differs from {raster.file.name} by about {difference:.3g}, where the '
                f"raster varies by {sampled.std():.3g}. Are they the same quantity, in the same unit?"
            )


def warn_of_targets_beyond(name: str, covariates: dict[str, Any], tally: Tally, warn: Warn) -> None:
    """`covariates` is the entry of that name from `describe_trends`."""
    if tally.far_beyond <= _MANY_BEYOND * tally.filled:
        return
    used = {
        covariate: entry["range"]
        for covariate, entry in covariates.items()
        if entry["used"] and "fixed" not in entry
    }
    ranges = some_of([f"{covariate} {low:.4g} to {high:.4g}" for covariate, (low, high) in used.items()])
    warn(
        f'"{name}": {tally.beyond:,} of {tally.filled:,} targets lie beyond the range of the covariates at '
        f"the points ({ranges}), and {tally.far_beyond:,} by over {FAR_BEYOND:.0%} of it. The trend there is "
        "a guess, which the stated error does not cover. Add points in such places, or mask them"
    )


def warn_of_missing_covariates(grid: GridConfig, name: str, rows: int, tally: Tally, warn: Warn) -> None:
    """Of so many `rows`, and of targets. Refuses a job in which no target has them all."""
    if tally.no_covariate and not tally.filled and not tally.unreached:
        raise InputError(
            "no target has all the covariates. Check that the rasters cover the grid, and their CRS",
            "grid.covariates" if grid.covariates else "grid.points",
        )
    if rows:
        warn(f'"{name}": {rows:,} rows lack a covariate, and were dropped')
    if tally.no_covariate:
        warn(f'"{name}": {tally.no_covariate:,} targets lack a covariate, and are NaN')
