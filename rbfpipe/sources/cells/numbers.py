"""Numbers written as text: missing values, decimal commas, grouped digits and Fortran exponents."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.cells.angles import is_angle, parse_angle
from rbfpipe.sources.cells.arrow import convert_rows, matching, plain, take
from rbfpipe.sources.model import Spelling

MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "..", "?", "*", "\\n", "<na>", "na", "n/a", "n.a.", "nan", "-nan"}
    | {"nat", "nd", "n.d.", "nil", "none", "null", "missing", "nodata", "no data"}
    | {"#n/a", "#na", "#div/0!", "#value!", "#num!", "#ref!", "#null!", "-1.#ind", "1.#qnan"}
)
_SIGNS = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e"})
_ANY_NUMBER = re.compile(
    r"[-+−–]?(?:(?:\d+(?:[.,]\d*)?(?<!,)|[.,]\d+)(?:[eEdD][-+−]?\d+)?"
    r"|\d{1,3}(?:[.,'’ \u00a0\u202f]\d{3})+(?:[.,]\d+)?|(?i:inf(?:inity)?))"
)
_PLAIN = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:inf(?:inity)?))")
_SPACED = re.compile(r"[-+]?\d{1,3}(?:['’ \u00a0\u202f]\d{3})+(?:[.,]\d*)?")
_EITHER_WAY = re.compile(r"[-+−–]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 or 1.234
_GROUPED = {
    ".": re.compile(r"[-+−–]?[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}(?:\.\d*)?"),
    ",": re.compile(r"[-+−–]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
_OTHER_MARK = {".": ",", ",": "."}
FLOAT32_MAX = float(np.finfo(np.float32).max)
_SHARES_OF_LIMIT = {"missing": np.nan, "zero": 0.0, "half": 0.5, "limit": 1.0}


def is_missing(text: str) -> bool:
    return text.lower() in MISSING or not text.strip("*")  # Fortran and Geosoft write rows of stars


def is_number(text: str) -> bool:
    """Whether `text` is a number in any spelling."""
    return _ANY_NUMBER.fullmatch(text) is not None


def limit_in(text: str) -> str | None:
    """Return the number in a cell such as <0.5 or >=100, as text. Return None for any other cell."""
    if not text.startswith(("<", ">")):
        return None
    limit = text[1:].lstrip("= ")
    return limit if is_number(limit) else None


def is_measurement(text: str) -> bool:
    """Whether `text` belongs in a column of numbers."""
    return is_number(text.lstrip("<> ")) or is_angle(text)


def decimal_marks(texts: Iterable[str]) -> tuple[set[str], bool]:
    """The decimal marks that `texts` prove, and whether they prove that digits are grouped."""
    marks, grouped = set(), False
    for text in texts:
        if is_number(text) and not is_ambiguous(text):
            groups = [mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(text)]
            marks.update(groups or [mark for mark in ".," if mark in text])
            grouped = grouped or bool(groups)
    return marks, grouped


def is_ambiguous(text: str) -> bool:
    return _EITHER_WAY.fullmatch(text) is not None


def ambiguity(text: str) -> str:
    return (
        f'"{text}" could have a decimal mark or a thousands separator. '
        'Set input.decimal to the file\'s decimal mark, "." or ",".'
    )


def parse_number(text: str, spelling: Spelling) -> float:
    """One trimmed cell. A ValueError says why it is no number."""
    if is_missing(text) or text.casefold() in spelling.missing:
        return np.nan
    if limit := limit_in(text):
        return _beyond_limit(text, parse_number(limit, spelling), spelling.below_detection)
    may_be_angle = spelling.hemispheres and not is_number(text)
    if may_be_angle and (degrees := parse_angle(text, spelling.hemispheres)) is not None:
        return degrees
    digits, other = text.translate(_SIGNS), _OTHER_MARK[spelling.decimal]
    if _SPACED.fullmatch(digits):
        digits = re.sub(r"[^-+.,\d]", "", digits)
    elif _GROUPED[spelling.decimal].fullmatch(digits):
        if is_ambiguous(digits) and not spelling.grouped:
            raise ValueError(ambiguity(text))
        digits = digits.replace(other, "")
    if other in digits and is_number(text):
        raise ValueError(
            f'"{text}" is not a number with "{spelling.decimal}" as its decimal mark. '
            "Set input.decimal, or correct the cell."
        )
    digits = digits.replace(spelling.decimal, ".")
    if not _PLAIN.fullmatch(digits):
        raise ValueError(
            f'"{text[:60]}" is not a number. Correct it, or list it in input.nodata if it means missing.'
        )
    return float(digits)


def _beyond_limit(text: str, limit: float, rule: str) -> float:
    """A value above the range stands for its limit, unless the rule makes it missing."""
    if rule not in _SHARES_OF_LIMIT:
        raise ValueError(
            f'"{text[:60]}" is a limit. Set input.below_detection to half, zero, limit or missing.'
        )
    return limit if text[0] == ">" and rule != "missing" else limit * _SHARES_OF_LIMIT[rule]


def parse_numbers(column: pa.Array, spelling: Spelling) -> Floats:
    """A column of text as numbers. Only the cells that Arrow cannot convert go through Python."""
    import pyarrow.compute as pc

    column = pc.utf8_trim_whitespace(column)
    easy = matching(column, rf"^-?\d+([{spelling.decimal}]\d*)?([eE][-+]?\d+)?$")
    numbers = np.empty(len(column))
    digits = pc.replace_substring(take(column, np.flatnonzero(easy)), ",", ".")
    numbers[easy] = plain(digits.cast(pa.float64()))
    convert_rows(column, np.flatnonzero(~easy), lambda text: parse_number(text, spelling), numbers)
    return numbers


def equals(column: NDArray, number: float) -> NDArray[np.bool_]:
    """Also true where `number` has been through float32, as -9999.9 or 1e31 often has."""
    equal = column == np.float64(number)
    if column.dtype.kind == "f" and abs(number) < FLOAT32_MAX * (1 + 2**-25):
        single = np.float32(number)
        if float(single) != number and (column.dtype == np.float32 or single != 0):
            equal |= column == single
    return equal
