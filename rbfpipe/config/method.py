"""The `method` section, and the settings that the theory rules out."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from rbfpipe.config.fields import (
    LARGEST_COUNT,
    Auto,
    Location,
    NonNegative,
    NotBool,
    Number,
    Positive,
    Range,
    Section,
    Several,
    Text,
)
from rbfpipe.config.messages import check_length, validate
from rbfpipe.errors import InputError, suggest
from rbfpipe.rbf import kernels
from rbfpipe.rbf.kernels import KERNELS, NEAREST, WEIGHTS, least_degree
from rbfpipe.rbf.kinds import CLASSES, DEGREES, NUMBERS, Kind

FEWEST_PATCH_POINTS = 4
MAX_DEGREE = 10  # beyond this a patch's polynomial basis is singular in float64
MAX_POLYHARMONIC_POWER = 15  # and beyond this its kernel matrix is
MAX_EXPONENTIAL_POWER = 2  # exp(−r^α) is positive definite only up to the Gaussian
_OUTSIDE_THE_FIT = (
    "clip",
    "transform",
    "slopes",
    "barriers",
    "axis_scale",
    "time_scale",
    "per_value",
    "per_slice",
)

if TYPE_CHECKING:
    KernelName = str
    WeightName = str
else:
    KernelName = Literal[("auto", *KERNELS, NEAREST)]
    WeightName = Literal[WEIGHTS]


def _as_slice_name(given: Any) -> Any:
    """A number has the label that it has in the input."""
    if isinstance(given, int | float):
        return repr(given).removesuffix(".0")
    return ", ".join(label.strip() for label in given.split(", ")) if isinstance(given, str) else given


class Anisotropy(Section):
    """A direction along which the field varies more slowly."""

    angle: Number = Field(description="Direction of the long axis, in degrees anticlockwise from east.")
    ratio: Annotated[float, Field(ge=1), NotBool] = Field(
        description="Length of the long axis over that of the short horizontal one."
    )
    dip: Annotated[float, Field(ge=-90, le=90), NotBool] = Field(
        default=0.0, description="Degrees by which the long axis rises along the third coordinate. 3-D only."
    )
    vertical_ratio: Positive = Field(
        default=1.0, description="Length of the long axis over that of the third one. 3-D only."
    )


class ValueMethod(Section):
    """The settings that may differ from value to value."""

    kernel: KernelName | None = Field(
        default=None,
        description="The radial function. Left out or `auto`: kernel, degree, smoothing and anisotropy are "
        "all tuned. Naming one gives the textbook interpolant: default degree, exact, isotropic. "
        "`nearest` copies the nearest point's value, for classes.",
    )
    power: Positive | None = Field(
        default=None,
        description="The exponent of `polyharmonic` (required, at most 15), `truncated_power` (required, at "
        "least ⌊d/2⌋ + 1 in d dimensions), `exponential` (at most 2, default 1) or `inverse_multiquadric` "
        "(default 0.5).",
    )
    degree: Annotated[int, Field(ge=-1, le=MAX_DEGREE), NotBool] | Auto | None = Field(
        default=None,
        description="Total degree of each patch's polynomial; -1 for none. At least the kernel's least.",
    )
    epsilon: Positive | Auto | None = Field(
        default=None, description="The shape parameter, per unit of distance, as in SciPy. Left out: tuned."
    )
    smoothing: NonNegative | Auto | None = Field(
        default=None,
        description="Added to the kernel matrix's diagonal, as in SciPy; 0 interpolates exactly. Left out: 0 "
        "with a named kernel and no `input.sigma`, otherwise tuned.",
    )
    anisotropy: Literal["auto", "none"] | Anisotropy | None = Field(
        default=None,
        description="Stretches distances. Left out: `none` with a named kernel, otherwise tuned.",
    )
    local_anisotropy: Annotated[float, Field(ge=1, le=20), NotBool] | Auto | None = Field(
        default=None,
        description="The greatest ratio by which each patch stretches distances along its own contours; "
        "1 for none. Left out: 1 with a named kernel or a stated `anisotropy`, otherwise tuned.",
    )
    weight: WeightName | None = Field(default=None, description="The function that blends the patches.")
    patch_points: Annotated[int, Field(ge=FEWEST_PATCH_POINTS, le=LARGEST_COUNT), NotBool] | Auto | None = (
        Field(
            default=None, description="The most points under one patch. Time per patch grows with its cube."
        )
    )
    overlap: Annotated[float, Field(ge=1.05, le=3), NotBool] | Auto | None = Field(
        default=None, description="The radius of a patch, in half-diagonals of its cell."
    )
    gap_growth: Annotated[float, Field(ge=1, le=4), NotBool] | Auto | None = Field(
        default=None,
        description="The most by which a patch's radius grows at a gap. 1 is faster, and leaves rings there.",
    )
    pooling: NonNegative | Auto | None = Field(
        default=None,
        description="Lets patches span a wide smoothing: n points that lie within `pooling` / √n are fitted "
        "as their mean. 0 for none. Left out: follows from the smoothing, but 0 if both `smoothing` and "
        "`patch_points` are stated.",
    )
    transform: Literal["none", "log", "sqrt", "angle"] | None = Field(
        default=None,
        description="Fits the values' `log` or `sqrt`, or takes them for an `angle` in degrees. The grid "
        "is in the input's units.",
    )
    slopes: dict[Text, Number] | None = Field(
        default=None,
        description="Fixes the slopes of these covariates, on the scale of any `transform`. With 1, a "
        "covariate is a first guess, such as a forecast, and the points correct it.",
    )
    clip: Literal["local"] | Range | None = Field(
        default=None,
        description="Bounds on the output, at which clipped targets are counted. Or `local`, which keeps "
        "each patch within the range of its own points.",
    )


class SliceMethod(ValueMethod):
    """The settings of some slices."""

    value: Text | None = Field(
        default=None, description="The value whose slices they are. Left out: every one."
    )
    slices: Several[Annotated[str, BeforeValidator(_as_slice_name)]] = Field(
        description="Each is its label, or its labels in the order of `input.over` with commas between."
    )


class MethodConfig(ValueMethod):
    """How the surface is fitted."""

    weight: WeightName = Field(
        default="wendland_c2", description=ValueMethod.model_fields["weight"].description
    )
    barriers: Location | None = Field(
        default=None,
        description="A GeoJSON, GeoPackage or shapefile of lines, or of polygons for their outlines, that no "
        "point's influence crosses.",
    )
    axis_scale: Several[Positive] | Auto | None = Field(
        default=None,
        description="One factor per coordinate, applied before distances are taken. `auto` tunes them on the "
        "first value, and leaves the first coordinate as it is.",
    )
    time_scale: Positive | Auto | None = Field(
        default=None,
        description="With `input.time_window`, the distance that an hour is worth: metres on the sphere. "
        "Left out: tuned on the first value.",
    )
    per_value: dict[Text, ValueMethod] = Field(
        default={}, description="Overrides by value name, of any key above but `barriers` and the two scales."
    )
    per_slice: Several[SliceMethod] | None = Field(
        default=None,
        description="Overrides for some slices of `input.over`. Each entry has `slices`, a list of their "
        "labels such as `[500, 850]`; perhaps a `value`; and keys from `kernel` to `pooling`.",
    )

    def for_value(self, name: str) -> "MethodConfig":
        """The settings for one value, with its overrides applied and `per_value` emptied."""
        changes = {key: setting for key, setting in self.per_value.get(name, ()) if setting is not None}
        if "kernel" in changes:
            changes.setdefault("power", None)
        per_slice = [one for one in self.per_slice or () if one.value in (None, name)]
        return self.model_copy(update={**changes, "per_value": {}, "per_slice": per_slice or None})

    def for_slices(self, own: SliceMethod) -> "MethodConfig":
        """One value's settings for some of its slices. If those name a kernel, they are a whole method."""
        changes = {
            key: setting for key, setting in own if setting is not None and key not in ("value", "slices")
        }
        if "kernel" in changes:
            cleared = dict.fromkeys(ValueMethod.model_fields.keys() - {*_OUTSIDE_THE_FIT, "weight"})
            changes = cleared | changes
        return self.model_copy(update={**changes, "per_slice": None})

    @property
    def kind(self) -> Kind:
        """The kind of value that these settings are for."""
        if self.kernel == NEAREST:
            return CLASSES
        return DEGREES if self.transform == "angle" else NUMBERS

    def stated_scale(self, dim: int) -> list[float]:
        """`axis_scale`, or ones while it is left out or not yet tuned."""
        return self.axis_scale if isinstance(self.axis_scale, list) else [1.0] * dim

    def fixed(self, has_sigma: bool = False) -> dict[str, Any]:
        """The settings of the fit that are not to be tuned, with the defaults that a named kernel brings."""
        if self.kernel == NEAREST:
            return {"kernel": NEAREST}
        given = {key: setting for key, setting in self if setting is not None and key not in _OUTSIDE_THE_FIT}
        if self.clip == "local":  # unlike bounds, that acts inside the fit
            given["clip"] = self.clip
        defaults: dict[str, Any] = {}
        if self.kernel and self.kernel != "auto":
            defaults = {"degree": max(least_degree(self.kernel, self.power), 0), "anisotropy": "none"}
            defaults |= {} if has_sigma else {"smoothing": 0.0}
        if (defaults | given).get("anisotropy", "auto") != "auto":
            defaults["local_anisotropy"] = 1.0
        if all(given.get(key, "auto") != "auto" for key in ("smoothing", "patch_points")):
            defaults["pooling"] = 0.0  # so a whole method keeps its surface, also one from before that key
        fixed = {key: setting for key, setting in (defaults | given).items() if setting != "auto"}
        if "anisotropy" in fixed:
            stretch = fixed["anisotropy"]
            fixed["anisotropy"] = None if stretch == "none" else kernels.Anisotropy(**stretch.model_dump())
        return fixed


