"""The memory that one patch takes. Nothing here is compiled, so a job can be refused before Numba loads."""

from typing import NamedTuple

from rbfpipe.rbf.compiled.arrays import LANES

# A patch of the default size has at least this many points for each term of its polynomial.
POINTS_PER_TERM = 4
_FLOAT_BYTES = 8


class PatchCost(NamedTuple):
    """The memory that a patch needs, with the words for an error if that is too much."""

    size: int  # in bytes
    what: str  # a description that follows the words "one patch"
    remedy: str
    key: str  # the setting to blame


def factor_length(points: int) -> int:
    """How many numbers the packed Cholesky factor holds, with room for the rows that pad its last strip."""
    return (points + 2 * LANES) ** 2 // 2


def patch_cost(points: int, terms: int, is_stated: bool) -> PatchCost:
    """Estimate the memory of a patch with this many points and polynomial terms.

    The patch is taken to have half as many anchors as points. `is_stated` says whether the user chose
    `points`; if not, the degree is blamed, since the default number of points follows from it.
    """
    points_and_anchors = points * 3 // 2
    factor_bytes = _FLOAT_BYTES * factor_length(points_and_anchors)
    # These are the tables of the monomials and of the Lagrange functions.
    polynomial_bytes = _FLOAT_BYTES * terms * (3 * points + 2 * terms)
    size = factor_bytes + polynomial_bytes
    if is_stated and factor_bytes > polynomial_bytes:
        remedy = "Leave it out: patches of about 100 points serve data of any size"
        return PatchCost(size=size, what=f"of {points:,} points", remedy=remedy, key="patch_points")
    return PatchCost(
        size=size, what=f"with {terms:,} polynomial terms", remedy="Choose a lower degree", key="degree"
    )
