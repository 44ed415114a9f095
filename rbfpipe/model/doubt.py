"""Whether the holes stand for the targets, and what to allow if they do not.

Holes lie where there is data, and the targets may be in places of another kind, such as a flat floor between
contours. A bold method can then be right in the holes and wild at the targets. No true value is needed to see
that: it differs from a cautious *reference* by more at the targets (T) than in the holes (H). The part that
the holes do not account for, √(T² − H²), is the *allowance*.

There are two references: a cautious kernel, and the method itself kept within the range of nearby points.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.model.validation import Fits, Validation, in_user_units, std_factor
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.cover.cells import TARGET_START
from rbfpipe.rbf.cover.lists import Lists
from rbfpipe.rbf.estimator import Estimator, Rbf, surface_dim
from rbfpipe.rbf.surface import Layers
from rbfpipe.rbf.tuning.choose import Fixed, untuned_estimator
from rbfpipe.rbf.tuning.cross_validation import ENOUGH_TO_RANK, EVERY_PATCH, CrossValidation

_LINEAR: Fixed = {"kernel": "linear", "degree": 0}
# A high degree can go wild in a few patches by less than `linear` is wrong everywhere. `cubic` shows that.
_CUBIC: Fixed = {"kernel": "cubic", "degree": 1}

# What tuning falls back to, the boldest first. The holes have misled it, so it gets less to choose from.
_TO_QUINTIC: Fixed = {"kernel": "quintic", "degree": 4}
_TO_CUBIC: Fixed = _CUBIC | {"anisotropy": None, "local_anisotropy": 1.0}
_TO_LINEAR: Fixed = _LINEAR | {"local_anisotropy": 1.0}
FALLBACKS = (_TO_QUINTIC, _TO_CUBIC, _TO_LINEAR)

_FIRST_LOOK = 200  # holes, which clear most methods
_NEAR_MISS = 0.5  # a method is looked at in all the holes if it comes within this share of being doubted
# An allowance counts if it is this many times the method's difference from the cautious kernel in the holes.
_UNLIKE = 4.0  # for that kernel. Chance, or targets just beyond the edge of the data, give up to 3
_OVERSHOOT = 1.5  # for the range. Real peaks in gaps, and slopes at the edge, give up to 1
_NUGGET = 0.01  # in cubed spacings. It keeps the noise of close neighbours from swinging `cubic`
_STIFF = 1e6  # in spacings. With this much smoothing, `linear` of degree 1 is the best plane


class _Differences(NamedTuple):
    """One value at some places, in the user's units."""

    from_kernel: Floats  # the method less the cautious kernel
    from_range: Floats  # the method less itself, kept within the range of the points nearby
    std: Floats  # the method's, not yet calibrated


class _Doubt(NamedTuple):
    allowance: float = 0.0
    std_factor: float = 0.0  # at which `std` covers the allowance at the targets


def with_allowances(
    validations: Sequence[Validation], validator: CrossValidation, fits: Fits, columns: Columns
) -> list[Validation]:
    """What `validate` gave for these arguments, allowing for targets that the holes do not stand for."""
    estimator, allowed = fits[0][0].fields[0].estimator, list(validations)
    if not isinstance(estimator, Rbf):
        return allowed
    errors = [_rms(one.predicted - one.observed) for one in validations]
    for cautious in (_CUBIC, _LINEAR) if estimator.cover.high_order else (_LINEAR,):
        doubts = functools.partial(_doubts, estimator, cautious, errors, fits, columns)
        # A first look would miss the few wild patches of a high degree.
        takes_first_look = cautious == _LINEAR and len(validator.gaps) > _FIRST_LOOK
        if takes_first_look and not any(one.allowance for one in doubts(_first_holes(validator), _NEAR_MISS)):
            continue
        for value, doubt in enumerate(doubts(validator, 1.0)):
            if doubt.allowance:
                before = allowed[value]
                allowed[value] = before._replace(
                    std_factor=max(before.std_factor, doubt.std_factor),
                    allowance=max(before.allowance, doubt.allowance),
                    fallback=before.fallback or _fallback(estimator, cautious),
                )
    return allowed


def _fallback(estimator: Rbf, cautious: Fixed) -> Fixed:
    """For a method that this cautious kernel has put in doubt."""
    if cautious == _LINEAR:
        return _TO_LINEAR
    return _TO_QUINTIC if estimator.method.degree > _TO_QUINTIC["degree"] else _TO_CUBIC


def _first_holes(validator: CrossValidation) -> CrossValidation:
    share = _FIRST_LOOK / len(validator.gaps)
    samples = [
        one._replace(holes=one.holes.take(slice(math.ceil(share * one.count)))) for one in validator.samples
    ]
    return CrossValidation(samples, validator.sphere_radius, validator.threads)


