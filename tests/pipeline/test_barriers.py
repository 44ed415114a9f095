"""`method.barriers` and `grid.mask` in whole jobs."""

import json

import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import shapely

import rbfpipe
from rbfpipe import InputError
from tests.pipeline.jobs import (
    Job,
    assert_same_bits,
    flat,
    interpolated,
    nodes,
    scatter,
    shrink,
    summary,
    table,
    warned,
    wave,
)

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")
FAULT = shapely.LineString([(-3, 0.31), (0.4, 0.51), (4, 0.71)])
POND = shapely.Point(0.7, 0.2).buffer(0.11)
BOW_TIE = shapely.Polygon([(0.11, 0.12), (0.91, 0.92), (0.91, 0.12), (0.11, 0.92)])


def is_above(x, y):
    return y > np.interp(x, *FAULT.xy)


def truth(x, y):
    return wave(x, y) + 10 * is_above(x, y)


def saved(path, *shapes, crs=None):
    if path.suffix == ".geojson":
        features = [
            {"type": "Feature", "properties": {}, "geometry": own.__geo_interface__} for own in shapes
        ]
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    else:
        pyogrio.raw.write(path, shapely.to_wkb(shapes), [], [], geometry_type=shapes[0].geom_type, crs=crs)
    return str(path)


def faulted(count=2500, seed=0, **more):
    return table(points := scatter(count, seed), truth(*points.T), **more)


@pytest.fixture
def job(tmp_path):
    return Job(tmp_path, faulted(), method={"barriers": saved(tmp_path / "fault.geojson", FAULT)})


def misses(grid):
    return abs(flat(grid) - truth(*nodes(grid).T))


@pytest.mark.slow
def test_the_map_has_the_step_and_is_the_interpolators(job):
    grid = job.run(method={"kernel": None})
    assert misses(grid).max() < 0.02 and summary(grid)["values"]["z"]["validation"]["rmse"] < 0.005
    assert not warned(grid, "suspect")
    assert_same_bits(job.run(method=summary(grid)["method"]), grid)
    assert misses(job.run(method={"barriers": None})).max() > 3
    expected = interpolated(faulted(), nodes(grid), kernel="thin_plate_spline", barriers=FAULT)
    np.testing.assert_allclose(flat(job.run()), expected, atol=1e-9)


@pytest.mark.slow
def test_chunks_order_memory_resuming_and_processes_do_not_matter(job, monkeypatch):
    job.sections["method"]["barriers"] = saved(job.folder / "all.geojson", FAULT, POND, BOW_TIE)
    job.sections["grid"]["mask"] = saved(job.folder / "mask.geojson", shapely.Point(0.5, 0.5).buffer(0.55))
    whole, small = job.run(), {"chunks": [12, 12]}
    assert_same_bits(job.run(cluster={"processes": True, "workers": 2, "threads": 1}, overwrite=True), whole)
    job.write(faulted()[::-1])
    shrink(monkeypatch)
    job.interrupt("tiles", output=small)
    np.testing.assert_allclose(job.run(output=small).z, whole.z, atol=1e-9)


def test_cut_off_targets_are_nan_and_counted(job):
    frame = faulted()
    job.write(frame[~shapely.contains_xy(POND, frame.x, frame.y)])
    grid = job.run(
        method={"barriers": saved(job.folder / "all.geojson", FAULT, POND)}, output={"layers": ["std"]}
    )
    inside = shapely.contains_xy(POND, *nodes(grid).T)
    for name in "z", "z_std":
        np.testing.assert_array_equal(np.isnan(flat(grid, name)), inside)
    assert summary(grid)["values"]["z"]["cut_off"] == inside.sum() > 0 and warned(grid, "cut off")


@pytest.mark.parametrize(
    "sections",
    [
        {"input": {"reduce": {"spacing": 0.03}}},
        {"input": {"merge_distance": 0.02}},
        {"input": {"outliers": "drop"}},
        {"method": {"kernel": "nearest"}},
        {"method": {"axis_scale": [1, 3]}},
        {"method": {"transform": "sqrt"}},
    ],
    ids=str,
)
def test_no_other_key_carries_a_value_across(job, sections):
    frame = faulted()
    job.write(frame.assign(z=1.0 + 10 * is_above(frame.x, frame.y)))
    grid = job.run(**sections)
    np.testing.assert_allclose(flat(grid), 1 + 10 * is_above(*nodes(grid).T), atol=1e-8)
    assert not warned(grid, "suspect")


@pytest.mark.slow
def test_cell_means_and_time_windows_keep_the_step(job):
    job.write(faulted(20_000))
    grid = job.run(grid={"sampling": "mean", "spacing": 0.05, "registration": "cell"})
    assert misses(grid)[shapely.distance(FAULT, shapely.points(nodes(grid))) > 0.036].max() < 0.1
    job.write(faulted(t=pd.Timestamp("2024-01-01") + pd.to_timedelta(scatter(2500, 1)[:, 0] * 4, "h")))
    grid = job.run(input={"time": "t", "time_step": "2h", "time_window": "3h"}, grid={"spacing": 0.05})
    assert misses(grid.isel(time=1)).max() < 0.1


