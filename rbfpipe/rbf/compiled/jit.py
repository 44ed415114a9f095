"""How functions are compiled and cached.

With RBFPIPE_CHECK_BOUNDS=1, every index and every access through a pointer is checked, and a bad one raises
IndexError. That is for development: it is several times slower, and has a cache of its own.
"""

import functools
import hashlib
import logging
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np
from numba.core import caching, event

F = TypeVar("F", bound=Callable[..., Any])

# Compiled code allocates nothing: its callers pass every buffer. That lets it drop reference counting,
# whose atomic operations would otherwise cost more than the arithmetic in the small helpers.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
CHECK_BOUNDS = os.environ.get("RBFPIPE_CHECK_BOUNDS", "0") not in ("", "0")
if CHECK_BOUNDS:
    _OPTIONS["boundscheck"] = True
_njit: Any = numba.njit  # its stubs lack these options
_CONFIG: Any = numba.config
_CACHE_FAULTS = (OSError, EOFError, pickle.UnpicklingError)

# Numba compiles a function anew for each literal argument. `non_literal(0)` is a zero that is not a literal.
non_literal = cast(Callable[[int], int], np.int64)


def _source_digest() -> str:
    """A digest of the files that compiled code comes from."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    marks = b"compiled.jit", b"numba", b"IntEnum", b"LANES ="
    compiled = (text for text in sources if any(mark in text for mark in marks))
    return hashlib.sha256(b"".join(compiled)).hexdigest()[:10]


def _processor_digest() -> str:
    """Numba numbers its cache files with no lock, so two processor models must not share their names."""
    host = llvmlite.binding.get_host_cpu_name(), numba.core.codegen.get_host_cpu_features()  # type: ignore[attr-defined]
    stated = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    return hashlib.sha256(repr(stated if stated[0] == "generic" else (host, stated)).encode()).hexdigest()[:6]


_DIGEST = _source_digest() + _processor_digest() + "_checked" * CHECK_BOUNDS


class _Unrefreshed:
    """Numba's target context, less the half second in which it imports what only a compilation needs."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return (lambda: None) if name == "refresh" else getattr(self._context, name)


class _Cache(caching.FunctionCache):
    """A cache that is full, out of reach or cut short only costs a compilation."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(*_CACHE_FAULTS):
            return super().load_overload(signature, _Unrefreshed(context))
        with suppress(OSError):
            self.flush()
        return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except _CACHE_FAULTS as error:
            _warn_of_no_cache(str(getattr(error, "strerror", error)))


@functools.lru_cache(maxsize=1)
def _warn_of_no_cache(cause: str) -> None:
    logging.getLogger("rbfpipe").warning(
        "Compiled code cannot be kept (%s), so every run compiles it. "
        "Point NUMBA_CACHE_DIR at a folder with room",
        cause,
    )


class _Compiling(event.Listener):
    """Says when compilation starts, and has LLVM optimise our functions only lightly.

    Our wide loops state their own vectors, and the others run over two or three axes. More optimisation makes
    neither any faster. Numba compiles under a global lock, so other code never sees the settings.
    """

    def __init__(self) -> None:
        self.announced = False
        self.saved: list[Any] = []

    def on_start(self, started: Any) -> None:
        self.saved.append((_CONFIG.LOOP_VECTORIZE, _CONFIG.OPT))
        if started.data["dispatcher"].py_func.__module__.startswith("rbfpipe.rbf."):
            _CONFIG.LOOP_VECTORIZE, _CONFIG.OPT = False, type(_CONFIG.OPT)(1)
            if not self.announced:
                logging.getLogger("rbfpipe").info(
                    "Compiling for this processor: about 20 seconds, the first time only"
                )
            self.announced = True

    def on_end(self, ended: Any) -> None:
        if self.saved:
            _CONFIG.LOOP_VECTORIZE, _CONFIG.OPT = self.saved.pop()


event.register("numba:compile", _Compiling())


def _cached(function: F, **options: bool) -> F:
    # Numba notices a change only in the function's own file. The name keys the cache on all of them.
    function.__qualname__ += "_" + _DIGEST
    dispatcher = _njit(**options, **_OPTIONS)(function)
    try:
        dispatcher._cache = _Cache(function)  # what `cache=True` does with Numba's own class
    except RuntimeError:
        _warn_of_no_cache("no folder for it can be written in")
    return cast(F, dispatcher)


def entry(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, and is cached if any folder allows."""
    return _cached(function, nogil=True)


def for_arguments(function: F, *arguments: Any) -> F:
    """An entry for arguments of just these types. It skips their check, which is most of a short call."""
    return cast(F, cast(Any, function).compile(tuple(map(numba.typeof, arguments))))


def awaits_compiling(function: Any) -> bool:
    """Whether an entry is neither loaded nor in its cache, and has one."""
    if function.signatures or not (folder := function.stats.cache_path):
        return False
    python = "py{}{}".format(*sys.version_info)
    return not any(Path(folder).glob(f"*{function.py_func.__qualname__}*{python}*.nbc"))


def inner(function: F) -> F:
    """Compile a function that only compiled code calls."""
    return cast(F, _njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def shared(function: F) -> F:
    """A large inner function of several entries. It is cached too, so only one process need compile it."""
    return _cached(function, no_cpython_wrapper=True)


def inline(function: F) -> F:
    """A small helper: compiled once, and inlined wherever it is called."""
    return cast(F, _njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def inline_once(function: F) -> F:
    """A step with one caller. It is compiled only as part of that caller, which shortens the compilation."""
    return cast(F, _njit(inline="always", **_OPTIONS)(function))
