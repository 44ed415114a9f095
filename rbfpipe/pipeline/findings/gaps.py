"""The error near the data, and the error in gaps."""

import math
from typing import Any

from rbfpipe.model.stages.check import Errors
from rbfpipe.model.validation import Validation
from rbfpipe.pipeline.findings.wording import rounded
from rbfpipe.space import Space

_FEWEST_HOLES = 5  # on either side
_ROUNDING = 1e-6  # on gridded data, many gaps are equal but for this share


def rmse_in_holes(validation: Validation | None) -> float:
    """0 if it could not be measured."""
    if validation is None or not len(validation.observed):
        return 0.0
    return math.sqrt(((validation.predicted - validation.observed) ** 2).mean())


def describe_gaps(validation: Validation, errors: Errors, space: Space) -> dict[str, Any]:
    """Split the holes at their mean gap. Unlike the median, it sets even a few wide gaps apart.

    `errors` are those of all the time steps, of which `validation` has only some. Both figures are scaled to
    them. The whole allowance goes to the gaps, so that together the two give the stated error.
    """
    squares, border = (validation.predicted - validation.observed) ** 2, float(validation.gaps.mean())
    is_in_gap = validation.gaps > border * (1 + _ROUNDING)
    if min(is_in_gap.sum(), (~is_in_gap).sum()) < _FEWEST_HOLES:
        return {"rmse_near_data": None, "rmse_in_gaps": None, "gap_from": None}
    scale = errors.squared / squares.mean() if squares.any() else 1.0
    allowed = errors.allowance**2 / is_in_gap.mean()
    return {
        "rmse_near_data": rounded(math.sqrt(scale * squares[~is_in_gap].mean())),
        "rmse_in_gaps": rounded(math.sqrt(scale * squares[is_in_gap].mean() + allowed)),
        "gap_from": rounded(float(space.from_chord(border))),
    }
