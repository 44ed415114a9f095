"""A text file as blocks of whole UTF-8 lines, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

import pyarrow as pa

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.sources.access import open_binary
from rbfpipe.sources.formats import check_unpacked, require_text
from rbfpipe.sources.model import SourceFile
from rbfpipe.sources.text.workbook import read_sheet

BLOCK_BYTES = 4 * 2**20  # large enough to hide Python's share, small enough to stay in the cache
SAMPLE_BYTES = 2**18  # holds any likely preamble and still some rows of a very wide table
LONGEST_LINE = 16 * 2**20
TYPICAL_RATIO = 4  # of numeric text to its compressed form; only the estimate of rows depends on it
LEGACY = "cp1252"  # the commonest code page, and it leaves ASCII digits alone if the guess is wrong
_LEGACY_LETTERS = {0xDC00 + byte: bytes([byte]).decode(LEGACY, "replace") for byte in range(128, 256)}
BINARY_SHARE = 0.001  # of NUL bytes; random bytes have four times as many
MARKS = {  # UTF-32's marks start with UTF-16's, so they come first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "auto",
}


@dataclass(frozen=True)
class Sample:
    """The first lines of a file. `size` is the whole text's, estimated if compressed."""

    lines: list[str]
    encoding: str
    size: int
    bytes_per_line: float
    is_seekable: bool  # a reader can start at any byte and find the next line
    is_guessed: bool  # the text is not UTF-8, and nothing says what it is


@contextmanager
def open_text(file: SourceFile, config: InputConfig) -> Iterator[tuple[IO[bytes], bool]]:
    """The file's unpacked bytes, and whether it is compressed."""
    if config.format == "workbook":
        yield io.BytesIO(read_sheet(file, config).text), True
        return
    with ExitStack() as stack:
        raw = stack.enter_context(open_binary(file, config))
        start = raw.read(4)
        raw = _rewound(raw, file, config, stack)
        stream: Any = raw
        if start.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=raw)
        elif start.startswith(b"BZh") and start[3:].isdigit():
            stream = bz2.BZ2File(raw)
        elif start == b"\xfd7zX":
            stream = lzma.LZMAFile(raw)  # noqa: SIM115
        elif start == b"\x28\xb5\x2f\xfd":
            stream = pa.CompressedInputStream(raw, "zstd")
        elif start == b"PK\x03\x04":
            stream = _only_member(stack.enter_context(zipfile.ZipFile(raw)), file)
        yield stack.enter_context(stream), stream is not raw


def _rewound(raw: IO[bytes], file: SourceFile, config: InputConfig, stack: ExitStack) -> IO[bytes]:
    try:
        raw.seek(0)
    except (ValueError, OSError):  # a web server that only streams
        return stack.enter_context(open_binary(file, config))
    return raw


def _only_member(archive: zipfile.ZipFile, file: SourceFile) -> IO[bytes]:
    names = [name for name in archive.namelist() if not name.endswith("/")]
    names = [name for name in names if not name.rpartition("/")[2].lower().startswith((".", "readme"))]
    if len(names) != 1:
        raise InputError(
            f"{file.name} holds {len(names)} files. Choose among them with a path like zip://*.csv::{file.name}",
            key="input.path",
        )
    return archive.open(names[0])


