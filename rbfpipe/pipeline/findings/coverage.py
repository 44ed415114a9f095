"""Targets that got no value, or got it from a patch that needed a fallback."""

from rbfpipe.errors import InputError
from rbfpipe.pipeline.stages.tile import Tally
from rbfpipe.pipeline.warning_log import Warn

_TOO_FEW_POINTS = 2  # to determine a plane


def warn_of_fallbacks(name: str, points: int, tally: Tally, warn: Warn) -> None:
    for message in tally.fallbacks.warnings():
        warn(f'"{name}": {message}')
    if 0 < points <= _TOO_FEW_POINTS and not tally.fallbacks.reduced:
        warn(f'"{name}" has only {points} usable point(s), so it gets a reduced fit')


def warn_of_unfilled(
    name: str, points: int, tally: Tally, has_barriers: bool, has_mask: bool, warn: Warn
) -> None:
    """Refuses a `grid.mask` that leaves no target."""
    if points and not tally.filled and not tally.unreached:
        if has_mask and not tally.no_covariate:
            raise InputError("leaves no target. Check the file's CRS, and any other mask", "grid.mask")
        warn(f'"{name}": every target is masked. Check grid.max_distance, its unit, and the other masks')
    if tally.unreached and not tally.fallbacks.failed:  # failed patches have a warning of their own
        cause = "being too far from the points. Check their unit"
        if has_barriers:
            cause = "being cut off from all points by barriers"
        warn(f'"{name}": {tally.unreached:,} targets are NaN, {cause}')
