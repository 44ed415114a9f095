"""The labels of slices, for `input.over`. A label is text, and one number always has the same text."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbfpipe.sources.cells.arrow import distinct
from rbfpipe.sources.cells.numbers import is_missing, parse_number
from rbfpipe.sources.columns import in_natural_order, normal
from rbfpipe.sources.model import MOST_SLICES, CellError, Column, Labels, SliceAxis, Spelling, may_be_class

_LONGEST_ROUND = 14  # characters. A longer float64 may be a float32 that has been widened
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
        if len(str(cell)) > _LONGEST_ROUND and abs(cell.item()) < 1e38 and np.float32(cell) == cell:
            cell = np.float32(cell)  # another file may hold it so
        number = float(str(cell)) + 0.0  # adding 0 turns −0 into 0
        return repr(number).removesuffix(".0") if math.isfinite(number) else ""
    return str(cell)


def joined_axis(axes: Sequence[SliceAxis]) -> SliceAxis:
    """The labels of several files. They keep the order of a file that has them all, or else ascend."""
    cells = {label: cell for axis in reversed(axes) for label, cell in zip(*axis, strict=True)}
    for axis in axes:
        if len(axis.labels) == len(cells):
            return axis
    kinds = {axis.cells.dtype.kind for axis in axes}
    if "O" in kinds or (len(kinds) > 1 and not kinds <= set("fiu")):
        labels = in_natural_order(cells)
        return SliceAxis(labels, np.array(labels, object))
    labels = sorted(cells, key=cells.__getitem__)
    return SliceAxis(labels, np.array([cells[label] for label in labels]))


def _of_text(text: str, spelling: Spelling) -> str:
    if (is_missing(text) and not may_be_class(text)) or text.casefold() in spelling.missing:
        return ""
    try:
        return normal(text) if _CODE.match(text) else label_of(np.float64(parse_number(text, spelling)))
    except ValueError:
        return normal(text)