def take_sample(file: SourceFile, config: InputConfig) -> Sample:
    with open_text(file, config) as (stream, is_compressed):
        data = stream.read(SAMPLE_BYTES)
    if config.format != "workbook":
        require_text(data, file, is_compressed)
    encoding = _encoding(data, config)
    is_wide = _is_wide(encoding)
    text = data.decode(encoding, "replace").encode() if is_wide else data
    if is_wide and text.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"{"):
        raise InputError(f"{file.name} is JSON in UTF-16 or UTF-32. Save it as UTF-8.", key="input.path")
    is_whole = len(data) < SAMPLE_BYTES
    if text.count(0) > max(1, BINARY_SHARE * len(text)):
        raise InputError(
            f"{file.name} is not text, and in no other format that rbfpipe knows. Convert it to CSV, Parquet "
            "or netCDF.",
            key="input.path",
        )
    whole_lines = text if is_whole else text[: _last_line_end(text)]
    decoded = _clean(whole_lines, "utf-8" if is_wide else encoding, file).decode()
    lines = decoded.removeprefix("\ufeff").split("\n")[:-1]
    return Sample(
        lines,
        encoding,
        size=len(data) if is_whole else file.size * (TYPICAL_RATIO if is_compressed else 1),
        bytes_per_line=max(1.0, len(data) / max(1, len(lines))),
        is_seekable=not (is_compressed or is_wide) and text.count(b"\n") >= len(lines) > 0,
        is_guessed=encoding == "auto" and not _is_utf8(whole_lines),
    )


def _encoding(data: bytes, config: InputConfig) -> str:
    """The codec, or "auto" for UTF-8 that may turn out to be a legacy code page."""
    marked = next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    if marked or config.encoding != "auto":
        return marked or config.encoding
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > 0.8 * len(data[0:400:2]) and min(even, odd) < 3:  # mostly ASCII in two bytes
        return "utf-16-be" if even > odd else "utf-16-le"
    return "auto"


def _is_wide(encoding: str) -> bool:
    """Whether a newline is something else than the byte 10."""
    return encoding != "auto" and b"\n1".decode(encoding, "replace") != "\n1"


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _last_line_end(data: bytes) -> int:
    """A final CR does not count: its LF may follow."""
    return data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1


def _clean(data: bytes, encoding: str, file: SourceFile) -> bytes:
    """Whole lines as UTF-8, each ending in LF."""
    if not data.isascii():
        if encoding == "auto":
            if not _is_utf8(data):  # only the bytes that are not UTF-8, since files get pasted together
                data = data.decode("utf-8", "surrogateescape").translate(_LEGACY_LETTERS).encode()
        else:
            try:
                data = data.decode(encoding).encode()
            except UnicodeDecodeError:
                raise InputError(f"{file.name} is not {encoding} text.", key="input.encoding") from None
        data = data.replace(codecs.BOM_UTF8, b"")  # joined files have one in the middle too
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\x1a")  # the end-of-file mark of DOS
    return data if data.endswith(b"\n") or not data else data + b"\n"


def line_blocks(
    file: SourceFile, config: InputConfig, encoding: str, start: int = 0, stop: int | None = None
) -> Iterator[bytes]:
    """The lines that begin in the bytes from `start` to `stop`."""
    with open_text(file, config) as (stream, _):
        chunks, size = _chunks(stream, start, stop), 0
        if _is_wide(encoding):
            chunks = (text.encode() for text in codecs.iterdecode(chunks, encoding))
            encoding = "utf-8"
        rest = b""
        for chunk in chunks:
            data, size = rest + chunk, size + len(chunk)
            check_unpacked(size, file)
            end = _last_line_end(data)
            rest = data[end:]
            if len(rest) > LONGEST_LINE:
                raise InputError(f"{file.name} has a line of over {LONGEST_LINE >> 20} MB.", key="input.path")
            if end:
                yield _clean(data[:end], encoding, file)
        if last := _clean(rest, encoding, file):
            yield last


def _chunks(stream: IO[bytes], start: int, stop: int | None) -> Iterator[bytes]:
    position = 0
    if start:
        stream.seek(start - 1)
        position = start - 1 + len(stream.readline())
    chunk = b"\n"
    while stop is None or position < stop:
        chunk = stream.read(BLOCK_BYTES if stop is None else min(BLOCK_BYTES, stop - position))
        if not chunk:
            if stop is not None:
                raise EOFError("it is shorter than when the run began")
            return
        position += len(chunk)
        yield chunk
    if not chunk.endswith(b"\n"):
        yield stream.readline()
