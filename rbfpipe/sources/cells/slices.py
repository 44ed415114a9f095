"""The labels of slices, for `input.over`. A label is text, and one number always has the same text."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbfpipe.sources.cells.arrow import distinct
from rbfpipe.sources.cells.numbers import is_missing, parse_number
from rbfpipe.sources.columns import normal
from rbfpipe.sources.model import MOST_SLICES, CellError, Column, Labels, Spelling, may_be_class

_CODE = re.compile(r"[+-]?0\d|.*\d{16}")  # as in 007. As a number it would lose some digits


def slice_labels(column: Column, spelling: Spelling, nodata: list[float]) -> Labels:
    """A missing cell has the empty label."""
    cells: Any
    codes: NDArray[np.integer]
    if isinstance(column, np.ndarray):
        cells, codes = np.unique(column, return_inverse=True)
    else:
        cells, codes = distinct(column)
    if len(cells) > MOST_SLICES:
        raise CellError(
            0,
            f"it holds over {MOST_SLICES:,} different labels, and each would get a grid of its own. For a "
            "quantity that varies freely, move the column to input.coords.",
        )
    labels = [_of_text(cell, spelling) if isinstance(cell, str) else label_of(cell) for cell in cells]
    missing = {label_of(np.float64(code)) for code in nodata}
    return Labels(["" if label in missing else label for label in labels], codes)


def label_of(cell: np.generic) -> str:
    """A float32 has the fewest digits that give it back, so 0.1 is "0.1" in any precision."""
    if cell.dtype.kind in "Mm" and np.isnat(cell):
        return ""
    if cell.dtype.kind == "M":
        return str(np.datetime_as_string(cell, unit="auto"))  # type: ignore[call-overload]
    if cell.dtype.kind == "m":
        return f"{cell / np.timedelta64(1, 'h'):.12g} h"  # type: ignore[operator]
    if cell.dtype.kind == "f":
        number = float(str(cell)) + 0.0  # adding 0 turns −0 into 0
        return repr(number).removesuffix(".0") if math.isfinite(number) else ""
    return str(cell)


def _of_text(text: str, spelling: Spelling) -> str:
    if (is_missing(text) and not may_be_class(text)) or text.casefold() in spelling.missing:
        return ""
    try:
        return normal(text) if _CODE.match(text) else label_of(np.float64(parse_number(text, spelling)))
    except ValueError:
        return normal(text)
