"""A feature must mean the same to all that use a fitted field: tiles, validation, the tuners and `plan`."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import rbfpipe
from rbfpipe import InputError, Interpolator
from rbfpipe.config.load import load
from rbfpipe.pipeline.plan import plan_job
from tests.pipeline.jobs import Job, assert_same_bits, flat, nodes, scatter, summary, table, warned, wave

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")

INNER = {"spacing": 0.04, "bounds": [[0.1, 0.9], [0.1, 0.9]]}
LAPSE = -0.0065


def height(x, y):
    return 1000 + 600 * np.sin(23 * x + 1) * np.cos(19 * y) + 300 * np.sin(61 * x) * np.sin(53 * y + 2)


def write_heights(path, high=1.1):
    x, y = np.arange(-0.1, high, 0.005), np.arange(-0.1, 1.1, 0.005)
    xr.Dataset({"h": (("y", "x"), height(*np.meshgrid(x, y)))}, {"x": x, "y": y}).to_netcdf(path)
    return {"covariates": {"h": str(path)}}


def rmse(grid, truth):
    return np.sqrt(np.mean((flat(grid) - truth(*nodes(grid).T)) ** 2))


def true_cell_means(grid, function, spacing):
    """By the midpoint rule."""
    offsets = ((np.arange(60) + 0.5) / 60 - 0.5) * spacing
    east, north = (mesh.ravel() for mesh in np.meshgrid(offsets, offsets))
    return np.array([function(x + east, y + north).mean() for x, y in nodes(grid)])


def ripples(x, y):
    return np.sin(67 * x) * np.sin(67 * y)


@pytest.mark.parametrize("count", [6000, 60_000], ids=["samples", "blocks"])
@pytest.mark.parametrize(
    ("measured", "delivered", "method"),
    [
        (lambda x, y: 10 * np.maximum(ripples(x, y), 0), None, {"transform": "sqrt"}),
        (lambda x, y: np.exp(2 * ripples(x, y)), None, {"transform": "log"}),
        (ripples, lambda x, y: np.maximum(ripples(x, y), 0), {"clip": {"min": 0}}),
    ],
    ids=["sqrt", "log", "clip"],
)
def test_a_cell_mean_is_the_mean_in_the_users_units(count, measured, delivered, method):
    points, spacing = scatter(count), 0.1
    bounds = [[0.1, 0.9]] * 2
    frame = table(points, measured(*points.T))
    grid = rbfpipe.to_grid(
        frame, ["x", "y"], ["z"], spacing=spacing, bounds=bounds, sampling="mean", kernel="cubic", **method
    )
    expected = true_cell_means(grid, delivered or measured, spacing)
    assert flat(grid).mean() == pytest.approx(expected.mean(), rel=0.04)
    assert_allclose(flat(grid), expected, rtol=0.2)


def test_sigma_weighs_the_points_of_a_block_as_it_does_with_no_transform():
    points = scatter(40_000)
    frame = table(points, np.exp(2 * ripples(*points.T)), sigma=0.01)
    settings = {"spacing": 0.1, "bounds": [[0.2, 0.8]] * 2, "sampling": "mean", "sigma": {"z": "sigma"}}
    plain, log = (
        rbfpipe.to_grid(frame, ["x", "y"], ["z"], kernel="cubic", smoothing=0, transform=name, **settings)
        for name in ("none", "log")
    )
    assert_allclose(flat(log), flat(plain), rtol=0.05)


def test_cell_means_with_a_covariate_and_their_slopes(tmp_path):
    def truth(x, y):
        return np.exp(wave(x, y) + height(x, y) / 1000)

    points = scatter(800)
    job = Job(
        tmp_path,
        table(points, truth(*points.T), h=height(*points.T)),
        input={"covariates": ["h"]},
        grid={"spacing": 0.1, "bounds": [[0.1, 0.9]] * 2, "sampling": "mean"}
        | write_heights(tmp_path / "h.nc"),
        method={"kernel": "cubic", "transform": "log"},
        output={"layers": ["gradient"]},
    )
    grid = job.run()
    assert_allclose(flat(grid), true_cell_means(grid, truth, 0.1), rtol=0.01)
    slopes = true_cell_means(grid, lambda x, y: (truth(x + 1e-6, y) - truth(x - 1e-6, y)) / 2e-6, 0.1)
    assert np.abs(flat(grid, "z_dx") - slopes).mean() < 0.05 * np.abs(slopes).mean()


def test_the_stated_error_is_that_of_the_clipped_grid_and_std_is_unchanged(tmp_path):
    def truth(x, y):
        return np.sin(7 * x) * np.cos(5 * y)

    points = scatter(800)
    job = Job(
        tmp_path, table(points, truth(*points.T)), method={"kernel": "cubic"}, output={"layers": ["std"]}
    )
    plain, clipped = job.run(), job.run(method={"clip": {"min": 0}})
    assert summary(clipped)["values"]["z"]["validation"]["rmse"] == pytest.approx(
        rmse(clipped, truth), rel=0.15
    )
    assert_array_equal(clipped.z_std, plain.z_std)
    with pytest.raises(rbfpipe.QualityError):
        job.run(method={"clip": {"min": 0}}, output={"max_rmse": {"z": 0.1}})


def test_every_step_is_checked_with_the_clip(tmp_path):
    points = scatter(600)
    days = np.arange(600) % 3
    frame = table(points, wave(*points.T) + 5 * (days == 1), t=np.datetime64("2024-01-01") + days)
    job = Job(tmp_path, frame, input={"time": "t"}, method={"clip": {"max": 3}})
    worst = job.execute()["values"]["z"]["validation"]["worst_steps"]
    assert worst[0]["time"] == "2024-01-02" and worst[0]["rmse"] > 2 > 0.1 > worst[1]["rmse"]


def test_the_scale_of_the_axes_does_not_depend_on_the_codes_of_classes():
    def kind(x, y):
        return (2 * (x // 0.25 % 2) + y // 0.25 % 2).astype(int)

    points, targets = scatter(1200), scatter(2000, seed=1)
    maps = []
    for codes in np.array([[0, 1, 2, 3], [0, 1, 100, 101], [0, 100, 1, 101]]):
        surface = Interpolator(points, codes[kind(*points.T)], kernel="nearest", axis_scale="auto")
        maps.append(surface(targets) == codes[kind(*targets.T)])
    assert_array_equal(maps[1:], [maps[0]] * 2)
    assert maps[0].mean() > 0.9


@pytest.mark.parametrize("cleaning", [{"outliers": "drop"}, {"merge_distance": 0.02}])
def test_an_interpolators_method_gives_its_surface(cleaning):
    points = scatter(800)
    values = np.sin(7 * points[:, 0]) + 3 * (np.arange(800) % 80 == 0)
    fit = Interpolator(points, values, kernel="auto", **cleaning)
    assert fit.dropped or fit.merged
    assert_array_equal(Interpolator(points, values, **fit.method)(points), fit(points))
    grid = rbfpipe.to_grid(
        table(points, values), ["x", "y"], ["z"], method=fit.method, spacing=0.1, dtype="float64"
    )
    assert_allclose(flat(grid), fit(nodes(grid)), atol=1e-9)


def test_plan_counts_the_points_that_the_run_uses(tmp_path):
    points = scatter(1200)
    frame = table(points, sigma=np.where(np.arange(1200) % 10, 0.1, np.nan))
    job = Job(
        tmp_path,
        frame,
        input={"covariates": ["h"], "sigma": {"z": "sigma"}},
        grid={"bounds": None} | write_heights(tmp_path / "h.nc", high=0.5),
    )
    plan, result = plan_job(load(job.config()).config), job.execute()
    assert 500 < plan["input"]["points"] == result["rows"]["used"] < 600
    assert plan["grid"]["description"] == result["grid"]
    job.write(frame.assign(sigma=-1.0))
    with pytest.raises(InputError, match="cannot be negative"):
        plan_job(load(job.config()).config)


def crossing_lines(truth, offsets):
    """12 by 12 lines of 25 points, with a little noise."""
    random, line = np.random.default_rng(0), np.repeat(np.arange(24), 25)
    along, across = (np.tile(np.arange(25), 24) + random.random(600)) / 25, (line % 12 + 0.5) / 12
    x, y = np.where(line < 12, along, across), np.where(line < 12, across, along)
    z = truth(x, y) + offsets[line] + 0.01 * random.standard_normal(600)
    return pd.DataFrame({"x": x, "y": y, "z": z, "line": line, "h": height(x, y)})


OFFSETS = np.where(np.arange(24) % 4 == 0, np.cos(np.arange(24)), 0.0)


def assert_finds_the_offsets(grid, surface):
    found = {
        int(entry["line"]): entry["offset"] for entry in summary(grid)["values"]["z"]["lines"]["offsets"]
    }
    assert_allclose([found[line] for line in range(24)], OFFSETS, atol=0.05)
    assert_allclose([surface.offsets[line] for line in range(24)], OFFSETS, atol=0.05)


def test_levelling_does_not_take_the_jump_at_a_barrier_for_an_offset(tmp_path):
    def truth(x, y):
        return np.sin(3 * x) + 2 * y + 10 * (x > 0.52)

    fault = {"type": "LineString", "coordinates": [[0.52, -1], [0.52, 2]]}
    (tmp_path / "fault.geojson").write_text(json.dumps(fault))
    frame = crossing_lines(truth, OFFSETS)
    method = {"kernel": "linear", "barriers": str(tmp_path / "fault.geojson")}
    grid = Job(tmp_path, frame, input={"line": "line"}, grid=INNER, method=method).run()
    assert_finds_the_offsets(grid, Interpolator(frame[["x", "y"]], frame.z, line=frame.line, barriers=fault))
    assert rmse(grid, truth) < 0.015


def test_levelling_does_not_take_a_covariates_relief_for_offsets(tmp_path):
    def truth(x, y):
        return 20 + LAPSE * height(x, y) + np.sin(3 * x)

    frame = crossing_lines(truth, OFFSETS)
    source, targets = {"line": "line", "covariates": ["h"]}, INNER | write_heights(tmp_path / "h.nc")
    grid = Job(tmp_path, frame, input=source, grid=targets, method={"kernel": "linear"}).run()
    assert_finds_the_offsets(
        grid, Interpolator(frame[["x", "y"]], frame.z, line=frame.line, covariates=frame.h)
    )
    assert rmse(grid, truth) < 0.015


def test_levelling_takes_a_repeated_position_as_one_point():
    frame = crossing_lines(lambda x, y: np.sin(3 * x) + y, OFFSETS)
    frame = frame.loc[frame.index.repeat(6)]
    surface = Interpolator(frame[["x", "y"]], frame.z, line=frame.line)
    assert_allclose([surface.offsets[line] for line in range(24)], OFFSETS, atol=0.05)


def test_an_append_follows_a_covariate_that_changes_in_the_listed_points(tmp_path):
    points = scatter(200)
    frame = table(points, 20 + LAPSE * height(*points.T), h=height(*points.T), t="2024-03-01")
    listed = tmp_path / "listed.csv"
    job = Job(
        tmp_path,
        frame,
        input={"time": "t", "covariates": ["h"]},
        grid={"spacing": None, "bounds": None, "points": str(listed)},
        output={"mode": "append"},
    )
    for metres in 1000, 2000:
        listed.write_text(f"x,y,h\n0.5,0.5,{metres}\n")
        assert flat(job.run()) == pytest.approx([20 + LAPSE * metres])
    listed.write_text("x,y,h,note\n0.5,0.5,2000,the same height\n")
    assert job.execute()["up_to_date"]


def test_settings_that_nearest_ignores_get_a_warning(tmp_path):
    points = scatter(100)
    frame = table(points, k=np.floor(3 * points[:, 0]), sigma=0.1)
    job = Job(tmp_path, frame, input={"values": ["k"]}, method={"kernel": "nearest"})
    assert not warned(job.run(method={"smoothing": 0}), "ignores")
    grid = job.run(
        method={"smoothing": 1, "anisotropy": {"angle": 0, "ratio": 2}}, input={"outliers": "drop"}
    )
    assert warned(grid, "ignores method.smoothing, method.anisotropy, input.outliers")

    # The shared smoothing serves the other value.
    method = {"kernel": "linear", "smoothing": 1, "per_value": {"k": {"kernel": "nearest", "degree": 1}}}
    grid = job.run(method=method, input={"values": ["z", "k"], "sigma": {"k": "sigma"}})
    assert warned(grid, "ignores method.per_value.k.degree, input.sigma.k. ")
    with pytest.warns(rbfpipe.RbfpipeWarning, match="ignores smoothing, patch_points"):
        Interpolator(points, frame.k, 20, 0.5, kernel="nearest")


def test_a_store_that_did_not_note_the_listed_covariates_keeps_its_steps(tmp_path):
    def day(number, part):
        points = scatter(100, seed=part)
        return table(points, part + LAPSE * height(*points.T), h=height(*points.T), t=f"2024-03-0{number}")

    listed = tmp_path / "listed.csv"
    listed.write_text("x,y,h\n0.5,0.5,1000\n")
    job = Job(
        tmp_path,
        input={"time": "t", "covariates": ["h"]},
        grid={"spacing": None, "bounds": None, "points": str(listed)},
        output={"mode": "append"},
    )
    job.write(day(1, 0), "a.parquet")
    archived = job.write(day(1, 1), "b.parquet")
    first = job.run()
    (ledger,) = (path for path in job.store.rglob("*") if b"target_columns" in file_bytes(path))
    ledger.write_text(ledger.read_text().replace("target_columns", "unknown_to_the_reader"))

    archived.unlink()
    job.write(day(2, 2), "c.parquet")
    grid = job.run()
    assert_array_equal(grid.z[0], first.z[0])
    assert not warned(grid, "gone")


def file_bytes(path):
    return path.read_bytes() if path.is_file() else b""


@pytest.mark.slow
def test_a_provisional_scale_makes_no_duplicates(tmp_path):
    x, y, hour = (mesh.ravel() for mesh in np.meshgrid(np.arange(6.0), np.arange(6.0), np.arange(48)))
    times = pd.Timestamp("2024-03-01") + pd.to_timedelta(hour, "h")
    job = Job(
        tmp_path,
        table(np.column_stack([2 * x, 2 * y]), np.sin(x / 2) + np.cos(y / 2) + np.sin(hour / 3), t=times),
        input={"time": "t", "time_step": "1D", "time_window": "1D"},
        grid={"spacing": 2.5, "bounds": None},
    )
    assert_same_bits(job.run(input={"merge_distance": 0.5, "duplicates": "error"}), job.run())


def test_columns_that_lose_the_same_points_still_share_their_fits():
    points, targets = scatter(300), scatter(50, seed=1)
    values = wave(*points.T)[:, None] * np.arange(1, 6)
    values[50, [0, 1, 3]] += 20
    values[90, 2] += 20
    settings = {"kernel": "thin_plate_spline", "outliers": "drop"}
    together = Interpolator(points, values, **settings)
    groups = sorted([one.field.label.value for one in group.fields] for group in together._state.groups)
    assert groups == [[0, 1, 3], [2], [4]]
    alone = [Interpolator(points, column, **settings)(targets) for column in values.T]
    assert_allclose(together(targets), np.column_stack(alone), atol=1e-9)
    assert_allclose(together(targets[:1]), together(targets)[:1], atol=1e-9)


def test_a_run_drops_the_same_point_from_several_values(tmp_path, monkeypatch):
    monkeypatch.setattr("rbfpipe.model.stages.outliers._SPAN_NUMBERS", 3000)
    points = scatter(1200)
    frame = table(points).eval("a = 2 * z").eval("b = 3 * z")
    frame.loc[50, ["z", "a", "b"]] += 20
    frame.loc[900, "a"] += 20
    grid = Job(tmp_path, frame, input={"values": ["z", "a", "b"], "outliers": "drop"}, grid=INNER).run()
    for name, factor in ("z", 1), ("a", 2), ("b", 3):
        assert_allclose(flat(grid, name) / factor, wave(*nodes(grid).T), atol=0.003)


@pytest.mark.slow
def test_points_that_fill_little_of_a_cell_give_it_their_mean(tmp_path):
    points = 0.45 + 0.1 * scatter(4000)
    frame = table(points, np.exp(1 + np.sin(60 * points[:, 0]) * np.cos(70 * points[:, 1])))
    grid = {"spacing": 2, "bounds": [[0, 2]] * 2, "sampling": "mean"}
    means = Job(tmp_path, frame, grid=grid, method={"kernel": "auto", "transform": "log"}).run()
    assert float(means.z[0, 0]) == pytest.approx(frame.z.mean(), rel=0.01)
