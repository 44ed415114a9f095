"""Thinning a grid to an image, block by block, so that a feature narrower than a pixel is not lost."""

from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.store.format.chunks import Region

# An image with fewer of its pixels filled shows lines or spots, which would break up in a small panel.
FAINT_SHARE = 0.02


def thinned(rows: Ints, columns: Ints, blocks: Iterable[tuple[Region, Floats]]) -> Floats:
    """The image whose pixels are centred on these rows and columns of the grid. Other blocks are empty.

    A pixel takes the value of its central node, or else the largest of its other nodes. Unlike their mean,
    that is a true value for angles and classes too.
    """
    central = np.full((len(rows), len(columns)), np.nan)
    largest = central.copy()
    for region, block in blocks:
        down, across = (
            np.flatnonzero((part.start <= picks) & (picks < part.stop))
            for picks, part in zip((rows, columns), region, strict=True)
        )
        central[np.ix_(down, across)] = block[
            np.ix_(rows[down] - region[0].start, columns[across] - region[1].start)
        ]
        down, first_rows = _pixels_over(rows, region[0])
        across, first_columns = _pixels_over(columns, region[1])
        maxima = np.fmax.reduceat(np.fmax.reduceat(block, first_columns, axis=1), first_rows, axis=0)
        largest[np.ix_(down, across)] = np.fmax(largest[np.ix_(down, across)], maxima)
    image = np.where(np.isnan(central), largest, central)
    return _widened(image) if np.isfinite(image).mean() < FAINT_SHARE else image


def _pixels_over(picks: Ints, nodes: slice) -> tuple[Ints, Ints]:
    """The pixels along one axis that these nodes fall in, and the first of the nodes in each."""
    nearest = np.searchsorted((picks[:-1] + picks[1:]) / 2, np.arange(nodes.start, nodes.stop))
    return np.unique(nearest, return_index=True)


def _widened(image: Floats) -> Floats:
    """Each empty pixel takes the value of a neighbour, if it has one."""
    around = sliding_window_view(np.pad(image, 1, constant_values=np.nan), (3, 3))
    return np.where(np.isnan(image), np.fmax.reduce(around, axis=(2, 3)), image)
