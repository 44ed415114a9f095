"""Numbers and lists, for the summary and for messages."""

import math
from collections.abc import Sequence

LISTED = 10  # suspects or steps in the summary


def rounded(number: float) -> float | None:
    """To six digits. NaN becomes None, since JSON has no NaN."""
    return float(f"{number:.6g}") if math.isfinite(number) else None


def some_of(texts: Sequence[str], most: int = 5, total: int | None = None) -> str:
    """The first few texts, and how many more there are. They may be only some of a larger `total`."""
    shown = texts[:most]
    more = (len(texts) if total is None else total) - len(shown)
    return ", ".join(shown) + (f" and {more:,} more" if more > 0 else "")
