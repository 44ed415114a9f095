"""Settings that save time, where the data show that they cost nothing."""

from dataclasses import replace

import numpy as np

from rbfpipe.rbf.method import Method
from rbfpipe.rbf.tuning.cross_validation import CrossValidation, ungrown

_PROBES_PER_PATCH = 8  # so many cannot all miss a gap of a patch's size
_NARROW = 1.3  # an overlap that takes a quarter less time than 1.5
_UNNOTICED = 0.1  # a change in the surface, as a share of its error. It adds at most about 0.5% to that
_HIDDEN_BLEND = 9  # steps of the grid in a patch's radius. On a finer one, a hillshade shows a narrow blend


def needs_no_growth(validator: CrossValidation, method: Method) -> bool:
    """With few points and no gaps, growing the patches at the edge would be half of the work."""
    patches = validator.points / method.patch_points
    return 1 < patches <= validator.probes / _PROBES_PER_PATCH and validator.shows_no_gaps(method)


def may_narrow(validator: CrossValidation, method: Method) -> bool:
    """Whether the patches could overlap less, and the output would not show where they meet."""
    return (
        method.overlap > _NARROW
        and not validator.sphere_radius  # where it is small already
        and method.patch_points < validator.points
        and max(validator.radii(method)) < _HIDDEN_BLEND * validator.resolution
        and validator.shows_no_gaps(method)
    )


def narrowed(validator: CrossValidation, method: Method) -> Method:
    """With less overlap, if that hardly changes the surface of the validator's one value."""
    narrow = replace(method, overlap=_NARROW)
    before, after = (validator.blended(ungrown(one)) for one in (method, narrow))
    change, error = np.abs(after - before).mean(), np.abs(before - validator.observed).mean()
    return narrow if change < _UNNOTICED * error else method
