"""From `input.path` to a list of files, without opening any."""

import glob
import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from rbfpipe.config.schema import InputConfig
from rbfpipe.config.secrets import redact
from rbfpipe.errors import InputError, suggest
from rbfpipe.retries import passing_cause, retried
from rbfpipe.sources.access import filesystem, is_remote, is_web, reading, split_query
from rbfpipe.sources.model import SourceFile
from rbfpipe.waiting import waiting_for

STORE_MARKERS = frozenset({"zarr.json", ".zgroup", ".zmetadata"})
# Notes and indexes that lie beside the data in a folder. A glob or a list can still name them.
SIDECAR_ENDINGS = (".crc", ".html", ".json", ".lax", ".md", ".pdf", ".png", ".prj", ".xml", ".yaml", ".yml")
VECTOR_ENDINGS = (".dbf", ".shx", ".cpg", ".sbn", ".sbx", ".qix", ".qmd", ".qml", "-shm", "-wal")
RASTER_ENDINGS = (".tfw", ".tifw", ".tiffw", ".wld", ".aux", ".msk", ".ovr")
SIDECAR_STARTS = ("readme", "license", "licence", "thumbs.db", "desktop.ini", "~$")
# Files that GDAL reads as part of another, by its ending. They count in its stamp, in this order.
# Each takes the place of that ending, for which "*" stands.
COMPANIONS = {
    ".shp": (".dbf", ".shx", ".prj", ".cpg"),
    **dict.fromkeys((".tif", ".tiff"), (".tfw", "*w", ".wld", ".tab", "*.aux.xml", ".aux", "*.aux", "*.msk")),
    **dict.fromkeys((".asc", ".agr", ".grd"), (".prj", "*.aux.xml", "*.msk")),
    ".txt": (".prj", "*.aux.xml"),  # ArcGIS gives ASCII grids this ending too
}
VERSION_FIELDS = ("ETag", "etag", "generation", "Last-Modified", "last_modified", "mtime", "created", "CRC")
_CHECK_URL = " Check the URL and input.storage_options."
Found = TypeVar("Found")


def list_files(config: InputConfig, exclude: Sequence[str] = ()) -> list[SourceFile]:
    """The input's files, sorted and without repeats. Folders and globs skip whatever is under `exclude`.

    With `duplicates: last` they are in the order of `path`, each where it is last named.
    """
    is_ordered = config.duplicates == "last"
    found: dict[str, SourceFile] = {}
    for path in config.path:
        listed = _listed(path, config, tuple(_identity(prefix) + "/" for prefix in exclude))
        for file in sorted(listed, key=lambda file: file.url):
            if is_ordered:
                found.pop(_identity(file.url), None)
            found.setdefault(_identity(file.url), file)
    if config.mesh and len(found) > 1:  # it often lies among the data
        found.pop(_identity(config.mesh), None)
    return list(found.values()) if is_ordered else sorted(found.values(), key=lambda file: file.url)


@retried
def _listed(path: str, config: InputConfig, skipped: tuple[str, ...]) -> list[SourceFile]:
    with waiting_for(f"the listing of {redact(path)}"), reading(path, config):
        if is_web(path):
            return [_Web(path, config).find()]
        return _files(_Remote(path, config) if is_remote(path) else _Local(path), redact(path), skipped)


def files_behind(path: str, config: InputConfig, key: str) -> list[SourceFile]:
    """The files that another setting than `input.path` names."""
    try:
        return list_files(config.model_copy(update={"path": [path], "mesh": None}))
    except InputError as error:
        raise InputError(error.message, key) from None


def file_behind(path: str, config: InputConfig, key: str) -> SourceFile:
    if len(files := files_behind(path, config, key)) > 1:
        raise InputError(f"names {len(files)} files. Give just one.", key)
    return files[0]


def mesh_file(config: InputConfig) -> SourceFile | None:
    return file_behind(config.mesh, config, "input.mesh") if config.mesh else None


def _exists(path: str) -> bool:
    """Unlike `os.path.exists`, this does not take a failing disk for an absent file."""
    try:
        return bool(os.stat(path))
    except OSError as error:
        if passing_cause(error):
            raise
        return False


