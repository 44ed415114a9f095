"""One line of text at a time: comments, fields and quotes."""

import csv
import functools
import re

from rbfpipe.sources.text import geosoft

WHITESPACE = " "  # as a delimiter it stands for any run of spaces and tabs
MARKERS = "#/%!>"
ERROR_CELL = (
    r"^#(?:N/A|NAME\?|(?:DIV/0|VALUE|REF|NUM|NULL)!)"  # a spreadsheet's, which starts a row and no comment
)
_RDB_FORMAT = r"\d+[sdn]"  # a column's width, and whether it holds strings, dates or numbers


@functools.cache
def skipped_pattern(delimiter: str) -> str:
    """The lines that are not rows, in the syntax that Python and Arrow share."""
    gap = rf"\x{ord(delimiter):02x}"
    end = rf"[\s{gap}]*$"
    kinds = [
        rf'(?:""|[\s{gap}])*$',  # blank, or a spreadsheet's empty row
        rf'#|"#(?:[^"]|"")*"{end}',  # a spreadsheet quotes a comment that holds the delimiter
        r"[/%!>]" if delimiter == WHITESPACE else rf"[/%!>](?:\s|[^{gap}]*$)|//",  # but not ">100,..."
        rf"{geosoft.HEADING}\s*$",
        rf"(?:{_RDB_FORMAT}{gap}){{2,}}{_RDB_FORMAT}\s*$",  # the formats under the header of a USGS RDB file
        rf"END_DATA{end}",  # WHP exchange files
        rf"[-=_+|]{{3}}[-=_+|\s{gap}]*$",  # a rule under the header
    ]
    return rf"^[ \t]*(?:{'|'.join(kinds)})"


def is_skipped(line: str, delimiter: str) -> bool:
    return re.match(skipped_pattern(delimiter), line) is not None and not re.match(ERROR_CELL, line)


def are_rdb_formats(fields: list[str]) -> bool:
    """Whether these are the formats, such as 5s and 8n, that a USGS RDB file has under its header."""
    return len(fields) > 2 and all(re.fullmatch(_RDB_FORMAT, field) for field in fields)


def split(line: str, delimiter: str) -> list[str]:
    """The line's fields, trimmed and without their quotes."""
    if delimiter == WHITESPACE:
        line = line.replace("\t", " ").strip(" ")
    if '"' not in line or len(line) > csv.field_size_limit():
        fields = line.split(delimiter)
        return [field.strip() for field in fields if field or delimiter != WHITESPACE]
    return [field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def ends_in_quotes(line: str, delimiter: str) -> bool:
    """Whether the line's last field opens a quote and does not close it. A quote inside a field is text."""
    gap = r" \t" if delimiter == WHITESPACE else re.escape(delimiter)
    field = rf'(?: *+"(?:[^"]|"")*+"[^{gap}]*+|(?! *+")[^{gap}]*+)'
    return re.fullmatch(rf'(?:{field}[{gap}])*+ *+"(?:[^"]|"")*+', line) is not None


def join_quoted(lines: list[str], delimiter: str) -> int | None:
    """Put each row whose quotes span lines on its first line, and blank the others so that lines still count.

    Returns the first line of a row whose quotes do not close properly, if there is one.
    """
    gap = r" \t" if delimiter == WHITESPACE else re.escape(delimiter)
    inside, closing = re.compile(r'(?:[^"]|"")*+'), re.compile(rf'(?:[^"]|"")*+" *(?:[{gap}]|$)')
    first = None
    for number, line in enumerate(lines):
        if first is None:
            if '"' in line and ends_in_quotes(line, delimiter) and not is_skipped(line, delimiter):
                first = number
        elif not inside.fullmatch(line):
            if not closing.match(line):
                return first
            lines[first : number + 1] = [" ".join(lines[first : number + 1])] + [""] * (number - first)
            if not ends_in_quotes(lines[first], delimiter):
                first = None
    return first
