"""Codes for missing values."""

import re
from contextlib import suppress

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.init.trial import Trial
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.model import BadCell

_CODE = re.compile(
    r"-9{2,}(\.9+|\.25)?|9{3,}(\.9+)?|99\.9+|-3276[78]|32767|65535|-2147483648|-(7{3,}|8{3,})(\.[78]+)?"
)
HUGE = 1e20  # no measurement is this large


def missing_codes(column: Floats) -> list[float]:
    """Extremes such as -999 that lie far from all other numbers."""
    numbers, codes = np.unique(column[np.isfinite(column)]), []
    for end in (0, 0, -1, -1):
        if len(numbers) == 0:
            break
        number, rest = float(numbers[end]), np.delete(numbers, end)
        ordinary = rest[np.abs(rest) < HUGE]
        low, high = np.percentile(ordinary, [1, 99]) if len(ordinary) else (0, 0)
        is_apart = max(low - number, number - high) > (high - low) / 2
        is_code = _CODE.fullmatch(f"{number:.10g}" if number % 1 == 0 else f"{number:.7g}")
        is_lone_99 = number == 99 and rest.max(initial=0) < 50 and np.count_nonzero(column == 99) > 1
        if abs(number) >= HUGE or (is_apart and (is_code or is_lone_99)):
            is_single = number % 1 != 0 and float(np.float32(number)) == number
            codes.append(float(str(np.float32(number))) if is_single else number)
            numbers = rest
    return codes


def without_codes(column: Floats) -> Floats:
    return np.where(np.isin(column, missing_codes(column)), np.nan, column)


def guess_codes(job: Trial) -> None:
    """Each column gets its own, since one's code may be another's longitude."""
    sample = job.sample()
    for name, column in zip(
        [*job["coords"], *job["values"]], np.hstack([sample.coords, sample.values]).T, strict=True
    ):
        job.add_codes(name, missing_codes(column))
    sample = job.sample()
    for name, column in zip(job["values"], sample.values.T, strict=True):
        if sample.share == 1 and not np.isfinite(column).any():
            raise InputError(f'"{name}" is missing wherever there is a position. Choose with --values.')


def state_missing(job: Trial) -> None:
    """Put what the samples taught into the draft, for the columns that it ended up with."""
    codes = {name: job.codes[name] for name in [*job["coords"], *job["values"]] if name in job.codes}
    if codes:
        has_words = any(isinstance(code, str) for own in codes.values() for code in own)
        reason = "CHECK: taken for missing values" if has_words else "guessed: far from all other numbers"
        if job.floored:
            reason = "CHECK: 0 is taken for land and the sea floor"
        job.draft.set("input.nodata", codes, reason)
    with suppress(BadCell):
        if job.has_limits:
            job.sample(below_detection="error")
        return
    job.draft.set("input.below_detection", "half", "CHECK: <0.5 counts as 0.25; or zero, limit or missing")
