"""For netCDF and Zarr: a value's own coordinates, its further dimensions, and a mesh in another file."""

import glob
import math
import os
import re
from contextlib import suppress

from rbfpipe.errors import InputError
from rbfpipe.init.source import roles
from rbfpipe.init.trial import Trial
from rbfpipe.sources import Catalog
from rbfpipe.sources.access import is_remote

_MESH = re.compile("mesh|grid", re.IGNORECASE)  # in the name of a file
_MOST_NEIGHBOURS = 200  # files that are opened to find a mesh


def own_pair(catalog: Catalog, values: list[str]) -> list[str] | None:
    """The coordinates that the given or likeliest value names, or else those along its dimensions."""
    if not catalog.dims:
        return None
    named = {name for names in catalog.coordinates.values() for name in names}
    likely = [name for name in roles.likely_values(catalog, []) if name not in named]
    for value in values[:1] or sorted(likely, key=lambda name: not catalog.coordinates[name])[:1]:
        along = [
            name
            for name in catalog.numeric
            if name not in values and set(catalog.dims[name]) <= set(catalog.dims[value])
        ]
        return roles.position(catalog, catalog.coordinates[value]) or roles.position(catalog, along)
    return None


def explain(job: Trial, is_open: bool) -> None:
    """A dimension that the coordinates lack is the time, one of slices, or a further axis."""
    catalog, draft, coords, values = job.catalog, job.draft, job["coords"], job["values"]
    known = {dim for name in coords for dim in catalog.dims[name]}
    own = list(dict.fromkeys(dim for name in values for dim in catalog.dims[name]))
    inside = [name for name in catalog.dims if name not in values and set(catalog.dims[name]) <= set(own)]
    for dim in (dim for dim in own if dim not in known):
        along = sorted(
            (name for name in inside if dim in catalog.dims[name]), key=lambda name: len(catalog.dims[name])
        )
        times = [name for name in roles.likely_times(catalog) if name in along and not job["time"]]
        times.sort(key=lambda name: len(catalog.dims[name]))
        numbers = [name for name in along if name in catalog.numeric and name not in times]
        lone = [name for name in numbers if catalog.dims[name] == (dim,)]
        axes = [name for name in lone if name == dim] + roles.named(roles.VERTICAL, numbers) + lone
        if times and dim not in catalog.ragged and (not axes or catalog.dims[times[0]] == (dim,)):
            draft.set("input.time", times[0], "each time gets its own grid")
            known.update(catalog.dims[times[0]])
        elif dim not in catalog.ragged and not _is_along_casts(catalog, dim, coords, axes):
            labels = [name for name in along if catalog.dims[name] == (dim,)]
            labels.sort(key=lambda name: (name != dim, name not in axes[:1], name in catalog.numeric))
            _add_slices(job, labels[0] if labels else dim)
        elif axes and is_open:
            coords = [*coords, axes[0]]
            draft.set("input.coords", coords, "guessed; east, north, then further axes")
            known.update(catalog.dims[axes[0]])
        elif dim not in catalog.ragged:
            _select_first(job, dim)


def _is_along_casts(catalog: Catalog, dim: str, coords: list[str], axes: list[str]) -> bool:
    """Whether each position has its own heights along the dimension, or levels outnumber the positions."""
    if not axes:
        return False
    positions = math.prod(
        catalog.sizes[own] for own in {own for name in coords for own in catalog.dims[name]}
    )
    return catalog.dims[axes[0]] != (dim,) or catalog.sizes[dim] > positions


def _add_slices(job: Trial, name: str) -> None:
    job.draft.set("input.over", [*(job["over"] or ()), name], "each slice gets its own grid")


def take_time_for_slices(job: Trial) -> bool:
    """For a time that holds no dates, such as months 1 and 7: take its steps for slices, if it has any."""
    dims = job.catalog.dims.get(job["time"], ())
    if len(dims) != 1 or any(dims[0] in job.catalog.dims[name] for name in job["coords"]):
        return False
    _add_slices(job, job.draft.settings.pop("input.time"))
    return True


def _select_first(job: Trial, dim: str) -> None:
    reason = f"CHECK: the first of {job.catalog.sizes[dim]:,}"
    job.draft.set("input.select", (job["select"] or {}) | {dim: 0}, reason)


def find_mesh(job: Trial) -> None:
    """Take the positions from a file in the same folder, if one fits."""
    file, own = job.files[0], job.catalog
    if is_remote(file.url):
        return
    folder, ending = os.path.dirname(file.url), os.path.splitext(file.url)[1]
    names = sorted(glob.glob(f"*{glob.escape(ending)}", root_dir=folder))
    for name in sorted(names, key=lambda name: not _MESH.search(name))[:_MOST_NEIGHBOURS]:
        with suppress(InputError):
            mesh = job.catalog_of(job.files_at(path := os.path.join(folder, name))[0])
            if _fits(mesh, own, by_length=bool(_MESH.search(name))):
                job.files = [other for other in job.files if other.url != path]
                job.catalog = job.catalog_of(file, mesh=path)
                job.catalog.numeric.sort(key=lambda variable: variable not in own.numeric)
                typed = os.path.join(os.path.dirname(job["path"]), name)
                reason = "CHECK: found beside the data, which has no positions"
                return job.draft.set("input.mesh", typed if os.path.exists(typed) else path, reason)


def _fits(mesh: Catalog, data: Catalog, by_length: bool) -> bool:
    """Whether the data has the dimensions of the mesh's positions: by name and length, or by length alone."""
    sizes = {
        dim: mesh.sizes[dim]
        for axis in roles.position(mesh, mesh.numeric) or ()
        for dim in mesh.dims.get(axis, ())
    }
    is_alike = (
        set(sizes.values()) <= set(data.sizes.values()) if by_length else sizes.items() <= data.sizes.items()
    )
    return bool(sizes) and is_alike
