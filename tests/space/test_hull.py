import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.spatial import Delaunay

from rbfpipe.space.hull import hull_corners, make_hull


def hull_of(points, sphere=False):
    """Built in parts, as the index stage does."""
    parts = np.array_split(points, min(len(points), 3))
    return make_hull(np.concatenate([hull_corners(part, sphere) for part in parts]), sphere)


def on_sphere(lon, lat):
    lon, lat = np.radians(np.broadcast_arrays(lon, lat)).reshape(2, -1)
    return 6.371e6 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


@pytest.mark.parametrize("dim", [2, 3, 4])
@pytest.mark.parametrize("offset", [0, 4e6])
def test_equals_delaunay(dim, offset):
    random = np.random.default_rng(dim)
    points, targets = random.normal(size=(60, dim)), random.normal(size=(500, dim))
    hull = hull_of(points + offset)
    np.testing.assert_array_equal(
        hull.contains(targets + offset), Delaunay(points).find_simplex(targets) >= 0
    )
    assert hull.contains(points + offset).all()


@pytest.mark.parametrize(
    ("points", "inside", "outside"),
    [
        ([[1], [3], [2]], [[1], [2.5]], [[0.9], [3.1]]),
        ([[1, 2]], [[1, 2]], [[1, 2.001]]),
        ([[0, 0], [0.1, 0.3], [0.2, 0.6], [1, 3]], [[0.5, 1.5]], [[0.5, 1.501], [2, 6]]),
        ([[0, 0, 0], [1, 0, 1], [0, 1, 1], [1, 1, 2]], [[0.5, 0.2, 0.7]], [[0.5, 0.2, 0.71], [2, 0, 2]]),
    ],
)
def test_flat_data_has_a_flat_hull(points, inside, outside):
    hull = hull_of(np.array(points, float))
    assert hull.contains(np.array(inside)).all() and not hull.contains(np.array(outside)).any()


@pytest.mark.parametrize(
    ("lon", "lat"),
    [((170, 200), (-20, 20)), ((0, 360), (60, 89)), ((0, 170), (-80, 80)), ((0, 360), (-90, 90))],
    ids=["date line", "pole", "wide", "global"],
)
def test_on_the_sphere_it_is_the_cone_of_the_points(lon, lat):
    random = np.random.default_rng(0)
    points = on_sphere(random.uniform(*lon, 60), random.uniform(*lat, 60))
    targets = np.vstack([points, on_sphere(random.uniform(0, 360, 600), random.uniform(-90, 90, 600))])
    expected = [nnls(points.T, target)[1] < 1e-3 for target in targets]
    np.testing.assert_array_equal(hull_of(points, True).contains(targets), expected)


def test_exactly_a_hemisphere():
    points = on_sphere(*np.meshgrid(np.arange(0, 360, 10), np.arange(0, 91, 10)))
    inside = hull_of(points, True).contains(on_sphere(33, [-50, -0.01, 0, 1, 90]))
    assert inside.tolist() == [False, False, True, True, True]


def test_an_arc_and_a_point_on_the_sphere():
    targets = on_sphere([15, 15, 25, 195, 10], [0, 0.001, 0, 0, 0])
    assert hull_of(on_sphere([10, 12, 20], 0), True).contains(targets).tolist() == [1, 0, 0, 0, 1]
    assert hull_of(on_sphere(10, 0), True).contains(targets).tolist() == [0, 0, 0, 0, 1]


def test_a_further_axis_is_bounded_by_its_range():
    points = np.column_stack([on_sphere([0, 10, 5, 5], [0, 0, 10, 3]), [1, 2, 3, 9]])
    targets = np.column_stack([on_sphere([5, 5, 5, 20], 2), [8, 0, 10, 2]])
    assert hull_of(points, True).contains(targets).tolist() == [True, False, False, False]
