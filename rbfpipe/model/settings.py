"""What the user asks of a fit, whichever front end they use. Nothing here is compiled."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.config.fields import Range
from rbfpipe.config.method import MethodConfig, stated_slopes
from rbfpipe.errors import InputError
from rbfpipe.model.steps import Places, Step
from rbfpipe.model.steps.clip import Clip
from rbfpipe.model.steps.transform import ANGLE_IN_RADIANS, TRANSFORMS, Transform
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.kinds import DEGREES, RADIANS, Kind
from rbfpipe.space.calendars import ORDINARY, Calendar


class SliceMethod(NamedTuple):
    """For slices whose estimator is not that of the rest of their value."""

    slices: tuple[str, ...]  # their names
    fixed: dict[str, Any]


@dataclass(frozen=True)
class ValueSettings:
    """How one value is to be fitted."""

    name: str
    kind: Kind
    transform: Transform | None
    clip: Clip | None
    fixed: dict[str, Any]  # the settings of its estimator that are not to be tuned
    has_sigma: bool = False  # whether its points have standard errors
    has_error_limit: bool = False  # whether the run fails if the value's error is too large
    slopes: dict[int, float] = field(default_factory=dict)  # that are not to be fitted, by covariate number
    by_slice: tuple[SliceMethod, ...] = ()

    @classmethod
    def of(
        cls,
        name: str,
        method: MethodConfig,
        has_sigma: bool = False,
        has_error_limit: bool = False,
        in_radians: bool = False,
        covariates: Sequence[str] = (),
    ) -> "ValueSettings":
        """From a `method` section that has no `per_value` left. `in_radians` matters only to an angle."""
        kind, transform = method.kind, TRANSFORMS.get(method.transform or "none")
        if kind == DEGREES and in_radians:
            kind, transform = RADIANS, ANGLE_IN_RADIANS
        return cls(
            name,
            kind,
            transform=transform,
            clip=Clip(method.clip.min, method.clip.max) if isinstance(method.clip, Range) else None,
            fixed=method.fixed(has_sigma),
            has_sigma=has_sigma,
            has_error_limit=has_error_limit,
            slopes=stated_slopes(method, covariates, "slopes"),
            by_slice=tuple(
                SliceMethod(tuple(one.slices), method.for_slices(one).fixed(has_sigma))
                for one in method.per_slice or ()
            ),
        )

    @property
    def clips_locally(self) -> bool:
        return self.fixed.get("clip") == "local"

    @property
    def steps(self) -> tuple[Step, ...]:
        """Those that are applied as the value is read. They need nothing from the other points."""
        return (self.transform,) if self.transform else ()

    def check(self, values: Floats, describe: Callable[[int], str], key: str) -> None:
        """Refuse the first value that the transform cannot take. `describe` says where a row is."""
        if self.transform is None:
            return
        is_refused = self.transform.refuses(values) & np.isfinite(values)
        if is_refused.any():
            row = int(np.argmax(is_refused))
            raise InputError(
                f"{describe(row)} holds {values[row]:g}, but transform: {self.transform.name} needs "
                f"{self.transform.needs}",
                key,
            )

    def as_fitted(self, values: Floats) -> Floats:
        """The values as a table of points holds them, with shape (points, `kind.width`)."""
        table = values[:, None]
        with np.errstate(invalid="ignore"):  # an infinite value is a missing one, and may become NaN
            for step in self.steps:
                table = step.forward(table, Places.bare(len(values)))
        return table

    def variances(self, values: Floats, sigma: Floats) -> Floats:
        """The variances on the scale of the fit, of values that have these standard errors."""
        return self.transform.variance(values, sigma) if self.transform else sigma * sigma


class Scrutiny(enum.Enum):
    """How closely the error of a value is measured if it has nothing to tune. Tuning always looks closely."""

    NONE = "none"
    BRIEF = "brief"
    CLOSE = "close"


@dataclass(frozen=True)
class FitSettings:
    values: tuple[ValueSettings, ...]
    tunes_axis_scale: bool
    outliers: str  # "warn", "drop" or "keep"
    scrutiny: Scrutiny
    lists_suspects: bool = False  # whether every point is tested and every suspect kept, even with "warn"
    calendar: Calendar = ORDINARY  # of the fields' times
