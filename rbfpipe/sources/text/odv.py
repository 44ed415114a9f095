"""Ocean Data View's spreadsheets, which give a station's position and time only in its first row."""

import re
from collections.abc import Iterable, Iterator, Sequence

_STATION_COLUMN = re.compile(
    r"cruise|station|type|yyyy-mm-dd|mon/day/yr|hh:mm|longitude|latitude|lon\b|lat\b|bot\. depth|.*:metavar",
    re.IGNORECASE,
)


def station_columns(names: Sequence[str]) -> int:
    """How many of the first columns describe the station; 0 if this is no such file."""
    own = [position for position, name in enumerate(names) if _STATION_COLUMN.match(name)]
    starts = {name.lower().partition(":")[0] for name in names[:3]}
    return own[-1] + 1 if {"cruise", "station"} <= starts else 0


def repeat_stations(texts: Iterable[bytes], delimiter: bytes, count: int) -> Iterator[bytes]:
    """Give each row whose first `count` fields are blank those of the row above."""
    blank, station = delimiter * count, b""
    fields = re.compile(
        rb'(?:(?:"[^"]*"|[^%s])*+[%s]){%d}' % (re.escape(delimiter), re.escape(delimiter), count)
    )
    for text in texts:
        lines = text.split(b"\n")
        for number, line in enumerate(lines):
            if line.startswith(blank) and station and line.strip(delimiter):
                lines[number] = station + line[count:]
            elif line.strip(delimiter) and not line.startswith(b"//") and (match := fields.match(line)):
                station = match[0]
        yield b"\n".join(lines)
