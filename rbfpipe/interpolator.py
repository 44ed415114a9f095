"""The surface as a function, for points in memory."""

import warnings
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rbfpipe.config.schema import parse_method
from rbfpipe.errors import InputError, RbfpipeWarning
from rbfpipe.pipeline.budget import MOST_DIMENSIONS, factor_bytes, show_bytes
from rbfpipe.pipeline.cluster.sizing import usable_memory
from rbfpipe.rbf.arrays import Floats
from rbfpipe.rbf.choice import TUNING_HOLES, Choice, choose_methods, open_settings, untuned_method
from rbfpipe.rbf.holes import TARGET_SAMPLE, draw_holes
from rbfpipe.rbf.index import index_in_memory
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.surface import Fallbacks, Layers, Surface, evaluate, order_targets
from rbfpipe.rbf.trial import Sample


class _Group:
    """The value columns that are present at the same points."""

    def __init__(self, rows: Floats, dim: int, columns: list[int], fixed: dict[str, Any]) -> None:
        self.index, self.columns, self._fixed = index_in_memory(rows, dim), columns, fixed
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


class Interpolator:
    """A partition-of-unity RBF interpolant, with the keywords and defaults of SciPy's `RBFInterpolator`.

    It can be pickled, and called from several threads. Patches are fitted as targets need them, so one call
    with many targets is much faster than many calls with few.

    Parameters
    ----------
    points : (n, dim) array_like
        Positions; (n,) in one dimension. Points at or very near one position are merged.
    values : (n, ...) array_like
        Real or complex. A point is left out of a column in which it is NaN or infinite.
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
        **method: Any,
    ) -> None:
        positions, values = _positions(points, "points"), np.asarray(values)
        count, dim = positions.shape
        if values.shape[:1] != (count,) or values.dtype.kind not in "fiubc" or not values.size:
            raise InputError(
                f"values must be numbers with one row for each of {count} points, and at least one, not {values.dtype} of shape {values.shape}"
            )
        self._shape, self._complex = values.shape[1:], values.dtype.kind == "c"
        table = np.ascontiguousarray(values.reshape(count, -1), complex if self._complex else float).view(
            float
        )
        variances, smoothing = _variances(smoothing, count)
        given = {
            "kernel": kernel,
            "smoothing": smoothing,
            "epsilon": epsilon,
            "degree": degree,
            "patch_points": neighbors,
        }
        if "per_value" in method or (neighbors is not None and "patch_points" in method):
            raise InputError("Interpolator takes no per_value, and only one of neighbors and patch_points")
        self._config = parse_method(
            {key: _plain(setting) for key, setting in (given | method).items() if setting is not None}, dim
        )
        self._scale, fixed = np.array(self._config.axis_scale or [1.0] * dim), self._config.fixed()
        _check_size(min(fixed.get("patch_points", 0), count), dim)
        self._groups = _groups(positions * self._scale, variances, table, fixed)
        self._width = table.shape[1]

    @property
    def method(self) -> dict[str, Any] | list[dict[str, Any]]:
        """Keywords that give the same surface with no tuning; a list of them if the columns differ."""
        scale = {"axis_scale": self._config.axis_scale} if self._config.axis_scale else {}
        clip = {"clip": self._config.clip.model_dump(exclude_none=True)} if self._config.clip else {}
        found = {
            c: m.settings() | scale | clip
            for group in self._groups
            for c, m in zip(group.columns, group.methods, strict=True)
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

    def std(self, targets: ArrayLike) -> NDArray[Any]:
        """The standard error of a new measurement at each target, calibrated by cross-validation; (m, ...)."""
        std = self._evaluate(targets, Layers(std=True)).std
        for group in self._groups:
            std[:, group.columns] *= [choice.validation.std_factor for choice in group.choices()]
        return self._shaped(std)

    def _clipped(self, value: Floats) -> Floats:
        return np.clip(value, self._config.clip.min, self._config.clip.max) if self._config.clip else value

    def _shaped(self, table: Floats) -> NDArray[Any]:
        return (table.view(complex) if self._complex else table).reshape(*table.shape[:-1], *self._shape)

    def _evaluate(self, targets: ArrayLike, layers: Layers) -> Surface:
        positions, dim = _positions(targets, "targets", len(self._scale)) * self._scale, len(self._scale)
        count, width, places = len(positions), self._width, np.flatnonzero(_finite_rows(positions))
        shapes = (count, width), (count * layers.std, width), (count * layers.gradient, dim, width)
        result = Surface(*(np.full(shape, np.nan) for shape in shapes), Fallbacks())  # type: ignore[call-arg]
        if not len(places):
            return result
        order, keys = order_targets(positions.take(places, axis=0) if len(places) < count else positions)
        positions = positions.take(places := places.take(order), axis=0)
        for group in self._groups:
            together: dict[Method, list[int]] = defaultdict(list)
            for column, method in enumerate(group.methods):
                together[method].append(column)
            for method, columns in together.items():
                part = evaluate(group.index, method, 0.0, np.array(columns), positions, keys, layers)
                result.fallbacks = result.fallbacks.plus(part.fallbacks)
                for whole, mine in (
                    (result.value, part.value),
                    (result.std, part.std),
                    (result.gradient, part.gradient),
                ):
                    for k, column in enumerate(columns if len(whole) else ()):
                        whole[..., group.columns[column]][places] = mine[..., k]
        for message in result.fallbacks.warnings():
            warnings.warn(message, RbfpipeWarning, stacklevel=3)
        return result


def _plain(setting: Any) -> Any:
    return setting.tolist() if isinstance(setting, np.ndarray | np.generic) else setting


def _finite_rows(positions: Floats) -> NDArray[np.bool_]:
    return np.logical_and.reduce([np.isfinite(column) for column in positions.T])


def _positions(given: ArrayLike, name: str, dim: int | None = None) -> Floats:
    positions = np.asarray(given, dtype=float)
    if positions.ndim == 1 and dim in (None, 1):
        positions = positions[:, None]
    if positions.ndim != 2 or positions.shape[1] != (dim or max(positions.shape[1], 1)):
        raise InputError(f"{name} must have shape (n, {dim or 'dim'}), not {positions.shape}")
    return np.ascontiguousarray(positions)


def _variances(smoothing: Any, count: int) -> tuple[Floats, Any]:
    """Smoothing for each point is a variance for each, with λ = 1."""
    if np.ndim(smoothing) == 0:
        return np.ones(count), smoothing
    variances = np.asarray(smoothing, dtype=float)
    if variances.shape != (count,) or not (np.isfinite(variances) & (variances >= 0)).all():
        raise InputError(f"must be one number, or {count} finite ones that are not negative", "smoothing")
    return variances, 1.0


def _check_size(patch_points: int, dim: int) -> None:
    if dim > MOST_DIMENSIONS:
        raise InputError(
            f"points have {dim} coordinates, and the limit is {MOST_DIMENSIONS}. Is the array transposed?"
        )
    if (size := factor_bytes(patch_points)) > usable_memory():
        raise InputError(
            f"one patch of {patch_points:,} points takes {show_bytes(size)} ({size:,} bytes), more than this machine has. "
            "Leave it out: patches of about 100 points serve data of any size",
            "patch_points",
        )


def _groups(positions: Floats, variances: Floats, table: Floats, fixed: dict[str, Any]) -> list[_Group]:
    present, together = np.isfinite(table) & _finite_rows(positions)[:, None], defaultdict(list)
    if not present.any(axis=0).all():
        raise InputError(
            f"column {np.argmin(present.any(axis=0))} of values has 0 usable points: all are NaN or infinite"
        )
    if not present.all():
        warnings.warn(
            f"{np.count_nonzero(~present):,} values are left out: they or their positions are not finite",
            RbfpipeWarning,
            stacklevel=3,
        )
    for column, flags in enumerate(present.T):
        together[flags.tobytes()].append(column)
    groups = []
    for columns in together.values():
        rows, flags = np.column_stack([positions, variances, table[:, columns]]), present[:, columns[0]]
        groups.append(
            _Group(
                np.ascontiguousarray(rows if flags.all() else rows[flags]), positions.shape[1], columns, fixed
            )
        )
    return groups
