"""Maps of grids that have far more nodes than pixels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

import rbfpipe
from rbfpipe.report import page
from rbfpipe.report import view as views
from rbfpipe.report.thinning import thinned


def test_a_pixel_has_its_central_node_or_else_its_largest():
    random = np.random.default_rng(0)
    nodes = np.where(random.random((40, 50)) < 0.15, random.random((40, 50)), np.nan)
    rows, columns = np.arange(0, 40, 3), np.arange(0, 50, 7)
    regions = [np.s_[top : top + 8, left : left + 10] for top in range(0, 40, 8) for left in range(0, 50, 10)]
    image = thinned(rows, columns, [(region, nodes[region]) for region in regions])
    for (down, across), pixel in np.ndenumerate(image):
        row, column = rows[down], columns[across]
        around = nodes[max(row - 1, 0) : row + 2, max(column - 3, 0) : column + 4]
        expected = np.fmax.reduce(around, axis=None) if np.isnan(nodes[row, column]) else nodes[row, column]
        assert_array_equal(pixel, expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")
@pytest.mark.parametrize(
    ("shards", "affordable", "is_whole"), [(None, 400, True), ("auto", 400, True), (None, 40, False)]
)
def test_a_corridor_is_drawn_from_end_to_end(tmp_path, monkeypatch, shards, affordable, is_whole):
    along = np.tile(np.arange(5000.0), 2)
    days = np.repeat(["2024-01-01", "2024-01-02"], 5000)
    table = {"x": along, "y": np.where(days == days[0], along, 4999 - along), "t": days, "v": along}
    pd.DataFrame(table).to_csv(tmp_path / "a.csv", index=False)
    source = {"path": str(tmp_path / "a.csv"), "coords": ["x", "y"], "values": ["v"], "time": "t"}
    output = {"path": str(tmp_path / "a.zarr"), "chunks": [100, 100], "shards": shards}
    nearby = {"spacing": 1, "max_distance": 0.1}
    rbfpipe.run({"input": source, "grid": nearby, "method": {"kernel": "nearest"}, "output": output})

    drawn = []
    monkeypatch.setattr(views, "MOST_DECODED", affordable * views.CHUNK_COST)
    monkeypatch.setattr(
        page, "variable_map", lambda view, variable, width: drawn.extend(view.read(variable).values())
    )
    assert ("sample only some of its chunks" not in page.render_report(output["path"])) == is_whole
    first, second = drawn
    for image in (first, second[::-1]):
        rows, columns = np.nonzero(np.isfinite(image))
        assert abs(rows - columns).max() <= 3
        assert abs(image[rows, columns] - 5 * columns).max() < 15
        assert rows.min() < 50 and rows.max() > 950
        assert (ndimage.label(np.isfinite(image))[1] == 1) == is_whole
