"""A file's variables by name, and the dimensions that they share."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from rbfpipe.sources.cf.mappings import is_mapping
from rbfpipe.sources.cf.marks import EAST, NORTH, evidence

Variables = Mapping[Any, xr.Variable]
VALID_RANGE_ATTRS = ("valid_min", "valid_max", "valid_range")
UNNAMED = "values"  # stands for the name of a DataArray that has none


class FileVariables(dict[str, xr.Variable]):
    """Variables, with the global attributes of their file."""

    def __init__(self, variables: Variables, attrs: Mapping[Any, Any]) -> None:
        super().__init__(variables)
        self.attrs = attrs


def dataset_of(given: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """A DataArray becomes a Dataset. It is renamed if it has no name, or that of one of its coordinates."""
    if isinstance(given, xr.Dataset):
        return given
    is_named = given.name is not None and given.name not in given.coords
    return given.to_dataset(name=given.name if is_named else UNNAMED)


def dimension_sizes(variables: Variables) -> dict[Any, int]:
    """Return the length of each dimension of the variables. If they disagree, the last one's counts."""
    return {dim: size for variable in variables.values() for dim, size in variable.sizes.items()}


def stored_variables(dataset: xr.Dataset) -> FileVariables:
    """The variables of a file that was opened without decoding.

    CF allows an axis no missing entries. So a valid range that would cut a horizontal one is left over from
    another convention of longitudes, and is ignored.
    """
    found = FileVariables(_variables(dataset), dataset.attrs)
    for name, variable in found.items():
        if variable.dims == (name,) and any(evidence(name, variable.attrs, own) for own in (EAST, NORTH)):
            found[name] = without_valid_range(variable)
    return found


def variables_in_memory(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    """The variables of a user's Dataset.

    A valid range describes the numbers that a file stores, and xarray keeps it through arithmetic that
    changes them. So it is ignored, except on a variable that is still packed as it was in its file.
    """
    found = stored_variables(dataset)
    for name, variable in found.items():
        if variable.attrs.keys().isdisjoint({"scale_factor", "add_offset"}):
            found[name] = without_valid_range(variable)
    return found


def _variables(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    """A CRS among the global attributes becomes a grid mapping, so that it is found as others are."""
    found = {str(name): variable for name, variable in dataset.variables.items()}
    if is_mapping(dataset.attrs) and not any(is_mapping(variable.attrs) for variable in found.values()):
        found.setdefault("crs", xr.Variable((), 0, dataset.attrs))
    return found


def without_valid_range(variable: xr.Variable) -> xr.Variable:
    copy = variable.copy(deep=False)
    copy.attrs = {key: item for key, item in variable.attrs.items() if key not in VALID_RANGE_ATTRS}
    return copy
