"""Inputs that break other gridders, from file to store."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline, RBFInterpolator
from scipy.spatial import KDTree

from rbfpipe import InputError
from tests.pipeline.jobs import Job, flat, interpolated, nodes, scatter, summary, table, warned, wave


def test_one_patch_equals_scipy(tmp_path):
    frame = table(scatter(200))
    method = {"kernel": "cubic", "smoothing": 1e-4, "patch_points": 200}
    grid = Job(tmp_path, frame, method=method).run()
    expected = RBFInterpolator(frame[["x", "y"]], frame.z, kernel="cubic", smoothing=1e-4)(nodes(grid))
    np.testing.assert_allclose(flat(grid), expected, atol=1e-8)


def test_one_coordinate_gives_the_natural_spline(tmp_path):
    frame = table(scatter(20)).sort_values("x")
    line = {"bounds": [[0.2, 0.8]]}
    grid = Job(tmp_path, frame, input={"coords": ["x"]}, grid=line, method={"kernel": "cubic"}).run()
    np.testing.assert_allclose(grid.z, CubicSpline(frame.x, frame.z, bc_type="natural")(grid.x), atol=1e-8)


@pytest.mark.parametrize("shift", [0, 1e-9])
def test_two_values_at_one_place_merge(tmp_path, shift):
    frame = table([*scatter(300), (0.5, 0.5), (0.5 + shift, 0.5)], [*[2.0] * 300, 1, 3])
    job = Job(tmp_path, frame)
    grid = job.run()
    np.testing.assert_allclose(grid.z, 2, atol=1e-9)
    assert summary(grid)["rows"]["merged"] == 1
    with pytest.raises(InputError, match=r"input.duplicates: .*x = 0.5\d*, y = 0.5, with values 1 and 3"):
        job.run(input={"duplicates": "error"})


def test_a_gap_drops_the_row_for_that_value_only(tmp_path):
    frame = table(scatter(400), w=np.arange(400.0), kind=np.arange(400) // 390)
    frame.loc[:2, "x"] = [np.nan, np.inf, -9999]
    frame.loc[3:6, "z"] = [np.nan, np.inf, -np.inf, -9999]
    frame.loc[7, "w"] = np.nan
    frame.loc[8, ["x", "y"]] = frame.loc[9, ["x", "y"]]
    job = Job(tmp_path, input={"values": ["z", "w"], "nodata": [-9999], "where": {"kind": [0]}})
    job.write(frame, "points.csv")
    grid = job.run()
    for name, gaps in {"z": [3, 4, 5, 6], "w": [7]}.items():
        missing = 3 + len(gaps)
        rows = {"read": 400, "filtered": 10, "missing": missing, "unprojectable": 0, "merged": 1}
        assert summary(grid)["values"][name]["rows"] == rows | {"used": 389 - missing}
        np.testing.assert_array_equal(
            flat(grid, name), interpolated(frame[3:390].drop(gaps), nodes(grid), name)
        )


@pytest.mark.parametrize(
    ("frame", "source", "message"),
    [
        (table(np.empty((0, 2))), {}, "input.path: .*no rows"),
        (table(scatter(5), np.nan), {}, 'input.values: "z" has 0 usable points .* 5 have no value'),
        (table(np.full((5, 2), np.nan), 1.0), {}, "input.coords: .* 5 have no position"),
        (table(scatter(5)), {"where": {"x": {"min": 2}}}, "input.where: .* 5 were removed"),
    ],
)
def test_no_usable_point(tmp_path, frame, source, message):
    job = Job(tmp_path, frame, input=source)
    with pytest.raises(InputError, match=message):
        job.run()
    assert not job.store.exists() and not job.work.exists()


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [None, "cubic"])
@pytest.mark.parametrize("count", [1, 2, 10])
def test_few_points_on_a_line_get_a_reduced_fit(tmp_path, count, kernel):
    along = np.arange(count) * 0.1
    frame = table(np.column_stack([along, along]), 1 + along)
    grid = Job(tmp_path, frame, method={"kernel": kernel}, output={"layers": ["std", "gradient"]}).run()
    assert np.isfinite(grid.z).all()
    assert bool(warned(grid, "reduced")) == (bool(kernel) or count <= 2)  # so few are tuned to no slope
    np.testing.assert_allclose(np.diag(grid.z)[: 4 * count : 4], frame.z, atol=1e-9)


def test_one_point_places_its_own_grid(tmp_path):
    grid = Job(tmp_path, table([[0.31, 0.72]], 5.0), grid={"bounds": None}).run()
    assert grid.z.size and (grid.z == 5).all()


def test_points_in_a_plane(tmp_path):
    frame = table(scatter(300), h=0.5).assign(z=lambda f: f.x - 2 * f.y)
    box = {"spacing": 0.25, "bounds": [[0, 1]] * 3}
    grid = Job(tmp_path, frame, input={"coords": ["x", "y", "h"]}, grid=box).run()
    assert warned(grid, "reduced")
    np.testing.assert_allclose(flat(grid), nodes(grid, "x", "y", "h") @ [1, -2, 0], atol=1e-8)


def test_straight_noisy_tracks(tmp_path):
    random = np.random.default_rng(0)
    x, y = np.tile(np.linspace(0, 1, 500), 5), np.repeat(np.linspace(0, 1, 5), 500)
    frame = table(np.column_stack([x, y]) + random.normal(0, 1e-5, (2500, 2)))
    frame["z"] += random.normal(0, 0.01, 2500)
    grid = Job(tmp_path, frame).run()
    assert np.abs(flat(grid) - wave(*nodes(grid).T)).max() < 0.5


def test_a_thinned_lattice_in_any_order(tmp_path):
    lattice = np.indices((41, 41)).reshape(2, -1).T / 40
    kept = scatter(len(lattice))[:, 0] > 0.6
    frame = table(lattice[kept])
    grid, other = Job(tmp_path / "a", frame).run(), Job(tmp_path / "b", frame[::-1]).run()
    np.testing.assert_array_equal(grid.z, other.z)
    np.testing.assert_allclose(grid.z.T.values.ravel()[kept], frame.z, atol=1e-9)
    assert not summary(grid)["warnings"]


def test_a_far_too_flat_gaussian(tmp_path):
    grid = Job(tmp_path, table(scatter(1000)), method={"kernel": "gaussian", "epsilon": 1e-3}).run()
    assert len(summary(grid)["warnings"]) == 1 and warned(grid, "regularised")
    assert np.abs(flat(grid) - wave(*nodes(grid).T)).max() < 0.3


def test_density_over_orders_of_magnitude(tmp_path):
    frame = table(np.vstack([0.5 + (scatter(600, k) - 0.5) * 10.0**-k for k in range(5)]))
    grid = Job(tmp_path, frame).run()
    assert np.abs(flat(grid) - wave(*nodes(grid).T)).max() < 0.05
    assert summary(grid)["rows"]["merged"] == 0


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"method": {"patch_points": 200_000}}, r"method.patch_points: .*360,\d{3},\d{3},\d{3} bytes"),
        ({"method": {"per_value": {"z": {"patch_points": 200_000}}}}, "method.per_value.z.patch_points"),
        ({"grid": {"spacing": 1e-7}}, "grid.spacing: .*(TB|bytes)"),
        ({"cluster": {"memory": "100MB"}}, r"cluster.memory: .*needs 600.\d MB, and has 100.0 MB"),
        ({"cluster": {"memory": "1GB", "threads": 8}}, "cluster.memory: .*lower cluster.threads"),
        (
            {"grid": {"spacing": 1e-4}, "output": {"chunks": [9000, 9000]}, "cluster": {"memory": "2GB"}},
            "output.chunks: with chunks of 81,000,000 nodes",
        ),
        (
            {"input": {"coords": list("abcdefghij")}, "grid": {"bounds": None}, "method": {"degree": 10}},
            "method.degree: one patch with 184,756 polynomial terms",
        ),
        (
            {"input": {"coords": list("abcde")}, "grid": {"bounds": None, "hull": True}},
            "grid.hull: .*at most 4",
        ),
    ],
)
def test_what_cannot_fit_is_refused(tmp_path, sections, message):
    job = Job(tmp_path, table(scatter(50)))
    with pytest.raises(InputError, match=message):
        job.run(**sections)
    assert job.stages.keys() <= {"scan"} and not job.work.exists()


def test_chunks_larger_than_the_grid_are_cut_to_it(tmp_path):
    grid = Job(tmp_path, table(scatter(50)), output={"chunks": [10**6, 10**6]}).run()
    assert grid.z.encoding["chunks"] == (41, 41)


def test_wrong_units_and_swapped_columns(tmp_path):
    frame = table(scatter(50) * 5 + [120, 30])
    job = Job(tmp_path, frame, input={"crs": "EPSG:4326"}, grid={"bounds": None})
    with pytest.raises(InputError, match=r"grid.spacing: .*degrees"):
        job.run(grid={"spacing": 50000})
    with pytest.raises(InputError, match=r"points.parquet: .*swapped"):
        job.run(input={"coords": ["y", "x"]})


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zeros_stay_zeros_and_masked_is_nan(tmp_path, zarr_format):
    frame = table(scatter(200) / 3, 0.0)
    output = {"zarr_format": zarr_format, "chunks": [8, 8], "dtype": "float32"}
    grid = Job(tmp_path, frame, grid={"max_distance": 0.1}, output=output).run()
    near = KDTree(frame[["x", "y"]]).query(nodes(grid))[0] <= 0.1
    np.testing.assert_array_equal(flat(grid), np.where(near, 0, np.nan))
    assert summary(grid)["values"]["z"]["filled"] == near.sum()


def test_a_huge_grid_that_is_nearly_all_masked(tmp_path):
    import xarray

    frame = table(scatter(300) * 40 + 49_000, 0.0).assign(z=lambda f: f.x - f.y)
    job = Job(tmp_path, frame, grid={"spacing": 1, "bounds": [[0, 50_000]] * 2, "max_distance": 5})
    filled = job.execute()["values"]["z"]["filled"]
    assert job.stages["tiles"][1] <= 9
    grid = xarray.open_zarr(job.store, chunks=None)
    assert grid.z.size > 2**31 and np.isnan(grid.z[0, 0])
    window = grid.sel(x=slice(48_990, 49_050), y=slice(48_990, 49_050))
    near = KDTree(frame[["x", "y"]]).query(nodes(window))[0] <= 5
    np.testing.assert_allclose(flat(window), np.where(near, nodes(window) @ [1, -1], np.nan), atol=1e-7)
    assert filled == near.sum()


@pytest.mark.slow
def test_a_hundred_values_equal_separate_fits(tmp_path):
    points = scatter(400)
    frame = table(points, **{f"v{k}": wave(*(points.T + k / 50)) for k in range(100)})
    frame.loc[:20, ["v3", "v70"]] = np.nan
    frame.loc[50:60, "v99"] = np.nan
    job = Job(tmp_path, frame, input={"values": [f"v{k}" for k in range(100)]})
    grid = job.run()
    assert job.stages["index"][1] == 6  # 97 full columns in four groups, and two patterns of gaps
    for name in ("v0", "v3", "v33", "v70", "v98", "v99"):
        np.testing.assert_allclose(flat(grid, name), interpolated(frame, nodes(grid), name), atol=1e-11)
