"""Short names for the types of arrays, and the width of a vector."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

# The number of float64 in one vector. It is a power of two, and packed arrays are padded to a multiple of it.
LANES = 8
