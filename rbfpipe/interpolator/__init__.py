"""The surface as a function, for points in memory: the same numerics as a run, with no files and no Dask.

`arguments` checks what the user gives, `cleaning` levels and tests it, `columns` fits and evaluates it, and
`pickling` saves it. Pickles name the class by this module, so it stays here.
"""

import importlib
import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rbfpipe.config.method import parse_method
from rbfpipe.errors import RbfpipeWarning, import_extra
from rbfpipe.interpolator import old_pickles
from rbfpipe.interpolator.arguments import (
    as_numbers,
    as_positions,
    check_merge_distance,
    check_size,
    covariate_table,
    covariates_at,
    finite_rows,
    fitted_columns,
    line_numbers,
    method_config,
    outlier_rule,
    split_smoothing,
    usable_values,
    value_table,
)
from rbfpipe.interpolator.cleaning import find_suspects, level, suspects_warning
from rbfpipe.interpolator.columns import ColumnGroup
from rbfpipe.interpolator.pickling import PICKLE_VERSION, check_version, load_group, save_group
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.method import group_columns
from rbfpipe.rbf.surface import Fallbacks, Layers, Surface, order_targets
from rbfpipe.rbf.tuning.axis_scale import MOST_POINTS, tune_axis_scale
from rbfpipe.rbf.warm import is_cold, warm

if TYPE_CHECKING:
    from rbfpipe.rbf.points.barriers import Barriers

_Group = old_pickles.OldGroup  # pickles of format 1 look for it here
_OWN_ATTRIBUTES = "_shape", "_complex", "_config", "_scale", "_groups", "_offsets", "_lines"


