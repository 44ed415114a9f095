"""Lidar, GIS files, rasters and workbooks, from `init` to their rows."""

import bz2
import datetime
import json
import shutil
import zipfile
from pathlib import Path

import laspy
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio.raw
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose, assert_array_equal

from rbfpipe import InputError, run
from rbfpipe.sources.text import workbook
from tests.sources.samples import LAT, LON, STATIONS, TEMP, US_FOOT, U, V, in_degrees, write_las

FIRST = np.arange(40) < 8
POINTS = shapely.points(LON, LAT)
COLUMNS = {"coords": ["lon", "lat"], "values": ["temp"]}


def test_a_unit_key_overrides_the_epsg_code(started):
    metres = np.column_stack([7e5 + 100 * U, 3e5 + 100 * V])
    found = started(write_las("a.las", *(metres / US_FOOT).T, keys={1024: 1, 3072: 26995, 3076: 9003}))
    assert found.crs == "EPSG:2255"
    assert_allclose(in_degrees(found.crs, found.points), in_degrees(26995, metres), atol=1e-6)


@pytest.mark.parametrize(
    "keys", [{3074: 16015}, {3075: 1, 3080: (34736, 1, 0), 3082: (34736, 1, 1), 3092: (34736, 1, 2)}]
)
def test_a_projection_that_the_keys_spell_out(started, keys):
    keys = {1024: 1, 2048: 4269, 3072: 32767, 3076: 9001} | keys
    found = started(write_las("a.las", keys=keys, doubles=[-93, 5e5, 0.9996]))
    assert_allclose(in_degrees(found.crs, found.points), in_degrees(26915, found.points), atol=1e-8)


def test_a_projection_that_the_keys_leave_out(started):
    write_las("a.las", keys={1024: 1, 2048: 4269, 3072: 32767})
    with pytest.raises(InputError, match="--crs"):
        started("a.las")
    assert len(started("a.las", crs="EPSG:26915").points) == 40


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (
            {"keys": {3072: 26915, 4099: 9001}},
            {"keys": {3072: 26915, 4096: 5703, 4099: 9003}},
            "metre in .*US survey foot",
        ),
        ({"crs": "EPSG:26915+5703"}, {"crs": "EPSG:26915+3855"}, "1988 in .*EGM2008"),
        ({"crs": "EPSG:26915+6360"}, {"keys": {3072: 26915, 4096: 5703}}, "foot in .*metre"),
    ],
)
def test_tiles_with_different_heights_are_refused(started, first, second, message):
    write_las("a.las", **first), write_las("b.las", **second)
    with pytest.raises(InputError, match=message):
        started("*.las")
    assert len(started("*.las", values=["intensity"]).points) == 80


@pytest.mark.parametrize(
    ("name", "marks", "where"),
    [("withheld", FIRST, [1]), ("classification", 1 + 17 * FIRST, [18]), ("classification", 7 * FIRST, [7])],
)
def test_withheld_points_and_noise_are_left_out_unless_asked_for(started, load, name, marks, where):
    assert_allclose(started(write_las("a.las", crs="EPSG:32632", **{name: marks})).points[:, 2], TEMP[8:])
    assert load("a.las").filtered == 8
    assert_allclose(load("a.las", where={name: where}).table[:, 2], TEMP[:8])


def test_an_extra_dimensions_no_data(started):
    extra = laspy.ExtraBytesParams(
        "gain", "i2", scales=np.array([0.01]), offsets=np.zeros(1), no_data=[-1234]
    )
    write_las("a.las", crs="EPSG:32632", extra=extra, gain=np.where(FIRST, -12.34, TEMP))
    assert_allclose(started("a.las", values=["gain"]).points[:, 2], TEMP[8:])


def write_shapes(path, shapes, columns, crs="EPSG:4326", kind="Point", **options):
    pyogrio.raw.write(
        path,
        shapely.to_wkb(shapes),
        list(columns.values()),
        list(columns),
        geometry_type=kind,
        crs=crs,
        **options,
    )
    return path


