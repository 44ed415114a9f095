"""The memory that one patch takes. Nothing here is compiled, so a job can be refused before Numba loads."""

from typing import NamedTuple

from rbfpipe.rbf.compiled.arrays import LANES

POINTS_PER_TERM = 4  # in a patch of the default size, once the polynomial is large enough to matter


class PatchCost(NamedTuple):
    """A patch's size in bytes, and for a refusal: its description, the remedy and the setting to blame."""

    size: int
    what: str
    remedy: str
    key: str


def factor_length(points: int) -> int:
    """The numbers in the packed Cholesky factor, with room for the rows that pad its last strip."""
    return (points + 2 * LANES) ** 2 // 2


def patch_cost(points: int, terms: int, is_stated: bool) -> PatchCost:
    """For a patch with half as many anchors as points. `is_stated`: the user chose `points`."""
    factor = 8 * factor_length(points * 3 // 2)
    polynomial = 8 * terms * (3 * points + 2 * terms)  # the tables of monomials and Lagrange functions
    if is_stated and factor > polynomial:
        remedy = "Leave it out: patches of about 100 points serve data of any size"
        return PatchCost(factor + polynomial, f"of {points:,} points", remedy, "patch_points")
    return PatchCost(
        factor + polynomial, f"with {terms:,} polynomial terms", "Choose a lower degree", "degree"
    )
