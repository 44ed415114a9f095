"""A Parquet file's column of shapes and their CRS, from GeoParquet's metadata or the column's type."""

import json
from typing import NamedTuple

import pyarrow.parquet as pq


class Geometry(NamedTuple):
    column: str
    crs: str | None
    kinds: set[str]  # such as "Point Z"; empty if the file does not say

    @property
    def states_heights(self) -> bool:
        return any(kind.endswith((" Z", " ZM")) for kind in self.kinds)


def find_geometry(parquet: pq.ParquetFile) -> Geometry | None:
    metadata = parquet.metadata.metadata or {}
    if b"geo" in metadata:
        geo = json.loads(metadata[b"geo"])
        if (column := geo["primary_column"]) not in parquet.schema_arrow.names:
            return None
        details = geo["columns"][column]
        kinds = set(details.get("geometry_types", []))
        return Geometry(column, _crs_text(details.get("crs", "OGC:CRS84")), kinds)
    for column in parquet.schema:
        if column.physical_type == "BYTE_ARRAY" and str(column.logical_type).startswith("Geo"):
            crs = json.loads(column.logical_type.to_json()).get("crs") or "OGC:CRS84"
            if isinstance(crs, str) and crs.startswith("projjson:"):
                crs = metadata[crs.partition(":")[2].encode()].decode()
            return Geometry(column.path, _crs_text(crs), set())
    return None


def _crs_text(crs: dict | str | None) -> str | None:
    if isinstance(crs, dict):
        crs = "{authority}:{code}".format(**crs["id"]) if "id" in crs else json.dumps(crs)
    if crs in (None, "srid:0"):
        return None
    return "EPSG:4326" if crs == "OGC:CRS84" else str(crs).replace("srid:", "EPSG:")  # east is always first
