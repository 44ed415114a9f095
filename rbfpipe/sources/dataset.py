"""The variables of an xarray Dataset as rows: stations, swaths, meshes and regular grids alike."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.sources import cf, times
from rbfpipe.sources.columns import batch_rows, find_columns, measured, spelling_of, wanted
from rbfpipe.sources.model import KEPT_ATTRS, Attrs, Block, CellError, Column

Variables = Mapping[Any, xr.Variable]
Slab = tuple[range, ...]  # one range per dimension
PACKING = ("scale_factor", "add_offset")  # xarray moves these to the encoding when it unpacks


class Selection:
    """The config's variables, broadcast over `dims`. Time leads, so that a slab holds whole steps."""

    def __init__(
        self, data: Variables, config: InputConfig, source: str, lock: AbstractContextManager | None = None
    ) -> None:
        self.config, self.source, self.lock = config, source, lock or nullcontext()
        own = list(data.items())
        found = find_columns(config, [str(name) for name, _ in own], source)
        self.variables = {name: own[i][1] for name, i in found.items()}
        self.sizes = {dim: size for v in self.variables.values() for dim, size in v.sizes.items()}
        self.dims = self._dimensions(data)
        self.everything: Slab = tuple(range(self.sizes[dim]) for dim in self.dims)
        horizontal = {name: self.variables[name].attrs for name in config.coords[:2]}
        try:
            self.crs, self.factors = cf.locate(horizontal, self._grid_mapping(data), source)
        except InputError as error:
            if error.key != "input.crs" or not config.crs:
                raise
            self.crs, self.factors = cf.locate(horizontal, None, source)
        self.attrs: Attrs = {name: kept for name, v in self.variables.items() if (kept := kept_attrs(v))}
        for name, (_, units) in self.factors.items():
            self.attrs[name]["units"] = units

    def _long_dims(self, names: Sequence[str]) -> list[Any]:
        sizes = (self.variables[name].sizes.items() for name in names)
        return list(dict.fromkeys(dim for items in sizes for dim, size in items if size != 1))

    def _dimensions(self, data: Variables) -> list[Any]:
        config = self.config
        space = self._long_dims(config.coords)
        steps = [dim for dim in self._long_dims([config.time] if config.time else []) if dim not in space]
        for name, key in wanted(config).items():
            for dim, size in self.variables[name].sizes.items():
                if size != self.sizes[dim] or (size != 1 and dim not in [*space, *steps]):
                    raise InputError(
                        f'"{name}" in {self.source} has the dimension "{dim}" of length {size}, '
                        f"which the coordinates lack. {_remedy(data, dim, config)}",
                        key=key,
                    )
        of_values = self._long_dims(config.values)
        needed = [
            *space,
            *(dim for dim in steps if dim not in of_values),
        ]  # some values may be constant in time
        for name, dim in itertools.product(config.values, needed):
            if dim not in self.variables[name].dims:
                raise InputError(
                    f'"{name}" in {self.source} lacks the dimension "{dim}" of the coordinates or the time. '
                    "Choose variables that belong together.",
                    key="input.values",
                )
        return list(dict.fromkeys([*steps, *of_values, *space]))

    def _grid_mapping(self, data: Variables) -> dict[str, Any] | None:
        for variable in (self.variables[name] for name in self.config.values):
            stated = str(variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping") or "")
            if (name := stated.partition(":")[0].strip()) in data:
                return data[name].attrs
        return None

    def blocks(self, slab: Slab) -> Iterator[Block]:
        spelling = spelling_of(self.config, {})
        for part in cut(slab, batch_rows(self.config)):
            columns = {name: self._column(name, part) for name in self.variables}
            yield Block(columns, lambda row, part=part: self._place(part, row), spelling)  # type: ignore[misc]

    def _place(self, slab: Slab, row: int) -> str:
        offsets = np.unravel_index(row, [len(span) for span in slab])
        indices = (f", {dim} {span[i]}" for dim, span, i in zip(self.dims, slab, offsets, strict=True))
        return self.source + "".join(indices)

    def _column(self, name: str, slab: Slab) -> Column:
        """Decoded before it is broadcast, so that a time is converted once and not once for each point."""
        variable = self.variables[name]
        spans = dict(zip(self.dims, slab, strict=True))
        index = {
            dim: slice(spans[dim].start, spans[dim].stop) if dim in spans else 0 for dim in variable.dims
        }
        with self.lock:
            part = variable.isel(index)
            raw = np.asarray(part.values)
        raw = raw.transpose([part.dims.index(dim) for dim in self.dims if dim in part.dims])
        shape = [len(span) if dim in part.dims else 1 for dim, span in spans.items()]
        try:
            cells = self._decode(name, raw.ravel())
        except CellError as error:
            raise InputError(f'"{name}" in {self.source}: {error.reason}', key="input.time") from None

        def spread(flat: np.ndarray) -> np.ndarray:
            return np.broadcast_to(flat.reshape(shape), [len(span) for span in slab]).flatten()

        return spread(cells) if isinstance(cells, np.ndarray) else cells.take(spread(np.arange(raw.size)))

    def _decode(self, name: str, raw: np.ndarray) -> Column:
        attrs = self.variables[name].attrs
        if raw.dtype.kind == "O" and hasattr(raw[0], "calendar"):
            return times.from_objects(raw).view("M8[ns]")
        if raw.dtype.kind in "SUOT":
            texts = (item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in raw)
            return pa.array([text.strip("\0") for text in texts], pa.string())
        if raw.dtype.kind not in "fiu":
            return raw
        is_raw = not any(key in self.variables[name].encoding for key in PACKING)
        values = cf.unpack(raw.astype(raw.dtype.newbyteorder("=")), attrs, self.config.nodata, is_raw)
        if " since " in str(attrs.get("units")) and name not in measured(self.config):
            values = (
                np.where(np.isin(values, self.config.nodata), np.nan, values)
                if self.config.nodata
                else values
            )
            return times.from_offsets(values, attrs["units"], attrs.get("calendar", "standard")).view(
                "M8[ns]"
            )
        if name in self.factors:
            values = np.where(np.isin(values, self.config.nodata), np.nan, values.astype(np.float64))
            values *= self.factors[name][0]
            if self.factors[name][1] == "degrees_north":  # π/2 in float32 lies just beyond the pole
                values = np.where(np.abs(values) < 90.00001, values.clip(-90, 90), values)
        return values


def kept_attrs(variable: xr.Variable) -> dict[str, str]:
    return {key: str(variable.attrs[key]) for key in KEPT_ATTRS if key in variable.attrs}


def _remedy(data: Variables, dim: Any, config: InputConfig) -> str:
    along = {str(name): v for name, v in data.items() if v.dims == (dim,)}
    for name, variable in along.items():
        if not config.time and (variable.dtype.kind == "M" or " since " in str(variable.attrs.get("units"))):
            return f"Set input.time: {name}."
    if along:
        name = str(dim) if str(dim) in along else next(iter(along))
        return f'Add "{name}" to input.coords as a further axis, or save one slice of it as a file.'
    return "Add a variable along it to input.coords or input.time, or save one slice of it as a file."


def cut(slab: Slab, limit: int, chunks: Sequence[int] = ()) -> Iterator[Slab]:
    """Smaller slabs of at most `limit` cells, in row-major order, cut at chunk borders where they can be."""
    sizes = [len(span) for span in slab]
    if math.prod(sizes) <= limit:
        yield from [slab] if math.prod(sizes) else []
        return
    axis = next(axis for axis in range(len(slab)) if math.prod(sizes[axis + 1 :]) <= limit)
    step = limit // math.prod(sizes[axis + 1 :])
    if chunks and step > chunks[axis]:
        step -= step % chunks[axis]
    for outer in itertools.product(*slab[:axis]):
        for start in range(0, sizes[axis], step):
            yield (*(range(i, i + 1) for i in outer), slab[axis][start : start + step], *slab[axis + 1 :])
