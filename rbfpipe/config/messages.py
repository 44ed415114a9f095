"""Validation that ends in one plain sentence about one key, in place of pydantic's list of errors."""

import json
import os
import re
from collections.abc import Mapping, Sized
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from rbfpipe.config.secrets import PRIVATE_KEYS, redact
from rbfpipe.errors import InputError, suggest

Model = TypeVar("Model", bound=BaseModel)

LONGEST_QUOTE = 60  # characters of a wrong value that a message repeats
_KINDS = {
    "float_type": "a number",
    "float_parsing": "a number",
    "int_type": "a whole number",
    "int_parsing": "a whole number",
    "int_from_float": "a whole number",
    "string_type": "text",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
    "list_type": "a list",
    "dict_type": "a mapping such as {name: value}",
    "model_type": "a mapping of keys to values",
}
_LIMITS = {
    "greater_than": "must be above {gt:g}",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than_equal": "must be at most {le:g}",
    "finite_number": "must be a finite number",
    "string_too_short": "must not be empty",
    "too_short": "must list {min_length} or more items",
    "too_long": "must list {max_length} items",
}


def validate(model: type[Model], settings: Mapping[str, Any]) -> Model:
    """Build `model`, or raise an InputError about the most telling fault."""
    data = plain(settings)
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise _explain(error.errors(), model, data) from None


def plain(data: Any) -> Any:
    """A copy of `data` with arrays, tuples and paths turned into what YAML would have given."""
    if isinstance(data, Mapping):
        return {key: plain(item) for key, item in data.items()}
    if isinstance(data, list | tuple):
        return [plain(item) for item in data]
    if isinstance(data, os.PathLike):
        return os.fspath(data)
    if hasattr(data, "__array__"):
        data = data.__array__()
    return data.tolist() if hasattr(data, "tolist") else data


def check_length(items: Sized | None, dim: int, key: str) -> None:
    """Refuse a list that does not have one item per coordinate."""
    if items is not None and len(items) != dim:
        raise InputError(f"needs one number per coordinate: {dim}, not {len(items)}", key)


def _explain(errors: list[ErrorDetails], model: type[BaseModel], data: Any) -> InputError:
    # A misspelt key also shows up as a missing one, so unknown keys go first.
    first = next((e for e in errors if e["type"] in ("extra_forbidden", "invalid_key")), errors[0])
    path = _path(first, data)
    if first["type"] in ("extra_forbidden", "invalid_key"):
        return InputError(_unknown_key(path, model), _dotted(path))
    # Each branch of a union reports its own fault. The deepest comes from the branch that was meant.
    paths = [_path(error, data) for error in errors]
    path = max((other for other in paths if other[: len(path)] == path), key=len)
    faults = [error for error, other in zip(errors, paths, strict=True) if other == path]
    return InputError(_describe(faults, path, model), _dotted(path))


def _path(error: ErrorDetails, data: Any) -> list[Any]:
    """The keys and indices that lead to the fault, without pydantic's names for union branches."""
    path = []
    for part in error["loc"]:
        if (isinstance(data, dict) and part in data) or (isinstance(data, list) and part in range(len(data))):
            path.append(part)
            data = data[part]  # type: ignore[index]
    return [*path, error["loc"][-1]] if error["type"] == "missing" else path


def _dotted(path: list[Any]) -> str | None:
    return ".".join(part for part in path if isinstance(part, str)) or None


def _describe(faults: list[ErrorDetails], path: list[Any], model: type[BaseModel]) -> str:
    if faults[0]["type"] == "missing":
        field = _section(model, path[:-1]).model_fields[path[-1]]
        inner = _inner_section(field.annotation)
        needed = [key for key, f in inner.model_fields.items() if f.is_required()] if inner else []
        if needed:
            return f"is required, with the key{'s' * (len(needed) > 1)} {', '.join(needed)}"
        return f"is required. {(inner and inner.__doc__) or field.description}"
    given = faults[0]["input"]
    private = any(part in keys for keys in PRIVATE_KEYS.values() for part in path)
    # A mapping may be a misplaced section, with secrets in it.
    nested = any(isinstance(item, dict) for item in (given if isinstance(given, list) else [given]))
    instead = "" if private or nested else f", not {_quote(given)}"
    for fault in faults:
        if fault["type"] in _LIMITS:
            return _LIMITS[fault["type"]].format(**fault.get("ctx", {})) + instead
        if fault["type"] not in (*_KINDS, "literal_error"):
            return fault["msg"].removeprefix("Value error, ") + instead * isinstance(given, str | bool)
    kinds = [_KINDS.get(fault["type"]) or fault["ctx"]["expected"].replace("'", '"') for fault in faults]
    allowed = " or ".join(dict.fromkeys(kinds))
    return f"must be {allowed}{instead}{_hint(given, allowed)}"


def _hint(given: Any, allowed: str) -> str:
    if not isinstance(given, str):
        return ""
    if "number" in allowed and re.match(r"-?[0-9.,]+", given):
        return ". Write numbers with a decimal point and no unit or separator, and lists as [a, b]"
    near = suggest(given, re.findall(r'"([^"]+)"', allowed))
    return near and f".{near}"


def _quote(given: Any) -> str:
    if given is None:
        return "empty"
    text = redact(json.dumps(given, ensure_ascii=False, default=lambda v: type(v).__name__, skipkeys=True))
    return text if len(text) <= LONGEST_QUOTE else text[:LONGEST_QUOTE] + "…"


def _unknown_key(path: list[Any], model: type[BaseModel]) -> str:
    name, known = str(path[-1]), _section(model, path[:-1]).model_fields
    homes = [
        f"{key}.{name}"
        for key, field in model.model_fields.items()
        if (inner := _inner_section(field.annotation)) and name in inner.model_fields
    ]
    if name in model.model_fields:
        return "unknown key here. It belongs at the top level: check the indentation"
    if homes:
        return f"unknown key here. Did you mean {' or '.join(homes)}?"
    return "unknown key." + (suggest(name, known) or f" The keys here are: {', '.join(known)}")


def _section(model: type[BaseModel], path: list[Any]) -> type[BaseModel]:
    """The model that validates the mapping at `path`."""
    parts = iter(path)
    for part in parts:
        annotation = model.model_fields[part].annotation
        model = _inner_section(annotation) or model
        if getattr(annotation, "__origin__", None) is dict:
            next(parts, None)  # a name of the user's
    return model


def _inner_section(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_inner_section, get_args(annotation))), None)
