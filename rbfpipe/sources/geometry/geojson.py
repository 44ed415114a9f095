"""What GDAL would lose of a GeoJSON file, found by searching its text."""

import mmap
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from rbfpipe.sources.model import SourceFile

COLLECTION, SEQUENCE = "GeoJSON:", "GeoJSONSeq:"  # before a path, each names one of GDAL's drivers

_NUMBER = rb"\s*+[-+.\deE]++\s*+"
_TWO_NUMBERS = _NUMBER + b"," + _NUMBER
_BETWEEN_POSITIONS = rb"\][\s,\[\]]++"
# If only some positions of a geometry have a height, then one that has lies next to one that has not.
_UNEVEN_POSITIONS = re.compile(
    rb"\[%b(?:%b%b,|,%b(?:,%b)*+%b%b\])"
    % (_TWO_NUMBERS, _BETWEEN_POSITIONS, _TWO_NUMBERS, _NUMBER, _NUMBER, _BETWEEN_POSITIONS, _TWO_NUMBERS)
)
_COORDINATES = re.compile(rb'"coordinates"\s*:\s*\[[^"}]*')
_FLAT_POSITION = re.compile(rb"(\[%b)\]" % _TWO_NUMBERS)


@contextmanager
def _mapped(path: str) -> Iterator[mmap.mmap]:
    with open(path, "rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        yield data


def mentions(path: str, pattern: bytes) -> bool:
    with _mapped(path) as data:
        return bool(re.search(pattern, data))


def lost_features(path: str, file: SourceFile, features: int) -> list[str]:
    """GDAL passes over a malformed feature in silence."""
    with _mapped(path) as data:
        count = sum(1 for _ in re.finditer(rb'"geometry"\s*:\s*\{', data))
    message = (
        f'{file.name} has {count:,} geometries, but only {features:,} valid features. Check their "type".'
    )
    return [message] * (count > features)


@contextmanager
def _copy(path: str, parts: Iterable[bytes]) -> Iterator[str]:
    """A temporary file of these parts. It is named as `path` is, since that may give the layer its name."""
    with tempfile.TemporaryDirectory(prefix="rbfpipe-") as folder:
        copy = os.path.join(folder, os.path.basename(path))
        with open(copy, "wb") as stream:
            stream.writelines(parts)
        yield copy


@contextmanager
def with_missing_heights_marked(name: str) -> Iterator[str]:
    """GDAL's name for the file, or for a copy with NaN where a vertex lacks the height that others have.

    GDAL would put such a vertex at height 0.
    """
    driver, _, path = name.partition(":")
    if not mentions(path, _UNEVEN_POSITIONS.pattern):
        yield name
        return
    with _copy(path, _padded(path)) as copy:
        yield f"{driver}:{copy}"


def _padded(path: str) -> Iterator[bytes]:
    with _mapped(path) as data:
        copied = 0
        while found := _COORDINATES.search(data, copied):
            yield data[copied : found.start()]
            is_uneven = _UNEVEN_POSITIONS.search(found[0])
            yield _FLAT_POSITION.sub(rb"\1,NaN]", found[0]) if is_uneven else found[0]
            copied = found.end()
        yield data[copied:]


@contextmanager
def as_collection(name: str) -> Iterator[str]:
    """GDAL's name for a copy of a file with one feature on each line, as one FeatureCollection."""
    path = name.removeprefix(SEQUENCE)
    with _copy(path, _joined(path)) as copy:
        yield COLLECTION + copy


def _joined(path: str) -> Iterator[bytes]:
    yield b'{"type": "FeatureCollection", "features": ['
    with open(path, "rb") as stream:
        for number, feature in enumerate(filter(bytes.strip, stream)):
            yield b"," + feature if number else feature
    yield b"]}"
