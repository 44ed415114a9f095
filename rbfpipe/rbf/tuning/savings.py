"""Settings that save time, where the data show that they cost nothing."""

from dataclasses import replace

import numpy as np

from rbfpipe.rbf.estimator import Rbf
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.tuning.cross_validation import EVERY_PATCH, CrossValidation

_PROBES_PER_PATCH = 8  # this many targets for each patch's worth of points cannot all miss a gap of that size
_NARROW = 1.3  # an overlap that takes a quarter less time than 1.5
_UNNOTICED = 0.1  # a change in the surface, as a share of its error. It adds at most about 0.5% to that
# A narrow overlap shows as a lattice in a hillshade if a patch's radius spans more grid steps than this.
_MOST_STEPS_IN_RADIUS = 9


def needs_no_growth(validator: CrossValidation, method: Method) -> bool:
    """Whether the probes are dense enough to rule out any gap.

    That takes few points, and then growing the patches at the edge of the data would be half of the work.
    """
    patches = validator.points / method.patch_points
    probes = sum(len(sample.probes) for sample in validator.samples if sample.probes is not None)
    return 1 < patches <= probes / _PROBES_PER_PATCH and validator.shows_no_gaps(method.cover)


def may_narrow(validator: CrossValidation, method: Method, resolution: float) -> bool:
    """Whether the patches could overlap less without showing in an output that resolves this length."""
    return (
        method.overlap > _NARROW
        and not validator.sphere_radius  # the overlap is small there already
        and method.patch_points < validator.points
        and max(validator.patch_radii(method.cover)) < _MOST_STEPS_IN_RADIUS * resolution
        and validator.shows_no_gaps(method.cover)
    )


def narrowed(validator: CrossValidation, method: Method) -> Method:
    """The method with less overlap, if that hardly changes the surface of the validator's one value."""
    narrow = replace(method, overlap=_NARROW)
    before = validator.predict(Rbf(method).without_growth(), EVERY_PATCH).value
    after = validator.predict(Rbf(narrow).without_growth(), EVERY_PATCH).value
    change = np.abs(after - before).mean()
    error = np.abs(before - validator.observed).mean()
    return narrow if change < _UNNOTICED * error else method
