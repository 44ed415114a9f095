"""A file's variables by name, and the dimensions that they share."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

Variables = Mapping[Any, xr.Variable]


def dimension_sizes(variables: Variables) -> dict[Any, int]:
    """Return the length of each dimension of the variables. If they disagree, the last one's counts."""
    return {dim: size for variable in variables.values() for dim, size in variable.sizes.items()}
