"""Cells as names: of lines or classes, or to be matched with a list."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from rbfpipe.sources.cells.arrow import distinct
from rbfpipe.sources.cells.numbers import equals, is_measurement, is_missing, parse_number
from rbfpipe.sources.columns import normal
from rbfpipe.sources.model import MOST_CLASSES, MOST_LINES, CellError, Column, Labels, Spelling, may_be_class

Kept = Sequence[bool | int | float | str]
_NO_NAMES = ("nan", "nat", "na", "n/a", "null", "none", "<na>")


def as_labels(column: Column, most: float = MOST_LINES) -> Labels:
    """A whole number has one name however it is stored: 7, 7.0 and "7.0" are "7"."""
    codes: NDArray[np.integer]
    if isinstance(column, np.ndarray):
        numbers, codes = np.unique(column, return_inverse=True)
        texts = [str(number) for number in numbers]
    else:
        texts, codes = distinct(column)
    if len(texts) > most:
        raise CellError(
            0, f"it holds over {most:,} different names. Choose a column that is constant along a line."
        )
    names = (re.sub(r"^(-?\d+)[.,]0?0?$", r"\1", normal(text)) for text in texts)
    return Labels(["" if name.lower() in _NO_NAMES else name for name in names], codes)


def as_words(column: Column, spelling: Spelling, nodata: Sequence[float]) -> Labels | None:
    """A column of classes. None if any of its cells is a number, other than one of the `nodata` codes."""
    if isinstance(column, np.ndarray):
        return None
    texts, codes = distinct(column)
    names = []
    for text in texts:
        is_blank = is_missing(text) and not may_be_class(text)
        if is_blank or text.casefold() in spelling.missing or _number_or_nan(text, spelling) in nodata:
            names.append("")
        elif is_measurement(text):
            return None
        elif len(names) > MOST_CLASSES:
            raise CellError(
                0, f"it holds over {MOST_CLASSES:,} different words. Choose a column that names a class."
            )
        else:
            names.append(normal(text))
    return Labels(names, codes)


def is_listed(column: Column, listed: Kept, spelling: Spelling) -> NDArray[np.bool_]:
    """Listed text matches text exactly. A listed number matches any spelling of it, so 2 matches "02"."""
    if isinstance(column, np.ndarray):
        found = np.zeros(len(column), bool)
        for item in listed:
            number = _number_or_nan(item, Spelling()) if isinstance(item, str) else item
            if math.isnan(number):
                raise CellError(0, f'it holds numbers, so it never equals "{item}".')
            found |= column == number if column.dtype.kind in "iu" else equals(column, number)
        return found
    texts, index = distinct(column)
    words = {normal(item) for item in listed if isinstance(item, str)}
    flags = {str(item).lower() for item in listed if isinstance(item, bool)}
    numbers = {item for item in listed if not isinstance(item, str)}
    hits = [
        normal(t) in words
        or (t.casefold() in words & spelling.missing)
        or t.lower() in flags
        or _number_or_nan(t, spelling) in numbers
        for t in texts
    ]
    return np.array(hits, bool)[index]


def _number_or_nan(text: str, spelling: Spelling) -> float:
    with suppress(ValueError):
        return parse_number(text.strip(), spelling)
    return math.nan