@pytest.mark.parametrize(
    "name", ["a.gpkg", "a.shp", "a.geojson", "a.geojsonl", "a.shp.zip", "b #1; é!.gpkg", "c:1.json"]
)
def test_gis_points(started, name):
    plain = write_shapes(
        "a" + "".join(Path(name).suffixes).replace(".json", ".geojson"), POINTS, {"temp": TEMP}
    )
    found = started(shutil.move(plain, name))
    assert_allclose(found.points, STATIONS)
    assert found.crs == "EPSG:4326"


def test_a_folder_of_shapefiles_is_gridded_again_when_a_table_changes(started):
    Path("in").mkdir()
    write_shapes("in/a.shp", POINTS, {"temp": TEMP})
    config = started("in").config | {"grid": {"spacing": 1}, "method": {"kernel": "linear"}}
    before = run(config).temp.values
    shutil.copy(write_shapes("b.shp", POINTS, {"temp": TEMP + 5}).replace("shp", "dbf"), "in/a.dbf")
    assert_allclose(run(config).temp, before + 5, atol=1e-5)


@pytest.mark.slow
def test_a_remote_shapefile(started, load, s3):
    write_shapes("a.shp", POINTS, {"temp": TEMP})
    for path in Path().glob("a.*"):
        s3.fs.put(str(path), f"{s3.url}/{path}")
    found = load(f"{s3.url}/a.shp", values=["temp"], storage_options=s3.options)
    assert_allclose(found.table, STATIONS)
    assert found.survey.crs == "EPSG:4326"


CONTOURS = [
    shapely.LineString([(0, 0), (1, 0), (2, 1)]),
    None,
    shapely.MultiLineString([[(0, 2), (1, 3)], [(5, 5), (6, 4)]]),
]
VERTICES = [[0, 0, 10], [1, 0, 10], [2, 1, 10], [0, 2, 30], [1, 3, 30], [5, 5, 30], [6, 4, 30]]


def write_geoparquet(shapes, kinds, **columns):
    geo = {
        "primary_column": "geometry",
        "columns": {"geometry": {"encoding": "WKB", "geometry_types": kinds}},
    }
    table = pa.table(columns | {"geometry": shapely.to_wkb(shapes, flavor="iso")})
    pq.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), "a.parquet")
    return "a.parquet"


def test_contours_give_their_vertices(started, load):
    heights = {"elev": np.array([10.0, 20, 30])}
    for path in (
        write_shapes("a.gpkg", CONTOURS, heights, "EPSG:32632", "Unknown"),
        write_geoparquet(CONTOURS, [], **heights),
    ):
        assert_array_equal(started(path).points, VERTICES)
    write_shapes("b.gpkg", CONTOURS, {"elev": np.array(["10", "20", "3o"], object)}, kind="Unknown")
    with pytest.raises(InputError, match='feature 3, column "elev"'):
        load("b.gpkg", values=["elev"])


def test_polygons_are_refused(started):
    with pytest.raises(InputError, match="holds polygons"):
        started(write_shapes("a.gpkg", shapely.buffer(POINTS, 1), {"temp": TEMP}, kind="Polygon"))


def test_layers(started, load):
    write_shapes("a.gpkg", shapely.buffer(POINTS, 1), {"area": U}, kind="Polygon", layer="lakes")
    write_shapes("a.gpkg", POINTS, {"temp": TEMP}, layer="wells")
    assert_allclose((found := started("a.gpkg")).points, STATIONS)
    assert "layer: wells" in found.checks[0]
    with pytest.raises(InputError, match=r"input.layer: .*several layers.*lakes, wells"):
        load("a.gpkg", values=["temp"])


def test_geojson_that_is_projected_or_links_to_its_crs(started):
    features = [
        {
            "type": "Feature",
            "properties": {"v": 1.5},
            "geometry": {"type": "Point", "coordinates": [5e5 + k, 4e6 - k * k]},
        }
        for k in range(9)
    ]
    Path("a.json").write_text(json.dumps(collection := {"type": "FeatureCollection", "features": features}))
    with pytest.raises(InputError, match=r"no degrees.*--crs"):
        started("a.json")
    assert len(started("a.json", crs="EPSG:32632").points) == 9
    Path("a.json").write_text(
        json.dumps(collection | {"crs": {"properties": {"href": "a.prj"}, "type": "link"}})
    )
    with pytest.raises(InputError, match="is a link"):
        started("a.json")


