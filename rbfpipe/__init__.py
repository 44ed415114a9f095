"""Grid scattered data with partition-of-unity radial basis functions."""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from rbfpipe.errors import InputError, QualityError, RbfpipeError, RbfpipeWarning, RunError
from rbfpipe.version import __version__

if TYPE_CHECKING:
    from rbfpipe.api import run, to_grid
    from rbfpipe.interpolator import Interpolator
    from rbfpipe.regridder import Regridder

__all__ = [
    "InputError",
    "Interpolator",
    "QualityError",
    "RbfpipeError",
    "RbfpipeWarning",
    "Regridder",
    "RunError",
    "__version__",
    "run",
    "to_grid",
]

# Imported on first use, so that the command starts at once.
_HOMES = {"run": "api", "to_grid": "api", "Interpolator": "interpolator", "Regridder": "regridder"}

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
