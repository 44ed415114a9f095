"""The surface as a function, for points in memory."""

import math
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rbfpipe.config.method import MethodConfig, parse_method
from rbfpipe.errors import InputError, RbfpipeWarning
from rbfpipe.pipeline.budget import MOST_DIMENSIONS, factor_bytes, polynomial_bytes, show_bytes
from rbfpipe.pipeline.cluster.sizing import usable_cores, usable_memory
from rbfpipe.rbf.arrays import Flags, Floats, Ints
from rbfpipe.rbf.choice import TUNING_HOLES, Choice, choose_methods, open_settings, untuned_method
from rbfpipe.rbf.holes import TARGET_SAMPLE, draw_holes
from rbfpipe.rbf.index import index_in_memory
from rbfpipe.rbf.kernels import monomial_count
from rbfpipe.rbf.lattice import bounds
from rbfpipe.rbf.method import default_patch_points
from rbfpipe.rbf.surface import Fallbacks, Layers, Surface, evaluate, joined, order_targets
from rbfpipe.rbf.trial import Sample

_TARGETS_PER_TASK = 1 << 17

_EXTENTS = (1e-100, 1e100)  # beyond these, squared distances leave the range of float64


class _Group:
    """The value columns that are present at the same points."""

    def __init__(
        self, rows: Floats, columns: list[int], fixed: dict[str, Any], merge_distance: float | None
    ) -> None:
        dim = rows.shape[1] - 1 - len(columns)
        _check_extent(*bounds(rows, dim))
        self.index = index_in_memory(rows, dim, merge_distance)
        self.merged = len(rows) - self.index.count
        self.columns, self._fixed = columns, fixed
        self._choices: list[Choice] = []
        if open_settings(fixed):
            self.methods = [choice.method for choice in self.choices()]
        else:
            self.methods = [untuned_method(fixed, dim, self.index.count)] * len(columns)

    def choices(self) -> list[Choice]:
        """The targets are not known, so the holes match the gaps within the points' bounding box."""
        if not self._choices:
            low, high = self.index.top.boxes[0]
            targets = np.random.default_rng(0).uniform(low, high, (TARGET_SAMPLE, len(low)))
            holes = draw_holes(self.index, targets, np.inf, TUNING_HOLES, sphere=False)
            sample = Sample(self.index, *holes, np.arange(len(self.columns))[None])
            self._choices = choose_methods([sample], 0.0, [self._fixed] * len(self.columns))
        return self._choices

    def _evaluate(self, columns: list[int], targets: Floats, keys: Ints, layers: Layers) -> Surface:
        """Many targets are shared among threads, which changes no bit of the result."""

        def some(start: int) -> Surface:
            mine, method = slice(start, start + _TARGETS_PER_TASK), self.methods[columns[0]]
            return evaluate(self.index, method, 0.0, np.array(columns), targets[mine], keys[mine], layers)

        if len(targets) <= _TARGETS_PER_TASK:
            return some(0)
        one_patch = self.methods[columns[0]].patch_points >= self.index.count  # its factor may be huge
        with ThreadPoolExecutor(1 if one_patch else usable_cores()) as pool:
            return joined(list(pool.map(some, range(0, len(targets), _TARGETS_PER_TASK))))

    def fill(self, result: Surface, places: Ints, targets: Floats, keys: Ints, layers: Layers) -> None:
        """Write these columns of the result, in which the ordered targets have these places."""
        for columns in _alike(self.methods):
            part = self._evaluate(columns, targets, keys, layers)
            result.fallbacks = result.fallbacks.plus(part.fallbacks)
            for k, column in enumerate(columns):
                outer = self.columns[column]
                result.value[:, outer][places] = part.value[:, k]
                if layers.std:
                    result.std[places, outer] = part.std[:, k] * self.choices()[column].validation.std_factor
                if layers.gradient:
                    result.gradient[places, :, outer] = part.gradient[..., k]


