"""Points that are already in memory: a pandas DataFrame or an xarray Dataset."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.columns import batch_rows, find_columns, row_locator
from rbfpipe.sources.model import Attrs, Batch, Block, Column, SliceAxis
from rbfpipe.sources.units import convert_units

if TYPE_CHECKING:
    from rbfpipe.sources.cf.selection import Selection

FRAME, DATASET = "the DataFrame", "the Dataset"


def batches_of(
    data: Any, config: InputConfig, classes: Collection[str] = (), as_frames: bool = False
) -> Iterator[Batch]:
    """The rows of `data`, as `read` would give them from a file. They share no memory with `data`."""
    from rbfpipe.sources.batches import make_batch

    if _is_dataset(data):
        selection = _selection(data, config)
        blocks: Iterator[Block] = (
            block for slab in selection.slabs for block in selection.blocks(slab, as_frames)
        )
    else:
        blocks = _frame_blocks(data, config)
    factors = convert_units(config, *_stated(data, config))
    return (make_batch(block, config, factors, classes) for block in blocks)


def describe(data: Any, config: InputConfig) -> tuple[str | None, Attrs]:
    """The CRS and the column attributes of the batches. Checks the columns."""
    attrs, crs = _stated(data, config)
    convert_units(config, attrs, crs)
    return crs, attrs


def slice_axes_of(data: Any, config: InputConfig) -> dict[str, SliceAxis]:
    return _selection(data, config).slice_axes() if _is_dataset(data) else {}


def mesh_faces_of(data: Any, config: InputConfig) -> list[Floats]:
    """As `mesh_faces` gives them for a file."""
    corners = _selection(data, config).faces() if _is_dataset(data) else None
    factors = convert_units(config, *_stated(data, config))
    return [] if corners is None else [corners * [factors.get(name, 1.0) for name in config.coords[:2]]]


def _stated(data: Any, config: InputConfig) -> tuple[Attrs, str | None]:
    if _is_dataset(data):
        selection = _selection(data, config)
        return selection.attrs, selection.crs
    _frame_columns(data, config)
    return {}, None


def _selection(dataset: Any, config: InputConfig) -> "Selection":
    from rbfpipe.sources.cf.selection import Selection
    from rbfpipe.sources.cf.variables import variables_in_memory

    return Selection(variables_in_memory(dataset), config, DATASET)


def _is_dataset(data: Any) -> bool:
    if not hasattr(data, "data_vars") and not (hasattr(data, "iloc") and hasattr(data, "columns")):
        raise InputError(
            f"the data must be a pandas DataFrame or an xarray Dataset, not {type(data).__name__}"
        )
    return hasattr(data, "data_vars")


def _frame_columns(frame: Any, config: InputConfig) -> dict[str, Any]:
    """The wanted Series. Named levels of the index count as columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    count = len(frame.columns)
    found = find_columns(config, [str(name) for name in [*frame.columns, *levels]], FRAME)
    return {
        name: frame.iloc[:, i] if i < count else frame.index.get_level_values(levels[i - count]).to_series()
        for name, i in found.items()
    }


def _frame_blocks(frame: Any, config: InputConfig) -> Iterator[Block]:
    from rbfpipe.sources.cells.spelling import spelling_of

    series, step = _frame_columns(frame, config), batch_rows(config)
    for start in range(0, len(frame), step):
        columns = {name: _column(column.iloc[start : start + step]) for name, column in series.items()}
        yield Block(columns, row_locator(FRAME, start), spelling_of(config, {}))


def _column(series: Any) -> Column:
    import pyarrow as pa

    from rbfpipe.sources.cells.arrow import plain, strings

    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiubMm":
        return series.to_numpy(copy=True)
    try:
        column = plain(pa.array(series, from_pandas=True))
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # objects of mixed types
        return strings([str(item) for item in series])
    return column.copy() if isinstance(column, np.ndarray) else column