class _Local:
    """A path on this machine. The standard library starts faster than fsspec and has finer times."""

    def __init__(self, path: str) -> None:
        self.path = os.path.abspath(os.path.expanduser(path.removeprefix("file://"))).replace(os.sep, "/")
        self.exists = _exists(self.path)
        self.root = os.path.dirname(self.path)  # the part that exists as written, glob characters and all
        while not os.path.isdir(self.root) and self.root != os.path.dirname(self.root):
            self.root = os.path.dirname(self.root)
        self.rest = os.path.relpath(self.path, self.root)
        self.is_pattern = glob.has_magic(self.rest)

    def matches(self) -> list[str]:
        found = glob.glob(self.rest, root_dir=self.root, recursive=True)
        return [os.path.join(self.root, path).replace(os.sep, "/") for path in found]

    def children(self, path: str) -> list[str] | None:
        return os.listdir(path) if os.path.isdir(path) else None

    def members(self, path: str) -> list[str]:
        return [os.path.join(folder, name) for folder, _, names in os.walk(path) for name in names]

    def file(self, path: str) -> SourceFile:
        status = os.stat(path)
        if not os.path.isfile(path):
            raise InputError(f"{path} is a pipe or a device. Save the data to a file.", key="input.path")
        return SourceFile(path, status.st_size, f"{status.st_size}-{status.st_mtime_ns}")

    def url(self, path: str) -> str:
        return path

    def near(self) -> str:
        return suggest(self.rest.split("/")[0], os.listdir(self.root))


class _Remote:
    """An fsspec URL, perhaps a chained one such as ``zip://*.csv::s3://bucket/all.zip``."""

    def __init__(self, url: str, config: InputConfig) -> None:
        self.fs, self.path = filesystem(url, config)
        self.is_pattern = glob.has_magic(self.path)
        first, chain, rest = url.partition("::")
        self.tail = chain + rest
        # File systems that log in drop the user and host from their paths; a URL needs them back.
        self.head = first.removesuffix("/").removesuffix(self.path)
        if "://" not in self.head:
            self.head = first.partition("://")[0] + "://"
        self.fs.invalidate_cache()
        self.exists = _if_present(self.fs.info, self.path) is not None

    def matches(self) -> list[str]:
        return self.fs.glob(self.path)

    def children(self, path: str) -> list[str] | None:
        if self.fs.info(path)["type"] != "directory":  # `isdir` takes any failure for a no
            return None
        paths = [child.rstrip("/") for child in self.fs.ls(path, detail=False)]
        return [child.rpartition("/")[2] for child in paths if child != path]

    def members(self, path: str) -> list[str]:
        return self.fs.find(path)

    def file(self, path: str) -> SourceFile:
        return _described(self.url(path), self.fs.info(path))

    def url(self, path: str) -> str:
        return self.head + path + self.tail

    def near(self) -> str:
        return _CHECK_URL


class _Web:
    """A web address. It has no folders or globs, and its query goes with every file that belongs to it."""

    def __init__(self, url: str, config: InputConfig) -> None:
        self.url = url
        self.fs, _ = filesystem(url, config)
        self.path, self.query = split_query(url)

    def find(self) -> SourceFile:
        info = _if_present(self.fs.info, self.url)
        # For the folder of a store, a server gives a page or nothing.
        may_be_store = info is None or _is_page(info) or self.path.endswith((".zarr", "/"))
        if may_be_store and (store := self._store()):
            return store
        if info is None:
            raise InputError(f"{redact(self.url)} does not exist.{_CHECK_URL}", key="input.path")
        file = _described(self.url, info)

        def companion(path: str) -> SourceFile | None:
            found = self._beside(path)
            # Some servers ignore the name.
            is_file_itself = found and found.size and found.stamp == file.stamp
            return None if is_file_itself else found

        return _with_companions(file, self.path, companion)

    def _store(self) -> SourceFile | None:
        """Its chunks cannot be listed, so only its metadata counts in the stamp."""
        markers = [self._beside(f"{self.path.rstrip('/')}/{name}") for name in sorted(STORE_MARKERS)]
        return _store(self.url, [own for own in markers if own]) if any(markers) else None

    def _beside(self, path: str) -> SourceFile | None:
        """Some servers answer with a page for a file that they do not have."""
        info = _if_present(self.fs.info, path + self.query)
        return None if info is None or _is_page(info) else _described(path + self.query, info)


