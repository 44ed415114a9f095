"""Rows that repeat the same positions, as a model's time steps and levels do.

A *frame* is the values of one time and slice at all those positions. A batch of frames states each position,
and each time and label, only once:

    coords        one entry for each position
    time, over    one for each frame
    values        one for each row: frame after frame, as usual
"""

from dataclasses import replace

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.sources.model import Batch


def may_have_frames(config: InputConfig) -> bool:
    """Whether the rows need nothing but their positions, their times and labels, and their values."""
    needs_more = (config.where, config.sigma, config.covariates, config.line, config.group, config.degrees)
    has_rules = config.reduce or config.time_window or config.duplicates == "last"
    return bool(config.time or config.over) and not any(needs_more) and not has_rules


def as_rows(batch: Batch, config: InputConfig, frames: slice = slice(None)) -> Batch:
    """Some of the frames, as a batch in which every column has an entry for each row."""
    positions, count = len(batch.coords[0]), len(range(batch.frames)[frames])

    def of_rows(cells: np.ndarray, column: str) -> np.ndarray:
        if column in config.coords:
            return np.tile(cells, count)
        if column in config.values:
            return cells.reshape(batch.frames, positions)[frames].ravel()
        return cells[frames].repeat(positions)

    return replace(
        batch,
        coords=[of_rows(*own) for own in zip(batch.coords, config.coords, strict=True)],
        values=[of_rows(*own) for own in zip(batch.values, config.values, strict=True)],
        time=None if batch.time is None else batch.time[frames].repeat(positions),
        over=[
            labels and labels._replace(codes=labels.codes[frames].repeat(positions)) for labels in batch.over
        ],
        blanked=[one._replace(rows=of_rows(one.rows, one.column)) for one in batch.blanked],
        read=count * positions,
        frames=0,
    )
