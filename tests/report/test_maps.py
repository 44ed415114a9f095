import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from ruamel.yaml import YAML

from rbfpipe.report import view as views
from rbfpipe.report.maps import coverage_map, hillshade, variable_map
from rbfpipe.report.wording import as_yaml

AXIS = np.linspace(0, 1, 20)
ROW, COLUMN = np.meshgrid(AXIS, AXIS, indexing="ij")
SHEET = ("j", "i")
PLACES = {
    "image": {"x": AXIS, "y": AXIS**1.5},
    "mesh": {"x": (SHEET, COLUMN + ROW**2 / 10), "y": (SHEET, ROW)},
    "marks": {"x": ("point", COLUMN.ravel()), "y": ("point", ROW.ravel())},
}


def field(coords, axes="xy", chunk=8):
    """v = x + 2y, plus 10 for each level or time step, with the dimensions in the store's order."""
    dataset = xr.Dataset(coords=coords)
    dataset["v"] = (2 * dataset.y if "y" in coords else 0) + dataset.x
    for dim in [dim for dim in ("z", "time") if dim in coords]:
        dataset["v"] = xr.DataArray(10 * np.arange(dataset.sizes[dim]), dims=dim) + dataset.v
    dataset.v.encoding["chunks"] = (chunk,) * dataset.v.ndim
    return dataset.v, views.choose_view(dataset, "v", list(axes), 1)


@pytest.mark.parametrize("kind", PLACES)
def test_a_place_has_the_colour_of_its_value(kind):
    variable, view = field(PLACES[kind])
    figure = variable_map(view, variable, 10)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    (panel, bar), pixels = figure.axes, np.asarray(canvas.buffer_rgba())[::-1].astype(int)
    assert view.kind == kind
    for index in (43, 56, 322):
        value, x, y = (part.values.flat[index] for part in xr.broadcast(variable, variable.x, variable.y))
        spots = panel.transData.transform((x, y)), bar.transData.transform((0.5, value))
        on_map, on_bar = (pixels[int(up), int(across)] for across, up in spots)
        assert np.abs(on_map - on_bar).max() < 8


def test_classes_are_named_on_the_colour_bar_and_gaps_stay_empty():
    variable, view = field(PLACES["image"])
    classes = variable.copy(data=np.where(COLUMN < 0.3, np.nan, np.where(ROW < 0.5, 1, 2)))
    classes.attrs = {"flag_values": [2, 1, 3], "flag_meanings": "sand clay peat"}
    panel, bar = variable_map(view, classes, 10).axes
    assert [name.get_text() for name in bar.get_yticklabels()] == ["clay", "sand", "peat"]
    pixels = panel.images[0].get_array()
    assert (pixels[..., 3] > 0).tolist() == (COLUMN >= 0.3).tolist()
    assert len(np.unique(pixels[COLUMN >= 0.3], axis=0)) == 2


def test_a_sheet_torn_by_the_date_line_is_drawn_as_dots():
    lon = (170 + 20 * COLUMN + 180) % 360 - 180
    assert field({"x": (SHEET, lon), "y": (SHEET, ROW)})[1].kind == "marks"


def test_time_steps_share_a_scale_and_levels_do_not():
    days = pd.date_range("2024-01-01", periods=10)
    variable, view = field(PLACES["image"] | {"time": days})
    assert [panel.get_title() for panel in variable_map(view, variable, 10).axes] == [
        *("2024-01-01", "2024-01-04", "2024-01-07", "2024-01-10"),
        "",
    ]
    variable, view = field(PLACES["image"] | {"z": [0, 50], "time": days}, "xyz")
    assert len(variable_map(view, variable, 10).axes) == 8
    corners = {caption: part[0, 0] for caption, part in view.read(variable).items()}
    assert corners["2024-01-01, z = 50"] == 10 and corners["2024-01-10, z = 0"] == 90


def test_one_node_along_an_axis_makes_a_section():
    variable, view = field({"x": AXIS, "y": [0.5], "z": AXIS}, "xyz")
    assert variable_map(view, variable, 10).axes[0].get_ylabel() == "z"


def test_one_dimension_is_a_line_in_order():
    variable, view = field({"x": ("point", [3.0, 1.0, 2.0])}, "x")
    assert variable_map(view, variable, 10).axes[0].lines[0].get_xydata().tolist() == [[1, 1], [2, 2], [3, 3]]
    assert sum(bar.get_height() for bar in coverage_map(view, {"x": [1.0, 2.5]}).axes[0].patches) == 2


def test_coverage_takes_the_grids_longitudes():
    east, north = ({"units": f"degrees_{way}"} for way in ("east", "north"))
    _, view = field({"x": ("x", 170 + 20 * AXIS, east), "y": ("y", 10 * AXIS, north)})
    dots = coverage_map(view, {"x": [-175.0, 175.0], "y": [1.0, 2.0]}).axes[0].collections[0]
    assert dots.get_offsets().tolist() == [[185, 1], [175, 2]]


def test_light_comes_from_the_north_west():
    assert hillshade(COLUMN - ROW).min() > 1 > hillshade(ROW - COLUMN).max()
    assert hillshade(1e-9 * ROW) == pytest.approx(hillshade(1e9 * ROW))


@pytest.mark.parametrize(
    ("nodes", "chunk", "skips"), [(12_001, 501, False), (10**6, 977, True), (5000, 4, True)]
)
def test_a_huge_store_is_read_within_bounds(nodes, chunk, skips):
    axis = np.arange(nodes, dtype=float)
    dataset = xr.Dataset({"v": (("y", "x"), np.broadcast_to(1.0, (nodes, nodes)))}, {"x": axis, "y": axis})
    dataset.v.encoding["chunks"] = chunk, chunk
    view = views.choose_view(dataset, "v", ["x", "y"], 2)
    touched = 2 * np.prod([len(np.unique(picks // chunk)) for picks in view.picks.values()])
    assert touched * chunk**2 <= 1e9 and touched <= 5000
    assert view.skips_chunks == skips
    assert max(view.read(dataset.v)[""].shape) <= 1000 and view.x[[0, -1]].values.tolist() == [0, nodes - 1]


def test_settings_read_back_as_yaml():
    settings = {
        "per_value": {"null": {"smoothing": 1e-9}, "a: b": {}, "T": {"kernel": "true"}},
        "x": [1, "#"],
    }
    assert YAML(typ="safe").load(as_yaml(settings)) == settings
