"""Quick 64-bit digests of rows of numbers, to tell rows apart and to pick samples. They are not secure."""

import hashlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from rbfpipe.rbf.compiled.arrays import Floats

Digests = NDArray[np.uint64]

_MIX = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, the usual multiplier for hashing
_NAME_BYTES = 6  # of the digest of a name. A float64 holds that many exactly


def mixed_in(digests: Digests, columns: Iterable[Floats]) -> Digests:
    """The digest of each row once these columns are added to it.

    The formula must never change, since the ledgers of stores hold sums of these digests.
    """
    for column in columns:
        bits = (column + 0.0).view(np.uint64)  # adding 0 turns −0 into 0
        digests = (digests ^ bits) * _MIX
        digests = ((digests ^ (digests >> np.uint64(29))) * _MIX) ^ (digests >> np.uint64(47))
    return digests


def chained(earlier: int, later: int) -> int:
    """The digest of one thing after another. Unlike their sum, it changes if they change places."""
    return (earlier * int(_MIX) + later) % 2**64


def name_numbers(names: Iterable[str]) -> Floats:
    """A number for each name of a line or a group, and 0 for an empty one.

    It depends on the name alone, so that all the pieces of an input agree on it.
    """
    digests = (hashlib.sha256(name.encode()).digest()[:_NAME_BYTES] if name else b"" for name in names)
    return np.array([int.from_bytes(digest) for digest in digests], float)


def row_digests(table: Floats) -> Digests:
    return mixed_in(np.zeros(len(table), np.uint64), table.T)