@pytest.mark.slow
def test_an_append_follows_a_changed_file(job):
    job.sections["input"]["time"], job.sections["output"]["mode"] = "t", "append"
    job.write(faulted(600, t=pd.Timestamp("2024-01-01")))
    job.run()
    job.write(faulted(600, 1, t=pd.Timestamp("2024-01-02")), "next.parquet")
    assert misses(job.run().isel(time=1)).max() < 0.2
    saved(job.folder / "fault.geojson", POND)
    appended = job.run()
    assert_same_bits(appended, job.run(output={"path": str(job.folder / "full.zarr")}))
    assert misses(appended.isel(time=0)).max() > 3


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp"])
def test_shapes_in_another_crs_than_the_grid(job, suffix):
    def to_degrees(at):
        transformer = pyproj.Transformer.from_crs(32632, 4326, always_xy=True)
        return np.column_stack(transformer.transform(*(1000 * at + [5e5, 5e6]).T))

    frame, area = faulted(), shapely.Point(0.5, 0.5).buffer(0.46) - POND
    job.write(frame.assign(x=1000 * frame.x + 5e5, y=1000 * frame.y + 5e6))
    barriers, mask = (
        saved(
            job.folder / f"{name}.{suffix}",
            shapely.transform(shapely.segmentize(own, 0.1), to_degrees),
            crs="EPSG:4326",
        )
        for name, own in (("lines", FAULT), ("area", area))
    )
    grid = job.run(
        input={"crs": "EPSG:32632"},
        method={"barriers": barriers},
        grid={"spacing": 25, "bounds": [[5e5, 501e3], [5e6, 5001e3]], "mask": mask},
    )
    x, y = ((nodes(grid) - [5e5, 5e6]) / 1000).T
    np.testing.assert_allclose(
        flat(grid), np.where(shapely.contains_xy(area, x, y), truth(x, y), np.nan), atol=0.02
    )


def test_the_sphere_with_a_continent_on_the_date_line_and_one_on_the_pole(job):
    lands = shapely.box(151, -31, 209, 41), shapely.box(-180, -90, 180, -61)

    def truth(lon, lat):
        east = np.where(lon < 0, lon + 360, lon)
        return (
            np.cos(np.radians(lat)) * np.cos(np.radians(lon))
            + 10 * shapely.contains_xy(lands[0], east, lat)
            - 10 * (lat < -61)
        )

    u, v = scatter(4000).T
    lon, lat = 360 * u - 180, np.degrees(np.arcsin(2 * v - 1))
    job.write(table(np.c_[lon, lat], truth(lon, lat)))
    path = saved(job.folder / "lands.geojson", *lands)
    sections = {"input": {"crs": "EPSG:4326"}, "method": {"barriers": path}}
    extent = {"spacing": 5, "bounds": [[-180, 175], [-90, 90]]}
    grid = job.run(grid=extent, **sections)
    expected = truth(*nodes(grid).T)
    np.testing.assert_allclose(flat(grid), expected, atol=0.02)
    masked = job.run(grid=extent | {"mask": path}, **sections)
    np.testing.assert_array_equal(flat(masked), np.where(abs(expected) > 5, flat(grid), np.nan))


def test_an_invalid_mask_is_repaired_and_named(job):
    grid = job.run(grid={"mask": saved(job.folder / "mask.geojson", POND, BOW_TIE)})
    x, y = nodes(grid).T
    inside = (abs(x - 0.51) > abs(y - 0.52)) & (abs(x - 0.51) < 0.4) | shapely.contains_xy(POND, x, y)
    np.testing.assert_array_equal(np.isfinite(flat(grid)), inside)
    assert "feature 2: Self-intersection" in warned(grid, "mask.geojson")[0]


@pytest.mark.slow
def test_to_grid(job):
    frame, path = faulted(), job.sections["method"]["barriers"]
    grid = rbfpipe.to_grid(
        frame,
        coords=["x", "y"],
        values=["z"],
        spacing=0.05,
        barriers=path,
        mask=saved(job.folder / "mask.geojson", BOW_TIE),
    )
    assert np.nanmax(misses(grid)) < 0.02 and 0.5 < grid.z.isnull().mean() < 0.8


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("mask", shapely.to_geojson(FAULT), "feature 1: it is a line"),
        ("barriers", '{"type": "Point", "coordinates": [0, 0]}', "no line or polygon"),
        ("barriers", '{"type": "LineString", "coordinates": [[0, 0]]}', "feature 1"),
        ("barriers", shapely.to_geojson(FAULT)[:-9], "bad.geojson"),
        ("barriers", "x,y\n0,0\n1,1\n", "bad.geojson"),
        ("mask", None, "bad.geojson"),
    ],
)
def test_refusals(job, key, text, message):
    if text:
        (job.folder / "bad.geojson").write_text(text)
    with pytest.raises(InputError, match=message) as error:
        job.run(**{"grid" if key == "mask" else "method": {key: str(job.folder / "bad.geojson")}})
    assert key in str(error.value) and not job.store.exists()
