"""Opening a raster with GDAL, which must see its sidecars wherever it lies."""

import io
import posixpath
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError, import_extra
from rbfpipe.sources.access import filesystem, is_remote, local_name, local_path, open_binary
from rbfpipe.sources.model import SourceFile

_FOLDER = "raster"  # the made-up folder in which GDAL finds a remote raster


@contextmanager
def open_raster(file: SourceFile, config: InputConfig, in_windows: bool = False) -> Iterator[Any]:
    """A remote file is copied first, unless it is a GeoTIFF that will be read `in_windows`."""
    rasterio = import_extra("rasterio", "geotiff", f"Reading {file.name}")
    _check_mask(file, config)
    is_tiff = _is_tiff(file, config)
    if is_tiff and in_windows and is_remote(file.url):
        from rasterio.abc import FileContainer

        FileContainer.register(_RemoteFolder)
        folder = _RemoteFolder(file, config)
        with _open(rasterio, f"{_FOLDER}/{folder.name}", driver="GTiff", opener=folder) as raster:
            # GDAL fails to read a world file through an opener, so a raster that needs one is copied.
            if not raster.transform.is_identity:
                yield raster
                return
    options = {"driver": "GTiff"} if is_tiff else {"driver": "AAIGrid", "DATATYPE": "Float64"}
    with local_path(file, config) as path, _open(rasterio, path, **options) as raster:
        if raster.transform.is_identity:
            raise InputError(
                f"{file.name} does not say where its cells lie. Georeference it, as gdalwarp does.",
                "input.path",
            )
        yield raster


def _open(rasterio: Any, path: str, **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        return rasterio.open(path, **options)


def _is_tiff(file: SourceFile, config: InputConfig) -> bool:
    with open_binary(file, config) as stream:
        return stream.read(2) in (b"II", b"MM")


def _check_mask(file: SourceFile, config: InputConfig) -> None:
    """GDAL would pass over a damaged mask, and would follow a virtual one to other files and hosts."""
    for sidecar in file.companions:
        if local_name(sidecar, file).lower().endswith(".msk") and not _is_tiff(sidecar, config):
            raise InputError(
                f"the mask {sidecar.name} is not a TIFF. Write it again, or remove it.", "input.path"
            )


class _RemoteFolder:
    """A remote raster and its sidecars, as the only files in one of rasterio's `FileContainer`s.

    The sidecars are fetched at once, since GDAL would take one that failed to arrive for one that is absent.
    """

    def __init__(self, file: SourceFile, config: InputConfig) -> None:
        self.name = local_name(file, file)
        self._fs, self._path = filesystem(file.url, config)
        self._sizes = {self.name: file.size}
        self._sidecars = {}
        for sidecar in file.companions:
            name = local_name(sidecar, file)
            with open_binary(sidecar, config) as stream:
                self._sidecars[name] = stream.read()
            self._sizes[name] = len(self._sidecars[name])

    def open(self, path: str, mode: str = "rb", **options: Any) -> IO[bytes]:
        if not self.isfile(path):
            raise FileNotFoundError(path)
        name = posixpath.basename(path)
        return self._fs.open(self._path, "rb") if name == self.name else io.BytesIO(self._sidecars[name])

    def isfile(self, path: str) -> bool:
        return posixpath.basename(path) in self._sizes

    def isdir(self, path: str) -> bool:
        return path.rstrip("/") == _FOLDER

    def ls(self, path: str) -> list[str]:
        return list(self._sizes)

    def size(self, path: str) -> int:
        return self._sizes.get(posixpath.basename(path), 0)

    def mtime(self, path: str) -> int:
        return 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)
