"""The arguments of an `Interpolator`, checked and turned into arrays and settings."""

import math
import warnings
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rbfpipe.config.method import FEWEST_PATCH_POINTS, MethodConfig, parse_method
from rbfpipe.config.units import show_bytes
from rbfpipe.errors import InputError, RbfpipeWarning
from rbfpipe.machine import usable_memory
from rbfpipe.rbf.compiled.arrays import Flags, Floats
from rbfpipe.rbf.fit.memory import patch_cost
from rbfpipe.rbf.kernels import MOST_DIMENSIONS, monomial_count
from rbfpipe.rbf.method import default_patch_points


def finite_rows(table: Floats) -> Flags:
    """Column by column is several times faster than `all(axis=1)`."""
    return np.logical_and.reduce([np.isfinite(column) for column in table.T])


def as_numbers(given: Any, name: str) -> NDArray[Any]:
    """As float64 or complex128, with NaN for whatever is masked or missing."""
    try:
        array = np.asarray(given)
        if array.dtype == object:  # None, or pandas' nullable columns
            array = np.asarray(given.astype(float) if hasattr(given, "astype") else given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers ({error})") from error
    if array.dtype.kind not in "fiubc":
        raise InputError(f"{name} must be numbers, not {array.dtype}")
    array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    return np.where(given.mask, np.nan, array) if isinstance(given, np.ma.MaskedArray) else array


def as_positions(given: ArrayLike, name: str, dim: int | None = None) -> Floats:
    positions = as_numbers(given, name)
    if np.iscomplexobj(positions):
        raise InputError(f"{name} must be real. Give the real and imaginary parts as two coordinates")
    if positions.ndim == 1 and (dim in (None, 1) or not positions.size):
        positions = positions.reshape(-1, dim or 1)
    if positions.ndim != 2 or positions.shape[1] != (dim or max(positions.shape[1], 1)):
        raise InputError(f"{name} must have shape (n, {dim or 'dim'}), not {positions.shape}")
    if positions.shape[1] > MOST_DIMENSIONS:
        raise InputError(
            f"{name} have {positions.shape[1]} coordinates, and the limit is {MOST_DIMENSIONS}. "
            "Is the array transposed?"
        )
    return np.ascontiguousarray(positions)


def value_table(values: NDArray[Any], count: int) -> Floats:
    """One real column for each of a point's values, or two for a complex one."""
    if values.shape[:1] != (count,):
        raise InputError(f"values must have one row for each of {count} points, not shape {values.shape}")
    if not values.size:
        raise InputError(f"values have shape {values.shape}, which leaves 0 usable points")
    if np.iscomplexobj(values):
        values = np.where(np.isfinite(values), values, complex(np.nan, np.nan))
    return np.ascontiguousarray(values.reshape(count, -1)).view(float)


def usable_values(positions: Floats, table: Floats) -> Flags:
    """Which values are usable. Says so if some are not."""
    present = np.isfinite(table) & finite_rows(positions)[:, None]
    if present.all():
        return present
    if not (usable := present.any(axis=0)).all():
        raise InputError(
            f"column {np.argmin(usable)} of values has 0 usable points: none is finite at a finite position"
        )
    message = f"{np.count_nonzero(~present):,} values are left out: they or their positions are not finite"
    warnings.warn(message, RbfpipeWarning, stacklevel=3)
    return present


def split_smoothing(smoothing: Any, count: int) -> tuple[Floats, Any]:
    """Smoothing for each point is a variance for each, with λ = 1."""
    if np.ndim(smoothing) == 0:
        return np.ones(count), smoothing
    variances = as_numbers(smoothing, "smoothing")
    usable = np.isrealobj(variances) and (np.isfinite(variances) & (variances >= 0)).all()
    if variances.shape != (count,) or not usable:
        raise InputError(f"must be one number, or {count} finite ones that are not negative", "smoothing")
    return variances, 1.0


def check_merge_distance(distance: object) -> None:
    if distance is not None and not (isinstance(distance, Real) and 0 <= float(distance) < math.inf):
        raise InputError(f"must be a finite number that is not negative, not {distance!r}", "merge_distance")


def method_config(method: dict[str, Any], neighbors: float | None, count: int, dim: int) -> MethodConfig:
    if "per_value" in method:
        raise InputError("is for configs only. Make one Interpolator for each method", "per_value")
    if neighbors is not None:
        if method.get("patch_points") is not None:
            raise InputError("is another name for patch_points. Give only one of them", "neighbors")
        is_global = isinstance(neighbors, Real) and neighbors == math.inf
        method = method | {"patch_points": max(count, FEWEST_PATCH_POINTS) if is_global else neighbors}
    return parse_method({key: setting for key, setting in method.items() if setting is not None}, dim)


def check_size(fixed: dict[str, Any], count: int, dim: int) -> None:
    """Refuse a patch whose factor or polynomial table would not fit in memory."""
    degree = fixed.get("degree", 1)
    points = min(fixed.get("patch_points", default_patch_points(degree, dim)), count)
    size, what, remedy, key = patch_cost(points, monomial_count(degree, dim), "patch_points" in fixed)
    if size > usable_memory():
        cost = show_bytes(size, with_count=True)
        raise InputError(f"one patch {what} takes {cost}, more than this machine has. {remedy}", key)
