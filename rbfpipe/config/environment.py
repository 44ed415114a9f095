"""`${NAME}` in a setting."""

import os
import re
from typing import Any

from rbfpipe.config.document import Bare, KeyPath, resolve
from rbfpipe.config.secrets import PRIVATE_KEYS, remember
from rbfpipe.errors import InputError

_REFERENCE = re.compile(r"\$\$\{|\$\{(?:([A-Za-z_][A-Za-z0-9_]*)\})?")


def expand(data: Any, path: KeyPath = ()) -> Any:
    """A copy of `data` with variables filled in. A variable's text is never parsed as YAML structure."""
    if isinstance(data, dict):
        return {key: expand(item, (*path, str(key))) for key, item in data.items()}
    if isinstance(data, list):
        return [expand(item, path) for item in data]
    if not isinstance(data, str):
        return data
    text = str(_REFERENCE.sub(lambda match: _look_up(match, path), data))
    if len(path) > 2 and path[1] in PRIVATE_KEYS.get(path[0], ()):
        remember(path[-1], text)
    return _typed(text) if isinstance(data, Bare) and _REFERENCE.fullmatch(data) else text


def _look_up(match: re.Match[str], path: KeyPath) -> str:
    name, key = match[1], ".".join(path)
    if match[0] == "$${":
        return "${"
    if name is None:
        raise InputError(
            'a variable is written ${NAME}, with no default. For a literal "${", write "$${"', key
        )
    if name not in os.environ:
        raise InputError(f"the environment variable {name} is not set", key)
    if not os.environ[name] and key.endswith(("path", "scratch")):
        raise InputError(f"the environment variable {name} is empty, which would change the path", key)
    remember(name, os.environ[name])
    return os.environ[name]


def _typed(text: str) -> Any:
    """A number or a truth value if `text` is exactly one, so that "007" and "1e5" lose nothing."""
    value = resolve(text)
    return value if isinstance(value, int | float) and str(value).lower() == text.lower() else text
