"""The signs that a file does not mean what the config takes it to."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.stages.check import Errors
from rbfpipe.pipeline.stages.index.stored import StoredIndex
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.units import label, reversal
from rbfpipe.space import Extent

_FAR_MORE = 3.0  # the spread of merged values over the stated error
_NEGLIGIBLE = 1e-3  # that spread, as a share of the values' standard deviation
_UNPLACED_SHARE = 0.25  # of the rows


def pooled_repeats(job: Job, indexes: Sequence[StoredIndex]) -> Floats:
    totals = np.zeros((len(job.config.input.values), 2))
    for stored in indexes:
        np.add.at(totals, [field.value for field in stored.fields], stored.repeats)
    return totals


def warn_of_repeats(job: Job, name: str, repeats: Floats, errors: Errors) -> None:
    """With too few points for an error, any spread counts."""
    squares, count = repeats
    spread, stated = math.sqrt(squares / max(count, 1)), errors.rmse if errors.holes else 0.0
    if spread > max(_FAR_MORE * stated, _NEGLIGIBLE * math.sqrt(errors.variance) if errors.holes else 0.0):
        beside = f", far more than the stated error of {stated:.3g}" * bool(errors.holes)
        job.warn(
            f'"{name}": {count:,.0f} points were merged with others at the same place, from which they '
            f"differ by about {spread:.3g}{beside}. Does the config miss a time, a level, or part of a "
            "position? See input.time, input.coords and input.degrees"
        )


def warn_of_unplaced(job: Job, rows: Counter[str]) -> None:
    if rows["only_values"] > _UNPLACED_SHARE * rows["read"]:
        job.warn(
            f"{rows['only_values']:,} of {rows['read']:,} rows have a value but no position"
            f"{' or no time' * bool(job.config.input.time)}, and were dropped. If a blank cell means "
            "the same as the one above it, fill those in"
        )


def warn_of_degrees(job: Job, extent: Extent) -> None:
    """Of positions that look like radians, or whose label says that they count westward or southward."""
    if not job.space.sphere or job.space.project_from:
        return
    pair = job.config.input.coords[:2]
    attrs = job.source.attrs
    ((west, east), (south, north), *_) = extent.bounds()
    fills_a_globe = 5 < east - west < 6.3 and north - south > 2 and max(-south, north) < 1.571
    if fills_a_globe and west > -3.15 and east < 6.3 and not any(label(name, attrs) for name in pair):
        units = ", ".join(f"{name}: radians" for name in pair)
        job.warn(
            f"the positions span a globe in radians, but are taken for degrees. Set input.units: {{{units}}}"
        )
    for axis, name in enumerate(pair):
        is_stated = name in job.config.input.units or name in job.config.input.degrees
        if (unit := reversal(axis, name, attrs)) and extent.least[axis] >= 0 and not is_stated:
            job.warn(
                f'"{name}" is labelled {unit}, but its numbers are positive and are taken for the opposite. '
                f"Give it the unit {unit} in input.units, or degrees if they are right"
            )