def parse_method(settings: Mapping[str, Any], dim: int) -> MethodConfig:
    """Validate the keys of a `method` section for points with `dim` coordinates."""
    method = validate(MethodConfig, settings)
    check_length(method.stated_scale(dim), dim, "axis_scale")
    check_method(method, dim, prefix="")
    return method


def check_method(method: MethodConfig, dim: int, fit_dim: int | None = None, prefix: str = "method.") -> None:
    """Refuse what has no solution for `dim` axes, with distances taken in `fit_dim` dimensions."""
    cases = {prefix: method}
    cases |= {f"{prefix}per_value.{name}.": method.for_value(name) for name in method.per_value}
    for number, own in enumerate(method.per_slice or ()):
        key = f"{prefix}per_slice.{number}."
        _check_slice_method(own, key)
        cases[key] = method.for_value(own.value or "").for_slices(own)
    for key, case in cases.items():
        _check_power(case, fit_dim or dim, f"{key}power")
        _check_degree(case, f"{key}degree")
        _check_anisotropy(case, dim, f"{key}anisotropy")
        if case.kind == CLASSES and case.transform not in (None, "none"):
            raise InputError("kernel nearest copies values as they are. Set it to none", f"{key}transform")
        if case.kind == DEGREES and case.clip == "local":
            raise InputError(
                "angles have no lowest or highest. Remove it, or state it in per_value for the other values",
                f"{key}clip",
            )


