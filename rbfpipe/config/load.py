"""From a config file or a mapping, and `--set` overrides, to a valid Config."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from rbfpipe.config import document
from rbfpipe.config.checks import parse_config
from rbfpipe.config.document import MOST_BYTES, Document, KeyPath
from rbfpipe.config.environment import expand
from rbfpipe.config.messages import plain
from rbfpipe.config.schema import Config
from rbfpipe.config.secrets import redact
from rbfpipe.errors import InputError, RbfpipeError, suggest

OVERRIDE_PLACE = "--set"
_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*::)*[A-Za-z][A-Za-z0-9+.-]+://")
_HOST_AND_PORT = re.compile(r"[^/\\]+:[0-9]+")


@dataclass(frozen=True)
class Places:
    """Where each key was written."""

    file: str | None = None
    keys: dict[str, str] = field(default_factory=dict)

    def locate(self, error: RbfpipeError) -> None:
        """Fill in `error.place` from its key, or from the nearest enclosing key that was written."""
        if error.place or not error.key:
            return
        key = error.key
        while key and key not in self.keys:
            key = key.rpartition(".")[0]
        error.place = self.keys.get(key, self.file)


@dataclass(frozen=True)
class Loaded:
    """A valid config that remembers where it came from."""

    config: Config
    places: Places

    def locate(self, error: RbfpipeError) -> None:
        """Fill in `error.place`, such as ``job.yaml:4``, from `error.key`."""
        self.places.locate(error)


def load(source: str | os.PathLike[str] | Mapping[str, Any], overrides: Sequence[str] = ()) -> Loaded:
    """Read and validate a config. Each override is ``key.sub=value``, with the value in YAML.

    Relative paths start at the config file; those of a mapping start at the working folder.
    """
    if isinstance(source, Mapping):
        data, places, folder = source, Places(), os.getcwd()
    elif isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        read = _read(name)
        data, folder = read.data, os.path.dirname(_join(os.getcwd(), os.path.expanduser(name)))
        places = Places(name, {".".join(path): f"{name}:{line}" for path, line in read.lines.items()})
    else:
        raise InputError(f"a config is the path of a YAML file or a dict, not {type(source).__name__}")
    try:
        settings = plain(data)
        for override in overrides:
            _apply(override, settings, places)
        return Loaded(_anchor_paths(parse_config(_without_blanks(expand(settings))), folder), places)
    except InputError as error:
        places.locate(error)
        raise
    except RecursionError:
        raise InputError("the config is nested too deeply, or contains itself", place=places.file) from None


def _read(name: str) -> Document:
    if _URL.match(name) or "\n" in name or "\0" in name:
        raise InputError("a config must be the path of a local file, not a URL or the YAML text itself")
    try:
        with open(os.path.expanduser(name), "rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except FileNotFoundError:
        others = glob.glob(os.path.join(glob.escape(os.path.dirname(name)), "*.y*ml"))
        raise InputError(f"no such config file.{suggest(name, others)}", place=name) from None
    except OSError as error:
        raise InputError(f"cannot be read as a config file: {error.strerror}", place=name) from None
    advice = 'If this is the data, "rbfpipe init" writes a config for it'
    if len(raw) > MOST_BYTES:
        raise InputError(f"is over {MOST_BYTES // 2**20} MiB, too large for a config. {advice}", place=name)
    read = document.parse(document.decode(raw, name), name)
    if not isinstance(read.data, dict):
        problem = "is empty" if read.data is None else "is not a config"
        raise InputError(f"{problem}: it needs the sections input, grid and output. {advice}", place=name)
    return read


def _apply(override: str, data: dict[str, Any], places: Places) -> None:
    key, equals, text = override.partition("=")
    path: KeyPath = tuple(part.strip() for part in key.split("."))
    if not equals or not all(path):
        shown = redact(key.split()[0]) if key.split() else ""
        raise InputError(f'"{shown}" must read key=value, such as grid.spacing=500', place=OVERRIDE_PLACE)
    key = ".".join(path)
    for part in path[:-1]:
        if isinstance(data.get(part), list):
            raise InputError(f"{part} is a list. Set it whole, as [a, b]", key, OVERRIDE_PLACE)
        if not isinstance(data.get(part), dict):
            data[part] = {}
        data = data[part]
    data[path[-1]] = _override_value(text.strip(), key)
    if data[path[-1]] is None:
        del data[path[-1]]
    for inner in [inner for inner in places.keys if inner.startswith(f"{key}.")]:
        del places.keys[inner]
    places.keys[key] = OVERRIDE_PLACE
    for depth in range(1, len(path)):
        places.keys.setdefault(".".join(path[:depth]), OVERRIDE_PLACE)


def _override_value(text: str, key: str) -> Any:
    """The shell has already taken the quotes off, so "*.csv" and "a #1.csv" stay as they are."""
    if not text.startswith(("[", "{", '"', "'")):
        return document.resolve(text)
    try:
        return plain(document.parse(text, OVERRIDE_PLACE).data)
    except InputError as error:
        raise InputError(error.message, key, OVERRIDE_PLACE) from None


def _without_blanks(data: dict[str, Any]) -> dict[str, Any]:
    """A key with nothing after its colon is as good as left out. Unknown ones stay, to be refused."""
    kept = dict(data)
    for name, section in Config.model_fields.items():
        if name in data and data[name] is None:
            kept[name] = {}
        elif isinstance(data.get(name), dict):
            known = getattr(section.annotation, "model_fields", {})
            kept[name] = {
                key: item for key, item in data[name].items() if item is not None or key not in known
            }
    return kept


def _anchor_paths(config: Config, folder: str) -> Config:
    def absolute(path: str | None) -> str | None:
        if path is None or _URL.match(path):
            return path
        return _join(folder, os.path.expanduser(path))

    grid, cluster = config.grid, config.cluster
    changes: dict[str, dict[str, Any]] = {
        "input": {
            "path": [absolute(path) for path in config.input.path],
            "mesh": absolute(config.input.mesh),
        },
        "grid": {
            "like": absolute(grid.like),
            "points": absolute(grid.points),
            "mask": absolute(grid.mask),
            "covariates": {name: absolute(path) for name, path in (grid.covariates or {}).items()} or None,
        },
        "method": {"barriers": absolute(config.method.barriers)},
        "output": {"path": absolute(config.output.path), "outliers": absolute(config.output.outliers)},
        "cluster": {},
    }
    if cluster.scratch != "auto":
        changes["cluster"]["scratch"] = absolute(cluster.scratch)
    if cluster.address and not _HOST_AND_PORT.fullmatch(cluster.address):
        changes["cluster"]["address"] = absolute(cluster.address)
    sections = {name: getattr(config, name).model_copy(update=update) for name, update in changes.items()}
    return config.model_copy(update=sections)


def _join(folder: str, path: str) -> str:
    """An absolute path with no ".." left, each of which climbs from where a linked folder really is."""
    head, up, tail = (os.path.join(folder, path) + os.sep).rpartition(f"{os.sep}..{os.sep}")
    return os.path.normpath(os.path.realpath(head + up) + os.sep + tail if up else tail)
