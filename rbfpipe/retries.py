"""Telling a failure that may pass from one that the user must mend, and trying again."""

import errno
import functools
import time
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

from rbfpipe.errors import PassingError

P = ParamSpec("P")
R = TypeVar("R")

# The pauses before the second and third attempt. The clients of object stores add retries of their own.
RETRY_PAUSES = (0.2, 2.0)

_PASSING_ERRNOS = {
    getattr(errno, name, errno.EIO)  # some are not on every system
    for name in ("EIO", "EAGAIN", "EBUSY", "ESTALE", "ENOTCONN", "ENETDOWN", "ENETUNREACH", "EHOSTUNREACH")
}
# The network errors of aiohttp, botocore, requests and `socket`, by name because most are optional.
_PASSING_CLASSES = {"ConnectionError", "TimeoutError", "gaierror", "HTTPClientError", "IncompleteReadError"}
_PASSING_CLASSES |= {"ClientConnectionError", "ClientPayloadError"}
_PASSING_STATUSES = {408, 429, *range(500, 600)} - {501}  # 501 is "not implemented"


def passing_cause(error: BaseException) -> BaseException | None:
    """The fault of a network, server or disk behind `error`, if there is one.

    Libraries wrap such faults: fsspec reports an HTTP 503 as a file that was not found.
    """
    for cause in _chain(error):
        if status := _http_status(cause):
            return cause if status in _PASSING_STATUSES else None
    for cause in _chain(error):
        names = {kind.__name__ for kind in type(cause).__mro__}
        if names & _PASSING_CLASSES or (isinstance(cause, OSError) and cause.errno in _PASSING_ERRNOS):
            return cause
    return None


def retried(function: Callable[P, R]) -> Callable[P, R]:
    """`function`, called again after a PassingError. It must be safe to repeat."""

    @functools.wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> R:
        for pause in RETRY_PAUSES:
            try:
                return function(*args, **keywords)
            except PassingError:
                time.sleep(pause)
        return function(*args, **keywords)

    return call


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        yield error
        seen.add(id(error))
        error = error.__cause__ or error.__context__


def _http_status(error: BaseException) -> int | None:
    response = getattr(error, "response", None)
    if isinstance(response, dict):  # botocore's
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    status = getattr(error, "status", None)
    return status if isinstance(status, int) else None
