"""All that an `Interpolator` holds, and how it comes from the arguments."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbfpipe.config.ignored import ignored_warning, keys_of_a_fit
from rbfpipe.config.method import MethodConfig, check_can_be_shifted
from rbfpipe.errors import RbfpipeWarning, import_extra
from rbfpipe.interpolator import arguments
from rbfpipe.interpolator.groups import ColumnGroup
from rbfpipe.model.fit import Fit, fit
from rbfpipe.model.geometry import Geometry
from rbfpipe.model.in_memory import RawPointsInMemory
from rbfpipe.model.settings import FitSettings, Scrutiny
from rbfpipe.model.suspects import SuspectList, overwhelmed_warning
from rbfpipe.model.validation import TargetSample
from rbfpipe.model.workers import OneAfterAnother
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.warm import is_cold, warm
from rbfpipe.space.space import Space

_NAMED_SUSPECTS = 5  # in a warning
# The `stacklevel` at which a warning from `fitted_state` names the line that made the Interpolator.
_CALLER = 3


@dataclass(frozen=True)
class State:
    """The values are held as real *columns*: one for each number at a point, or two for a complex one."""

    shape: tuple[int, ...]  # of one point's values
    is_complex: bool
    config: MethodConfig  # with any `axis_scale` as numbers
    barriers: bytes | None  # as the WKB of one MultiLineString
    cleaning: dict[str, Any]  # the keywords, other than the method's, that changed which points are fitted
    groups: list[ColumnGroup]
    offsets: dict[Any, Floats]  # by the name of the line: one for each column
    merged: int
    dropped: int

    @cached_property
    def axis_scale(self) -> Floats:
        return np.array(self.groups[0].point_set.space.axis_scale)

    @cached_property
    def column_count(self) -> int:
        return sum(len(group.fields) for group in self.groups)

    @cached_property
    def covariate_count(self) -> int:
        return self.groups[0].point_set.columns.covariate_count


def geometry_of(config: MethodConfig, dim: int, barriers: bytes | None) -> Geometry:
    space = Space(tuple(f"x{axis}" for axis in range(dim)), tuple(config.stated_scale(dim)))
    return Geometry(space, barriers_module().outlines_of(barriers) if barriers else None)


def barriers_module() -> Any:
    """It needs Shapely, so it is imported only if there are barriers."""
    import_extra("shapely", "vector", "barriers")
    from rbfpipe.interpolator import barriers

    return barriers


def fitted_state(
    points: ArrayLike,
    values: ArrayLike,
    method: dict[str, Any],
    neighbors: float | None,
    merge_distance: float | None,
    outliers: str | None,
    line: ArrayLike | None,
    group: ArrayLike | None,
    covariates: ArrayLike | None,
    barriers: Any,
) -> State:
    """Check an `Interpolator`'s arguments, and fit them. `method` holds the keys of a `method` section."""
    positions, values = arguments.as_positions(points, "points"), arguments.as_numbers(values, "values")
    count, dim = positions.shape
    table, is_complex = arguments.value_table(values, count), bool(np.iscomplexobj(values))
    variances, smoothing = arguments.split_smoothing(method["smoothing"], count)
    config = arguments.method_config(method | {"smoothing": smoothing}, neighbors, count, dim)
    arguments.check_size(config.fixed(), count, dim)
    arguments.check_merge_distance(merge_distance)
    known = arguments.covariate_table(covariates, count)
    settings = arguments.column_settings(
        table, config, is_complex, arguments.covariate_names(covariates, known)
    )
    rule = arguments.outlier_rule(outliers, config, dim)
    check_can_be_shifted(config, "values", line is not None, covariates is not None, prefix="")
    line_numbers, line_names = (None, []) if line is None else arguments.line_numbers(line, count)
    groups_or_lines = line if group is None else group
    group_numbers = None if groups_or_lines is None else arguments.group_numbers(groups_or_lines, count)
    is_present = arguments.usable_values(positions, known, table)
    lines_wkb = None if barriers is None else barriers_module().as_lines(barriers, dim)
    if not config.kind.has_mean:
        for message in ignored_warning(keys_of_a_fit(config) + (["outliers"] if rule == "drop" else [])):
            warnings.warn(message, RbfpipeWarning, stacklevel=_CALLER)

    if is_cold():
        warm(outlier_test=rule != "keep")
    fitted = fit(
        RawPointsInMemory.of(
            settings,
            positions,
            variances,
            table,
            is_present,
            known,
            group_numbers,
            line_numbers,
            merge_distance,
        ),
        geometry_of(config, dim, lines_wkb),
        FitSettings(settings, config.axis_scale == "auto", rule, Scrutiny.NONE),
        sample_targets=lambda space: TargetSample(),  # they are not known until the surface is called
        workers=OneAfterAnother(),
    )
    if rule == "warn" and any(found.total for found in fitted.screening.by_value.values()):
        warnings.warn(_suspects_warning(fitted), RbfpipeWarning, stacklevel=_CALLER)
    if any(found.overwhelmed for found in fitted.screening.by_value.values()):
        message = overwhelmed_warning("the data", "Leave the bad points out, or make their values NaN")
        warnings.warn(message, RbfpipeWarning, stacklevel=_CALLER)

    if fitted.saved.axis_scale:
        config = config.model_copy(update={"axis_scale": fitted.saved.axis_scale})
    cleaning: dict[str, Any] = {} if merge_distance is None else {"merge_distance": float(merge_distance)}
    dropped = {}
    if rule == "drop" and config.kind.has_mean:
        cleaning["outliers"] = "drop"
        dropped = {column: found.total for column, found in fitted.screening.by_value.items()}
    merged = [
        field.census.points - point_set.count - dropped.get(field.label.value, 0)
        for point_set in fitted.point_sets
        for field in point_set.fields
    ]
    groups = [
        ColumnGroup(point_set, [fitted.values[field.label.value].at(field) for field in point_set.fields])
        for point_set in fitted.point_sets
    ]
    return State(
        shape=values.shape[1:],
        is_complex=is_complex,
        config=config,
        barriers=lines_wkb,
        cleaning=cleaning,
        groups=groups,
        offsets=_offsets(fitted, line_names, columns=len(settings)),
        merged=max(merged),
        dropped=max(dropped.values(), default=0),
    )


def _offsets(fitted: Fit, line_names: list[Any], columns: int) -> dict[Any, Floats]:
    offsets: dict[Any, Floats] = {}
    for label, levelled in fitted.levelled.items():
        for number, offset in zip(levelled.levels.lines, levelled.levels.offsets, strict=True):
            name = line_names[int(number) - 1]
            offsets.setdefault(name, np.zeros(columns))[label.value] = offset
    return offsets


def _suspects_warning(fitted: Fit) -> str:
    found = fitted.screening.by_value.values()
    worst = SuspectList.joined([column.worst for column in found]).worst(_NAMED_SUSPECTS)
    shown = []
    for number, position in enumerate(worst.positions / fitted.geometry.space.axis_scale):
        place = ", ".join(f"{x:.10g}" for x in position)
        shown.append(f"{worst.observed[number]:g} for {worst.predicted[number]:g} at ({place})")
    return (
        f"{sum(column.total for column in found):,} suspect value(s) are unlike the points nearby, such as "
        f"{', '.join(shown)}. "
        'They stay in the fit. Pass outliers="drop" to leave them out, or "keep" not to look'
    )
