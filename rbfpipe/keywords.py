"""Errors for Python's callers, who gave arguments and not config keys."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from rbfpipe.errors import RbfpipeError

# A key, with any key inside it. If the colon of a YAML example follows, so does a plain setting.
_KEY = re.compile(r"(?<![\w/.\"-])((?:input|grid|method|output)\.\w+)((?:\.\w+)*)(?:: ([\w:.+-]*\w))?")


@contextmanager
def naming_arguments(arguments: Mapping[str, str], folder: str = "") -> Iterator[None]:
    """Reword an error so that it names the argument for each of these config keys. Its `key` stays.

    `folder` holds files that stand for arguments, and is left out of their names.
    """

    def reworded(match: re.Match[str]) -> str:
        key, inner, setting = match.groups()
        if key not in arguments:
            return match[0]
        name = arguments[key] + "".join(f'["{part}"]' for part in inner.split(".")[1:])
        return f"`{name}`" if setting is None else f"`{name}={_as_python(setting)}`"

    try:
        yield
    except RbfpipeError as error:
        if folder:
            error.message = error.message.replace(folder + os.sep, "")
        error.message = _KEY.sub(reworded, error.message)
        error.argument = error.key and _KEY.sub(reworded, error.key).replace("`", "")
        error.args = (error.message,)
        raise


def _as_python(setting: str) -> str:
    if setting in ("true", "false"):
        return setting.title()
    return setting if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", setting) else f'"{setting}"'
