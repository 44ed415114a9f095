"""How functions are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Compiled code allocates nothing: its callers pass every buffer. That lets it drop reference counting,
# whose atomic operations would otherwise cost more than the arithmetic in the small helpers.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def _source_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(
        b"".join(text for text in sources if b"rbf.jit" in text or b"numba" in text)
    ).hexdigest()


_DIGEST = _source_digest()[:10]


def entry(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, and is cached if any folder allows."""
    # Numba notices a change only in the function's own file. The name keys the cache on all of them.
    function.__qualname__ += "_" + _DIGEST
    try:
        return cast(F, numba.njit(nogil=True, cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no writable cache folder
        return cast(F, numba.njit(nogil=True, **_OPTIONS)(function))


def inner(function: F) -> F:
    """Compile a function that only compiled code calls."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inline(function: F) -> F:
    """Like `inner`, and always inlined."""
    return cast(F, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))
