"""CF's ragged arrays, in which each *instance*, such as a profile, has its own number of *samples*."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rbfpipe.errors import InputError


class Link(NamedTuple):
    """`variable` holds each instance's number of samples or, if `is_index`, each sample's instance."""

    name: str
    variable: xr.Variable
    instances: Any  # the names of the dimensions
    samples: Any
    is_index: bool


def find_links(data: Mapping[Any, xr.Variable]) -> list[Link]:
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


class Repeated:
    """A variable of the instances, repeated for each sample. It has what `Selection` uses of a variable."""

    def __init__(self, variable: Any, link: Link, samples: int, source: str) -> None:
        self._variable, self._link, self._source = variable, link, source
        self.attrs, self.encoding = variable.attrs, variable.encoding
        self.dims, self.sizes = (link.samples,), {link.samples: samples}

    def isel(self, index: Mapping[Any, slice | int]) -> xr.Variable:
        link, (span,) = self._link, index.values()
        rows = np.arange(span.start, span.stop) if isinstance(span, slice) else np.array([span])
        if link.is_index:
            owners = link.variable[rows[0] : rows[-1] + 1].values
        else:
            owners = np.searchsorted(
                np.cumsum(np.fmax(link.variable.values, 0), dtype=np.int64), rows, "right"
            )
        count = self._variable.sizes[link.instances]
        if not ((owners >= 0) & (owners < count)).all():
            raise InputError(
                f'"{link.name}" in {self._source} does not give every "{link.samples}" a "{link.instances}". '
                "The file may be incomplete; write it again.",
                "input.path",
            )
        first, stop = int(owners.min()), int(owners.max()) + 1
        cells = self._variable.isel({link.instances: slice(first, stop)}).values[
            owners.astype(np.intp) - first
        ]
        return xr.Variable(self.dims, cells) if isinstance(span, slice) else xr.Variable((), cells[0])


def repeat_instances(
    variables: Mapping[str, Any], data: Mapping[Any, xr.Variable], source: str
) -> dict[str, Any]:
    """The variables, all along the innermost samples that any of them has."""
    links, found = find_links(data), dict(variables)
    sizes = {dim: size for variable in data.values() for dim, size in variable.sizes.items()}
    paths = (path_to(dim, links) for variable in variables.values() for dim in variable.dims)
    for link in max(paths, key=len, default=[]):
        for name, variable in found.items():
            if variable.dims == (link.instances,):
                found[name] = Repeated(variable, link, sizes[link.samples], source)
    return found
