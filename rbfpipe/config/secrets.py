"""Keeping passwords and tokens out of messages, logs and stores."""

import re
from typing import Any

PRIVATE_KEYS = {"input": {"storage_options"}, "output": {"storage_options"}, "cluster": {"options"}}
HIDDEN = "***"
SHORTEST_SECRET = 8  # hiding shorter text would garble ordinary words and numbers

_SECRET_NAME = re.compile(r"key|token|secret|pass|credential|auth|sig|(?<![a-z])(sas|pat|pw)(?![a-z])", re.I)
_USER_INFO = re.compile(r"(?<=://)(?:[^\s/]*|[^\s/:@]*:(?![0-9]*/|\\)(?:(?!://)[^\s@])*)@")
# A "?" is a query only when a name and "=" follow, or on the web; elsewhere it is a glob's wildcard.
_QUERY = re.compile(
    r"""(://[^\s?]{0,2048}\?(?=[\w.%&-]*=)|https?://[^\s?]{0,2048}\?)[^\s"'<>]*[^\s"'<>.,:;)]"""
)

_known: set[str] = set()


def remember(name: str, text: str) -> None:
    """Hide `text` from now on, if `name`, its variable or key, says that it is a secret."""
    if _SECRET_NAME.search(name) and len(text) >= SHORTEST_SECRET:
        _known.add(text)


def redact(text: str) -> str:
    """`text` without the user info and query strings of its URLs, or any remembered secret."""
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, HIDDEN)
    return _QUERY.sub(rf"\1{HIDDEN}", _USER_INFO.sub(f"{HIDDEN}@", text))


def redact_all(data: Any) -> Any:
    """`data` with every text in it redacted."""
    if isinstance(data, dict):
        return {key: redact_all(item) for key, item in data.items()}
    if isinstance(data, list):
        return [redact_all(item) for item in data]
    if isinstance(data, int | float) and str(data) in _known:  # a variable that holds only digits
        return HIDDEN
    return redact(data) if isinstance(data, str) else data
