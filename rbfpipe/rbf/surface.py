"""What an estimator gives at its targets. Nothing here is compiled."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats, Ints


class Layers(NamedTuple):
    """What to compute beside the values."""

    std: bool = False
    gradient: bool = False
    # `std` is the error against a measurement with this many times the variance of a typical point. With 0,
    # it is the error of the surface itself.
    noise: float = 1.0

    def numbers_per_value(self, dim: int) -> int:
        """How many numbers one value takes at one target, for sizing the work."""
        return 1 + (1 if self.std else 0) + (dim if self.gradient else 0)


class Fallbacks(NamedTuple):
    """How many patches were fitted, and how many of them needed each kind of fallback."""

    patches: int = 0
    reduced: int = 0  # were fitted with fewer polynomial terms than the degree has
    regularised: int = 0  # were given a larger epsilon, or a ridge
    failed: int = 0  # could not be solved, so their targets are NaN

    @property
    def occurred(self) -> bool:
        return bool(self.reduced or self.regularised or self.failed)

    def plus(self, other: "Fallbacks") -> "Fallbacks":
        return Fallbacks(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def warnings(self) -> list[str]:
        """One sentence for each kind of fallback that occurred."""
        causes = (
            (
                self.reduced,
                "had too few points, or points on a line or in a plane, and got a reduced polynomial",
            ),
            (
                self.regularised,
                "were ill-conditioned and were regularised. Raise epsilon or smoothing, or change kernel",
            ),
            (
                self.failed,
                "could not be solved, so their targets are NaN. List extreme values in input.nodata",
            ),
        )
        return [f"{count:,} of {self.patches:,} patches {cause}" for count, cause in causes if count]


class Surface(NamedTuple):
    """Some columns of data at some targets, on the scale of the fit. A layer that is not wanted is None."""

    value: Floats  # (targets, columns)
    std: Floats | None  # (targets, columns), not yet calibrated
    gradient: Floats | None  # (targets, dim, columns)
    fallbacks: Fallbacks

    def at(self, targets: slice | Ints) -> "Surface":
        """The surface at only these of its targets."""
        return Surface(
            self.value[targets],
            None if self.std is None else self.std[targets],
            None if self.gradient is None else self.gradient[targets],
            self.fallbacks,
        )


def join_layer(parts: Sequence[Floats | None]) -> Floats | None:
    """One layer at the targets of all the parts, or None if they do not have it."""
    present = [part for part in parts if part is not None]
    return np.concatenate(present) if present else None


def join_surfaces(parts: Sequence[Surface]) -> Surface:
    """One surface at the targets of all the parts."""
    if len(parts) == 1:
        return parts[0]
    fallbacks = Fallbacks()
    for part in parts:
        fallbacks = fallbacks.plus(part.fallbacks)
    return Surface(
        np.concatenate([part.value for part in parts]),
        join_layer([part.std for part in parts]),
        join_layer([part.gradient for part in parts]),
        fallbacks,
    )