class Interpolator:
    """A partition-of-unity RBF interpolant, with the keywords and defaults of SciPy's `RBFInterpolator`.

    It can be pickled, and called from several threads; a large call uses every core. Patches are fitted as
    targets need them. A call with a single target keeps its fits for the next, so it can serve an optimiser.

    Parameters
    ----------
    points : (n, dim) array_like
        Positions; (n,) in one dimension. Points at or very near one position are merged.
    values : (n, ...) array_like
        Real or complex. A point is left out of a column in which it is NaN, infinite or masked.
    neighbors : int, optional
        SciPy's name for ``patch_points``. At least n, or ``np.inf``, gives the global interpolant.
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
    outliers : "warn", "drop" or "keep", optional
        As ``input.outliers``. The default is ``"warn"`` if any setting is tuned, and otherwise ``"keep"``.
    line : (n,) array_like, optional
        The name of each point's survey line. The lines' constant offsets are taken off, as with
        ``input.line``.
    covariates : (n, k) array_like, optional
        Quantities that the values may follow, as with ``input.covariates``; (n,) for one. Every call must
        then give them at its targets.
    barriers : path, geometry, GeoJSON mapping, (n, 2) array_like or a list of those, optional
        Lines and outlines that no point's influence crosses, in the points' first two coordinates.
    **method
        The other keys of a config's ``method`` section, except ``per_value`` and ``time_scale``.

    Examples
    --------
    >>> surface = Interpolator(points, values, kernel="cubic")
    >>> surface(targets), surface.gradient(targets), surface.std(targets)
    """

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        neighbors: float | None = None,
        smoothing: ArrayLike | None = None,
        kernel: str = "thin_plate_spline",
        epsilon: float | str | None = None,
        degree: int | str | None = None,
        *,
        merge_distance: float | None = None,
        outliers: str | None = None,
        line: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        barriers: Any = None,
        **method: Any,
    ) -> None:
        positions, values = as_positions(points, "points"), as_numbers(values, "values")
        count, dim = positions.shape
        table = value_table(values, count)
        self._shape, self._complex = values.shape[1:], bool(np.iscomplexobj(values))
        variances, smoothing = split_smoothing(smoothing, count)
        method |= {"kernel": kernel, "smoothing": smoothing, "epsilon": epsilon, "degree": degree}
        self._config = method_config(method, neighbors, count, dim)
        check_size(self._config.fixed(), count, dim)
        check_merge_distance(merge_distance)
        fitted = fitted_columns(table, self._config, self._complex)
        rule = outlier_rule(outliers, self._config, dim)
        lines = None if line is None else line_numbers(line, count, self._config)
        known = covariate_table(covariates, count, self._config)
        present, transform = usable_values(positions, known, table), self._config.transformer
        self._lines = None if barriers is None else _barriers_module().as_lines(barriers, dim)
        if is_cold():
            warm(outlier_test=rule != "keep")
        self._groups: list[ColumnGroup] = []
        self._offsets: dict[Any, Floats] = {}
        for columns in group_columns(flags.tobytes() for flags in present.T).values():
            rows = np.ascontiguousarray(
                np.column_stack([positions, variances, fitted[:, transform.columns(columns)], known])
            )
            kept = present[:, columns[0]]
            rows = rows if kept.all() else rows[kept]
            self._scale_axes(rows, dim)
            if lines:
                for number, offsets in level(
                    rows[:, : rows.shape[1] - known.shape[1]], dim, lines[0][kept]
                ).items():
                    self._offsets.setdefault(lines[1][number], np.zeros(table.shape[1]))[columns] = offsets
            group = ColumnGroup.of(rows, dim, columns, self._config, merge_distance, self._barriers())
            self._groups += self._screened(group, rule)
        for group in self._groups:
            group.choose_methods(shun_suspects=rule == "warn")

    def _scale_axes(self, rows: Floats, dim: int) -> None:
        """In place. The first rows to come settle `axis_scale: auto`."""
        if self._config.axis_scale == "auto":
            sample = rows[
                np.random.default_rng(0).permutation(len(rows))[:MOST_POINTS],
                : dim + 1 + self._config.transformer.width,
            ]
            self._config = self._config.model_copy(
                update={"axis_scale": tune_axis_scale(sample, dim, 1, 0.0).tolist()}
            )
        self._scale = np.array(self._config.stated_scale(dim))
        rows[:, :dim] *= self._scale

    def _barriers(self) -> "Barriers | None":
        return _barriers_module().scaled_barriers(self._lines, self._scale) if self._lines else None

    def _screened(self, group: ColumnGroup, rule: str) -> list[ColumnGroup]:
        if rule == "keep" or not len(
            (suspects := find_suspects(group.index, group.quantities, rule == "drop")).scores
        ):
            return [group]
        if rule == "drop":
            return group.without(suspects)
        warnings.warn(suspects_warning(suspects, self._scale), RbfpipeWarning, stacklevel=3)
        return [group]

    def __getstate__(self) -> dict[str, Any]:
        return {
            "version": PICKLE_VERSION,
            "shape": self._shape,
            "complex": self._complex,
            "settings": self._config.model_dump(exclude_none=True),
            "offsets": self._offsets,
            "barriers": self._lines,
            "groups": [save_group(group) for group in self._groups],
            "attributes": {name: item for name, item in vars(self).items() if name not in _OWN_ATTRIBUTES},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = old_pickles.upgrade(state) if "_groups" in state else state
        check_version(state["version"])
        dim = len(state["groups"][0]["corner"])
        vars(self).update(state["attributes"])  # a subclass's, or the user's
        self._shape, self._complex = state["shape"], state["complex"]
        self._config = parse_method(state["settings"], dim)
        self._scale, self._offsets = np.array(self._config.stated_scale(dim)), state["offsets"]
        self._lines = state.get("barriers")
        barriers = self._barriers()
        self._groups = [load_group(group, self._config, barriers) for group in state["groups"]]

    @property
    def _width(self) -> int:
        return sum(len(group.columns) for group in self._groups)

    @property
    def merged(self) -> int:
        """How many points were merged into others, in the column that lost the most."""
        return max(group.merged for group in self._groups)

    @property
    def dropped(self) -> int:
        """How many points ``outliers="drop"`` left out, in the column that lost the most."""
        return max(group.dropped for group in self._groups)

    @property
    def offsets(self) -> dict[Any, NDArray[Any]]:
        """What was taken off each ``line`` that meets another, on the scale of the ``transform``."""
        return {name: self._shaped(offsets.copy())[()] for name, offsets in self._offsets.items()}

    @property
    def slopes(self) -> NDArray[Any]:
        """The change for each unit of each covariate, with shape (k, ...); 0 for one that does not help."""
        table = np.zeros((self._groups[0].covariates, self._width))
        for group in self._groups:
            for column, trend in zip(group.columns, group.trends, strict=False):
                table[:, column] = trend.slopes
        return self._shaped(table)

    @property
    def method(self) -> dict[str, Any] | list[dict[str, Any]]:
        """Keywords that give the same surface with no tuning; a list of them if the columns differ.

        A complex column counts as two: its real part, then its imaginary part. Smoothing that was given for
        each point shows as 1, the factor on it.
        """
        shared = self._config.model_dump(include={"axis_scale", "clip", "transform"}, exclude_none=True)
        if self._lines:
            shared["barriers"] = _barriers_module().shapely.from_wkb(self._lines)
        found = {
            column: method.settings() | shared
            for group in self._groups
            for column, method in zip(group.columns, group.methods, strict=True)
        }
        ordered = [found[column] for column in range(self._width)]
        return ordered[0] if all(other == ordered[0] for other in ordered) else ordered

    def __call__(self, targets: ArrayLike, covariates: ArrayLike | None = None) -> NDArray[Any]:
        """The surface at (m, dim) targets, with shape (m, ...). A target with a NaN gives NaN."""
        return self._shaped(self._clipped(self._evaluate(targets, covariates, Layers()).value))

    def gradient(self, targets: ArrayLike, covariates: ArrayLike | None = None) -> NDArray[Any]:
        """The analytic gradient at (m, dim) targets, with shape (m, dim, ...). Covariates are held fixed."""
        surface = self._evaluate(targets, covariates, Layers(gradient=True))
        flat = np.abs(self._clipped(surface.value) - surface.value) > 0
        return self._shaped(np.where(flat[:, None], 0.0, surface.gradient * self._scale[:, None]))

    def std(self, targets: ArrayLike, covariates: ArrayLike | None = None) -> Floats:
        """The cross-validated standard error of a new measurement at each target, with shape (m, ...)."""
        std = self._shaped(self._evaluate(targets, covariates, Layers(std=True)).std)
        return np.abs(std)  # the variances of a complex value's two parts add

    def _clipped(self, value: Floats) -> Floats:
        return np.clip(value, self._config.clip.min, self._config.clip.max) if self._config.clip else value

    def _shaped(self, table: Floats) -> NDArray[Any]:
        return (table.view(complex) if self._complex else table).reshape((*table.shape[:-1], *self._shape))

    def _evaluate(self, targets: ArrayLike, covariates: ArrayLike | None, layers: Layers) -> Surface:
        dim = len(self._scale)
        positions = as_positions(targets, "targets", dim) * self._scale
        known = covariates_at(covariates, len(positions), self._groups[0].covariates)
        count, width = len(positions), self._width
        shapes = (count, width), (count * layers.std, width), (count * layers.gradient, dim, width)
        result = Surface(np.empty(shapes[0]), np.empty(shapes[1]), np.empty(shapes[2]), Fallbacks())
        if (
            count == 1
            and all(map(math.isfinite, positions[0].tolist() + known[0].tolist()))
            and all(group.fill_one(result, positions[0], known, layers) for group in self._groups)
        ):
            return result
        result.value[:] = result.std[:] = result.gradient[:] = np.nan
        places = np.flatnonzero(finite_rows(positions, known))
        if not len(places):
            return result
        order, keys = order_targets(positions.take(places, axis=0) if len(places) < count else positions)
        places = places.take(order)
        positions = positions.take(places, axis=0)
        for group in self._groups:
            group.fill(result, places, positions, keys, known[places], layers)
        for message in result.fallbacks.warnings() + _out_of_reach(result, len(places), bool(self._lines)):
            warnings.warn(message, RbfpipeWarning, stacklevel=3)
        return result


def _barriers_module() -> Any:
    import_extra("shapely", "vector", "barriers")
    return importlib.import_module("rbfpipe.interpolator.barriers")


def _out_of_reach(result: Surface, finite_targets: int, has_barriers: bool) -> list[str]:
    """A warning for targets that are NaN with no other cause given."""
    lost = finite_targets - np.count_nonzero(finite_rows(result.value))
    if not lost or result.fallbacks.failed:
        return []
    if has_barriers:
        return [f"{lost:,} targets are NaN, being cut off from all points by barriers"]
    return [f"{lost:,} targets are NaN: they lie too far from the points. Are both in the same unit?"]
