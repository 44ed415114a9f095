"""The Zarr and CF metadata of a layout, as the JSON files of format 2 or 3."""

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.store.format.chunks import COMPRESSOR, LEVEL, Chunking
from rbfpipe.store.format.layout import BOUNDS_DIM, GRID_MAPPING, TIME, Layout, bounds_name
from rbfpipe.store.format.shards import sharding_codec

METADATA_FILES = (".zarray", ".zattrs", ".zgroup", ".zmetadata", "zarr.json")

TIME_ATTRS = {"standard_name": "time", "axis": "T"}
# A fixed size, so that the chunks of a longer time axis are still valid under the metadata of a shorter one.
TIME_CHUNK = 4096
# Readers fetch an axis whole, so it is one chunk unless it is enormous.
AXIS_CHUNK = 2**20
# Attributes that tell readers how to decode an array. Copied from an input, they would falsify the values.
DECODING_ATTRS = frozenset(
    {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "_ARRAY_DIMENSIONS", "_CRS"}
    | {"coordinates", "grid_mapping", "bounds", "dtype"}
)
# In format 3, xarray takes the missing value from this attribute: a float64 NaN in base64.
NAN_ATTR = {"_FillValue": "AAAAAAAA+H8="}
# How an array of text differs from one of numbers.
_TEXT_V3 = {"data_type": "string", "fill_value": "", "codecs": [{"name": "vlen-utf8", "configuration": {}}]}
_TEXT_V2 = {"filters": [{"id": "vlen-utf8"}], "compressor": None}


class Array(NamedTuple):
    """One array of a store. `content` is None for the variables, which the tiles write."""

    dims: tuple[str, ...]
    chunking: Chunking
    attrs: Mapping[str, Any]
    content: np.ndarray | None
    shards: tuple[int, ...] | None = None


def arrays_of(layout: Layout) -> dict[str, Array]:
    """Every array of the store: variables, coordinates, time, bounds and the CRS."""
    arrays = {name: _variable(layout, name) for name in layout.variables}

    def add(name: str, dims: Any, chunks: Any, attrs: Mapping[str, Any], content: np.ndarray) -> None:
        chunking = Chunking(content.shape, tuple(chunks), content.dtype.name, layout.zarr_format)
        arrays[name] = Array(tuple(dims), chunking, attrs, content)

    for name, (dims, content, attrs) in layout.coordinates.items():
        if len(dims) == 1:
            chunks = [max(1, min(len(content), AXIS_CHUNK))]
        else:
            chunks = [layout.chunks[layout.dims.index(dim)] for dim in dims]
        add(name, dims, chunks, _axis_attrs(layout, name) | _descriptive(attrs), content)
    if layout.times is not None:
        # Fixed units hold any later step exactly, whatever the spacing of the first ones.
        meaning = {"units": layout.calendar.units, "calendar": layout.calendar.name}
        add(TIME, [TIME], [TIME_CHUNK], TIME_ATTRS | meaning, layout.times)
    for name, content in layout.bounds.items():
        axis = arrays[name]
        arrays[name] = axis._replace(attrs={**axis.attrs, "bounds": bounds_name(name)})
        add(bounds_name(name), [name, BOUNDS_DIM], [*axis.chunking.chunks, 2], {}, content)
    if layout.grid_mapping is not None:
        add(GRID_MAPPING, [], [], layout.grid_mapping, np.zeros((), np.int32))
    return arrays