def check_can_be_shifted(method: MethodConfig, name: str, lines: bool, covariates: bool, prefix: str) -> None:
    """Refuse to take lines' offsets, or a trend in covariates, off classes or angles.

    `name` says in the message which value is meant, and `prefix` goes before the key that is blamed.
    """
    if method.kind.can_be_shifted:
        return
    for is_asked, key, action in (lines, "line", "level"), (covariates, "covariates", "take a trend off"):
        if is_asked:
            raise InputError(
                f"cannot {action} classes or angles, and {name} holds {method.kind.name}. "
                f"Leave `{key}` out, and fit any other values separately",
                f"{prefix}{key}",
            )


def stated_slopes(method: ValueMethod, covariates: Sequence[str], key: str) -> dict[int, float]:
    """The method's `slopes`, by the number of the covariate. `key` is the one that a mistake is blamed on."""
    slopes = method.slopes or {}
    for name in slopes:
        if name not in covariates:
            known = f" They are: {', '.join(covariates)}" if covariates else " There are none. Add it to them"
            raise InputError(
                f'"{name}" is not one of the covariates.{suggest(name, covariates) or known}', f"{key}.{name}"
            )
    return {number: slopes[name] for number, name in enumerate(covariates) if name in slopes}


def _check_slice_method(method: SliceMethod, prefix: str) -> None:
    for key in "transform", "slopes", "clip", "kernel":
        setting = getattr(method, key)
        if setting is not None and (key != "kernel" or setting == NEAREST) and setting != "local":
            raise InputError(
                "must be the same for all the slices of a value. Move it to per_value", prefix + key
            )


def _check_power(method: MethodConfig, dim: int, key: str) -> None:
    name, power = method.kernel or "auto", method.power
    kernel = KERNELS.get(name)
    if kernel is None or not kernel.takes_power:
        if power is not None:
            takers = ", ".join(other for other, facts in KERNELS.items() if facts.takes_power)
            raise InputError(f'kernel "{name}" takes no power. Remove it, or choose one of {takers}', key)
        return
    least, most = 0.0, float("inf")
    allowed = "above 0"
    if name == "truncated_power":
        least = dim // 2 + 1
        allowed = f"of at least {least} in {dim} dimensions"
    elif name in ("polyharmonic", "exponential"):
        most = MAX_POLYHARMONIC_POWER if name == "polyharmonic" else MAX_EXPONENTIAL_POWER
        allowed = f"above 0 and at most {most}"
    if power is None and kernel.power is None:
        raise InputError(f'kernel "{name}" needs a power {allowed}', key)
    if power is not None and not least <= power <= most:
        raise InputError(f'kernel "{name}" needs a power {allowed}, not {power:g}', key)


def _check_degree(method: MethodConfig, key: str) -> None:
    if method.kernel and method.kernel in KERNELS and isinstance(method.degree, int):
        least = least_degree(method.kernel, method.power)
        if method.degree < least:
            raise InputError(
                f'kernel "{method.kernel}" needs a degree of at least {least} '
                f"(and at most {MAX_DEGREE}), not {method.degree}",
                key,
            )


def _check_anisotropy(method: MethodConfig, dim: int, key: str) -> None:
    stretch = method.anisotropy
    if not isinstance(stretch, Anisotropy):
        return
    if dim not in (2, 3):
        raise InputError(
            f"needs 2 or 3 coordinates, not {dim}; a time window counts as one. "
            "Use axis_scale to stretch single axes",
            key,
        )
    if dim == 2 and (stretch.dip != 0 or stretch.vertical_ratio != 1):
        raise InputError("dip and vertical_ratio need 3 coordinates. In 2-D give only angle and ratio", key)