def _doubts(
    estimator: Estimator,
    cautious: Fixed,
    errors: Sequence[float],
    fits: Fits,
    columns: Columns,
    holes: CrossValidation,
    strictness: float,
) -> list[_Doubt]:
    """For each value, given its RMSE in the holes. A `strictness` below 1 lowers every bar."""
    samples = [one._replace(holes=one.holes.at_sites()) for one in holes.samples]
    sites = CrossValidation(samples, holes.sphere_radius, holes.threads)
    in_holes = _differences(holes, estimator, cautious, fits, columns)
    at_targets = _differences(sites, estimator, cautious, fits, columns)
    return [_judge(*of_value, strictness) for of_value in zip(in_holes, at_targets, errors, strict=True)]


def _judge(in_holes: _Differences, at_targets: _Differences, error: float, strictness: float) -> _Doubt:
    usual = _rms(in_holes.from_kernel)
    # The better the holes show the method to be than the cautious kernel, the more it takes to doubt it.
    merit = (usual / error) ** 0.25 if error else math.inf
    doubt = _Doubt()
    for here, there, bar in (
        (in_holes.from_kernel, at_targets.from_kernel, max(_UNLIKE, merit) * usual),
        (in_holes.from_range, at_targets.from_range, max(_OVERSHOOT, merit) * usual),
    ):
        t, h = _rms(there), _rms(here)
        excess = math.sqrt(max(t**2 - h**2, 0))
        # Noise alone cannot pass this: a smoothed fit differs from an exact one by less than its own error.
        if excess > strictness * max(bar, _OVERSHOOT * error):
            doubt = max(doubt, _Doubt(excess, std_factor(there * excess / t, at_targets.std)))
    return doubt


def _differences(
    places: CrossValidation, estimator: Estimator, cautious: Fixed, fits: Fits, columns: Columns
) -> list[_Differences]:
    """For each value."""
    dim = surface_dim(places.samples[0].index, places.sphere_radius)
    variance = float(np.median(places.variances)) or 1.0

    def reference(fixed: Fixed, smoothing: float) -> Estimator:
        settings = fixed | {"smoothing": smoothing / variance}
        return untuned_estimator(settings, dim, places.points, bool(places.sphere_radius))

    # A patch of a high degree may be so wild that it matters even with a small weight.
    least_weight = EVERY_PATCH if estimator.cover.high_order else ENOUGH_TO_RANK
    surface = places.predict(estimator, least_weight, layers=Layers(std=True))
    kernel = reference(cautious, _NUGGET * places.spacing**3 if cautious == _CUBIC else 0.0)
    is_as_cautious = cautious.items() <= estimator.settings().items()
    of_kernel = surface.value if is_as_cautious else places.predict(kernel, ENOUGH_TO_RANK).value
    in_range = surface.value
    if cautious == _LINEAR:  # beside the small errors of `cubic`, any real peak would seem an overshoot
        plane = reference(_LINEAR | {"degree": 1}, _STIFF * places.spacing)
        in_range = np.clip(surface.value, *_local_range(places, plane))

    found = in_user_units(places, surface, fits, columns)
    others = [
        in_user_units(places, surface._replace(value=values), fits, columns).value
        for values in (of_kernel, in_range)
    ]
    differences = []
    for value, fitted in enumerate(fits[0][0].fields):
        own = found.value[value]
        from_kernel, from_range = (own - fitted.field.kind.near(other[value], own) for other in others)
        differences.append(_Differences(from_kernel, from_range, found.std[value]))
    return differences


def _local_range(places: CrossValidation, plane: Estimator) -> tuple[Floats, Floats]:
    """The lowest and highest values near each place, with shape (places, columns).

    The plane through those points counts too, since a slope may well go on beyond the edge of the data.
    """
    points = places.nearby_points(plane.cover)
    members = Lists.members(points.patches)
    owners = points.patches.spans[members.owners, TARGET_START]
    low = places.predict(plane, ENOUGH_TO_RANK).value
    high = low.copy()
    for column, values in enumerate(Columns(places.dim).data(points.rows).T):
        np.fmin.at(low[:, column], owners, values[members.items])
        np.fmax.at(high[:, column], owners, values[members.items])
    return low, high


def _rms(numbers: Floats) -> float:
    """Of those that are finite, and 0 if none is. It is scaled so that no square overflows."""
    finite = numbers[np.isfinite(numbers)]
    largest = float(np.abs(finite).max(initial=0.0))
    return largest * float(np.sqrt(np.mean((finite / largest) ** 2))) if largest else 0.0
