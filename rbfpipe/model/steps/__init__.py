"""Steps: the changes that lie between a value in the user's units and the numbers that are fitted.

(They have nothing to do with time steps.) On its way to the fit, a value goes through its `transform` and
then its `trend`, and its `Field` lists those. An estimate goes back through them in reverse, and then through
the `clip`. Each is one frozen class. A step that is applied as the values are read comes from
`ValueSettings.steps`. One that is fitted to the points is added by a stage, with `Field.after`.
"""

from typing import NamedTuple, Protocol

import numpy as np

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Flags, Floats


class Places(NamedTuple):
    """What a step may know of the points or targets at which it works. Other code only passes this along."""

    covariates: Floats  # (places, covariates), with no columns if there are none
    covariate_gradients: Floats | None = None  # (places, dim, covariates). If None, they count as level

    @classmethod
    def bare(cls, count: int) -> "Places":
        return cls(np.empty((count, 0)))

    @classmethod
    def of_points(cls, rows: Floats, columns: Columns) -> "Places":
        return cls(columns.covariates(rows))


class Estimate(NamedTuple):
    """One field at some places, on its way back to the user's units. A layer that is not wanted is None.

    The last axis has one column, or two for an angle until its transform has been undone.
    """

    value: Floats  # (places, columns)
    std: Floats | None = None  # (places, columns), still to be multiplied by `std_factor`
    gradient: Floats | None = None  # (places, dim, columns)
    std_factor: float = 1.0
    # (places, covariates): the surfaces that the same estimator fits through the points' covariates.
    covariate_surfaces: Floats | None = None
    # (places, columns): the standard deviation of variation that the surface has smoothed away. If this is
    # given, a transform gives back the mean over that variation, and not the median.
    lost_detail: Floats | None = None
    is_clipped: Flags | None = None  # (places,)


class Step(Protocol):
    def forward(self, values: Floats, places: Places) -> Floats:
        """Apply the step to the values at some points. They have shape (points, columns)."""

    def back(self, estimate: Estimate, places: Places) -> Estimate:
        """Undo the step, in every layer of the estimate. The estimate's own arrays are left as they are."""
