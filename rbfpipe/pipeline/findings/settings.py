"""Warnings that a setting, or its default, does not suit the data."""

from collections.abc import Sequence

import numpy as np

from rbfpipe.config.method import Anisotropy
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.stages.cell_means import Aliasing
from rbfpipe.pipeline.stages.index.stored import StoredIndex
from rbfpipe.pipeline.stages.tiles import Tally
from rbfpipe.rbf.transforms import ANGLE
from rbfpipe.space import Extent
from rbfpipe.space.sphere import TURN

_UNLIKE_AXES = 100.0  # the ratio of their extents
_ALIASED = 0.5  # false relief over real relief


def warn_of_unlike_axes(job: Job, extent: Extent) -> None:
    space, method = job.space, job.config.method
    lengths = space.fit_lengths([high - low for low, high in extent.bounds()])
    if space.crs_wkt:  # east and north share their unit, however narrow the survey
        lengths[:2] = lengths[:2].max()
    longest, shortest = int(lengths.argmax()), int(np.where(lengths > 0, lengths, np.inf).argmin())
    is_unscaled = method.axis_scale is None and not isinstance(method.anisotropy, Anisotropy)
    if is_unscaled and lengths[longest] >= _UNLIKE_AXES * lengths[shortest] > 0:
        job.warn(
            f"the points span {lengths[longest] / lengths[shortest]:,.0f} times as far along "
            f"{space.axis_names[longest]} as along {space.axis_names[shortest]}, and distances treat both "
            f"alike. Set method.axis_scale: auto, or {[1] * space.dim} if that is right"
        )


def warn_of_idle_barriers(job: Job, indexes: Sequence[StoredIndex]) -> None:
    if job.barriers:
        corners = np.concatenate([stored.top.boxes[0] for stored in indexes])
        ball = np.append(
            (corners.min(axis=0) + corners.max(axis=0)) / 2, np.linalg.norm(np.ptp(corners, axis=0))
        )
        if not job.barriers.cross(ball[None])[0]:
            job.warn("method.barriers: no line comes near the points. Check the file's CRS and axis order")


def warn_of_aliasing(job: Job, name: str, aliasing: Aliasing, rmse: float) -> None:
    """Differences within twice the error may be noise."""
    if aliasing.false_relief > max(_ALIASED * aliasing.real_relief, 2 * rmse):
        job.warn(
            f'"{name}" has detail too fine for the grid, which shows as false relief of about '
            f"{aliasing.false_relief:.2g} (aliasing). Set grid.sampling: mean, or a finer spacing"
        )


def warn_of_numbers(job: Job, value: int, span: tuple[float, float], tally: Tally) -> None:
    """`span` is that of the value as it was read."""
    name, (low, high) = job.config.input.values[value], span
    if low >= 0 and tally.least < -1e-9 * high:
        job.warn(
            f'"{name}" is never negative, but {tally.negative:,} of its {tally.filled:,} targets are, down '
            f"to {tally.least:.3g}. If it cannot be, set method.transform: {'log' if low else 'sqrt'}, or "
            "method.clip: {min: 0}"
        )
    if job.config.transforms[value] is ANGLE and (low < -TURN or high > 2 * TURN):
        job.warn(
            f'"{name}" runs from {low:g} to {high:g}, and is taken modulo 360. If an extreme marks a calm or '
            "a missing value, list it in input.nodata"
        )
