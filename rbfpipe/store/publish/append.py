"""Carrying time steps over from the published store into the next one."""

from collections.abc import Iterable, Mapping

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.space.crs import same
from rbfpipe.store.files.folder import Folder, Receipts
from rbfpipe.store.format.chunks import chunk_index, chunk_name
from rbfpipe.store.format.layout import Layout
from rbfpipe.store.format.published import Published

# Coordinates that were computed again may differ by rounding, relative to the largest of them.
COORDINATE_ROUNDING = 1e-12


def check_appendable(published: Published, layout: Layout) -> None:
    """Refuse a layout whose steps cannot stand beside those of the published store."""
    if difference := _difference(published.layout(), layout):
        raise InputError(
            f"cannot append to {published.folder}: {difference}. "
            "Restore the earlier settings, choose another output.path, or use mode: replace.",
            key="output.mode",
        )


def step_moves(published: Published | None, layout: Layout, keep: Iterable[int]) -> dict[int, int]:
    """For each kept time, its step in the published store and in `layout`."""
    kept = sorted(map(int, keep))
    if not kept:
        return {}
    if published is None:
        raise ValueError("there is no published store to keep steps from")
    check_appendable(published, layout)
    old, new = _steps(published.layout()), _steps(layout)
    if missing := [time for time in kept if time not in old or time not in new]:
        raise ValueError(f"a kept time must be in the published store and in the layout; {missing[0]} is not")
    return {old[time]: new[time] for time in kept}


def carry_over(source: Folder, target: Folder, layout: Layout, moves: Mapping[int, int]) -> Receipts:
    """Link or copy the chunks of steps, given as {step in source: step in target}."""
    receipts: Receipts = {}
    for variable in layout.variables if moves else ():
        sizes = source.child(variable).sizes()
        renames = {
            name: chunk_name((moves[index[0]], *index[1:]), layout.zarr_format)
            for name in sizes
            if (index := chunk_index(name)) and index[0] in moves
        }
        target.child(variable).copy_from(source.child(variable), renames)
        receipts |= {f"{variable}/{new}": (sizes[old], None) for old, new in renames.items()}
    return receipts


def _steps(layout: Layout) -> dict[int, int]:
    return {} if layout.times is None else {time: step for step, time in enumerate(layout.times.tolist())}


def _difference(old: Layout, new: Layout) -> str | None:
    if old.times is None:
        return "it has no time dimension"
    if new.times is None:
        return "this job has no input.time"
    if not _crs_allows_append(old, new):
        return f"its CRS is {_crs_name(old)}, and this job's is {_crs_name(new)}"
    facts = {
        "grid": lambda layout: ", ".join(f"{d}: {n}" for d, n in zip(layout.dims, layout.shape, strict=True)),
        "set of coordinates": lambda layout: ", ".join(sorted(layout.coordinates)),
        "set of variables": lambda layout: ", ".join(sorted(layout.variables)),
        "time axis": lambda layout: f"{layout.calendar.units}, {layout.calendar.name}",
        "dtype": lambda layout: layout.dtype,
        "zarr_format": lambda layout: layout.zarr_format,
        "chunk shape": lambda layout: " × ".join(map(str, layout.chunks)),
        "shard shape": lambda layout: layout.shards,
    }
    for label, fact in facts.items():
        if fact(old) != fact(new):
            return f"its {label} is ({fact(old)}), and this job's is ({fact(new)})"
    if (old.over, old.labels) != (new.over, new.labels):
        return "its slices are not this job's"
    for name, (_, before, _) in old.coordinates.items():
        if name in old.labels:
            continue
        after = new.coordinates[name][1]
        tolerance = COORDINATE_ROUNDING * np.nanmax(np.abs(before), initial=0)
        if before.shape != after.shape or not np.allclose(before, after, 0, tolerance, equal_nan=True):
            return (
                f'its grid has other "{name}" coordinates ({_span(before)}) than this job\'s ({_span(after)})'
            )
    for name, attrs in old.variables.items():
        units = attrs.get("units"), new.variables[name].get("units")
        if None not in units and units[0] != units[1]:
            return f'its "{name}" is in {units[0]}, and this job\'s is in {units[1]}'
    return None


def _span(coordinate: np.ndarray) -> str:
    return f"{coordinate.flat[0]:.12g} to {coordinate.flat[-1]:.12g}"


def _crs_allows_append(old: Layout, new: Layout) -> bool:
    """The CRSs must be the same. But a store with none may gain a projected one, since it is a plane too."""
    if new.grid_mapping is None:
        return old.grid_mapping is None
    if old.grid_mapping is None:
        return new.grid_mapping["crs_wkt"].startswith("PROJ")
    if old.grid_mapping["crs_wkt"] == new.grid_mapping["crs_wkt"]:
        return True
    from pyproj import CRS  # another release of PROJ may spell the same CRS differently

    before, after = CRS(old.grid_mapping["crs_wkt"]), CRS(new.grid_mapping["crs_wkt"])
    if before.is_compound != after.is_compound:  # Only one says what its heights are measured from.
        return same(before, after)
    return before.equals(after, ignore_axis_order=True)


def _crs_name(layout: Layout) -> str:
    if layout.grid_mapping is None:
        return "not set"
    from pyproj import CRS

    crs = CRS(layout.grid_mapping["crs_wkt"])
    return f'"{crs.name}"'
