"""Which rows have no missing number."""

import numpy as np

from rbfpipe.rbf.compiled.arrays import Flags, Floats


def finite_rows(*parts: Floats) -> Flags:
    """For each row, whether it is finite in all the parts. Each part is one column or a table of them.

    Column by column is several times faster than `all(axis=1)`.
    """
    is_finite = np.ones(len(parts[0]), bool)
    for part in parts:
        for column in np.atleast_2d(part.T):
            is_finite &= np.isfinite(column)
    return is_finite
