import base64
import io
import json
import shutil
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import rbfpipe
from examples.surveys import flight_lines
from rbfpipe.report import page as report
from rbfpipe.store.format.published import LEDGER
from tests.pipeline.jobs import Job

HOSTILE = '<img src=x onerror="alert(1)"> $^^$ {{ 7*7 }} 深度'


class Page(HTMLParser):
    """The report as a browser would parse it."""

    def __init__(self, store, values=()):
        super().__init__()
        self.text, self.images, self.tags = "", {}, set()
        self.feed(report.render_report(str(store), values))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.text += " "
        if tag == "img":
            kind, _, data = dict(attrs)["src"].partition(",")
            assert kind == "data:image/webp;base64"
            self.images[dict(attrs)["alt"]] = Image.open(io.BytesIO(base64.b64decode(data)))

    def handle_data(self, data):
        self.text += data


def make_store(folder, columns, grid, output=(), rows=80):
    x, y = np.random.default_rng(0).random((2, rows))
    pd.DataFrame({"x": x, "y": y} | {name: make(x, y) for name, make in columns.items()}).to_parquet(
        folder / "a.parquet"
    )
    rbfpipe.run(
        {
            "input": {"path": str(folder / "a.parquet"), "coords": ["x", "y"], "values": list(columns)},
            "grid": grid,
            "method": {"kernel": "thin_plate_spline"},
            "output": {"path": str(folder / "a.zarr"), **dict(output)},
        }
    )
    return folder / "a.zarr"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    columns = {"depth": lambda x, y: np.where(np.arange(80) < 7, np.nan, np.sin(4 * x) + y)}
    return make_store(tmp_path_factory.mktemp("report"), columns, {"shape": [60, 60]}, {"layers": ["std"]})


def test_the_page_has_every_part(store):
    page, summary = Page(store), json.loads(xr.open_zarr(store).attrs["rbfpipe_summary"])
    assert set(page.images) == {
        "Map of depth",
        "Uncertainty",
        "Data coverage",
        "Validation residuals of depth",
    }
    assert "read filtered missing unprojectable merged used depth 80 0 7 0 0 73" in page.text
    assert f"RMSE {summary['values']['depth']['validation']['rmse']:.3g}," in page.text
    assert "thin_plate_spline, degree 1" in page.text and "nothing was tuned" in page.text
    assert f"tiles {summary['seconds']['tiles']:.2f} s" in page.text
    assert not page.tags & {"script", "link", "a", "iframe"}


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["deleted", "cut short", "saved by xarray"])
def test_a_store_with_no_ledger_still_has_its_maps(store, tmp_path, damage):
    copy = tmp_path / "copy.zarr"
    if damage == "saved by xarray":
        xr.open_zarr(store)[["depth"]].drop_encoding().to_zarr(copy, zarr_format=2)
    else:
        ledger = shutil.copytree(store, copy) / "depth" / LEDGER
        ledger.unlink() if damage == "deleted" else ledger.write_text('{"samp')
    page = Page(copy)
    assert "Map of depth" in page.images and "Data coverage" not in page.images
    assert "no sample of the points" in page.text


def test_a_damaged_chunk_is_named(store, tmp_path):
    (shutil.copytree(store, tmp_path / "copy.zarr") / "depth/c/0/0").write_bytes(bytes(40))
    with pytest.raises(rbfpipe.InputError, match='cannot read "depth"'):
        Page(tmp_path / "copy.zarr")


def test_a_foreign_store_is_refused(tmp_path):
    xr.Dataset({"a": ("x", [1.0])}).to_zarr(tmp_path / "a.zarr", zarr_format=2)
    with pytest.raises(rbfpipe.InputError, match="no summary"):
        Page(tmp_path / "a.zarr")


def test_the_users_text_stays_text(tmp_path):
    name = "v " + HOSTILE
    attrs = {name: {"units": "$^^$</b>\x00", "long_name": "<script>alert(2)</script>"}}
    store = make_store(tmp_path, {name: np.add}, {"shape": [9, 9]}, {"attrs": attrs})
    with matplotlib.rc_context({"text.usetex": True}):
        page = Page(store)
    assert f"Map of {name}" in page.images and len(page.images) == 3
    assert name in page.text and "<script>alert(2)</script>" in page.text
    assert "script" not in page.tags


def test_suspects_offsets_and_worst_steps_are_shown(tmp_path):
    frame = flight_lines()[0].replace("L3", HOSTILE).reset_index(drop=True)
    frame.loc[frame.line == HOSTILE, "mag"] += 100
    frame.loc[5000, "mag"] = 77_777
    days = pd.concat(frame.assign(t=pd.Timestamp(2024, 1, day)) for day in (1, 2))
    source = {"values": ["mag"], "line": "line", "time": "t", "outliers": "drop"}
    job = Job(tmp_path, days, input=source, grid={"spacing": 200, "bounds": None})
    job.execute()
    page = Page(job.store)
    assert "Suspects" in page.images and "2 of 17,526 tested" in page.text and "left out" in page.text
    assert f"offset taken off {HOSTILE}" in page.text
    assert "worst time steps hidden points RMSE 2024-01-0" in page.text


@pytest.mark.slow
def test_many_values_are_all_listed_but_few_are_mapped(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "MOST_MAPPED", 1)
    store = make_store(tmp_path, {f"v{k}": np.add for k in range(10)}, {"shape": [5, 5]}, rows=20)
    page = Page(store)
    assert [alt for alt in page.images if alt.startswith("Map")] == ["Map of v0"]
    assert "1 of 10 values are mapped" in page.text and "v9 20 0 0 0 0 20" in page.text
    assert "Map of v9" in Page(store, ["v9"]).images


def test_data_in_a_corner_of_a_huge_grid_is_found(tmp_path):
    grid = {"spacing": 0.02, "bounds": [[-333, 400], [-222, 500]], "max_distance": 0.2}
    page = Page(make_store(tmp_path, {"depth": np.add}, grid))
    assert "Map of depth" in page.images and "only the part" in page.text


def test_one_point_and_no_unmasked_target(tmp_path):
    grid = {"shape": [2, 2], "bounds": [[0, 1], [0, 1]], "max_distance": 1e-3}
    with pytest.warns(rbfpipe.RbfpipeWarning):
        store = make_store(tmp_path, {"depth": np.add}, grid, rows=1)
    page = Page(store)
    assert "every target is masked" in page.text and "too few points to measure" in page.text
    assert list(page.images) == ["Data coverage"]
