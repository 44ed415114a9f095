"""What the variables of a file say about each other, for `init`."""

import numpy as np
import xarray as xr

from rbfpipe.sources.cf.ragged import are_siblings, find_links, path_to
from rbfpipe.sources.cf.reference import resolve
from rbfpipe.sources.cf.selection import kept_attrs
from rbfpipe.sources.cf.variables import FileVariables, Variables, dimension_sizes
from rbfpipe.sources.model import Catalog


def catalog_of(data: FileVariables, kind: str) -> Catalog:
    """The samples of a ragged array get their instances' dimensions too, as if all rows were equally long."""
    links = find_links(data)
    variables = {
        str(name): v for name, v in data.items() if v.ndim and name not in (link.name for link in links)
    }
    numeric = [name for name, variable in variables.items() if variable.dtype.kind in "fiu"]
    found = Catalog(kind, numeric, [name for name in variables if name not in numeric])
    alias = {one.samples: other.samples for one in links for other in links if are_siblings(one, other)}
    found.ragged = {str(link.samples) for link in links}
    found.sizes = {str(dim): size for dim, size in dimension_sizes(variables).items()}
    for name, variable in variables.items():
        long = [dim for dim, size in variable.sizes.items() if size != 1]
        instances = [link.instances for dim in long for link in path_to(dim, links)]
        found.dims[name] = tuple(str(alias.get(dim, dim)) for dim in instances + long)
        found.attrs[name] = kept_attrs(variable)
        found.coordinates[name] = [own for own in _coordinates(name, data) if own in numeric]
        if meanings := _flag_meanings(variable):
            found.flags[name] = meanings
    named = {own for name in variables for own in _coordinates(name, data)}
    found.scalars = {
        name: kept_attrs(v)
        for name, v in data.items()
        if v.size == 1 and (name in named or v.dims == (name,))
    }
    roles = {name: str(v.attrs.get("cf_role", "")) for name, v in variables.items()}
    found.structural = {name for name, role in roles.items() if role}
    found.has_features = "featureType" in data.attrs or any(role.endswith("_id") for role in roles.values())
    return found


def _coordinates(name: str, data: Variables) -> list[str | None]:
    """Those that the variable names, or else those that UGRID's mesh has for its location."""
    attrs = data[name].attrs
    mesh = resolve(str(attrs["mesh"]), name, data) if "mesh" in attrs else None
    of_mesh = data[mesh].attrs.get(f"{attrs.get('location')}_coordinates", "") if mesh else ""
    return [resolve(own, name, data) for own in f"{attrs.get('coordinates', '')} {of_mesh}".split()]


def _flag_meanings(variable: xr.Variable) -> dict[float, str]:
    values = np.ravel(variable.attrs.get("flag_values", []))
    meanings = str(variable.attrs.get("flag_meanings", "")).split()
    return (
        dict(zip(values.tolist(), meanings, strict=True))
        if values.dtype.kind in "fiu" and len(values) == len(meanings)
        else {}
    )
