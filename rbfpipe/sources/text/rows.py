"""Parsing blocks of lines with Arrow, and knowing each row's line."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from rbfpipe.errors import InputError
from rbfpipe.sources.cells.arrow import matching, take
from rbfpipe.sources.cells.numbers import MISSING, is_number
from rbfpipe.sources.model import Block, Spelling, may_be_class
from rbfpipe.sources.text.dialect import Dialect
from rbfpipe.sources.text.fields import ERROR_CELL, WHITESPACE, join_quoted, skipped_pattern, split
from rbfpipe.sources.text.geosoft import LineNames

NEWLINE, SPACE, QUOTE = b'\n "'
LONGEST_QUOTE = 2**20  # bytes; past this a quote was left open by mistake
_SPELT_MISSING = {spell(text) for text in MISSING for spell in (str, str.upper, str.title)} | {"NaN"}
# Arrow makes these null. A column that has one of the other marks stays text, since it may hold classes.
NULLS = sorted(text for text in _SPELT_MISSING if not may_be_class(text))
_STARTS_ROW = np.isin(np.arange(256), list(b"0123456789."))


@dataclass(frozen=True)
class Parser:
    """`numeric` columns are converted here if they can be. `place` turns a line's index into words."""

    dialect: Dialect
    spelling: Spelling
    positions: dict[str, int]
    numeric: set[str]
    place: Callable[[int], str]
    line_names: LineNames | None = None

    def blocks(self, texts: Iterable[bytes], skip: int) -> Iterator[Block]:
        for first, text in self._whole_rows(texts, skip):
            if self.dialect.delimiter == WHITESPACE:
                text = squeeze(text)
            elif b' "' in text:  # Arrow sees a quote only at the very start of a field
                text = text.replace(
                    f'{self.dialect.delimiter} "'.encode(), f'{self.dialect.delimiter}"'.encode()
                )
            data, lines = self._rows_only(text)
            named = self.line_names.columns(text, lines) if self.line_names else {}
            if len(lines):
                block = self._parse(data, lines + first)
                block.columns.update(named)
                yield block

    def _whole_rows(self, texts: Iterable[bytes], skip: int) -> Iterator[tuple[int, bytes]]:
        """Blocks in which every row is one line, each with the index of its first line."""
        first, rest = 0, b""
        for text in texts:
            if first < skip:
                *preamble, text = text.split(b"\n", skip - first)
                first += len(preamble)
            text, rest = rest + text, b""
            if b'"' in text and _has_odd_quotes(text):
                lines = text.decode().split("\n")
                if (open_line := join_quoted(lines, self.dialect.delimiter)) is not None:
                    rest = "\n".join(lines[open_line:]).encode()
                    lines[open_line:] = [""]
                text = "\n".join(lines).encode()
            if text:
                yield first, text
            first += int(np.count_nonzero(np.frombuffer(text, np.uint8) == NEWLINE))
            if len(rest) > LONGEST_QUOTE:
                break
        if rest:
            raise InputError(
                f"{self.place(first)}: a quote opens here and does not close. Correct the row.",
                key="input.path",
            )

    def _rows_only(self, text: bytes) -> tuple[pa.Buffer, NDArray[np.intp]]:
        """The text without comments, blank lines and repeats of the header, and the lines that are left."""
        data = np.frombuffer(text, np.uint8)
        offsets = np.concatenate(([0], np.flatnonzero(data == NEWLINE) + 1))
        count, starts = len(offsets) - 1, offsets[:-1]
        starts = starts + (data[starts] == ord("-"))
        suspects = np.flatnonzero(~_STARTS_ROW[data[starts]])
        keep = np.ones(count, bool)
        if len(suspects):
            lines = pa.LargeStringArray.from_buffers(count, pa.py_buffer(offsets), pa.py_buffer(text))
            skipped = suspects[matching(take(lines, suspects), self._skipped())]
            keep[skipped] = matching(take(lines, skipped), ERROR_CELL)
        rows = np.flatnonzero(keep)
        if len(rows) == count:
            return pa.py_buffer(text), rows
        return pa.py_buffer(data[np.repeat(keep, np.diff(offsets))]), rows

    def _skipped(self) -> str:
        pattern = skipped_pattern(self.dialect.delimiter)
        if (header := self.dialect.header) is not None:
            if self.dialect.delimiter == WHITESPACE:
                header = " ".join(header.split())
            pattern += "|^" + "".join(rf"\x{{{ord(letter):x}}}" for letter in header) + r"\n$"
        return pattern

    def _parse(self, data: pa.Buffer, lines: NDArray[np.intp]) -> Block:
        try:
            table = self._table(data, self.numeric)
        except pa.ArrowInvalid:
            if self.dialect.delimiter == "\t":
                data = self._retabbed(data)
            elif self.dialect.has_tail:
                data = self._tails_quoted(data)
            try:
                table = self._table(data, set())  # unusual numbers are converted, or blamed, as text
            except pa.ArrowInvalid as error:
                raise self._malformed(data, lines, str(error)) from None
        if len(table) != len(lines):
            raise self._malformed(data, lines, "its quotes do not pair up")
        columns = {name: table.column(str(position)) for name, position in self.positions.items()}
        return Block(columns, lambda row: self.place(int(lines[row])), self.spelling)

    def _retabbed(self, data: pa.Buffer) -> pa.Buffer:
        """Rows of numbers that someone aligned with spaces, in a file that otherwise has tabs."""
        lines, width = data.to_pybytes().decode().split("\n"), len(self.dialect.names)
        for number, line in enumerate(lines):
            if line.count("\t") != width - 1 and len(fields := line.split()) == width:
                lines[number] = "\t".join(fields) if all(map(is_number, fields)) else line
        return pa.py_buffer("\n".join(lines).encode())

    def _tails_quoted(self, data: pa.Buffer) -> pa.Buffer:
        lines, width = data.to_pybytes().decode().split("\n"), len(self.dialect.names)
        for number, line in enumerate(lines):
            if line.count(" ") >= width and len(fields := self.dialect.fields(line)) == width:
                lines[number] = " ".join('"' + field.replace('"', '""') + '"' for field in fields)
        return pa.py_buffer("\n".join(lines).encode())

    def _table(self, data: pa.Buffer, numeric: set[str]) -> pa.Table:
        types = {str(position): pa.string() for position in self.positions.values()}
        types |= {str(self.positions[name]): pa.float64() for name in numeric}
        names = [str(position) for position in range(len(self.dialect.names))]
        return pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            pyarrow.csv.ParseOptions(delimiter=self.dialect.delimiter),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=NULLS,
                decimal_point=self.spelling.decimal,
                check_utf8=False,
            ),
        )

    def _malformed(self, data: pa.Buffer, lines: NDArray[np.intp], fallback: str) -> InputError:
        width = len(self.dialect.names)
        for number, line in zip(lines, data.to_pybytes().decode().split("\n"), strict=False):
            if (found := len(split(line, self.dialect.delimiter))) != width:
                return InputError(
                    f"{self.place(int(number))}: expected {width} fields but found {found}: {line[:80]!r}. "
                    "Correct the row or start it with #, and check that the file is complete.",
                    key="input.path",
                )
        return InputError(f"{self.place(int(lines[0]))} or a later one: {fallback}.", key="input.path")


def _has_odd_quotes(text: bytes) -> bool:
    """Whether any line has an odd number of quotes."""
    data = np.frombuffer(text, np.uint8)
    return bool((np.searchsorted(np.flatnonzero(data == QUOTE), np.flatnonzero(data == NEWLINE)) & 1).any())


def squeeze(text: bytes) -> bytes:
    """Lines with one space between their fields and none around them."""
    data = np.frombuffer(text.replace(b"\t", b" "), np.uint8)
    is_space = data == SPACE
    spare = is_space.copy()
    spare[1:] &= is_space[:-1] | (data[:-1] == NEWLINE)
    if spare.any():
        data = data[~spare]
        is_space = data == SPACE
    trailing = is_space[:-1] & (data[1:] == NEWLINE)
    return (data[np.append(~trailing, True)] if trailing.any() else data).tobytes()