def metadata_files(layout: Layout, attrs: Mapping[str, Any]) -> dict[str, bytes]:
    """The store's metadata files, in the order to write them. The last is the consolidated one."""
    arrays = arrays_of(layout)
    attrs = {key: item for key, item in attrs.items() if key != "coordinates"}
    if layout.bounds:  # xarray then takes them for coordinates, and not for more of the values
        attrs["coordinates"] = " ".join(map(bounds_name, layout.bounds))
    if layout.zarr_format == 3:
        members = {name: _array_v3(array) for name, array in arrays.items()}
        documents = {f"{name}/zarr.json": member for name, member in members.items()}
        documents["zarr.json"] = {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": dict(attrs),
            "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": members},
        }
    else:
        documents = {}
        for name, array in arrays.items():
            documents[f"{name}/.zattrs"] = {**array.attrs, "_ARRAY_DIMENSIONS": array.dims}
            documents[f"{name}/.zarray"] = _array_v2(array.chunking)
        documents |= {".zattrs": dict(attrs), ".zgroup": {"zarr_format": 2}}
        documents[".zmetadata"] = {"zarr_consolidated_format": 1, "metadata": dict(documents)}
    return {name: to_json(document) for name, document in documents.items()}


def to_json(value: Any) -> bytes:
    return json.dumps(_json_ready(value), indent=1).encode()


def _json_ready(value: Any) -> Any:
    """`value` in the types of strict JSON, which has no NaN or infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_ready(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else json.dumps(value)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if value is None or isinstance(value, str | int) else str(value)


def _descriptive(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if key not in DECODING_ATTRS}


def _axis_attrs(layout: Layout, name: str) -> dict[str, str]:
    """CF's `axis`, by which rioxarray finds east and north under any name."""
    if len(layout.dims) < 2 or name not in layout.dims[-2:]:
        return {}
    return {"axis": "X" if name == layout.dims[-1] else "Y"}


def _variable(layout: Layout, variable: str) -> Array:
    attrs = _descriptive(layout.variables[variable])
    # CF separates these names with spaces, so a name with a space in it stays a plain variable.
    axes = {*layout.dims, *layout.labels}
    linked = [name for name in layout.coordinates if name not in axes and len(name.split()) == 1]
    if layout.grid_mapping is not None:
        linked.append(GRID_MAPPING)
        attrs["grid_mapping"] = GRID_MAPPING
        if layout.zarr_format == 2:  # all that older GDAL reads; kept out of format 3 as it breaks to_netcdf
            attrs["_CRS"] = {"wkt": layout.grid_mapping["crs_wkt"]}
    if linked:
        attrs["coordinates"] = " ".join(linked)
    if layout.zarr_format == 3:
        attrs |= NAN_ATTR
    leading = layout.leading(variable)
    ones = (1,) * len(leading)
    shape, chunks = (*leading.values(), *layout.shape), (*ones, *layout.chunks)
    chunking = Chunking(shape, chunks, layout.dtype, layout.zarr_format)
    return Array((*leading, *layout.dims), chunking, attrs, None, layout.shards and (*ones, *layout.shards))


def _array_v3(array: Array) -> dict[str, Any]:
    dtype = np.dtype(array.chunking.dtype)
    blosc = {"cname": COMPRESSOR, "clevel": LEVEL, "shuffle": "shuffle", "typesize": dtype.itemsize}
    codecs: list[dict[str, Any]] = [
        {"name": "bytes", "configuration": {"endian": "little"}},
        {"name": "blosc", "configuration": {**blosc, "blocksize": 0}},
    ]
    chunks = array.chunking.chunks
    document = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": array.chunking.shape,
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": array.shards or chunks}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": "NaN" if dtype.kind == "f" else 0,
        "codecs": [sharding_codec(chunks, codecs)] if array.shards else codecs,
        "attributes": array.attrs,
        "dimension_names": array.dims,
    }
    return document | _TEXT_V3 if dtype.kind == "O" else document


def _array_v2(chunking: Chunking) -> dict[str, Any]:
    dtype = np.dtype(chunking.dtype)
    document = {
        "zarr_format": 2,
        "shape": chunking.shape,
        "chunks": chunking.chunks,
        "dtype": dtype.newbyteorder("<").str,
        "fill_value": "NaN" if dtype.kind == "f" else None,  # here a fill value of 0 would mean missing
        "order": "C",
        "filters": None,
        "compressor": {"id": "blosc", "cname": COMPRESSOR, "clevel": LEVEL, "shuffle": 1, "blocksize": 0},
    }
    return document | _TEXT_V2 if dtype.kind == "O" else document
