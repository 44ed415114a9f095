"""Geosoft's XYZ files, in which a heading such as `Line 10` or `Tie 900` names the rows below it.

The headings make one more column. A name keeps its kind, since `Line 10` and `Tie 10` are two lines.
"""

import re
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rbfpipe.sources.cells.arrow import strings, take

COLUMN = "line"
_NAME = r'(?i:line|tie|base|test|trend|special|random)[ \t]+[A-Za-z]?[0-9][^\s,;"]*'
HEADING = rf'"?({_NAME})[ \t,;"]*'  # a spreadsheet pads it with empty cells
FIRST_LOOK_BACK = 2**16  # bytes; each further look is twice as long
_HEADING_LINE = re.compile(rf"\n[ \t]*{HEADING}(?=\n)".encode())  # a first \n is found faster than ^


def _headings(text: bytes) -> list[tuple[int, str]]:
    """Return the offset and the name of each heading in a block of whole lines."""
    found = []
    for match in _HEADING_LINE.finditer(b"\n" + text):
        kind, number = match[1].decode().split(maxsplit=1)
        found.append((match.start(), f"{kind.title()} {number}"))
    return found


def last_name(texts: Iterable[bytes]) -> str:
    """Return the name in the last heading of these blocks, or "" if they have none."""
    names = [name for text in texts for _, name in _headings(text)]
    return names[-1] if names else ""


def name_before(position: int, read: Callable[[int, int], Iterable[bytes]]) -> str:
    """Return the name of the line that is open at a byte. `read` gives the text between two bytes."""
    name, length = "", FIRST_LOOK_BACK
    while position and not name:
        start = max(0, position - length)
        name = last_name(read(start, position))
        position, length = start, 2 * length
    return name


class LineNames:
    """Follows the headings from one block of text to the next.

    `keys` are the config's spellings of the column. `name` is that of the line that is open at the start.
    """

    def __init__(self, keys: list[str], name: str) -> None:
        self._keys, self._name = keys, name

    def columns(self, text: bytes, rows: NDArray[np.intp]) -> dict[str, pa.Array]:
        """Name each of `rows`, which count the lines of `text`. Call it for every block, in order."""
        headings = _headings(text)
        names = [self._name, *(name for _, name in headings)]
        self._name = names[-1]
        line_ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))
        heading_rows = np.searchsorted(line_ends, [offset for offset, _ in headings])
        return dict.fromkeys(self._keys, take(strings(names), np.searchsorted(heading_rows, rows)))
