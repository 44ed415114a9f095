"""`input.covariates` and `grid.covariates`: a value that follows a rough terrain, measured at few places."""

import pickle

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

import rbfpipe
from rbfpipe import InputError, Interpolator
from rbfpipe.report.page import render_report
from rbfpipe.sources import sampled
from tests.pipeline.jobs import (
    Job,
    assert_same_bits,
    flat,
    nodes,
    scatter,
    shrink,
    summary,
    table,
    warned,
    wave,
)

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")
LAPSE = -0.0065


def terrain(x, y):
    return 1000 + 400 * np.sin(47 * x + 1) * np.cos(53 * y) + 200 * np.sin(31 * (x - y))


def truth(x, y):
    return 20 + wave(x, y) + LAPSE * terrain(x, y)


def stations(count=300, seed=0, noise=0.0, **more):
    x, y = (points := scatter(count, seed)).T
    z = truth(x, y) + np.random.default_rng(seed).normal(0, noise, count)
    return table(points, z, height=terrain(x, y), **more)


def as_dataset(function=terrain, low=-0.05, high=1.05, name="height"):
    axis = np.linspace(low, high, 441)
    return xr.Dataset(
        {name: (("y", "x"), function(*np.meshgrid(axis, axis[::-1])))}, {"x": axis, "y": axis[::-1]}
    )


def write_tiff(path, affine, shape, function, crs=None, **options):
    column, row = np.meshgrid(np.arange(shape[1]) + 0.5, np.arange(shape[0]) + 0.5)
    cells = function(
        affine.a * column + affine.b * row + affine.c, affine.d * column + affine.e * row + affine.f
    )
    with rasterio.open(path, "w", "GTiff", *shape[::-1], 1, crs, affine, "float64", **options) as image:
        image.write(cells, 1)
    return str(path)


@pytest.fixture
def job(tmp_path):
    as_dataset().to_netcdf(tmp_path / "dem.nc")
    grid = {"covariates": {"height": str(tmp_path / "dem.nc")}}
    return Job(tmp_path, stations(), input={"covariates": ["height"]}, grid=grid)


def error(grid):
    return np.sqrt(np.nanmean((flat(grid) - truth(*nodes(grid).T)) ** 2))


def effect(grid, name="height"):
    return summary(grid)["values"]["z"]["covariates"][name]


def test_the_slope_is_found_and_the_map_has_the_terrain(job):
    grid = job.run()
    assert effect(grid)["slope"] == pytest.approx(LAPSE, rel=0.01) and not summary(grid)["warnings"]
    assert summary(grid)["values"]["z"]["validation"]["value_std"] == pytest.approx(
        stations().z.std(), rel=0.2
    )
    assert "-0.0065" in render_report(str(job.store))
    assert error(grid) < 0.02 < 1 < error(job.run(input={"covariates": None}, grid={"covariates": None}))


@pytest.mark.parametrize("kind", ["tif", "rotated", "zarr", "packed"])
def test_a_covariate_that_the_input_lacks_is_sampled_in_windows(job, monkeypatch, kind):
    monkeypatch.setattr(sampled, "_WINDOW", 50)
    job.write(stations().drop(columns="height"))
    path = job.folder / {"zarr": "dem.zarr", "packed": "packed.nc"}.get(kind, "dem.tif")
    if kind == "zarr":
        as_dataset(name="any").transpose().to_zarr(path, consolidated=False)
    elif kind == "packed":
        packing = {"dtype": "int16", "scale_factor": 0.1, "_FillValue": -1}
        as_dataset().assign(other=as_dataset().height * 0).expand_dims("time").to_netcdf(
            path, encoding={"height": packing}
        )
    else:
        shear = 0.0005 * (kind == "rotated")
        write_tiff(path, rasterio.Affine(0.003, shear, -0.4, shear, -0.003, 1.1), (600, 600), terrain)
    assert error(job.run(grid={"covariates": {"height": str(path)}})) < 0.02


@pytest.mark.slow
def test_a_raster_in_a_bucket_is_read_in_place(job, s3):
    url, options = s3.url, s3.options
    path = write_tiff(
        job.folder / "dem.tif", rasterio.Affine(0.003, 0, -0.1, 0, -0.003, 1.1), (400, 400), terrain
    )
    s3.fs.put_file(path, f"{url}/dem.tif")
    grid = job.run(input={"storage_options": options}, grid={"covariates": {"height": f"{url}/dem.tif"}})
    assert_same_bits(grid, job.run(grid={"covariates": {"height": path}}))


