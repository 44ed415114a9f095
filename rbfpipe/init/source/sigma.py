"""Columns of uncertainties, to propose as `input.sigma`."""

import re
from contextlib import suppress

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.init.render import flow
from rbfpipe.init.source import roles
from rbfpipe.init.source.missing import missing_codes, without_codes
from rbfpipe.init.trial import Trial
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.columns import words

LEAST_FILLED = 0.5  # of the rows that have the value. A row with no sigma is not used
_FILLERS = {"standard", "std", "total", "estimated", "of", "1", "m", "ft"}  # they name no quantity
_VERTICAL = {"z", "v", "vert", "vertical", "h", "height", "depth"}


def propose_sigma(job: Trial, values: list[str]) -> None:
    """Only the user knows whether the column is a standard error, and in the value's unit."""
    found, codes = {}, {}
    for value in values:
        for name in _likely_sigmas(job, value):
            with suppress(InputError):
                numbers, sigmas = job.sample(values=[value, name]).values.T
                usable = without_codes(sigmas)[np.isfinite(numbers)]
                if _could_weigh(usable):
                    found[value] = name
                    if own := [*job.codes.get(name, ()), *missing_codes(sigmas)]:
                        codes[name] = own
                    break
    if found:
        reason = "CHECK: trusts each point by its standard error, in the value's unit"
        if codes:
            reason += f". Add to nodata: {flow(codes)}"
        job.draft.propose("input.sigma", found, reason)


def _could_weigh(sigmas: Floats) -> bool:
    """Negative numbers are no standard errors, and equal ones would change nothing."""
    known = sigmas[np.isfinite(sigmas)]
    return bool(len(known) > LEAST_FILLED * len(sigmas) and known.min() >= 0 and np.ptp(known) > 0)


def _likely_sigmas(job: Trial, value: str) -> list[str]:
    """Return the columns that are named as an error of this value, then those of no value in particular."""
    own = set(roles.own_words(value).split())
    own |= set(words(job.catalog.attrs.get(value, {}).get("standard_name", "")).split())
    if roles.named(roles.ANY_VERTICAL, [value]):
        own |= _VERTICAL
    shared = {}
    for name in job.unused_columns():
        standard_name = words(job.catalog.attrs.get(name, {}).get("standard_name", ""))
        for text in (roles.own_words(name), standard_name):
            subject = _subject(text)
            if name in job.catalog.numeric and subject is not None and subject <= own:
                shared[name] = len(subject)
    return sorted(shared, key=lambda name: -shared[name])


def _subject(text: str) -> set[str] | None:
    """Return the words that say what an error is of: "north" in "std north", and "z" in "zerr".

    Return None if the text names no error.
    """
    for pattern in (rf"\b({roles.ERROR})\b", rf"^({roles.ERROR})|({roles.ERROR})$"):
        rest, count = re.subn(pattern, " ", text)
        if count:
            return set(rest.split()) - _FILLERS
    return None