class Interpolator:
    """A partition-of-unity RBF interpolant, with the keywords and defaults of SciPy's `RBFInterpolator`.

    It can be pickled, and called from several threads; a large call uses every core. Patches are fitted as
    targets need them, so one call with many targets is much faster than many calls with few.

    Parameters
    ----------
    points : (n, dim) array_like
        Positions; (n,) in one dimension. Points at or very near one position are merged.
    values : (n, ...) array_like
        Real or complex. A point is left out of a column in which it is NaN, infinite or masked.
    neighbors : int, optional
        SciPy's name for ``patch_points``. At least n gives the global interpolant.
    smoothing : float, (n,) array_like or "auto", optional
        Added to the kernel matrix's diagonal. The default is 0 with a named kernel.
    kernel : str
        A kernel's name, or ``"auto"`` to tune every setting that is not given.
    epsilon : float, optional
        The shape parameter. It is tuned if the kernel needs one and none is given.
    degree : int or "auto", optional
        Of the polynomial. The default is the kernel's least, and at least 0.
    merge_distance : float, optional
        Points this close, after ``axis_scale``, become one with their mean value. The default is a tiny
        fraction of the points' extent, and 0 merges exact repeats only.
    **method
        The other keys of a config's ``method`` section, except ``per_value``.

    Examples
    --------
    >>> surface = Interpolator(points, values, kernel="cubic")
    >>> surface(targets), surface.gradient(targets), surface.std(targets)
    """

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        neighbors: int | None = None,
        smoothing: ArrayLike | None = None,
        kernel: str = "thin_plate_spline",
        epsilon: float | str | None = None,
        degree: int | str | None = None,
        *,
        merge_distance: float | None = None,
        **method: Any,
    ) -> None:
        positions, values = _positions(points, "points"), _numbers(values, "values")
        count, dim = positions.shape
        table = _value_table(values, count)
        self._shape, self._complex, self._width = values.shape[1:], np.iscomplexobj(values), table.shape[1]
        variances, smoothing = _variances(smoothing, count)
        method |= {"kernel": kernel, "smoothing": smoothing, "epsilon": epsilon, "degree": degree}
        self._config = _parse(method, neighbors, dim)
        if self._complex and self._config.clip:
            raise InputError("cannot bound complex values. Remove it", "clip")
        self._scale, fixed = np.array(self._config.axis_scale or [1.0] * dim), self._config.fixed()
        _check_size(fixed, count, dim)
        _check_merge_distance(merge_distance)
        positions = positions * self._scale
        present, self._groups = _present(positions, table), []
        for columns in _alike(flags.tobytes() for flags in present.T):
            rows = np.ascontiguousarray(np.column_stack([positions, variances, table[:, columns]]))
            kept = present[:, columns[0]]
            self._groups.append(_Group(rows if kept.all() else rows[kept], columns, fixed, merge_distance))

    @property
    def merged(self) -> int:
        """How many points were merged into others, in the column that lost the most."""
        return max(group.merged for group in self._groups)

    @property
    def method(self) -> dict[str, Any] | list[dict[str, Any]]:
        """Keywords that give the same surface with no tuning; a list of them if the columns differ.

        A complex column counts as two: its real part, then its imaginary part. Smoothing that was given for
        each point shows as 1, the factor on it.
        """
        shared = self._config.model_dump(include={"axis_scale", "clip"}, exclude_none=True)
        found = {
            column: method.settings() | shared
            for group in self._groups
            for column, method in zip(group.columns, group.methods, strict=True)
        }
        ordered = [found[column] for column in range(self._width)]
        return ordered[0] if all(other == ordered[0] for other in ordered) else ordered

    def __call__(self, targets: ArrayLike) -> NDArray[Any]:
        """The surface at (m, dim) targets, with shape (m, ...). A target with a NaN gives NaN."""
        return self._shaped(self._clipped(self._evaluate(targets, Layers()).value))

    def gradient(self, targets: ArrayLike) -> NDArray[Any]:
        """The analytic gradient at (m, dim) targets, with shape (m, dim, ...)."""
        surface = self._evaluate(targets, Layers(gradient=True))
        flat = np.abs(self._clipped(surface.value) - surface.value) > 0
        return self._shaped(np.where(flat[:, None], 0.0, surface.gradient * self._scale[:, None]))

    def std(self, targets: ArrayLike) -> Floats:
        """The cross-validated standard error of a new measurement at each target, with shape (m, ...)."""
        std = self._shaped(self._evaluate(targets, Layers(std=True)).std)
        return np.abs(std)  # the variances of a complex value's two parts add

    def _clipped(self, value: Floats) -> Floats:
        return np.clip(value, self._config.clip.min, self._config.clip.max) if self._config.clip else value

    def _shaped(self, table: Floats) -> NDArray[Any]:
        return (table.view(complex) if self._complex else table).reshape((*table.shape[:-1], *self._shape))

    def _evaluate(self, targets: ArrayLike, layers: Layers) -> Surface:
        dim = len(self._scale)
        positions = _positions(targets, "targets", dim) * self._scale
        count, places = len(positions), np.flatnonzero(_finite_rows(positions))
        result = Surface(
            np.full((count, self._width), np.nan),
            np.full((count * layers.std, self._width), np.nan),
            np.full((count * layers.gradient, dim, self._width), np.nan),
            Fallbacks(),
        )
        if not len(places):
            return result
        order, keys = order_targets(positions.take(places, axis=0) if len(places) < count else positions)
        places = places.take(order)
        positions = positions.take(places, axis=0)
        for group in self._groups:
            group.fill(result, places, positions, keys, layers)
        for message in result.fallbacks.warnings() + _out_of_reach(result, len(places)):
            warnings.warn(message, RbfpipeWarning, stacklevel=3)
        return result


