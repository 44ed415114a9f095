"""The lines and polygons of a GeoJSON file, a GeoPackage or a shapefile, for barriers and masks."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError, import_extra
from rbfpipe.retries import retried
from rbfpipe.sources.access import local_path, reading
from rbfpipe.sources.columns import listing
from rbfpipe.sources.formats import detect
from rbfpipe.sources.geometry.geojson import lost_features, mentions
from rbfpipe.sources.geometry.vector import gdal_name, stated_crs
from rbfpipe.sources.model import SeveralTables, SourceFile
from rbfpipe.space.shapes import Shapes, simple_parts

_ADVICE = "It must be a whole GeoJSON file, GeoPackage or shapefile."


@retried
def read_shapes(
    file: SourceFile, storage_options: dict[str, Any], key: str, warn: Callable[[str], None]
) -> Shapes:
    config = InputConfig.model_construct(path=[file.url], storage_options=storage_options)
    try:
        with reading(file.url, config, _ADVICE, key):
            if detect(file, config) != "vector":
                raise InputError(f"{file.name} holds no shapes. {_ADVICE}")
            return _read(file, config, key, warn)
    except SeveralTables as error:
        raise InputError(
            f"{file.name} has several layers: {listing(error.choices)}. Save the one to use alone.", key
        ) from None
    except InputError as error:
        raise InputError(error.message, key) from None


def _read(file: SourceFile, config: InputConfig, key: str, warn: Callable[[str], None]) -> Shapes:
    pyogrio, shapely = (
        import_extra(name, "vector", f"Reading {file.name}") for name in ("pyogrio", "shapely")
    )
    with local_path(file, config) as path, warnings.catch_warnings(action="ignore"):
        name = gdal_name(path, file, config)
        layers = [layer for layer, kind in pyogrio.list_layers(name) if kind and "Point" not in kind]
        if len(layers) > 1:
            (error := SeveralTables("")).choices = layers
            raise error
        layer = layers[0] if layers else None
        facts, _, geometries, _ = pyogrio.raw.read(name, layer=layer, columns=[], force_2d=True)
        is_json = name.startswith("GeoJSON")
        for message in lost_features(path, file, len(geometries)) if is_json else ():
            raise InputError(message)
        is_stated = not is_json or mentions(path, rb'"crs"\s*:\s*\{')
        shapes = shapely.from_wkb(geometries, on_invalid="ignore")
    if (
        is_broken := shapely.is_missing(shapes) & np.array([own is not None for own in geometries], bool)
    ).any():
        raise InputError(
            f"{file.name}, feature {is_broken.argmax() + 1}: it has a ring that is not closed, or a line of "
            "one position. Mend it, as ogr2ogr -makevalid does."
        )
    if absent := np.count_nonzero(shapely.is_missing(shapes)):
        warn(f"{file.name} has {absent:,} feature(s) with no readable geometry, which count for nothing")
    crs = stated_crs(facts["crs"]) if is_stated else None
    return Shapes(file.name, key, *simple_parts(shapes, file.name), crs, is_json)
