"""Array annotations, and the layout of a table of points.

A table of points has one row a point: its coordinates, its variance, then its values. The variance is the
factor on the smoothing λ: 1 for a plain point, σ² for one with a standard error.
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


LANES = 8  # numbers in one vector; packed arrays are padded to a multiple of it
