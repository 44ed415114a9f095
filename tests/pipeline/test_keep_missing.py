"""`grid.keep_missing`, against a brute-force nearest position and Shapely's polygons."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay, KDTree

import rbfpipe
from tests.pipeline.jobs import Job, flat, nodes, scatter, shrink, summary, table

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")
slow = pytest.mark.slow

KEPT = {"keep_missing": True}


def sea(count, depth, seed=0):
    """An island, which is wider the deeper one looks."""
    frame = table(scatter(count, seed), depth=depth)
    return frame.assign(z=frame.z.where(np.hypot(frame.x - 0.5, frame.y - 0.4) > depth))


def nearest_is_missing(frame, targets):
    return frame.z.isna().to_numpy()[KDTree(frame[["x", "y"]]).query(targets)[1]]


def test_each_slice_is_missing_where_its_nearest_position_is(tmp_path):
    frames = [sea(600, depth) for depth in (0.0, 0.1, 0.3, 2.0)]
    job = Job(tmp_path, pd.concat(frames), input={"over": ["depth"]}, grid=KEPT, output={"layers": ["std"]})
    grid, filled = job.run(), job.run(grid={"keep_missing": False})
    for frame in frames[:3]:
        level = grid.sel(depth=frame.depth[0])
        assert_array_equal(np.isnan(flat(level)), nearest_is_missing(frame, nodes(grid)))
    assert_array_equal(grid.z.isnull(), grid.z_std.isnull())
    assert_allclose(grid.z, filled.z.where(grid.z.notnull()))


@slow
@pytest.mark.parametrize(
    "sections",
    [
        {},
        {"input": {"outliers": "drop"}},
        {"input": {"reduce": {"spacing": 0.05}}},
        {"grid": {"sampling": "mean", "spacing": 0.1}},
        {"grid": {"max_distance": 0.5}, "output": {"layers": ["distance"]}},
    ],
    ids=["plain", "drop", "reduce", "mean", "distance"],
)
def test_out_of_core_and_with_other_keys(sections, tmp_path, monkeypatch):
    frame = sea(5000, 0.3)
    frame.loc[frame.x.idxmax(), "z"] = 100
    shrink(monkeypatch)
    grid = Job(tmp_path, frame, grid=KEPT).run(**sections)
    assert_array_equal(np.isnan(flat(grid)), nearest_is_missing(frame, nodes(grid)))


def test_steps_with_the_same_points_keep_their_own_missing_ones(tmp_path):
    cloudy = sea(400, 0.3)
    days = pd.concat([cloudy.assign(t="2020-01-01"), cloudy.dropna().assign(t="2020-01-02")])
    grid = Job(tmp_path, days, input={"time": "t"}, grid=KEPT).run()
    assert grid.z[0].isnull().mean() > 0.2 and grid.z[1].notnull().all()


@slow
def test_the_stated_error_is_not_that_of_filling_the_gaps(tmp_path):
    job = Job(tmp_path, sea(3000, 0.35))
    filled, kept = (summary(job.run(grid=own))["values"]["z"]["validation"]["rmse"] for own in ({}, KEPT))
    assert kept < filled / 5


def ring_mesh(origin, scale):
    """Triangles round a hole, and their outline."""
    points = scatter(300)
    faces = Delaunay(points).simplices
    faces = faces[np.linalg.norm(points[faces].mean(axis=1) - 0.5, axis=1) > 0.25]
    points = origin + scale * points
    return points, faces, shapely.union_all(shapely.polygons(points[faces]))


def ugrid(points, faces, attrs=({}, {}), is_transposed=False):
    topology = {"cf_role": "mesh_topology", "node_coordinates": "x y", "face_node_connectivity": "faces"}
    padded = np.column_stack([faces + 1, np.full(len(faces), -9)])
    listing = xr.Variable(("face", "corner"), padded, {"start_index": 1, "_FillValue": -9})
    return xr.Dataset(
        {
            "z": ("node", np.ones(len(points)), {"mesh": "mesh", "location": "node"}),
            "faces": listing.T if is_transposed else listing,
            "mesh": ((), 0, topology | {"face_dimension": "face"}),
        },
        {"x": ("node", points[:, 0], attrs[0]), "y": ("node", points[:, 1], attrs[1])},
    )


@pytest.mark.parametrize("kind", ["ugrid", *(pytest.param(k, marks=slow) for k in ("transposed", "bounds"))])
def test_targets_off_the_faces_are_missing(kind, tmp_path):
    points, faces, outline = ring_mesh(np.array([5e5, 6e6]), 10)
    data = ugrid(points, faces, is_transposed=kind == "transposed")
    if kind == "bounds":
        data = xr.Dataset({"z": ("cell", np.ones(len(faces)))})
        for axis, name in enumerate("xy"):
            data[f"{name}_bnds"] = ("cell", "corner"), points[faces, axis]
            data[name] = "cell", points[faces, axis].mean(axis=1), {"bounds": f"{name}_bnds"}
    job = Job(tmp_path, grid=KEPT | {"bounds": None, "spacing": 0.25})
    data.to_netcdf(tmp_path / "in" / "a.nc")
    for grid in job.run(), rbfpipe.to_grid(data, ["x", "y"], ["z"], spacing=0.25, kernel="linear", **KEPT):
        assert_array_equal(np.isfinite(flat(grid)), shapely.intersects_xy(outline, nodes(grid)))


@slow
@pytest.mark.parametrize("grid_crs", [None, "EPSG:32660"])
def test_faces_across_the_date_line(grid_crs):
    points, faces, outline = ring_mesh(np.array([179.9, 50]), 0.2)
    wrapped = np.column_stack([(points[:, 0] + 180) % 360 - 180, points[:, 1]])
    data = ugrid(wrapped, faces, ({"units": "degrees_east"}, {"units": "degrees_north"}))
    keys = {"grid_crs": grid_crs, "spacing": 500} if grid_crs else {"spacing": 0.005}
    grid = rbfpipe.to_grid(data, ["x", "y"], ["z"], kernel="linear", **keys, **KEPT)
    east, north = nodes(grid, *grid.z.dims[::-1]).T
    if grid_crs:
        from pyproj import Transformer

        east, north = Transformer.from_crs(grid_crs, 4326, always_xy=True).transform(east, north)
    assert np.mean(np.isfinite(flat(grid)) != shapely.intersects_xy(outline, east % 360, north)) < 0.005


@slow
def test_files_of_different_meshes_add_up(tmp_path):
    job = Job(tmp_path, grid=KEPT | {"bounds": [[0, 2], [0, 1]]})
    meshes = [ring_mesh(np.array([east, 0]), 1) for east in (0, 1)]
    for number, (points, faces, _) in enumerate(meshes):
        ugrid(points, faces).to_netcdf(tmp_path / "in" / f"{number}.nc")
    grid, outline = job.run(), shapely.union_all([mesh[2] for mesh in meshes])
    assert_array_equal(np.isfinite(flat(grid)), shapely.intersects_xy(outline, nodes(grid)))


def test_a_time_window_is_refused(tmp_path):
    with pytest.raises(rbfpipe.InputError, match="fills from other times"):
        Job(tmp_path, input={"time": "t", "time_window": "1D"}, grid=KEPT).run()


@slow
def test_a_masked_copy_of_a_point_marks_nothing(tmp_path):
    frame = table(scatter(400))
    halo = frame.assign(x=frame.x + 1e-6, z=np.nan)
    assert Job(tmp_path, pd.concat([frame, halo]), grid=KEPT).run().z.notnull().all()
