"""The sphere, projections and time steps."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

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
)

RADIUS = 6_371_008.8
GLOBE = {"spacing": 3, "bounds": [[-180, 180], [-90, 90]]}
DEGREES = {"crs": "EPSG:4326"}


def unit_vectors(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def field(lon, lat):
    x, y, z = unit_vectors(lon, lat).T
    return np.sin(2 * x + y) + z * y


def stations(count, lon=(-180, 180), lat=(-90, 90)):
    east, north = scatter(count).T
    low, high = np.sin(np.radians(lat))
    places = np.column_stack(
        [lon[0] + (lon[1] - lon[0]) * east, np.degrees(np.arcsin(low + (high - low) * north))]
    )
    return table(places, field(*places.T))


@pytest.fixture(scope="module")
def globe(tmp_path_factory):
    output = {"layers": ["gradient", "distance"], "attrs": {"z": {"units": "K"}}}
    job = Job(tmp_path_factory.mktemp("globe"), stations(4000), input=DEGREES, grid=GLOBE, output=output)
    return job, job.run()


def test_seam_and_poles_are_like_elsewhere(globe):
    grid = globe[1]
    error = np.abs(grid.z.values - field(*nodes(grid).T).reshape(grid.z.shape))
    typical = np.sqrt(np.mean(error**2))
    assert typical < 1e-3
    for part in error[:, [0, 1, -2, -1]], error[[0, 1, -2, -1]]:
        assert np.sqrt(np.mean(part**2)) < 3 * typical
    np.testing.assert_array_equal(grid.z[:, 0], grid.z[:, -1])
    assert np.ptp(grid.z.values[[0, -1]], axis=1).tolist() == [0, 0]


def test_gradients_and_distances_are_in_metres(globe):
    grid = globe[1].sel(y=slice(-87, 87, 4))
    lon, lat = nodes(grid).T
    step = 1e-4
    metres = 2 * np.radians(step) * RADIUS
    east = (field(lon + step, lat) - field(lon - step, lat)) / metres / np.cos(np.radians(lat))
    north = (field(lon, lat + step) - field(lon, lat - step)) / metres
    for name, slope in ("z_dx", east), ("z_dy", north):
        assert np.std(flat(grid, name) - slope) < 0.02 * np.std(slope)
    points = stations(4000)
    cosines = (unit_vectors(lon, lat) @ unit_vectors(points.x, points.y).T).max(axis=1)
    np.testing.assert_allclose(flat(grid, "z_distance"), RADIUS * np.arccos(cosines), rtol=1e-6)
    assert (grid.z_dx.units, grid.z_distance.units) == ("(K)/(m)", "m")


@pytest.mark.slow
def test_the_sphere_in_parts(globe, tmp_path, monkeypatch):
    shrink(monkeypatch)
    assert_same_bits(globe[0].run(output={"path": str(tmp_path / "a.zarr")}), globe[1])


def test_longitude_conventions_and_the_date_line(globe, tmp_path):
    frame = stations(4000).assign(x=lambda f: (f.x - 20) % 360 + 20)
    grid = Job(tmp_path, frame, input=DEGREES, grid={"spacing": 3, "bounds": [[150, -150], [-30, 30]]}).run()
    np.testing.assert_array_equal(grid.x, np.arange(150, 211, 3))
    np.testing.assert_allclose(grid.z, globe[1].z.sel(x=(grid.x + 180) % 360 - 180, y=grid.y), atol=1e-9)


def test_masks_on_the_sphere(tmp_path):
    frame = stations(300, (160, 200), (40, 85))
    job = Job(tmp_path, frame, input=DEGREES, grid=GLOBE, output={"chunks": [8, 8]})
    grid = job.run(grid={"spacing": 0.5, "max_distance": 300e3}, output={"chunks": [64, 64]})
    north = grid.sel(y=slice(30, 90))
    cosines = (unit_vectors(*nodes(north).T) @ unit_vectors(frame.x, frame.y).T).max(axis=1)
    near = RADIUS * np.arccos(cosines) <= 300e3
    np.testing.assert_array_equal(np.isfinite(flat(north)), near)
    assert grid.z.count() == near.sum() and "mask" in job.stages

    inside = job.run(grid={"hull": True}).z.notnull()
    assert inside.sel(x=[-180, -171, 171, 180], y=60).all()
    assert not inside.sel(x=slice(-159, 159)).any() and not inside.sel(y=slice(-90, 39)).any()


def test_reduce_on_the_sphere_stays_on_it(tmp_path):
    frame = table([[-179, 1], [181, 9], [21, 41], [29, 41]], [1.0, 3, 5, 7])
    source = DEGREES | {"reduce": {"spacing": 10, "statistic": "mean"}}
    box = {"spacing": 1, "bounds": [[-179, -170], [0, 10]]}
    grid = Job(tmp_path, frame, input=source, grid=box, output={"layers": ["distance"]}).run()
    middle = grid.sel(x=-179, y=5)
    assert middle.z == pytest.approx(2, abs=1e-9)
    assert middle.z_distance == pytest.approx(4 * 111_195, rel=1e-4)  # to a measured point


def test_a_vertical_axis_on_the_sphere(tmp_path):
    frame = stations(2000, (0, 10), (40, 50)).assign(depth=1000 * scatter(2000, 1)[:, 0])
    frame["z"] += frame.depth / 5000
    grid = Job(
        tmp_path,
        frame,
        input=DEGREES | {"coords": ["x", "y", "depth"]},
        grid={"spacing": [1, 1, 200], "bounds": [[1, 9], [41, 49], [200, 800]]},
        method={"axis_scale": [1, 1, 1000]},
        output={"layers": ["gradient"]},
    ).run()
    lon, lat, depth = nodes(grid, "x", "y", "depth").T
    np.testing.assert_allclose(flat(grid), field(lon, lat) + depth / 5000, atol=1e-3)
    np.testing.assert_allclose(grid.z_ddepth, 1 / 5000, rtol=0.03)


@pytest.mark.parametrize(
    ("crs", "lon", "lat"),
    [("EPSG:32612", (-113, -109), (25, 29)), ("EPSG:3031", (-180, 180), (-90, -87))],
)
def test_projected_grids(tmp_path, crs, lon, lat):
    frame = stations(500, lon, lat)
    grid = Job(tmp_path, frame, input=DEGREES, grid={"crs": crs, "spacing": 20_000, "bounds": None}).run()
    x, y = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform(frame.x, frame.y)
    np.testing.assert_allclose(flat(grid), interpolated(frame.assign(x=x, y=y), nodes(grid)), atol=1e-9)
    assert pyproj.CRS(grid.spatial_ref.crs_wkt) == pyproj.CRS(crs)


def test_points_that_cannot_be_projected_are_counted(tmp_path):
    frame = stations(300)
    view = {"crs": "+proj=ortho +lat_0=90 +R=6371000", "spacing": 500_000, "bounds": None}
    grid = Job(tmp_path, frame, input=DEGREES, grid=view).run()
    hidden = int((frame.y < 0).sum())
    assert summary(grid)["rows"]["unprojectable"] == hidden and warned(grid, f"{hidden} rows")


def test_like_a_curvilinear_grid(globe, tmp_path):
    row, column = np.indices((9, 12))
    lon, lat = 170.0 + 3 * column + 3 * row, 3.0 * row - 3 * column
    places = {
        "lon": (("j", "i"), lon, {"units": "degrees_east"}),
        "lat": (("j", "i"), lat, {"units": "degrees_north"}),
    }
    xr.Dataset({"v": (("j", "i"), lon)}, places).to_netcdf(tmp_path / "mesh.nc")
    like = {"like": str(tmp_path / "mesh.nc"), "spacing": None, "bounds": None}
    grid = globe[0].run(grid=like, output={"path": str(tmp_path / "a.zarr")})
    np.testing.assert_allclose(grid.z, field(lon.ravel(), lat.ravel()).reshape(9, 12), atol=5e-3)


def on(time, frame):
    return frame.assign(t=pd.Timestamp(time))


def test_each_step_is_fitted_alone_and_meshes_are_shared(tmp_path, monkeypatch):
    mesh = table(scatter(1500))
    steps = [mesh.assign(z=mesh.z * k).sample(frac=1, random_state=k) for k in range(5)]
    steps[2] = table(scatter(300, 1))
    times = pd.date_range("2024-01-01", periods=5, freq="6h")
    job = Job(tmp_path, input={"time": "t"})
    rows = pd.concat(map(on, times, steps))
    job.write(rows[::2], "a.parquet")
    job.write(rows[1::2][::-1], "b.parquet")
    grid = job.run()
    assert job.stages["tiles"][1] == 2 and grid.z.dims == ("time", "y", "x")
    np.testing.assert_array_equal(grid.time, times)
    for step, frame in enumerate(steps):
        np.testing.assert_allclose(flat(grid.isel(time=step)), interpolated(frame, nodes(grid)), atol=1e-11)
    shrink(monkeypatch, 40_000)
    assert_same_bits(job.run(output={"path": str(tmp_path / "parts.zarr")}), grid)
    assert "sort 1" in job.stages


def test_time_step_bins_and_empty_steps_are_nan(tmp_path):
    frame = table(scatter(400), w=1.0)
    times = ["1969-12-31 00:00", "1969-12-31 23:59", "1970-01-02 12:00", None]
    frame["t"] = pd.to_datetime(np.repeat(times, 100))
    frame.loc[200:, "w"] = np.nan
    grid = Job(tmp_path, frame, input={"time": "t", "time_step": "1D", "values": ["z", "w"]}).run()
    np.testing.assert_array_equal(grid.time, pd.date_range("1969-12-31", periods=3))
    np.testing.assert_allclose(flat(grid.isel(time=0)), interpolated(frame[:200], nodes(grid)), atol=1e-11)
    assert grid.z.count(["x", "y"]).values.tolist() == [41**2, 0, 41**2]
    assert warned(grid, '"z" has no data in 1 time step(s), which are NaN: 1970-01-01')
    assert warned(grid, '"w" has no data in 2') and summary(grid)["rows"]["missing"] == 100


def test_time_stamps_and_stray_dates_are_refused(tmp_path):
    frame = table(scatter(30_000), t=pd.date_range("2024-01-01", periods=30_000, freq="s"))
    job = Job(tmp_path, frame, input={"time": "t"})
    with pytest.raises(InputError, match=r"30,000 different times.*input.time_step"):
        job.run()
    job.write(pd.concat([on("1900-01-01", frame[:5]), frame[:5]]))
    with pytest.raises(InputError, match=r"input.time_step: .*stray date"):
        job.run(input={"time_step": "1min"})
