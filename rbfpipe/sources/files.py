"""From `input.path` to a list of files, without opening any."""

import glob
import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace

from rbfpipe.config.schema import InputConfig
from rbfpipe.config.secrets import redact
from rbfpipe.errors import InputError, suggest
from rbfpipe.retries import passing_cause, retried
from rbfpipe.sources.access import filesystem, is_remote, reading
from rbfpipe.sources.model import SourceFile
from rbfpipe.waiting import waiting_for

STORE_MARKERS = frozenset({"zarr.json", ".zgroup", ".zmetadata"})
# Notes and indexes that lie beside the data in a folder. A glob or a list can still name them.
SIDECAR_ENDINGS = (".crc", ".html", ".json", ".lax", ".md", ".pdf", ".png", ".prj", ".xml", ".yaml", ".yml")
GIS_ENDINGS = (".dbf", ".shx", ".cpg", ".sbn", ".sbx", ".qix", ".qmd", ".qml", ".tfw", ".ovr", "-shm", "-wal")
SIDECAR_STARTS = ("readme", "license", "licence", "thumbs.db", "desktop.ini", "~$")
# Files that are part of another, by its ending. They count in its stamp.
COMPANIONS = {".shp": (".dbf", ".shx", ".prj", ".cpg"), ".asc": (".prj",), ".tif": (".tfw",)}
VERSION_FIELDS = ("ETag", "etag", "generation", "Last-Modified", "last_modified", "mtime", "created", "CRC")


def list_files(config: InputConfig, exclude: Sequence[str] = ()) -> list[SourceFile]:
    """The input's files, sorted and without repeats. Folders and globs skip whatever is under `exclude`."""
    found: dict[str, SourceFile] = {}
    for path in config.path:
        for file in _listed(path, config, tuple(_identity(prefix) + "/" for prefix in exclude)):
            found.setdefault(_identity(file.url), file)
    if config.mesh and len(found) > 1:  # it often lies among the data
        found.pop(_identity(config.mesh), None)
    return sorted(found.values(), key=lambda file: file.url)


@retried
def _listed(path: str, config: InputConfig, skipped: tuple[str, ...]) -> list[SourceFile]:
    with waiting_for(f"the listing of {redact(path)}"), reading(path, config):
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
        self.is_web = url.startswith(("http://", "https://"))  # "?" starts a query, and a page is no folder
        self.is_pattern = glob.has_magic(self.path) and not self.is_web
        first, chain, rest = url.partition("::")
        self.tail = "" if self.is_web else chain + rest
        # File systems that log in drop the user and host from their paths; a URL needs them back.
        self.head = first.removesuffix("/").removesuffix(self.path)
        if not self.is_web and "://" not in self.head:
            self.head = first.partition("://")[0] + "://"
        self.fs.invalidate_cache()
        try:
            self.exists = bool(self.fs.info(self.path))
        except FileNotFoundError as error:
            if passing_cause(error):
                raise
            self.exists = False

    def matches(self) -> list[str]:
        return self.fs.glob(self.path)

    def children(self, path: str) -> list[str] | None:
        if self.is_web or self.fs.info(path)["type"] != "directory":  # `isdir` takes any failure for a no
            return None
        paths = [child.rstrip("/") for child in self.fs.ls(path, detail=False)]
        return [child.rpartition("/")[2] for child in paths if child != path]

    def members(self, path: str) -> list[str]:
        return self.fs.find(path)

    def file(self, path: str) -> SourceFile:
        info = self.fs.info(path)
        size = info.get("size") or 0
        version = next((info[field] for field in VERSION_FIELDS if info.get(field)), "")
        return SourceFile(self.url(path), size, f"{size}-{version}")

    def url(self, path: str) -> str:
        return path if self.is_web else self.head + path + self.tail

    def near(self) -> str:
        return " Check the URL and input.storage_options."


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
        yield _with_companions(tree, path)
    elif STORE_MARKERS.intersection(names):
        members = [tree.file(member) for member in sorted(tree.members(path))]
        stamp = hashlib.sha256(repr([(member.url, member.stamp) for member in members]).encode())
        yield SourceFile(tree.url(path), sum(m.size for m in members), stamp.hexdigest(), is_store=True)
    else:
        for name in names:
            child = f"{path.rstrip('/')}/{name}"
            if not (_is_hidden(name) or _is_sidecar(name) or _is_under(tree.url(child), skipped)):
                yield from _expand(tree, child, skipped)


def _with_companions(tree: _Local | _Remote, path: str) -> SourceFile:
    file, (stem, ending), found = tree.file(path), os.path.splitext(path), []
    for other in COMPANIONS.get(ending.lower(), ()):
        try:
            found.append(tree.file(stem + (other.upper() if ending.isupper() else other)))
        except FileNotFoundError as error:
            if passing_cause(error):
                raise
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
    return name.lower().endswith(SIDECAR_ENDINGS + GIS_ENDINGS) or name.lower().startswith(SIDECAR_STARTS)
