"""What lies beside a raster's cells: masks, and the files that belong to it on a disk or behind a URL."""

import functools
import http.server
import shutil
import threading
import warnings

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_array_equal

from rbfpipe.errors import InputError, PassingError
from rbfpipe.sources import file_behind, read_like
from tests.sources.test_grids import ACCESS, covariate

AFFINE = rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)
EAST, NORTH = (axis.ravel() for axis in np.meshgrid(5e5 + np.arange(5, 40, 10), 5e6 - np.arange(5, 30, 10)))
COLUMN = np.tile(np.arange(4), (3, 1))
QUERY = "?token=hunter2%2Fx"
PAM = """<PAMDataset>
<PAMRasterBand band="1"><NoDataValue>-9</NoDataValue><Scale>{}</Scale></PAMRasterBand>
</PAMDataset>"""


def create(path, bands, affine=AFFINE, crs="EPSG:32632", driver="GTiff", **options):
    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        raster = rasterio.open(path, "w", driver, 4, 3, len(bands), crs, affine, bands.dtype, **options)
    raster.write(bands)
    return raster


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "served").mkdir()
    return tmp_path / "served"


@pytest.fixture
def web(folder):
    """Serves the folder to those who have the token. `statuses` gives the files that fail."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            path, _, query = self.path.partition("?")
            is_allowed = query in ("token=hunter2%2Fx", "token=hunter2/x")
            status = server.statuses.get(path[1:]) if is_allowed else 403
            return self.send_error(status) if status else super().send_head()

        def log_message(self, *arguments):
            pass

    handler = functools.partial(Handler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.statuses = {}
        server.url = lambda name: f"http://127.0.0.1:{server.server_port}/{name}{QUERY}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(params=["disk", "zip", pytest.param("web", marks=pytest.mark.slow)])
def address(request, folder):
    """Gives the path or URL of a file in the folder, once that is written."""
    if request.param == "web":
        return request.getfixturevalue("web").url
    if request.param == "zip":
        return lambda name: f"zip://{name}::{shutil.make_archive(str(folder), 'zip', folder)}"
    return lambda name: str(folder / name)


def assert_read_as(load, path, values):
    expected = np.column_stack([EAST, NORTH, np.ravel(values)])
    assert_array_equal(load(path).table, expected)
    assert_array_equal(covariate(path).sample(EAST, NORTH), expected[:, 2])


@pytest.mark.parametrize("kind", ["float32", "int16", "uint16"])
def test_transparent_cells_are_missing_as_well_as_those_with_no_data(load, folder, kind):
    bands = np.array([np.choose(COLUMN, [700, 9, 700, 0]), np.choose(COLUMN, [255, 255, 1, 0])], kind)
    create(folder / "a.tif", bands, alpha="YES", nodata=9).close()
    assert_read_as(load, folder / "a.tif", np.choose(COLUMN, [700, np.nan, 700, np.nan]))


@pytest.mark.parametrize("affine", [AFFINE, pytest.param(None, marks=pytest.mark.slow)])
def test_a_geotiff_keeps_its_packing_mask_and_world_file(load, folder, address, affine):
    stored = np.array([np.choose(COLUMN, [7000, -9, 7000, 0])], "int16")
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False),
        create(folder / "a.tiff", stored, affine, None) as raster,
    ):
        raster.write_mask(COLUMN < 3)
    (folder / "a.tiff.aux.xml").write_text(PAM.format(0.1))
    (folder / "a.wld").write_text("10\n0\n0\n-10\n500005\n4999995\n")
    path = address("a.tiff")
    assert_read_as(load, path, np.choose(COLUMN, [700, np.nan, 700, np.nan]))
    assert_array_equal(read_like(path, ACCESS, None).arrays["x"], EAST[:4])
    assert len(load(folder).table) == 12  # the sidecars are not taken for further inputs


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.asc", "a.txt"])
def test_an_ascii_grid_keeps_its_crs(load, folder, address, name):
    create(folder / name, np.array([COLUMN], "int16"), driver="AAIGrid").close()
    assert pyproj.CRS(load(address(name)).survey.crs).to_epsg() == 32632


def test_a_shapefile_keeps_its_table_and_crs_behind_a_query(load, folder, web):
    points = shapely.to_wkb(shapely.points([[1, 2]]))
    pyogrio.raw.write(
        folder / "a.shp", points, [np.array([3.0])], ["z"], geometry_type="Point", crs="EPSG:32632"
    )
    found = load(web.url("a.shp"))
    assert (found.table.tolist(), found.survey.crs) == ([[1, 2, 3]], "EPSG:32632")


def test_a_sidecar_counts_in_the_stamp_and_a_lone_file_keeps_the_stamp_that_stores_hold(folder):
    create(path := folder / "a.tif", np.array([COLUMN], "int16")).close()
    stamps = [file_behind(str(path), ACCESS, "key").stamp]
    assert stamps[0] == f"{path.stat().st_size}-{path.stat().st_mtime_ns}"
    for name, text in ("a.tif.aux.xml", PAM.format(0.1)), ("a.tif.aux.xml", PAM.format(0.01)), ("a.TFW", "1"):
        (folder / name).write_text(text)
        stamps.append(file_behind(str(path), ACCESS, "key").stamp)
    assert len(set(stamps)) == 4


@pytest.mark.slow
def test_a_sidecar_that_fails_is_not_taken_for_absent(load, folder, web, no_retry_pauses):
    create(folder / "a.tif", np.array([COLUMN], "int16")).close()
    web.statuses["a.tif.aux.xml"] = 503
    with pytest.raises(PassingError, match="503") as caught:
        load(web.url("a.tif"))
    assert "hunter2" not in str(caught.value)
    (folder / "a.tif.msk").write_text("damaged")
    with pytest.raises(InputError, match=r"a\.tif\.msk is not a TIFF"):
        load(folder / "a.tif")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(
    ("name", "version"), [("a.zarr", 3), pytest.param("store/", 2, marks=pytest.mark.slow)]
)
def test_a_zarr_store_on_the_web(load, folder, web, name, version):
    data = xr.Dataset({"z": (("y", "x"), COLUMN + 0.5)}, {"x": EAST[:4], "y": NORTH[::4]})
    data.to_zarr(folder / name, zarr_format=version, consolidated=True)
    assert_read_as(load, web.url(name), COLUMN + 0.5)
    data.to_zarr(folder / "loose", zarr_format=version, consolidated=False)
    with pytest.raises(InputError, match=r"loose\S* is a Zarr store with no consolidated metadata"):
        load(web.url("loose"))
