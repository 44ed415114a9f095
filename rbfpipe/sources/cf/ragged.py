"""CF's ragged arrays, in which each *instance*, such as a profile, has its own number of *samples*."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Ints
from rbfpipe.sources.cf.variables import Variables, dimension_sizes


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


def _owners(link: Link, rows: Ints) -> Ints:
    """The instance of each of these consecutive samples."""
    if link.is_index:
        return link.variable[rows[0] : rows[-1] + 1].values.astype(np.int64)
    return np.searchsorted(np.cumsum(_counts(link)), rows, "right")


def _counts(link: Link) -> Ints:
    return np.fmax(link.variable.values, 0).astype(np.int64)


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
        owners = _owners(link, rows)
        count = (sibling.variable if sibling else self._variable).sizes[link.instances]
        if not ((owners >= 0) & (owners < count)).all():
            raise InputError(
                f'"{link.name}" in {self._source} does not give every "{link.samples}" a "{link.instances}". '
                "The file may be incomplete; write it again.",
                "input.path",
            )
        if sibling is None:
            return owners
        own, other = _counts(link), _counts(sibling)
        if (own != other)[owners].any():
            raise InputError(
                f'"{link.name}" and "{sibling.name}" differ in {self._source}, so their samples cannot be '
                "paired. Grid each value in a job of its own.",
                "input.values",
            )
        return rows + np.cumsum(other - own)[owners]


def are_siblings(link: Link, other: Link) -> bool:
    return link.instances == other.instances and not (link.is_index or other.is_index)


def along_samples(
    variables: Mapping[str, Any], values: Sequence[str], data: Variables, source: str
) -> dict[str, Any]:
    """The variables, all along the innermost samples: those of the first value, if it has any."""
    links, found = find_links(data), dict(variables)
    sizes = dimension_sizes(data)
    paths = (path_to(dim, links) for name in (*values, *variables) for dim in variables[name].dims)
    for link in max(paths, key=len, default=[]):
        siblings = {
            (other.samples,): other for other in links if other is not link and are_siblings(link, other)
        }
        for name, variable in found.items():
            if variable.dims == (link.instances,) or variable.dims in siblings:
                found[name] = Repeated(
                    variable, link, siblings.get(variable.dims), sizes[link.samples], source
                )
    return found
