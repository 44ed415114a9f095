"""The arguments of an `Interpolator`, checked and turned into arrays and settings."""

import math
import warnings
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rbfpipe.config.method import FEWEST_PATCH_POINTS, MethodConfig, parse_method
from rbfpipe.config.units import show_bytes
from rbfpipe.errors import InputError, RbfpipeWarning
from rbfpipe.machine import usable_memory
from rbfpipe.model.digests import name_numbers
from rbfpipe.model.settings import ValueSettings
from rbfpipe.rbf.compiled.arrays import Flags, Floats
from rbfpipe.rbf.finite import finite_rows
from rbfpipe.rbf.fit.memory import patch_cost
from rbfpipe.rbf.kernels import (
    MOST_COVARIATES,
    MOST_DIMENSIONS,
    MOST_TESTED_DIMENSIONS,
    monomial_count,
)
from rbfpipe.rbf.method import default_patch_points
from rbfpipe.rbf.tuning.choose import open_settings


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


def _as_covariates(given: ArrayLike, count: int) -> Floats:
    table = as_numbers(given, "covariates")
    table = table[:, None] if table.ndim == 1 else table
    if np.iscomplexobj(table) or table.ndim != 2 or len(table) != count or table.shape[1] > MOST_COVARIATES:
        raise InputError(
            f"must be {count} rows of at most {MOST_COVARIATES} real numbers, not shape {table.shape}",
            "covariates",
        )
    return table


def covariate_table(given: ArrayLike | None, count: int) -> Floats:
    """(count, covariates), with no columns if none are given."""
    return np.empty((count, 0)) if given is None else _as_covariates(given, count)


def covariate_names(given: Any, table: Floats) -> list[str]:
    """By which `slopes` knows them: a DataFrame's or a Series' own, or else their numbers."""
    if getattr(given, "name", None) is not None and table.shape[1] == 1:
        return [str(given.name)]
    return [str(name) for name in getattr(given, "columns", range(table.shape[1]))]


def covariates_at(given: ArrayLike | None, count: int, fitted: int) -> Floats:
    """At so many targets of a surface that was `fitted` with so many."""
    table = covariate_table(given, count)
    if table.shape[1] != fitted:
        raise InputError(
            f"the surface has {fitted}, so give as many at each target, not {table.shape[1]}", "covariates"
        )
    return table


def usable_values(positions: Floats, covariates: Floats, table: Floats) -> Flags:
    """Which values are usable. Says so if some are not."""
    present = np.isfinite(table) & finite_rows(positions, covariates)[:, None]
    if present.all():
        return present
    if not (usable := present.any(axis=0)).all():
        raise InputError(
            f"column {np.argmin(usable)} of values has 0 usable points: none is finite at a finite position"
        )
    given = "positions or covariates" if covariates.size else "positions"
    message = f"{np.count_nonzero(~present):,} values are left out: they or their {given} are not finite"
    warnings.warn(message, RbfpipeWarning, stacklevel=4)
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
    for key in {"per_value", "per_slice"} & set(method):
        raise InputError("is for configs only. Make one Interpolator for each method", key)
    if "time_scale" in method:
        raise InputError("is for configs only. Give time as a coordinate, with axis_scale", "time_scale")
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


def column_settings(
    table: Floats, config: MethodConfig, is_complex: bool, covariates: list[str]
) -> tuple[ValueSettings, ...]:
    """The settings of each column of the values. Refuses values that those cannot take."""
    common = ValueSettings.of("", config, covariates=covariates)
    if is_complex and common.slopes:
        raise InputError("cannot be fixed for complex values. Fit the two parts separately", "slopes")
    if is_complex and config.clip:
        raise InputError("cannot bound complex values. Remove it", "clip")
    if is_complex and common.transform:
        raise InputError("cannot take complex values. Remove it", "transform")
    for column in table.T:
        common.check(column, lambda row: f"row {row} of values", "transform")
    return tuple(replace(common, name=str(number)) for number in range(table.shape[1]))


def outlier_rule(outliers: object, config: MethodConfig, dim: int) -> str:
    """With nothing to tune and no rule given, every point is taken as it is, as in SciPy."""
    if outliers not in (None, "warn", "drop", "keep"):
        raise InputError(f'must be "warn", "drop" or "keep", not {outliers!r}', "outliers")
    if outliers == "drop" and dim > MOST_TESTED_DIMENSIONS:
        raise InputError(f"takes at most {MOST_TESTED_DIMENSIONS} coordinates, not {dim}", "outliers")
    return str(outliers or ("warn" if open_settings(config.fixed()) else "keep"))


def line_numbers(line: ArrayLike, count: int, key: str = "line") -> tuple[Floats, list[Any]]:
    """Each point's line as a number from 1, or 0 if it is on none; and the names of the lines."""
    import pandas

    if np.shape(line) != (count,):
        raise InputError(f"must have one name for each of {count} points, not shape {np.shape(line)}", key)
    places, names = pandas.factorize(np.asarray(line), sort=True)  # a missing name gets −1
    return places + 1.0, names.tolist()


def group_numbers(group: ArrayLike, count: int) -> Floats:
    """Each point's group as a table of points holds it."""
    places, names = line_numbers(group, count, "group")
    return name_numbers(["", *map(str, names)])[places.astype(int)]