def _alike(items: Iterable[Hashable]) -> list[list[int]]:
    """The places of the items, with those of equal items together."""
    places = defaultdict(list)
    for place, item in enumerate(items):
        places[item].append(place)
    return list(places.values())


def _finite_rows(table: Floats) -> Flags:
    """Column by column is several times faster than `all(axis=1)`."""
    return np.logical_and.reduce([np.isfinite(column) for column in table.T])


def _out_of_reach(result: Surface, finite_targets: int) -> list[str]:
    """A warning for targets that are NaN with no other cause given."""
    lost = finite_targets - np.count_nonzero(_finite_rows(result.value))
    if not lost or result.fallbacks.failed:
        return []
    return [f"{lost:,} targets are NaN: they lie too far from the points. Are both in the same unit?"]


def _numbers(given: Any, name: str) -> NDArray[Any]:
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


def _positions(given: ArrayLike, name: str, dim: int | None = None) -> Floats:
    positions = _numbers(given, name)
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


def _value_table(values: NDArray[Any], count: int) -> Floats:
    """One real column for each of a point's values, or two for a complex one."""
    if values.shape[:1] != (count,):
        raise InputError(f"values must have one row for each of {count} points, not shape {values.shape}")
    if not values.size:
        raise InputError(f"values have shape {values.shape}, which leaves 0 usable points")
    if np.iscomplexobj(values):
        values = np.where(np.isfinite(values), values, complex(np.nan, np.nan))
    return np.ascontiguousarray(values.reshape(count, -1)).view(float)


def _present(positions: Floats, table: Floats) -> Flags:
    """Which values are usable. Says so if some are not."""
    present = np.isfinite(table) & _finite_rows(positions)[:, None]
    if present.all():
        return present
    if not (usable := present.any(axis=0)).all():
        raise InputError(
            f"column {np.argmin(usable)} of values has 0 usable points: none is finite at a finite position"
        )
    message = f"{np.count_nonzero(~present):,} values are left out: they or their positions are not finite"
    warnings.warn(message, RbfpipeWarning, stacklevel=3)
    return present


def _variances(smoothing: Any, count: int) -> tuple[Floats, Any]:
    """Smoothing for each point is a variance for each, with λ = 1."""
    if np.ndim(smoothing) == 0:
        return np.ones(count), smoothing
    variances = _numbers(smoothing, "smoothing")
    usable = np.isrealobj(variances) and (np.isfinite(variances) & (variances >= 0)).all()
    if variances.shape != (count,) or not usable:
        raise InputError(f"must be one number, or {count} finite ones that are not negative", "smoothing")
    return variances, 1.0


def _parse(method: dict[str, Any], neighbors: int | None, dim: int) -> MethodConfig:
    if "per_value" in method:
        raise InputError("is for configs only. Make one Interpolator for each method", "per_value")
    if neighbors is not None:
        if method.get("patch_points") is not None:
            raise InputError("is another name for patch_points. Give only one of them", "neighbors")
        method = method | {"patch_points": neighbors}
    plain = {
        key: setting.tolist() if isinstance(setting, np.ndarray | np.generic) else setting
        for key, setting in method.items()
        if setting is not None
    }
    return parse_method(plain, dim)


def _check_merge_distance(distance: object) -> None:
    if distance is not None and not (isinstance(distance, Real) and 0 <= float(distance) < math.inf):
        raise InputError(f"must be a finite number that is not negative, not {distance!r}", "merge_distance")


def _check_extent(low: Floats, high: Floats) -> None:
    extent, (least, most) = np.max(high - low), _EXTENTS
    if extent and not least <= extent <= most:
        raise InputError(
            f"points span {extent:.3g}, and the limits are {least:g} and {most:g}. "
            "Change their unit, or remove those with a fill value for a coordinate"
        )


def _check_size(fixed: dict[str, Any], count: int, dim: int) -> None:
    """Refuse a patch whose factor or polynomial table would not fit in memory."""
    degree = fixed.get("degree", 1)
    terms = monomial_count(degree, dim)
    points = min(fixed.get("patch_points", default_patch_points(degree, dim)), count)
    factor, polynomial = factor_bytes(points), polynomial_bytes(points, terms)
    size = factor + polynomial
    if size <= usable_memory():
        return
    cost = f"takes {show_bytes(size)} ({size:,} bytes), more than this machine has"
    if "patch_points" in fixed and factor > polynomial:
        advice = "Leave it out: patches of about 100 points serve data of any size"
        raise InputError(f"one patch of {points:,} points {cost}. {advice}", "patch_points")
    raise InputError(f"one patch with {terms:,} polynomial terms {cost}. Choose a lower degree", "degree")
