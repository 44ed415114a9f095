"""The surface as a function, for points in memory: the same fit as a run's, with no files and no Dask.

`arguments` checks what the user gives, `state` has `model.fit` fit it, `groups` evaluates the result, and
`pickling` saves it. Pickles name the class by this module, so it stays here.
"""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rbfpipe.errors import RbfpipeWarning
from rbfpipe.interpolator import old_pickles, pickling
from rbfpipe.interpolator.arguments import as_positions, covariates_at
from rbfpipe.interpolator.groups import Block
from rbfpipe.interpolator.state import barriers_module, fitted_state
from rbfpipe.model.fitted import FittedField
from rbfpipe.model.steps import Places
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.evaluation import OrderedTargets, order_targets
from rbfpipe.rbf.finite import finite_rows
from rbfpipe.rbf.surface import Fallbacks

_Group = old_pickles.OldGroup  # pickles of format 1 look for it here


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
        Added to the kernel matrix's diagonal, on the scale of any ``transform``. The default is 0 with a
        named kernel.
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
    group : (n,) array_like, optional
        The name of each point's cast, drill hole or track. Cross-validation hides a whole one at a time, as
        with ``input.group``. The default is ``line``.
    covariates : (n, k) array_like, optional
        Quantities that the values may follow, as with ``input.covariates``; (n,) for one. Every call must
        then give them at its targets. ``slopes`` names them as a DataFrame does, or else by their numbers.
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
        group: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        barriers: Any = None,
        **method: Any,
    ) -> None:
        method |= {"kernel": kernel, "smoothing": smoothing, "epsilon": epsilon, "degree": degree}
        self._state = fitted_state(
            points, values, method, neighbors, merge_distance, outliers, line, group, covariates, barriers
        )

    def __getstate__(self) -> dict[str, Any]:
        attributes = {name: item for name, item in vars(self).items() if name != "_state"}
        return pickling.save(self._state, attributes)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        state, attributes = pickling.load(saved)
        vars(self).update(attributes)
        self._state = state

    @property
    def merged(self) -> int:
        """How many points were merged into others, in the column that lost the most."""
        return self._state.merged

    @property
    def dropped(self) -> int:
        """How many points ``outliers="drop"`` left out, in the column that lost the most."""
        return self._state.dropped

    @property
    def offsets(self) -> dict[Any, NDArray[Any]]:
        """What was taken off each ``line`` that meets another, on the scale of the ``transform``."""
        return {name: self._shaped(offsets.copy())[()] for name, offsets in self._state.offsets.items()}

    @property
    def slopes(self) -> NDArray[Any]:
        """The change for each unit of each covariate, with shape (k, ...); 0 for one that does not help."""
        table = np.zeros((self._state.covariate_count, self._state.column_count))
        for column, fitted in enumerate(self._fields()):
            if trend := fitted.field.trend:
                table[:, column] = trend.slopes
        return self._shaped(table)

    @property
    def method(self) -> dict[str, Any] | list[dict[str, Any]]:
        """Keywords that give the same surface with no tuning; a list of them if the columns differ.

        They leave out what comes with each point: ``line``, ``group`` and ``covariates`` must be given
        again, and smoothing that was given for each point shows as 1, the factor on it. A complex column
        counts as two: its real part, then its imaginary part.
        """
        state = self._state
        shared = state.config.model_dump(
            include={"axis_scale", "clip", "transform", "slopes"}, exclude_none=True
        )
        shared |= state.cleaning
        if state.barriers:
            shared["barriers"] = barriers_module().as_shape(state.barriers)
        methods = [fitted.estimator.settings() | shared for fitted in self._fields()]
        return methods[0] if all(other == methods[0] for other in methods) else methods

    def __call__(self, targets: ArrayLike, covariates: ArrayLike | None = None) -> NDArray[Any]:
        """The surface at (m, dim) targets, with shape (m, ...). A target with a NaN gives NaN."""
        return self._shaped(self._evaluate("value", targets, covariates))

    def gradient(self, targets: ArrayLike, covariates: ArrayLike | None = None) -> NDArray[Any]:
        """The analytic gradient at (m, dim) targets, with shape (m, dim, ...). Covariates are held fixed."""
        return self._shaped(self._evaluate("gradient", targets, covariates) * self._state.axis_scale[:, None])

    def std(self, targets: ArrayLike, covariates: ArrayLike | None = None) -> Floats:
        """The cross-validated standard error of a new measurement at each target, with shape (m, ...)."""
        std = self._shaped(self._evaluate("std", targets, covariates))
        return np.abs(std)  # the variances of a complex value's two parts add

    def surface_std(self, targets: ArrayLike, covariates: ArrayLike | None = None) -> Floats:
        """The standard error of the surface itself: `std`, less the noise of the new measurement."""
        return np.abs(self._shaped(self._evaluate("surface_std", targets, covariates)))

    def _fields(self) -> list[FittedField]:
        """In the order of the columns."""
        fields = (fitted for group in self._state.groups for fitted in group.fields)
        return sorted(fields, key=lambda fitted: fitted.field.label.value)

    def _shaped(self, table: Floats) -> NDArray[Any]:
        """With the columns along its last axis turned back into values of the user's shape and type."""
        numbers = table.view(complex) if self._state.is_complex else table
        return numbers.reshape((*table.shape[:-1], *self._state.shape))

    def _evaluate(self, layer: str, targets: ArrayLike, covariates: ArrayLike | None) -> Floats:
        """One layer of a `Prediction`, with the columns along the last axis."""
        state = self._state
        dim = len(state.axis_scale)
        positions = as_positions(targets, "targets", dim) * state.axis_scale
        count = len(positions)
        known = covariates_at(covariates, count, state.covariate_count)
        shape = (count, dim, state.column_count) if layer == "gradient" else (count, state.column_count)

        if count == 1 and (blocks := self._predict_one(positions[0], known, layer)):
            return _side_by_side(blocks)
        result = np.full(shape, np.nan)
        places = np.flatnonzero(finite_rows(positions, known))
        if len(places):
            ordered, order = order_targets(positions if len(places) == count else positions[places])
            places = places.take(order)
            result[places] = self._predict(ordered, known[places], layer)
        return result

    def _predict_one(self, position: Floats, covariates: Floats, layer: str) -> list[Block] | None:
        """The quick way for a lone target. None if it cannot be taken."""
        if not all(map(math.isfinite, position.tolist() + covariates[0].tolist())):
            return None
        blocks, known = [], Places(covariates)
        for group in self._state.groups:
            own = group.predict_one(position, known, layer)
            if own is None:
                return None
            blocks += own
        return blocks

    def _predict(self, targets: OrderedTargets, covariates: Floats, layer: str) -> Floats:
        blocks, fallbacks = [], Fallbacks()
        for group in self._state.groups:
            own, own_fallbacks = group.predict(targets, Places(covariates), layer)
            blocks += own
            fallbacks = fallbacks.plus(own_fallbacks)
        table = _side_by_side(blocks)
        messages = fallbacks.warnings()
        if not fallbacks.failed:  # otherwise that explains any NaN
            messages += _out_of_reach(table, has_barriers=bool(self._state.barriers))
        for message in messages:
            warnings.warn(message, RbfpipeWarning, stacklevel=4)
        return table


def _side_by_side(blocks: list[Block]) -> Floats:
    """The blocks as one table, with the columns in their order."""
    if len(blocks) == 1:
        return blocks[0].table
    order = np.argsort(np.concatenate([block.columns for block in blocks]))
    return np.concatenate([block.table for block in blocks], axis=-1).take(order, axis=-1)


def _out_of_reach(table: Floats, has_barriers: bool) -> list[str]:
    """A warning if any target got no value."""
    is_missing = np.isnan(table)
    if not is_missing.any():
        return []
    unreached = np.count_nonzero(is_missing.reshape(len(table), -1).any(axis=1))
    if has_barriers:
        return [f"{unreached:,} targets are NaN, being cut off from all points by barriers"]
    return [f"{unreached:,} targets are NaN: they lie too far from the points. Are both in the same unit?"]
