"""Longitudes and latitudes, and the Cartesian positions that stand for them."""

import numpy as np

from rbfpipe.errors import InputError

TURN = 360.0
POLE = 90.0
FARTHEST_LONGITUDE = 720.0  # no convention goes this far, so anything beyond is a fill value or a slip
POLE_SLACK = 1e-5  # degrees by which a pole stored as float32 radians overshoots


def wrap(lon: np.ndarray, turn: float = TURN) -> np.ndarray:
    """Longitudes in [−turn/2, turn/2), with no rounding error."""
    wrapped = lon - turn * np.rint(lon / turn)
    wrapped[wrapped >= turn / 2] -= turn
    return wrapped


def clean(lon: np.ndarray, lat: np.ndarray, turn: float = TURN) -> tuple[np.ndarray, np.ndarray]:
    """Positions with NaN for impossible longitudes; the same arrays if all is well.

    `turn` is the full circle in the coordinates' unit.
    """
    pole, farthest = POLE * turn / TURN, FARTHEST_LONGITUDE * turn / TURN
    if _exceeds(lat, pole):
        lat = np.where(np.isfinite(lat), lat, np.nan)
        if _exceeds(lat, pole + POLE_SLACK):
            raise InputError(_explain_latitudes(lon, lat, pole), "input.coords")
        lat = np.clip(lat, -pole, pole)
    if _exceeds(lon, farthest):
        lon = np.where(np.abs(lon) <= farthest, lon, np.nan)
    return lon, lat


def _exceeds(column: np.ndarray, limit: float) -> bool:
    return column.size > 0 and bool(np.fmax.reduce(column) > limit or np.fmin.reduce(column) < -limit)


def _explain_latitudes(lon: np.ndarray, lat: np.ndarray, pole: float) -> str:
    beyond = lat[np.abs(lat) > pole]
    worst = beyond[np.argmax(np.abs(beyond))]
    if abs(worst) <= 4 * pole and not _exceeds(lon, pole):
        cause = "The columns are probably swapped: list longitude first, then latitude"
    elif abs(worst) > 4 * pole and beyond.min() == beyond.max() and beyond.size < lat.size:
        cause = "If that number marks a missing position, add it to input.nodata"
    else:
        cause = (
            "If the unit is metres or feet and not degrees, set input.crs to the projected CRS. "
            "Otherwise check that the columns are not swapped: longitude comes first"
        )
    return f"the second coordinate is a latitude, but reaches {worst:.10g}, beyond ±{pole:g}. {cause}"


def place(lon: np.ndarray, lat: np.ndarray, radius: float, out: np.ndarray) -> None:
    """Write Earth-centred x, y, z into the first three columns of `out`."""
    azimuth, elevation = np.radians(wrap(lon)), np.radians(lat)
    ring = radius * np.cos(elevation)
    ring[np.abs(lat) == POLE] = 0.0  # cos(π/2) is not quite 0, and a pole must be one position
    # Adding 0 turns −0 into 0, so that equal positions have equal bits.
    np.add(ring * np.cos(azimuth), 0.0, out=out[:, 0])
    np.add(ring * np.sin(azimuth), 0.0, out=out[:, 1])
    np.add(radius * np.sin(elevation), 0.0, out=out[:, 2])


def east_north(lon: np.ndarray, lat: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eastward and northward parts, each (n, v), of Earth-centred gradients (n, 3, v)."""
    azimuth, elevation = np.radians(wrap(lon))[:, None], np.radians(lat)[:, None]
    dx, dy, dz = gradient[:, 0], gradient[:, 1], gradient[:, 2]
    cos, sin = np.cos(azimuth), np.sin(azimuth)
    return cos * dy - sin * dx, np.cos(elevation) * dz - np.sin(elevation) * (cos * dx + sin * dy)
