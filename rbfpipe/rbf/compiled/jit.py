"""How functions are compiled and cached.

Every compiled function takes one of these decorators:

    entry         Python calls it
    inner         only compiled code calls it
    shared        a large inner function that several entries call
    inline        a small helper, which is inlined wherever it is called
    inline_once   a step that has one caller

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
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",  # a division by zero gives infinity or NaN, and raises nothing
    "no_cfunc_wrapper": True,  # C never calls these functions, so no time is spent on a wrapper for it
}
CHECK_BOUNDS = os.environ.get("RBFPIPE_CHECK_BOUNDS", "0") not in ("", "0")
if CHECK_BOUNDS:
    _OPTIONS["boundscheck"] = True
_njit: Any = numba.njit  # its stubs lack these options
_CONFIG: Any = numba.config
_CACHE_FAULTS = (OSError, EOFError, pickle.UnpicklingError)

# A source file can affect compiled code if it contains one of these strings. A constant that compiled code
# reads must be defined in such a file, or a change to it would leave stale code in the cache.
_SOURCE_MARKS = (
    b"compiled.jit",  # it imports the decorators
    b"numba",  # it extends the compiler
    b"IntEnum",  # it numbers the families of kernels
    b"LANES =",  # it sets the width of a vector
)

# Numba compiles a function anew for each literal argument. `non_literal(0)` is a zero that is not a literal.
non_literal = cast(Callable[[int], int], np.int64)


def _source_digest() -> str:
    """A digest of the files under `rbf/` that can affect compiled code."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        text = path.read_bytes()
        if any(mark in text for mark in _SOURCE_MARKS):
            digest.update(text)
    return digest.hexdigest()[:10]


def _processor_digest() -> str:
    """A digest of the processor that code is compiled for.

    Numba numbers its cache files with no lock, so two models of processor must not share the files' names.
    """
    stated_name = os.environ.get("NUMBA_CPU_NAME")
    processor = [stated_name, os.environ.get("NUMBA_CPU_FEATURES")]
    if stated_name != "generic":  # generic code is the same on every host
        processor.append(llvmlite.binding.get_host_cpu_name())
        processor.append(numba.core.codegen.get_host_cpu_features())  # type: ignore[attr-defined]
    return hashlib.sha256(repr(processor).encode()).hexdigest()[:6]


_DIGEST = _source_digest() + _processor_digest() + ("_checked" if CHECK_BOUNDS else "")


class _Unrefreshed:
    """Numba's target context, with a `refresh` that does nothing.

    The real one spends half a second on imports that only a compilation needs.
    """

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def refresh(self) -> None:
        pass


class _Cache(caching.FunctionCache):
    """Numba's cache, made so that a full disk or an unreadable or truncated file costs only a compilation."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(*_CACHE_FAULTS):
            return super().load_overload(signature, _Unrefreshed(context))
        with suppress(OSError):  # the entry is damaged, so forget it and let it be written again
            self.flush()
        return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except _CACHE_FAULTS as error:
            _warn_of_no_cache(str(getattr(error, "strerror", error)))


@functools.lru_cache(maxsize=1)
def _warn_of_no_cache(cause: str) -> None:
    """Log a warning. The decorator keeps it from being repeated for every function."""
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
        self.saved: list[Any] = []  # a stack of the settings to restore, since compilations nest

    def on_start(self, started: Any) -> None:
        self.saved.append((_CONFIG.LOOP_VECTORIZE, _CONFIG.OPT))
        # Numba reports every compilation in the process. A function that it has generated may have no module.
        module = getattr(started.data["dispatcher"].py_func, "__module__", None) or ""
        if module.startswith("rbfpipe.rbf."):
            _CONFIG.LOOP_VECTORIZE = False
            _CONFIG.OPT = type(_CONFIG.OPT)(1)  # Numba has a class of its own for the level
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
    """Compile a function with these options, and keep its code in the cache if a folder can be written."""
    # Numba notices a change only in the function's own file. The digest in the name makes it notice the rest.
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
    """Return the version of an entry for arguments of exactly the types of these.

    It does not check the types of its arguments, which would take most of the time of a short call.
    """
    signature = tuple(numba.typeof(argument) for argument in arguments)
    return cast(F, cast(Any, function).compile(signature))


def awaits_compiling(function: Any) -> bool:
    """Whether an entry has yet to be compiled into its cache. False if it is loaded, or can have no cache."""
    if function.signatures:
        return False
    folder = function.stats.cache_path
    if not folder:
        return False
    python = f"py{sys.version_info.major}{sys.version_info.minor}"
    return not any(Path(folder).glob(f"*{function.py_func.__qualname__}*{python}*.nbc"))


def inner(function: F) -> F:
    """Compile a function that only compiled code calls."""
    return cast(F, _njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def shared(function: F) -> F:
    """Compile a large function that several entries call. It is cached, so that it is compiled once."""
    return _cached(function, no_cpython_wrapper=True)


def inline(function: F) -> F:
    """Compile a small helper once, and have LLVM inline it wherever it is called."""
    return cast(F, _njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def inline_once(function: F) -> F:
    """Compile a step that has one caller only as a part of that caller, which shortens the compilation."""
    return cast(F, _njit(inline="always", **_OPTIONS)(function))
