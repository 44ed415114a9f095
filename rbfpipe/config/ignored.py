"""Settings that are valid but have no effect on classes, which `kernel: nearest` copies and does not fit."""

from rbfpipe.config.method import MethodConfig, ValueMethod
from rbfpipe.config.schema import Config

_OF_A_FIT = (
    "degree",
    "epsilon",
    "smoothing",
    "anisotropy",
    "local_anisotropy",
    "weight",
    "patch_points",
    "overlap",
    "gap_growth",
    "pooling",
)
_NO_EFFECT_ANYWAY = {"anisotropy": "none", "smoothing": 0, "pooling": 0, "local_anisotropy": 1}


def keys_of_a_fit(method: ValueMethod) -> list[str]:
    """The keys of this section that ask for something which only an RBF fit can give."""
    defaults = {key: field.default for key, field in type(method).model_fields.items()}
    return [
        key for key in _OF_A_FIT if getattr(method, key) not in (defaults[key], _NO_EFFECT_ANYWAY.get(key))
    ]


def ignored_warning(keys: list[str]) -> list[str]:
    """One warning if there are any keys, and otherwise none."""
    if not keys:
        return []
    remedy = "Remove them" if len(keys) > 1 else "Remove it"
    return [f"kernel: nearest copies the nearest point's value, so it ignores {', '.join(keys)}. {remedy}"]


def ignored_settings(config: Config) -> list[str]:
    """A warning of the settings that no value takes any notice of."""
    method: MethodConfig = config.method
    classes = [name for name in config.input.values if not method.for_value(name).kind.has_mean]
    keys = []
    if len(classes) == len(config.input.values):  # otherwise the shared settings serve the other values
        keys += [f"method.{key}" for key in keys_of_a_fit(method)]
        keys += ["input.outliers"] if config.input.outliers == "drop" else []
        keys += ["output.outliers"] if config.output.outliers else []
    for name in classes:
        if name in method.per_value:
            keys += [f"method.per_value.{name}.{key}" for key in keys_of_a_fit(method.per_value[name])]
        if name in config.input.sigma:
            keys.append(f"input.sigma.{name}")
    return ignored_warning(keys)