def test_a_global_raster_serves_the_sphere_and_a_projection(tmp_path):
    def height(lon, lat):
        return 1000 * np.sin(np.radians(20 * lon + 30)) * np.cos(np.radians(20 * lat))

    lon, lat = np.arange(0.25, 360, 0.5), np.arange(-89.75, 90, 0.5)
    axes = {"lon": ("lon", lon, {"units": "degrees_east"}), "lat": ("lat", lat, {"units": "degrees_north"})}
    xr.Dataset({"h": (("lat", "lon"), height(*np.meshgrid(lon, lat)))}, axes).to_netcdf(tmp_path / "dem.nc")
    x, y = (scatter(200) * 60 - 30).T
    frame = pd.DataFrame({"x": x, "y": y, "z": 3 + LAPSE * height(x, y)})
    given = {"covariates": {"h": str(tmp_path / "dem.nc")}, "shape": [61, 21], "kernel": "linear"}
    grid = rbfpipe.to_grid(
        frame, ["x", "y"], ["z"], crs=4326, layers=["gradient"], bounds=[[-3, 3], [-20, 20]], **given
    )
    x, y = nodes(grid).T
    np.testing.assert_allclose(flat(grid), 3 + LAPSE * height(x, y), atol=0.005)
    northward = LAPSE * (height(x, y + 1e-4) - height(x, y)) / 11.1195
    np.testing.assert_allclose(flat(grid, "z_dy"), northward, atol=0.02 * northward.max())
    grid = rbfpipe.to_grid(frame, ["x", "y"], ["z"], crs=4326, grid_crs=3857, **given)
    places = pyproj.Transformer.from_crs(3857, 4326, always_xy=True).transform(*nodes(grid).T)
    np.testing.assert_allclose(flat(grid), 3 + LAPSE * height(*places), atol=0.005)
    with pytest.raises(InputError, match="longitude and latitude, and the input has no CRS"):
        rbfpipe.to_grid(frame, ["x", "y"], ["z"], **given)


def test_the_surface_is_exact_and_the_same_as_the_interpolators(job):
    frame = pd.concat([stations(), stations(50, 1)])
    frame.to_csv(job.folder / "targets.csv", index=False)
    listed = {"points": str(job.folder / "targets.csv"), "spacing": None, "bounds": None, "covariates": None}
    grid = job.run(grid=listed, output={"chunks": [40]})
    np.testing.assert_allclose(grid.z[:300], stations().z, atol=1e-9)
    surface = Interpolator(frame[["x", "y"]][:300], frame.z[:300], covariates=frame.height[:300])
    surface = pickle.loads(pickle.dumps(surface))
    np.testing.assert_allclose(surface(frame[["x", "y"]], frame.height), grid.z, atol=1e-9)
    assert surface.slopes == pytest.approx([effect(grid)["slope"]], rel=1e-5)
    with pytest.raises(InputError, match="the surface has 1, so give as many at each target, not 0"):
        surface(frame[["x", "y"]])


@pytest.mark.slow
def test_chunks_files_order_and_memory_do_not_matter(job, monkeypatch):
    job.write(frame := stations(3000, noise=0.05))
    job.sections["output"]["layers"] = ["std"]
    whole = job.run()
    job.write(frame[:1000:-1]), job.write(frame[:1001], "more.parquet")
    shrink(monkeypatch)
    xr.testing.assert_allclose(job.run(output={"chunks": [9, 14]}), whole, atol=1e-9)


@pytest.mark.parametrize("kind", ["noise", "constant", "copy", "rounding"])
def test_a_useless_covariate_changes_nothing(kind):
    frame, targets = stations(noise=0.05), stations(200, 1)

    def covariates(frame):
        noise = np.random.default_rng(len(frame)).normal(size=len(frame))
        other = {
            "noise": noise,
            "constant": 7 + 0 * noise,
            "copy": 2 * frame.height,
            "rounding": 1e-12 * noise + 1,
        }
        return np.column_stack([frame.height, other[kind]])

    alone = Interpolator(frame[["x", "y"]], frame.z, covariates=frame.height)
    both = Interpolator(frame[["x", "y"]], frame.z, covariates=covariates(frame))
    assert both.slopes[1] == 0
    np.testing.assert_allclose(
        both(targets[["x", "y"]], covariates(targets)), alone(targets[["x", "y"]], targets.height)
    )


def test_a_covariate_that_is_constant_in_most_patches():
    def town(points):
        return (np.hypot(*(points - 0.3).T) < 0.1) * 1.0

    points, targets = scatter(3000), 0.05 + 0.9 * scatter(500, 1)
    surface = Interpolator(points, wave(*points.T) + 2 * town(points), covariates=town(points))
    np.testing.assert_allclose(
        surface(targets, town(targets)), wave(*targets.T) + 2 * town(targets), atol=0.01
    )