def _is_page(info: dict[str, Any]) -> bool:
    return info.get("mimetype") == "text/html"


def _described(url: str, info: dict[str, Any]) -> SourceFile:
    size = info.get("size") or 0
    version = next((info[field] for field in VERSION_FIELDS if info.get(field)), "")
    return SourceFile(url, size, f"{size}-{version}")


def _if_present(look_up: Callable[[str], Found], path: str) -> Found | None:
    """None for an absent file. fsspec reports a server's failure in the same way, but that is raised."""
    try:
        return look_up(path)
    except FileNotFoundError as error:
        if passing_cause(error):
            raise
        return None


def _files(tree: _Local | _Remote, shown: str, skipped: tuple[str, ...]) -> list[SourceFile]:
    if tree.exists:
        found = list(_expand(tree, tree.path, skipped))
        problem = f"the folder {shown} holds no data files."
    elif tree.is_pattern:
        found = _matched(tree, skipped)
        problem = f"no file matches {shown}. Check the folder and the pattern."
    else:
        found, problem = [], f"{shown} does not exist.{tree.near()}"
    if not found:
        raise InputError(problem, key="input.path")
    return found


def _matched(tree: _Local | _Remote, skipped: tuple[str, ...]) -> list[SourceFile]:
    spelt_out = sum(map(_is_hidden, tree.path.split("/")))
    found: list[SourceFile] = []
    for path in sorted(match.rstrip("/") for match in tree.matches()):
        if sum(map(_is_hidden, path.split("/"))) <= spelt_out and not _is_under(tree.url(path), skipped):
            files = list(_expand(tree, path, skipped))
            found += files
            skipped += tuple(_identity(f.url) + "/" for f in files if f.is_store)  # ** matches its chunks too
    return found


def _expand(tree: _Local | _Remote, path: str, skipped: tuple[str, ...]) -> Iterator[SourceFile]:
    names = tree.children(path)
    if names is None:
        yield _with_companions(tree.file(path), path, partial(_if_present, tree.file))
    elif STORE_MARKERS.intersection(names):
        members = [tree.file(member) for member in sorted(tree.members(path))]
        yield _store(tree.url(path), members)
    else:
        for name in names:
            child = f"{path.rstrip('/')}/{name}"
            if not (_is_hidden(name) or _is_sidecar(name) or _is_under(tree.url(child), skipped)):
                yield from _expand(tree, child, skipped)


def _store(url: str, members: list[SourceFile]) -> SourceFile:
    stamps = [(split_query(member.url)[0], member.stamp) for member in members]
    digest = hashlib.sha256(repr(stamps).encode()).hexdigest()
    return SourceFile(url, sum(member.size for member in members), digest, is_store=True)


def _with_companions(file: SourceFile, path: str, look_up: Callable[[str], SourceFile | None]) -> SourceFile:
    stem, ending = os.path.splitext(path)
    found = []
    for pattern in COMPANIONS.get(ending.lower(), ()):
        # GDAL takes either case. On the web each try costs a request, so a rare mixture is not looked for.
        spellings = [pattern] if is_web(path) and ending.islower() else [pattern, pattern.upper()]
        tries = (look_up(stem + spelling.replace("*", ending)) for spelling in spellings)
        if companion := next(filter(None, tries), None):
            found.append(companion)
    return replace(file, stamp="+".join(own.stamp for own in (file, *found)), companions=tuple(found))


def _identity(url: str) -> str:
    if is_remote(url):
        return url.replace(":///", "://").rstrip("/")
    return os.path.realpath(url.removeprefix("file://")).replace(os.sep, "/")


def _is_under(url: str, folders: tuple[str, ...]) -> bool:
    return bool(folders) and (_identity(url) + "/").startswith(folders)


def _is_hidden(name: str) -> bool:
    """Dot files, and the markers and work folders of Spark and the like; `_year=2020` is a partition."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _is_sidecar(name: str) -> bool:
    endings = SIDECAR_ENDINGS + VECTOR_ENDINGS + RASTER_ENDINGS
    return name.lower().endswith(endings) or name.lower().startswith(SIDECAR_STARTS)
