"""For netCDF and Zarr: a value's own coordinates, its further dimensions, and a mesh in another file."""

import glob
import os
from contextlib import suppress

from rbfpipe.errors import InputError
from rbfpipe.init.source import roles
from rbfpipe.init.trial import Trial
from rbfpipe.sources import Catalog, files_behind
from rbfpipe.sources.access import is_remote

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
    """A dimension that the coordinates lack is the time, a further axis, or read at one index."""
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
        elif axes and is_open:
            coords = [*coords, axes[0]]
            draft.set("input.coords", coords, "guessed; east, north, then further axes")
            known.update(catalog.dims[axes[0]])
        elif dim not in catalog.ragged:
            reason = f"CHECK: the first of {catalog.sizes[dim]:,}"
            draft.set("input.select", (job["select"] or {}) | {dim: 0}, reason)


def find_mesh(job: Trial) -> None:
    """A file in the same folder whose coordinates fit this one's dimensions."""
    file, (folder, _) = job.files[0], os.path.split(job["path"])
    ending = os.path.splitext(file.url)[1]
    paths = (
        []
        if is_remote(file.url)
        else glob.glob(f"*{glob.escape(ending)}", root_dir=os.path.dirname(file.url))
    )
    for name in sorted(paths, key=lambda name: ("mesh" not in name and "grid" not in name, name))[
        :_MOST_NEIGHBOURS
    ]:
        with suppress(InputError):
            path = os.path.join(os.path.dirname(file.url), name)
            mesh = job.catalog_of(files_behind(path, job.config(coords=["x"], values=["z"]), "input.mesh")[0])
            dims = {
                dim for axis in roles.position(mesh, mesh.numeric) or () for dim in mesh.dims.get(axis, ())
            }
            sizes, is_called_so = job.catalog.sizes, "mesh" in name or "grid" in name
            by_length = is_called_so and all(mesh.sizes[dim] in sizes.values() for dim in dims)
            if dims and (by_length or all(sizes.get(dim) == mesh.sizes[dim] for dim in dims)):
                own = job.catalog
                job.files = [other for other in job.files if other.url != path]
                job.catalog = job.catalog_of(file, mesh=path)
                extra = set(job.catalog.numeric) - {*own.numeric, *(roles.position(mesh, mesh.numeric) or ())}
                job.catalog.numeric.sort(key=extra.__contains__)
                shown = os.path.join(folder, name) if os.path.exists(os.path.join(folder, name)) else path
                return job.draft.set(
                    "input.mesh", shown, "CHECK: found beside the data, which has no positions"
                )
