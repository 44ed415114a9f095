"""What the covariates did, and where they were missing or at odds with their rasters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.pipeline.findings.wording import rounded
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.stages.index.stored import StoredIndex
from rbfpipe.pipeline.stages.scan import Scanned
from rbfpipe.pipeline.stages.tiles import Tally

_AT_ODDS = 0.5  # the median difference of a column from its raster, in standard deviations of the raster
_FEWEST_COMPARED = 5


def describe_trends(job: Job, indexes: Sequence[StoredIndex], value: int) -> dict[str, Any]:
    """Each covariate's effect on the scale of the fit: the median over the steps at which it is used."""
    trends = [f.trend for stored in indexes for f in stored.fields if f.value == value and f.trend]
    names, entries = job.config.input.covariates or [], {}
    for k, name in enumerate(names):
        used = [(t.slopes[k], t.covariance[k * len(names) + k] ** 0.5) for t in trends if t.slopes[k]]
        slope, error = np.median(used, axis=0) if used else (0.0, np.nan)
        entries[name] = {"used": bool(used), "slope": rounded(slope), "standard_error": rounded(error)}
        entries[name] |= {"steps": len(used)} if job.config.input.time else {}
    gain = float(np.median([trend.gain for trend in trends])) if trends else 0.0
    return {"covariates": entries, "covariates_gain": rounded(gain)}


def warn_of_other_rasters(job: Job, scanned: Sequence[Scanned]) -> None:
    """A slope that is found on a column would be wrong for a raster in another unit or CRS."""
    for name, raster in job.covariates.rasters.items() if job.covariates else ():
        pairs = np.concatenate([np.empty((0, 2)), *(p.twice[name] for p in scanned if name in p.twice)])
        column, sampled = pairs[np.isfinite(pairs).all(axis=1)].T
        if len(column) < _FEWEST_COMPARED:
            continue
        difference = np.median(np.abs(column - sampled))
        if difference > max(_AT_ODDS * sampled.std(), 1e-6 * np.abs(sampled).max()):
            job.warn(
                f'the column "{name}" differs from {raster.file.name} by about {difference:.3g}, where the '
                f"raster varies by {sampled.std():.3g}. Are they the same quantity, in the same unit?"
            )


def warn_of_missing_covariates(job: Job, name: str, rows: int, tally: Tally) -> None:
    if tally.no_covariate and not tally.filled + tally.lost:
        raise InputError(
            "no target has all the covariates. Check that the rasters cover the grid, and their CRS",
            "grid.covariates" if job.config.grid.covariates else "grid.points",
        )
    if rows:
        job.warn(f'"{name}": {rows:,} rows lack a covariate, and were dropped')
    if tally.no_covariate:
        job.warn(f'"{name}": {tally.no_covariate:,} targets lack a covariate, and are NaN')