def test_geojson_with_mixed_types_or_a_broken_feature(load, tmp_path):
    point = {"type": "Point", "coordinates": [1, 2]}
    features = [
        {"type": "Feature", "properties": {"z": z}, "geometry": point} for z in (1.5, "n/a", "2.5", 4)
    ]
    features[3]["type"] = "feature"
    (tmp_path / "a.json").write_text(text := json.dumps({"type": "FeatureCollection", "features": features}))
    found = load(tmp_path / "a.json")
    assert_array_equal(found.table[:, 2], [1.5, np.nan, 2.5])
    assert "4 geometries, but only 3 valid features" in found.survey.warnings[0]
    (tmp_path / "a.json").write_text(text, "utf-16")
    with pytest.raises(InputError, match="JSON in UTF-16"):
        load(tmp_path / "a.json")


@pytest.mark.parametrize("name", ["Y", "y"])
def test_a_column_named_like_an_axis_does_not_replace_it(started, name):
    found = started(write_geoparquet(POINTS, ["Point"], **{name: U, "temp": TEMP}))
    assert_array_equal(found.points, STATIONS)
    assert found.crs == "EPSG:4326"


def test_the_heights_of_flat_points_are_refused(started, load):
    path = write_geoparquet(shapely.points(STATIONS.values[:, :2]), [], pulse=range(40))
    with pytest.raises(InputError, match="have no heights"):
        load(path)


def test_heights_of_points_whose_type_is_not_stated(started):
    assert_array_equal(
        started(write_geoparquet(shapely.points(STATIONS.values), [], pulse=range(40))).points, STATIONS
    )


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 21, reason="Arrow has the type from release 21")
@pytest.mark.parametrize(
    ("stated", "crs"),
    [
        ({"crs": "srid:0"}, None),  # unknown
        ({"crs": "EPSG:32632"}, "EPSG:32632"),
        ({"crs": "OGC:CRS84"}, "EPSG:4326"),  # Parquet's default, which Arrow writes as no CRS at all
    ],
)
def test_parquets_own_geometry_type(started, stated, crs):
    class Wkb(pa.ExtensionType):
        def __arrow_ext_serialize__(self):
            return json.dumps(stated).encode()

        @classmethod
        def __arrow_ext_deserialize__(cls, *_):
            return cls(pa.binary(), "geoarrow.wkb")

    shapes = Wkb(pa.binary(), "geoarrow.wkb").wrap_array(pa.array(shapely.to_wkb(POINTS)))
    pq.write_table(pa.table({"temp": TEMP, "where": shapes}), "a.parquet", store_schema=False)
    assert_array_equal((found := started("a.parquet")).points, STATIONS)
    assert found.crs == crs


def write_raster(path, cells, transform, **profile):
    with rasterio.open(
        path,
        "w",
        height=cells.shape[1],
        width=cells.shape[2],
        count=len(cells),
        dtype=cells.dtype,
        transform=transform,
        **profile,
    ) as raster:
        raster.write(cells)
    return path


@pytest.mark.parametrize("name", ["a.tif", "a.asc"])
def test_a_rasters_hole_is_filled_on_its_own_cells(started, name):
    x, y = np.meshgrid(451_005 + 10.0 * np.arange(8), 5_411_115 - 10.0 * np.arange(12))
    plane = 1234.56789 + (x - 451_000) / 4 - (y - 5_411_000) / 8
    cells = np.where((x == 451_055) & (y == 5_411_065), -9999, plane)
    found = started(
        write_raster(
            name,
            cells[None],
            rasterio.Affine(10, 0, 451_000, 0, -10, 5_411_120),
            nodata=-9999,
            crs="EPSG:32632",
        )
    )
    assert_allclose(
        found.points, np.column_stack([x.ravel(), y.ravel(), plane.ravel()])[cells.ravel() > 0], rtol=1e-12
    )
    assert_allclose(in_degrees(found.crs, found.points), in_degrees(32632, found.points))
    assert_allclose(run(found.config | {"method": {"kernel": "cubic"}}).z[::-1], plane, rtol=1e-6)


