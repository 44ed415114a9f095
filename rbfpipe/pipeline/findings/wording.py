"""Numbers and lists, for the summary and for messages."""

import math
from collections.abc import Sequence

LISTED = 10  # suspects or steps in the summary


def rounded(number: float) -> float | None:
    """JSON has no NaN."""
    return float(f"{number:.6g}") if math.isfinite(number) else None


def some_of(texts: Sequence[str], most: int = 5, total: int | None = None) -> str:
    more = (len(texts) if total is None else total) - min(most, len(texts))
    return ", ".join(texts[:most]) + f" and {more:,} more" * (more > 0)
