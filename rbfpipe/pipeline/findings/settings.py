"""Warnings that a setting, or its default, does not suit the data."""

from collections.abc import Sequence

import numpy as np

from rbfpipe.config.method import Anisotropy, MethodConfig
from rbfpipe.model.fields import Field
from rbfpipe.model.geometry import Geometry
from rbfpipe.model.points import PointSet
from rbfpipe.pipeline.stages.aliasing import Aliasing
from rbfpipe.pipeline.stages.tile import Tally
from rbfpipe.pipeline.warning_log import Warn
from rbfpipe.rbf.kinds import DEGREES, RADIANS, Angles
from rbfpipe.space import Extent, Space
from rbfpipe.space.extent import UNLIKE_AXES

_ALIASED = 0.5  # false relief is worth a warning above this share of the real relief
_ROUNDING = 1e-9  # of the highest value: a result that is less far below 0 is not negative


def warn_of_unlike_axes(method: MethodConfig, space: Space, extent: Extent, warn: Warn) -> None:
    if method.axis_scale is not None or isinstance(method.anisotropy, Anisotropy):
        return
    lengths = space.fit_lengths([high - low for low, high in extent.bounds()])
    if space.crs_wkt:  # east and north share their unit, however narrow the survey is
        lengths[:2] = lengths[:2].max()
    longest, shortest = int(lengths.argmax()), int(np.where(lengths > 0, lengths, np.inf).argmin())
    if lengths[shortest] > 0 and lengths[longest] >= UNLIKE_AXES * lengths[shortest]:
        warn(
            f"the points span {lengths[longest] / lengths[shortest]:,.0f} times as far along "
            f"{space.axis_names[longest]} as along {space.axis_names[shortest]}, and distances treat both "
            f"alike. Set method.axis_scale: auto, or {[1] * space.dim} if that is right"
        )


def warn_of_idle_barriers(geometry: Geometry, point_sets: Sequence[PointSet], warn: Warn) -> None:
    if not geometry.barriers or not point_sets:
        return
    corners = np.concatenate([point_set.top.boxes[0] for point_set in point_sets])
    low, high = corners.min(axis=0), corners.max(axis=0)
    around_all_points = np.append((low + high) / 2, np.linalg.norm(high - low))
    if not geometry.barriers.cross(around_all_points[None])[0]:
        warn("method.barriers: no line comes near the points. Check the file's CRS and axis order")


def warn_of_aliasing(name: str, aliasing: Aliasing, rmse: float, warn: Warn) -> None:
    """Differences within twice the stated error may be mere noise, and get no warning."""
    if aliasing.false_relief > max(_ALIASED * aliasing.real_relief, 2 * rmse):
        warn(
            f'"{name}" has detail too fine for the grid, which shows as false relief of about '
            f"{aliasing.false_relief:.2g} (aliasing). Set grid.sampling: mean, or a finer spacing"
        )


def warn_of_numbers(name: str, fields: Sequence[Field], tally: Tally, warn: Warn) -> None:
    """Of a negative grid from data that is never negative, and of angles that do not fit their unit."""
    lowest = min(field.census.lowest for field in fields)
    highest = max(field.census.highest for field in fields)
    if lowest >= 0 and tally.least < -_ROUNDING * highest:
        warn(
            f'"{name}" is never negative, but {tally.negative:,} of its {tally.filled:,} targets are, down '
            f"to {tally.least:.3g}. If it cannot be, set method.transform: {'log' if lowest else 'sqrt'}, or "
            "method.clip: {min: 0}"
        )
    kind = fields[0].kind
    if isinstance(kind, Angles) and (lowest < -kind.turn or highest > 2 * kind.turn):
        warn(
            f'"{name}" runs from {lowest:g} to {highest:g}, and is taken modulo {kind.turn:g}. If an extreme '
            "marks a calm or a missing value, list it in input.nodata"
        )
    fits_a_turn_of_radians = max(-lowest, highest, highest - lowest) < 1.001 * RADIANS.turn
    if kind == DEGREES and fits_a_turn_of_radians and highest - lowest > RADIANS.turn / 2:
        warn(
            f'"{name}" runs from {lowest:.3g} to {highest:.3g}, as an angle in radians would, but is taken '
            f"for degrees. If it is in radians, set input.units: {{{name}: radians}}"
        )
