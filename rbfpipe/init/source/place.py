"""Where the points are: their CRS, radians and stray positions."""

import math

import numpy as np
from numpy.typing import NDArray

from rbfpipe.errors import InputError
from rbfpipe.init.sample import Sample
from rbfpipe.init.source import roles
from rbfpipe.init.trial import Trial
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.units import reversal
from rbfpipe.space.crs import parse

STRAY_SHARE = 0.05  # of points off the Earth; with more, the columns are not degrees at all
STRAY_GAP = 2.0  # in extents of the other points
FEW_STRAYS, MOST_STRAYS = 5, 0.01  # a count, and a share of the coordinates


def guess_crs(job: Trial, sample: Sample) -> bool:
    """Set `input.crs` unless the file states it. Returns whether the coordinates are degrees."""
    pair = job["coords"][:2]
    if stated := job["crs"] or sample.crs:
        crs = parse(stated, "input.crs")
        if not job["crs"]:
            job.draft.notes.append(f"The CRS is the file's own: {crs.name}.")
        if not crs.is_geographic:
            return False
        if on_earth(sample.coords).mean() < 0.5:
            raise InputError(f"the positions are no degrees, as {crs.name} says. Give their CRS with --crs.")
    elif len(pair) < 2:
        return False
    elif roles.geographic_pair(job.catalog, pair) == pair[::-1]:
        raise InputError(f"east comes first. Give --coords {pair[1]},{pair[0]}.")
    elif roles.geographic_pair(job.catalog, pair) and on_earth(sample.coords).mean() > 1 - STRAY_SHARE:
        job.draft.set("input.crs", "EPSG:4326", "guessed from the names: longitude and latitude")
    elif not job.catalog.named and looks_geographic(sample.coords):
        job.draft.set(
            "input.crs", "EPSG:4326", "CHECK: guessed from the range. Are they degrees, east first?"
        )
    else:
        job.draft.notes.append("No CRS is known, so the coordinates are plain Cartesian. --crs states one.")
        return False
    if strays := int((~on_earth(sample.coords)).sum()):
        where = {pair[0]: {"min": -360, "max": 540}, pair[1]: {"min": -90, "max": 90}}
        job.draft.set("input.where", (job["where"] or {}) | where, f"impossible positions: {strays}")
    _guess_radians(job, sample.coords)
    _guess_reversed(job, sample.coords)
    return True


def _guess_reversed(job: Trial, points: Floats) -> None:
    for axis, name in enumerate(job["coords"][:2]):
        if (unit := reversal(axis, name, job.catalog.attrs)) and np.median(points[:, axis]) > 0:
            job.draft.set(
                "input.units", (job["units"] or {}) | {name: unit}, "CHECK: as the file labels them"
            )


def _guess_radians(job: Trial, points: Floats) -> None:
    """So near 0° E, 0° N there is only sea. Models write radians, and people hardly ever."""
    pair = job["coords"][:2]
    fit_radians = (points[:, :2] > [-3.15, -1.571]).all() and (points[:, :2] < [6.29, 1.571]).all()
    if (
        fit_radians
        and not any(job.catalog.attrs.get(name, {}).get("units") for name in pair)
        and not job.sample().crs
    ):
        is_likely = job.catalog.dims or (np.ptp(points[:, :2], axis=0) > [3, 1.5]).all()
        put = job.draft.set if is_likely else job.draft.propose
        put("input.units", dict.fromkeys(pair, "radians"), "CHECK: in degrees, all would lie near 0 E, 0 N")


def guess_strays(job: Trial, is_geographic: bool) -> None:
    """Leave out a few positions far from all the rest, which would make the grid mostly empty."""
    points = job.sample().coords[:, :2]
    limits = limits_without_strays(points, is_geographic, not roles.is_section(job["coords"]))
    if any(limits):
        where = dict(job["where"] or {})
        where |= {
            name: where.get(name, {}) | own for name, own in zip(job["coords"], limits, strict=False) if own
        }
        strays = len(points) - len(job.sample(where=where).coords)
        job.draft.set(
            "input.where", where, f"CHECK: leaves out {strays:,} stray position(s), far from the rest"
        )


def on_earth(points: Floats) -> NDArray[np.bool_]:
    """Longitudes may run up to a turn past 0 or 180, as some ocean data do."""
    return (points[:, 0] >= -360) & (points[:, 0] <= 540) & (np.abs(points[:, 1]) <= 90)


def looks_geographic(points: Floats) -> bool:
    """For nameless columns: in range, and global or away from the origin, unlike a unit square."""
    low, high = points[:, :2].min(axis=0), points[:, :2].max(axis=0)
    extent = high - low
    is_global = extent[0] > 300 and extent[1] > 120
    is_away = (np.maximum(low, -high) > extent / 2).any()
    return bool(on_earth(points).all() and (is_global or is_away) and (points[:, :2] % 1).any())


def limits_without_strays(points: Floats, is_geographic: bool, share_unit: bool) -> list[dict[str, float]]:
    """For each axis, a `min` and a `max` where they would cut off a few positions far from all others."""
    axes = [np.unique(column) for column in points.T]
    counts = [min(max(FEW_STRAYS, int(MOST_STRAYS * len(axis))), len(axis) // 8) for axis in axes]
    extents = [axis[-1 - count] - axis[count] for axis, count in zip(axes, counts, strict=True)]
    limits = []
    for axis, count, extent in zip(axes, counts, extents, strict=True):
        extent = max(extents) if share_unit else extent
        low, high = _cut(axis, count, extent), _cut(-axis[::-1], count, extent)
        limits.append(({} if low is None else {"min": low}) | ({} if high is None else {"max": -high}))
    if is_geographic and 360 - np.ptp(axes[0]) < STRAY_GAP * max(
        extents
    ):  # they lie just across the date line
        limits[0] = {}
    return limits


def _cut(axis: Floats, count: int, extent: float) -> float | None:
    """A round number in the innermost wide gap among the `count` lowest coordinates.

    Many points beyond a gap must be closer to each other than to the rest, or they are a sparse part of the
    survey.
    """
    for last in reversed(range(count)):
        gap = axis[last + 1] - axis[last]
        if gap > STRAY_GAP * extent > 0 and (last < FEW_STRAYS or gap > axis[last] - axis[0]):
            return float(round(axis[last + 1] - gap / 4, -math.floor(math.log10(gap / 4))))
    return None
