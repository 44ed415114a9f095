"""`method.clip`: bounds on the output."""

from dataclasses import dataclass

import numpy as np

from rbfpipe.model.steps import Estimate, Places
from rbfpipe.rbf.compiled.arrays import Floats


@dataclass(frozen=True)
class Clip:
    """The points are fitted as they are, so this step has only a way back."""

    low: float | None
    high: float | None

    def bounded(self, values: Floats) -> Floats:
        return np.clip(values, self.low, self.high)

    def back(self, estimate: Estimate, places: Places) -> Estimate:
        bounded = self.bounded(estimate.value)
        is_clipped = (bounded < estimate.value)[:, 0] | (bounded > estimate.value)[:, 0]
        gradient = estimate.gradient
        if gradient is not None:  # the surface is level where it is clipped
            gradient = np.where(is_clipped[:, None, None], 0.0, gradient)
        return estimate._replace(value=bounded, gradient=gradient, is_clipped=is_clipped)
