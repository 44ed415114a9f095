"""Each example in configs/ runs unchanged on small files of its kind, and recovers a known field."""

import shutil
from pathlib import Path

import laspy
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import rbfpipe

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("soundings", "tiles", "stations", "model"):
        (tmp_path / folder).mkdir()
    return lambda name: rbfpipe.run(shutil.copy(CONFIGS / f"{name}.yaml", tmp_path))


def uniform(count, *ranges):
    random = np.random.default_rng(count)
    return [random.uniform(low, high, count) for low, high in ranges]


def warmth(lon, lat):
    return 20 * np.cos(np.radians(lat)) * np.sin(np.radians(lon)) + 10 * np.sin(np.radians(lat))


def test_every_example_has_a_test():
    names = {path.stem for path in CONFIGS.glob("*.yaml")} - {"quickstart"}  # which test_demo.py runs
    assert {f"test_{name}" for name in names} <= globals().keys()


def test_survey(run):
    for leg, count in enumerate((30, 31)):
        lon, lat = uniform(count, (-111.3, -110.7), (25, 25.5))
        depth = np.where(np.arange(count), -3000 + 1000 * (lat - 25), -9999)
        pd.DataFrame({"longitude": lon, "latitude": lat, "depth": depth}).to_csv(f"soundings/{leg}.csv")
    grid = run("survey")
    middle = grid.sel(x=500_000, y=2_793_000)
    lat = pyproj.Transformer.from_crs(32612, 4326).transform(500_000, 2_793_000)[0]
    assert float(middle.depth) == pytest.approx(-3000 + 1000 * (lat - 25), abs=2)
    assert {"depth_std", "depth_distance"} < set(grid) and grid.depth.units == "m"


def test_lidar(run):
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.offsets = [1e-4] * 3, [5e5, 4e6, 0]
    header.add_crs(pyproj.CRS("EPSG:26910"))
    cloud, (x, y), is_tree = laspy.LasData(header), uniform(600, (0, 60), (0, 40)), np.arange(600) % 2
    cloud.x, cloud.y, cloud.z, cloud.classification = 5e5 + x, 4e6 + y, x / 10 + 15 * is_tree, 2 + 3 * is_tree
    cloud.write("tiles/a.laz")
    grid = run("lidar")
    assert abs(grid.z - (grid.x - 5e5) / 10).max() < 0.01 and abs(grid.z_dx - 0.1).max() < 0.01
    assert (grid.x[0], pyproj.CRS(grid.spatial_ref.crs_wkt).to_epsg()) == (500_001, 26910)


def test_stations(run):
    for day in (1, 2):
        lon, height = uniform(60 + day, (0, 360), (-1, 1))
        lat = np.degrees(np.arcsin(height))
        table = {"lon": lon, "lat": lat, "temperature": warmth(lon, lat) + 5 * day}
        pd.DataFrame(table | {"time": f"2024-07-0{day} 06:00"}).to_csv(f"stations/{day}.csv")
        grid = run("stations")
    assert grid.temperature.shape == (2, 361, 720)
    assert abs(grid.temperature - warmth(grid.lon, grid.lat) - 5 * grid.time.dt.day).max() < 1


def test_mesh(run):
    lon, height = uniform(500, (0, 360), (-1, 1))
    lat = np.degrees(np.arcsin(height))
    fields = {"T850": (("time", "ncol"), 270 + warmth(lon, lat) + [[0], [1]], {"units": "K"})}
    places = {"lon": ("ncol", lon), "lat": ("ncol", lat), "time": pd.date_range("2024", periods=2)}
    xr.Dataset(fields, places).to_netcdf("model/a.nc")
    grid = run("mesh")
    assert abs(grid.T850 - 269 - warmth(grid.lon, grid.lat) - grid.time.dt.day).max() < 0.1
    assert grid.T850.shape == (2, 181, 360) and grid.T850.units == "K"


@pytest.mark.slow
def test_casts(run):
    lon, lat = (np.repeat(column, 11) for column in uniform(20, (-130, -127), (40, 43)))
    pressure = np.tile(np.arange(0, 501, 50), 20)
    salinity = np.where(np.arange(220) % 7, 33 + pressure / 500, -999)
    table = {"longitude": lon, "latitude": lat, "pressure": pressure, "temperature": 15 - pressure / 50}
    pd.DataFrame(table | {"salinity": salinity}).to_csv("casts.csv")
    middle = run("casts").sel(longitude=-128.5, latitude=41.5)
    assert abs(middle.temperature - (15 - middle.pressure / 50)).max() < 0.5
    assert abs(middle.salinity - (33 + middle.pressure / 500)).max() < 0.1