def test_a_packed_and_rotated_raster_in_windows(started, load, small_pieces):
    cells = np.random.default_rng(0).integers(0, 999, (2, 70, 90), "i2")
    transform = rasterio.Affine.translation(100, 200) * rasterio.Affine.rotation(30)
    with rasterio.open(
        write_raster("a.tif", cells, transform, tiled=True, blockxsize=16, blockysize=16), "r+"
    ) as raster:
        raster.scales, raster.offsets, raster.descriptions = (1, 0.5), (0, 7), ("a", "depth")
    found = load("a.tif", values=["depth", "band1"])
    x, y = rasterio.transform.xy(transform, *np.indices((70, 90)).reshape(2, -1))
    assert_allclose(found.table, np.column_stack([x, y, cells[1].ravel() / 2 + 7, cells[0].ravel()]))
    assert len(found.survey.pieces) > 3 and started("a.tif").input.values == ["depth"]


@pytest.mark.parametrize("name", ["a.xlsx", "a.ods"])
def test_a_workbook_with_notes_a_title_and_dates(started, load, name):
    days = pd.concat(STATIONS.assign(date=pd.Timestamp(2024, 3, day)) for day in (1, 2))
    with pd.ExcelWriter(name) as book:
        pd.DataFrame({"About": ["Read me", "twice"]}).to_excel(book, sheet_name="Notes")
        pd.DataFrame({"Stations, 2024": []}).to_excel(book, sheet_name="Data", index=False)
        days.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
    found = started(name)
    assert_array_equal(found.points, days[["lon", "lat", "temp"]])
    assert_array_equal(found.times, days.date)
    assert_array_equal(load(name, **COLUMNS).table, found.points)
    with pd.ExcelWriter(name) as book:
        for year in ("2023", "2024"):
            STATIONS.to_excel(book, sheet_name=year)
    with pytest.raises(InputError, match=r"input.sheet: .*several sheets.*2023, 2024"):
        load(name, **COLUMNS)
    assert_array_equal(load(name, sheet=2024, **COLUMNS).table, STATIONS)


def write_sheet(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save("a.xlsx")
    return "a.xlsx"


def test_a_sheets_times_of_day_and_bad_cells(started, load):
    rows = [[1.5, 2.5, 3, datetime.date(2024, 3, 1), datetime.time(hour, 30)] for hour in (3, 15)]
    found = load(write_sheet(["x", "y", "z", "date", "time"], *rows), time=["date", "time"])
    assert_array_equal(found.time, np.array(["2024-03-01T03:30", "2024-03-01T15:30"], "M8[ns]"))
    with pytest.raises(InputError, match='sheet "Sheet", row 5, column "z": "oops"'):
        load(write_sheet([], ["x", "y", "z", "note"], [1, 2, 3, "two\nlines"], [], [4, 5, "oops"]))


@pytest.mark.slow
def test_workbooks_and_archives_past_their_limits(started, load, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_CELLS", 5)
    with pytest.raises(InputError, match="5 cells in a sheet"):
        load(write_sheet(["x", "y", "z"], [1, 2, 3]))
    monkeypatch.setattr(workbook, "MOST_BYTES", 100)
    with pytest.raises(InputError, match="limit for workbooks"):
        load("a.xlsx")
    monkeypatch.setattr("rbfpipe.sources.formats.SMALL_UNPACKED", 10**6)
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("a.csv", text := "x,y,z\n" + "1,2,3\n" * 10**6)
    Path("a.csv.bz2").write_bytes(bz2.compress(text.encode()))
    for name in ("a.zip", "a.csv.bz2"):
        with pytest.raises(InputError, match="unpacks to over 500 times"):
            load(name)


def test_cells_that_are_merged_downward(load, started):
    book = openpyxl.load_workbook(
        write_sheet([], [None, "x", "y", "z"], [None, 1, 2, 3], [None, None, None, 4], [None, 5, 6, 7])
    )
    book.active.merge_cells("B3:B4"), book.active.merge_cells("C3:C4")
    book.save("a.xlsx")
    assert_array_equal(load("a.xlsx").table, [[1, 2, 3], [1, 2, 4], [5, 6, 7]])


def test_a_shapefile_that_declares_no_encoding(started):
    write_shapes("a.shp", POINTS, {"Höhe": TEMP}, encoding="cp1252")
    Path("a.cpg").unlink()
    assert started("a.shp").input.values == ["Höhe"]
