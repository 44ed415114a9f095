"""CF's ragged arrays, in which each *instance*, such as a profile, has its own number of *samples*."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Ints
from rbfpipe.sources.cf.packing import unpack
from rbfpipe.sources.cf.variables import Variables, dimension_sizes, without_valid_range

NO_OWNER = -1


class Link(NamedTuple):
    """`variable` holds each instance's number of samples or, if `is_index`, each sample's instance."""

    name: str
    variable: xr.Variable
    instances: Any  # the names of the dimensions
    samples: Any
    is_index: bool


def find_links(data: Variables) -> list[Link]:
    links = []
    for name, variable in data.items():
        if variable.ndim == 1 and (samples := variable.attrs.get("sample_dimension")):
            links.append(Link(str(name), variable, variable.dims[0], samples, False))
        elif variable.ndim == 1 and (instances := variable.attrs.get("instance_dimension")):
            links.append(Link(str(name), variable, instances, variable.dims[0], True))
    return links


def path_to(samples: Any, links: Sequence[Link]) -> list[Link]:
    """The links from the outermost instances down to these samples."""
    for link in links:
        if link.samples == samples:
            return [*path_to(link.instances, [other for other in links if other is not link]), link]
    return []


def _stated(variable: xr.Variable, missing: int) -> Ints:
    """The numbers of a link's variable, with this one wherever they are missing or negative."""
    numbers = unpack(variable.values, without_valid_range(variable).attrs, (), True)
    return np.where(numbers >= 0, numbers, missing).astype(np.int64)


def _counts(link: Link) -> Ints:
    return _stated(link.variable, missing=0)


def owners_of(link: Link, rows: Ints, instances: int) -> Ints:
    """The instance of each of these samples. CF lets a file have room to spare, whose samples have none."""
    is_sample = rows != NO_OWNER
    owners, samples = np.full(len(rows), NO_OWNER), rows[is_sample]
    if link.is_index and len(samples):
        first = samples.min()
        owners[is_sample] = _stated(link.variable[first : samples.max() + 1], NO_OWNER)[samples - first]
    elif not link.is_index:
        owners[is_sample] = np.searchsorted(np.cumsum(_counts(link)), samples, "right")
    return np.where(owners < instances, owners, NO_OWNER)


class Repeated:
    """A variable as if it lay along a link's samples. It has what `Selection` uses of a variable.

    It belongs to the instances, or else to the samples of a `sibling` link, as depth does in files that
    count each quantity's samples separately.
    """

    def __init__(self, variable: Any, link: Link, sibling: Link | None, samples: int, source: str) -> None:
        self._variable, self._link, self._sibling, self._source = variable, link, sibling, source
        self.attrs, self.encoding = variable.attrs, variable.encoding
        self.dims, self.sizes = (link.samples,), {link.samples: samples}

    def isel(self, index: Mapping[Any, slice | int]) -> xr.Variable:
        (span,), (dim,) = index.values(), self._variable.dims
        places = self._places(
            np.arange(span.start, span.stop) if isinstance(span, slice) else np.array([span])
        )
        first, stop = int(places.min()), int(places.max()) + 1
        cells = self._variable.isel({dim: slice(first, stop)}).values[places - first]
        return xr.Variable(self.dims, cells) if isinstance(span, slice) else xr.Variable((), cells[0])

    def _places(self, rows: Ints) -> Ints:
        link, sibling = self._link, self._sibling
        count = (sibling.variable if sibling else self._variable).sizes[link.instances]
        owners = owners_of(link, rows, count)
        # A spare sample is left out later, so any place will do for it.
        is_spare = owners == NO_OWNER
        if sibling is None:
            return np.where(is_spare, 0, owners)
        own, other = _counts(link), _counts(sibling)
        if (own != other)[owners[~is_spare]].any():
            raise InputError(
                f'"{link.name}" and "{sibling.name}" differ in {self._source}, so their samples cannot be '
                "paired. Grid each value in a job of its own.",
                "input.values",
            )
        return np.where(is_spare, 0, rows + np.cumsum(other - own)[owners])


def are_siblings(link: Link, other: Link) -> bool:
    return link.instances == other.instances and not (link.is_index or other.is_index)


def innermost_path(variables: Sequence[xr.Variable], data: Variables) -> list[Link]:
    """The links down to the innermost samples of these variables. Among equals, the first variable's win."""
    links = find_links(data)
    return max((path_to(dim, links) for variable in variables for dim in variable.dims), key=len, default=[])


def along_samples(
    variables: Mapping[str, Any], path: Sequence[Link], data: Variables, source: str
) -> dict[str, Any]:
    """The variables, all along the samples at the end of the path."""
    links, found, sizes = find_links(data), dict(variables), dimension_sizes(data)
    for link in path:
        siblings = {
            (other.samples,): other
            for other in links
            if other.name != link.name and are_siblings(link, other)
        }
        for name, variable in found.items():
            if variable.dims == (link.instances,) or variable.dims in siblings:
                found[name] = Repeated(
                    variable, link, siblings.get(variable.dims), sizes[link.samples], source
                )
    return found
