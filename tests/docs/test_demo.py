"""The demo, and the examples that build on it."""

import runpy
import shutil
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from PIL import Image

from tests.cli.invoke import succeed

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """A copy in which the demo has run."""
    folder = tmp_path_factory.mktemp("checkout")
    for name in ("configs", "examples"):
        shutil.copytree(ROOT / name, folder / name)
    succeed("run", folder / "configs/quickstart.yaml")
    return folder


def script(name):
    return runpy.run_path(str(ROOT / "examples" / name))


def test_the_sample_is_what_its_script_makes(tmp_path):
    script("make_terrain_tracks.py")["main"](tmp_path / "a.csv")
    made, kept = pd.read_csv(tmp_path / "a.csv"), pd.read_csv(ROOT / "examples/data/terrain-tracks.csv")
    pd.testing.assert_frame_equal(made, kept, rtol=1e-3)


def test_the_demo_recovers_the_terrain_within_its_stated_error(checkout):
    grid = xr.open_zarr(checkout / "output/quickstart.zarr").isel(x=slice(60, -60, 5), y=slice(60, -60, 5))
    lon, lat = pyproj.Transformer.from_crs(32616, 4326, always_xy=True).transform(
        *np.meshgrid(grid.x, grid.y)
    )
    errors = abs(grid.elevation - script("make_terrain_tracks.py")["terrain"]()((lon, lat)))
    assert np.sqrt((errors**2).mean()) < grid.elevation.std() / 8
    assert 0.9 < (errors < 1.96 * grid.elevation_std).mean() < 0.99


def test_the_report_says_why_the_method_won(checkout):
    succeed("report", checkout / "output/quickstart.zarr")
    page = (checkout / "output/quickstart.html").read_text()
    assert "Tuned: kernel" in page and "UTM zone 16N" in page and page.count('<tr class="chosen">') == 1


def test_the_readmes_picture_can_be_drawn(checkout):
    script("make_demo_picture.py")["main"](checkout / "output/quickstart.zarr", checkout / "demo.webp")
    assert Image.open(checkout / "demo.webp").size == Image.open(ROOT / "docs/images/demo.webp").size


@pytest.mark.slow
def test_the_notebook_plots_the_store(checkout, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(checkout / "examples/plot_store.ipynb", 4)
    nbclient.execute(notebook, cwd=checkout / "examples", timeout=120)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
    assert "cross-validated RMSE" in outputs[-1].text