def test_blunders_neither_sway_the_slope_nor_hide_behind_it(job):
    frame = stations(noise=0.02)
    frame.loc[5, "height"], frame.loc[9, "z"] = -9999, frame.z[9] + 3
    job.write(frame)
    grid = job.run(input={"outliers": "drop"}, output={"layers": ["std"]})
    assert effect(grid)["slope"] == pytest.approx(LAPSE, rel=0.01) and error(grid) < 0.05
    found = [(s["value"], s["predicted"]) for s in summary(grid)["values"]["z"]["suspects"]["worst"]]
    np.testing.assert_allclose(found[1], (frame.z[9], frame.z[9] - 3), atol=0.1)
    assert len(found) == 2


def test_missing_covariates_are_counted(job):
    job.write(stations().assign(height=lambda frame: frame.height.mask(frame.index < 7)))
    as_dataset(lambda x, y: np.where(y > 0.91, np.nan, terrain(x, y)), low=0.11).to_netcdf(
        job.folder / "dem.nc"
    )
    grid = job.run(output={"layers": ["std", "distance", "gradient"]})
    (x, y), entry = nodes(grid).T, summary(grid)["values"]["z"]
    for name in "z", "z_std", "z_distance", "z_dx":
        np.testing.assert_array_equal(np.isnan(flat(grid, name)), (x < 0.11) | (y < 0.11) | (y > 0.91))
    assert (entry["rows"]["no_covariate"], entry["rows"]["missing"], entry["rows"]["used"]) == (7, 0, 293)
    assert entry["no_covariate"] == np.isnan(grid.z).sum() and len(warned(grid, "lack a covariate")) == 2


@pytest.mark.slow
def test_std_grows_where_the_covariate_leaves_its_range():
    frame, targets = stations(200, noise=0.5), stations(2000, 1, noise=0.5)
    surface = Interpolator(frame[["x", "y"]], frame.z, kernel="auto", covariates=frame.height)
    place = targets[["x", "y"]]
    assert (
        0.9
        < np.mean(abs(surface(place, targets.height) - targets.z) < 1.96 * surface.std(place, targets.height))
        < 0.99
    )
    # Far out, the slope's error is all. That of least squares with a known surface bounds it from below.
    least = 0.5 / frame.height.std() / 200**0.5
    assert least < surface.std(place[:1], [1e7])[0] / 1e7 < 2 * least


@pytest.mark.slow
def test_transforms_and_cell_means(job):
    job.write(stations().eval("z = exp(z / 5)"))
    grid = job.run(method={"transform": "log"})
    np.testing.assert_allclose(5 * np.log(flat(grid)), truth(*nodes(grid).T), atol=0.3)
    job.write(stations(20_000))
    grid = job.run(
        grid={"sampling": "mean", "spacing": 0.1, "registration": "cell"}, output={"layers": ["std"]}
    )
    fine = (np.arange(500) + 0.5) / 500
    np.testing.assert_allclose(
        grid.z, truth(*np.meshgrid(fine, fine)).reshape(10, 50, 10, 50).mean((1, 3)), atol=0.01
    )


@pytest.mark.slow
def test_steps_whose_slopes_clearly_differ_keep_their_own(job):
    def day(number):
        return stations(t=pd.Timestamp(2024, 1, number)).eval(f"z = z + {number - 1} * 0.005 * height")

    job.sections = job.config(input={"time": "t"}, output={"mode": "append"})
    job.write(pd.concat([day(1), day(2)]))
    job.run()
    job.write(day(3), "3.parquet")
    grid = job.run()
    rise = grid.z.diff("time").values.reshape(2, -1)
    np.testing.assert_allclose(rise, [0.005 * terrain(*nodes(grid).T)] * 2, atol=0.01)
    np.testing.assert_allclose(grid.z, job.run(output={"mode": "replace"}).z, atol=1e-6)


def test_a_column_in_feet_beside_a_raster_in_metres(job):
    job.write(stations().eval("height = height / 0.3048"))
    assert warned(job.run(), "in the same unit")


@pytest.mark.parametrize(
    ("dataset", "sections", "message"),
    [
        (None, {"grid": {"covariates": None}}, "input.covariates: .*known at the targets too"),
        (None, {"input": {"covariates": ["hight"]}}, 'not one of input.covariates.*"hight"'),
        (None, {"method": {"kernel": "nearest"}}, "cannot take a trend off"),
        (as_dataset(low=5, high=6), {}, "no target has all the covariates"),
        (
            as_dataset().expand_dims(month=2),
            {},
            'grid.covariates.height: .*dem.nc: "month" has no coordinate variable',
        ),
        (as_dataset(name="a").assign(b=lambda d: d.a), {}, 'no variable "height". It has: a, b'),
    ],
)
def test_refusals(job, dataset, sections, message):
    if dataset:
        dataset.to_netcdf(job.folder / "dem.nc")
    with pytest.raises(InputError, match=message):
        job.run(**sections)
    assert not job.store.exists()
