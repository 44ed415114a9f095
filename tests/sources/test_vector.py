"""GIS files give what they hold, and not what GDAL guesses."""

import json
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio.raw
import pytest
import shapely
from numpy.testing import assert_array_equal

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.sources import catalog, list_files
from rbfpipe.sources.geometry import vector
from rbfpipe.sources.geometry.shapes import read_shapes

NAN = np.nan
JSON_FILES = ["a.geojson", "a.geojsonl"]


@pytest.fixture(autouse=True)
def small_batches(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("POINTS_AT_ONCE", "LINES_AT_ONCE", "JUDGED_ROWS"):
        monkeypatch.setattr(vector, name, 3)


def offered(path):
    config = InputConfig(path=path, coords=["x", "y"], values=["z"])
    return catalog(list_files(config)[0], config)


def write_json(path, shapes, **columns):
    """Each shape is a type and its coordinates. A name that ends in "l" gets one feature on each line."""
    features = [
        {
            "type": "Feature",
            "properties": {name: cells[row] for name, cells in columns.items()},
            "geometry": {"type": kind, "coordinates": coordinates},
        }
        for row, (kind, coordinates) in enumerate(shapes)
    ]
    if path.endswith("l"):
        Path(path).write_text("\n\n".join(map(json.dumps, features)))
    else:
        Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": features}, indent=1))
    return path


def write_layer(path, shapes, kind="Point", **columns):
    options = {"SPATIAL_INDEX": "NO"} if path.endswith("gpkg") else {}  # Its triggers need GDAL's functions.
    wkb, cells = shapely.to_wkb(shapes), list(columns.values())
    pyogrio.raw.write(path, wkb, cells, list(columns), geometry_type=kind, crs="EPSG:4326", **options)
    return path


def run_sql(path, *statements):
    with closing(sqlite3.connect(path)) as database, database:
        for statement in statements:
            database.execute(*([statement] if isinstance(statement, str) else statement))


def write_cells(path, cells, dtype):
    """Points at x = 0, 1, ..., whose column v declares this type but holds these cells."""
    count = len(cells)
    if path in JSON_FILES:
        return write_json(path, [("Point", [row, 0]) for row in range(count)], v=cells, z=[1] * count)
    points = shapely.points(np.arange(count), 0)
    write_layer(path.removesuffix(".zip"), points, z=np.ones(count), v=np.zeros(count, dtype))
    if path.endswith("gpkg"):
        run_sql(path, *[("UPDATE a SET v = ? WHERE fid = ?", (cell, k)) for k, cell in enumerate(cells, 1)])
        return path
    table = bytearray(Path("a.dbf").read_bytes())
    start, length = (int.from_bytes(table[at : at + 2], "little") for at in (8, 10))
    width = table[64 + 16]  # of the second field, which ends each record
    for row, cell in enumerate(cells, 1):
        end = start + row * length
        table[end - width : end] = str("" if cell is None else cell).encode().rjust(width)
    Path("a.dbf").write_bytes(table)
    if path.endswith("zip"):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for ending in ("shp", "shx", "dbf", "prj"):
                archive.write(f"a.{ending}", f"folder/a.{ending}")
    return path


@pytest.mark.parametrize("dtype", ["f8", pytest.param("i4", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.shp.zip", "a.geojson"])
def test_words_among_numbers_are_not_zeros(load, name, dtype):
    write_cells(name, [7, 0, None, "n/a", 2.5, "<0.5", "–", "", -3, 4], dtype)
    with pytest.raises(InputError, match=r'feature 6, column "v": "<0.5" is a limit'):
        load(name, values=["v"])
    found = load(name, values=["v"], below_detection="half")
    assert_array_equal(found.table[:, 2], [7, 0, NAN, NAN, 2.5, 0.25, NAN, NAN, -3, 4])
    assert "v" in offered(name).numeric


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp"])
def test_a_decimal_comma_is_not_cut_off(load, name):
    write_cells(name, [2, "1,5", 1.234], "f8")
    assert load(name, values=["v"], decimal=",").table[:, 2].tolist() == [2, 1.5, 1.234]


@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg"])
def test_where_compares_dates_as_dates(load, name):
    write_cells(name, ["2020-01-01T00:00:00Z", "2020-01-02T00:00:00Z"], "M8[ms]")
    assert load(name, where={"v": ["2020-01-02"]}).table[:, 0].tolist() == [1]


def test_deleted_features_do_not_shift_the_words(load):
    cells = [1, 2, "n/a", 4, "n/a", 6]
    run_sql(write_cells("a.gpkg", cells, "f8"), "DELETE FROM a WHERE fid = 2")
    write_cells("a.shp", cells, "f8")
    table = bytearray(Path("a.dbf").read_bytes())
    table[int.from_bytes(table[8:10], "little") + int.from_bytes(table[10:12], "little")] = ord("*")
    Path("a.dbf").write_bytes(table)
    for name in ("a.gpkg", "a.shp"):
        found = load(name, values=["v"])
        assert_array_equal(found.table[:, [0, 2]].T, [[0, 2, 3, 4, 5], [1, NAN, 4, NAN, 6]])


def test_a_word_in_a_view_with_no_ids_is_refused(load):
    run_sql(
        write_cells("a.gpkg", [1, "n/a"], "f8"),
        "CREATE VIEW b AS SELECT geom, z, v FROM a",
        "UPDATE gpkg_contents SET table_name = 'b'",
        "UPDATE gpkg_geometry_columns SET table_name = 'b'",
    )
    assert load("a.gpkg").table[:, 2].tolist() == [1, 1]
    with pytest.raises(InputError, match=r'"n/a" is not of the column\'s type'):
        load("a.gpkg", values=["v"])


@pytest.mark.parametrize("name", [*JSON_FILES, "a.gpkg"])
@pytest.mark.parametrize(
    ("cells", "order", "times"),
    [
        (["01/02/24", "13/02/24"], "dmy", ["2024-02-01", "2024-02-13"]),
        (["2024-02-01 01:00:00 AM", "2024-02-01 01:00:00 PM"], "auto", ["2024-02-01T01", "2024-02-01T13"]),
        (["2024-02-01T12:00:00+02:00", "2024-02-02T12:00:00"], "auto", ["2024-02-01T10", "2024-02-02T12"]),
        (["2024-02-01T12:00:00.500Z", None], "auto", ["2024-02-01T12:00:00.5", "NaT"]),
    ],
)
def test_dates_are_read_as_in_text(load, name, cells, order, times):
    found = load(write_cells(name, cells, "M8[ms]"), time="v", date_order=order)
    assert_array_equal(found.time, np.array(times, "M8[ns]"))


@pytest.mark.parametrize("name", JSON_FILES)
def test_the_order_of_day_and_month_is_proven_by_any_feature_or_asked_for(load, name):
    write_cells(name, [*["01/02/2024"] * 4, "13/02/2024", *["02/03/2024"] * 4], None)
    assert load(name, time="v").time[[0, -1]].astype("M8[D]").astype(str).tolist() == [
        "2024-02-01",
        "2024-03-02",
    ]
    assert offered(name).dated == ["v"]
    with pytest.raises(InputError, match=r"input.date_order"):
        load(write_cells(name, ["01/02/24"], None), time="v")


@pytest.mark.parametrize(("name", "dash"), [("a.shp", ""), ("a.gpkg", "-")])
def test_a_day_that_does_not_exist_is_refused(load, name, dash):
    cells = [day.replace("-", dash) for day in ("2024-02-29", "2024-02-30")]
    with pytest.raises(InputError, match=r'feature 2, column "v"'):
        load(write_cells(name, cells, "M8[D]"), time="v")


def test_where_compares_oddly_written_dates_as_dates(load):
    write_cells("a.gpkg", ["2024-02-01T00:00:00.000Z", "1 Feb 2024", "2024-02-02T00:00:00.000Z"], "M8[ms]")
    assert load("a.gpkg", where={"v": ["2024-02-01"]}).table[:, 0].tolist() == [0, 1]


def test_mixed_shapes_have_their_heights(load):
    flat = [("Point", [k, 0]) for k in range(4)]  # more than a batch
    shapes = [*flat, ("Point", [4, 0, 7]), ("MultiLineString", [[[5, 0, 8], [6, 0, 9]]])]
    geometries = shapely.from_geojson([json.dumps({"type": k, "coordinates": c}) for k, c in shapes])
    for name in (write_json("a.geojson", shapes), write_layer("a.gpkg", geometries, "Unknown")):
        assert_array_equal(load(name).table[:, 2], [NAN] * 4 + [7, 8, 9])
        assert offered(name).numeric == ["x", "y", "z"]
    write_json("b.geojson", [*flat, ("LineString", [[5, 0], [6, 0]])])
    assert offered("b.geojson").numeric == ["x", "y"]
    with pytest.raises(InputError, match=r"input.values: the shapes of .*b.geojson have no heights"):
        load("b.geojson")


@pytest.mark.parametrize("name", JSON_FILES)
@pytest.mark.parametrize(
    ("shape", "heights"),
    [
        (("LineString", [[0, 0, 5], [1, -1e-7], [2, 0, 0]]), [5, NAN, 0]),
        (("MultiPoint", [[0, 0], [1, 0, 5]]), [NAN, 5]),
        (("MultiLineString", [[[0, 0, 5], [1, 0, 6]], [[2, 0], [3, 0]]]), [5, 6, NAN, NAN]),
    ],
)
def test_a_vertex_with_no_height_has_none(load, name, shape, heights):
    write_json(name, [shape, shape], day=["2024-02-01"] * 2)
    assert_array_equal(load(name).table[:, 2], heights * 2)


@pytest.mark.parametrize("name", JSON_FILES)
def test_flat_points_before_one_with_a_height(load, name):
    write_json(name, [*[("Point", [0, 0])] * 4, ("Point", [1, 0, 5])])
    assert_array_equal(load(name).table[:, 2], [NAN] * 4 + [5])


def write_geoparquet(wkb, kinds):
    geo = {"primary_column": "shape", "columns": {"shape": {"encoding": "WKB", "geometry_types": kinds}}}
    pq.write_table(pa.table({"shape": wkb}, metadata={"geo": json.dumps(geo)}), "a.parquet")
    return "a.parquet"


def test_geoparquet_has_heights_beside_measures_or_after_many_flat_points(load):
    def point(code, *numbers):
        return b"\x01" + code.to_bytes(4, "little") + np.array(numbers, "<f8").tobytes()

    assert load(write_geoparquet([point(3001, 1, 2, 3, 4)], ["Point ZM"])).table.tolist() == [[1, 2, 3]]
    assert offered("a.parquet").numeric == ["x", "y", "z"]
    write_geoparquet([point(1, 1, 2)] * 1500 + [point(1001, 1, 2, 3)], [])
    assert load("a.parquet").table[-1].tolist() == [1, 2, 3]
    with pytest.raises(InputError, match="have no heights"):
        load(write_geoparquet([point(2001, 1, 2, 4)], ["Point M"]))


@pytest.mark.parametrize("srs_id", [0, -1])
def test_an_undefined_crs_is_none(load, srs_id):
    write_layer("a.gpkg", [shapely.LineString([(1, 2), (3, 4)])], "LineString", z=np.ones(1))
    tables = ("gpkg_contents", "gpkg_geometry_columns")
    run_sql("a.gpkg", *(f"UPDATE {table} SET srs_id = {srs_id}" for table in tables))
    found = load("a.gpkg")
    assert found.survey.crs is None
    assert ["set input.crs" in message for message in found.survey.warnings] == [True] * (srs_id == 0)
    assert load("a.gpkg", crs="EPSG:32632").survey.warnings == []
    assert read_shapes(list_files(found.config)[0], {}, "method.barriers", print).crs is None


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", *JSON_FILES])
def test_batches_add_up_to_the_file(load, name, seed):
    random = np.random.default_rng(seed)
    lines = [random.integers(0, 640, (count, 3)) / 8 for count in random.integers(2, 9, 20)]
    depths = random.integers(0, 1000, len(lines)) / 8
    # A shapefile may itself have a column with the name that GDAL gives to the ids.
    write_layer(name, list(map(shapely.LineString, lines)), "LineString Z", OGC_FID=depths)
    found = load(name, values=["z", "OGC_FID"])
    at_vertices = np.repeat(depths, list(map(len, lines)))
    assert_array_equal(found.table, np.column_stack([np.concatenate(lines), at_vertices]))
    assert len(found.batches) == 7
    assert found.batches[-1].locate(found.batches[-1].read - 1).endswith("feature 20")
