"""Columns that `where` could choose rows by: quality flags, land masks, and the names in a long table."""

import re
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from rbfpipe.errors import InputError
from rbfpipe.init.render import flow
from rbfpipe.init.sample import REPEATS, ROWS_PER_NAME, Sample, combinations
from rbfpipe.init.source import roles
from rbfpipe.init.trial import Trial
from rbfpipe.pipeline.clock import Clock
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.columns import words

GROUND = 2  # the LAS class
MOST_FLAGS = 12  # different numbers in a column of flags
FEWEST_FILLED = 3  # rows; fewer could hold one number by chance
TRIED_COLUMNS = 12  # each has the sample read again
SHOWN_NAMES = 6
_BAD_FLAG = re.compile(
    r"bad|worst|poor|low_quality|no_data|fail|invalid|missing|suspect|reject|not_usable", re.IGNORECASE
)
_WET = re.compile(r"wet|sea|ocean|water")
_DRY = re.compile(r"land|dry|lsm")


def guess_ground(job: Trial) -> None:
    where = {"classification": [GROUND]}
    if job.catalog.format == "las" and job["values"] == ["z"] and len(job.sample(where=where).coords):
        job.draft.set("input.where", where, "ground points only; remove it to grid all returns")


def guess_flags(job: Trial) -> None:
    """A flag whose meanings the file states is applied. Any other is offered, with its commonest number."""
    names = job.unused_columns()
    for name in roles.named(roles.SCORE, names)[:1]:
        _offer(job, name, {"min": 0.5}, "may flag bad values")
    for name in roles.flags_of(job["values"][0], names):
        with suppress(InputError):
            counts, meanings = job.sample(line=name).lines, job.catalog.flags.get(name, {})
            if not 1 < len(counts) <= MOST_FLAGS:
                continue
            good = [flag for flag, meaning in meanings.items() if not _BAD_FLAG.search(meaning)]
            where = (job["where"] or {}) | {name: good}
            if 0 < len(good) < len(meanings) and np.isfinite(job.sample(where=where).values).any():
                _apply(job, name, good, "CHECK: leaves out what the file flags as bad")
            else:
                _offer(job, name, [_as_listed(counts.most_common(1)[0][0])], "may flag bad values")
            return


def guess_land(job: Trial) -> bool:
    """Models fill the land, or the sea, with one number such as 0, and say in a mask where they did.

    The mask is applied if that number lies far from the others. Otherwise it may be a measurement, and the
    mask is only offered. Returns whether it was applied.
    """
    for name in roles.land_masks(job.catalog, job.unused_columns())[:TRIED_COLUMNS]:
        with suppress(InputError):
            sample = job.sample(line=name)
            if job["values"][0] in sample.words:  # one class may well cover all the land
                break
            if not 1 < len(sample.lines) <= MOST_FLAGS:
                continue
            values = {flag: own for flag, own in _values_by_name(sample).items() if len(own)}
            filled = [flag for flag, own in values.items() if len(own) >= FEWEST_FILLED and not np.ptp(own)]
            measured = [flag for flag in values if flag and flag not in filled]  # `where` cannot list a blank
            if len(values) < 2 or not measured:
                continue
            kept = measured if filled else [flag for flag in measured if _is_wet(job, name, flag)]
            if not 0 < len(kept) < len(values):
                kept = [max(measured, key=lambda flag: len(values[flag]))]
            listed = [_as_listed(flag) for flag in kept]
            numbers = np.concatenate([values[flag] for flag in kept])
            if filled and all(_lies_apart(values[flag][0], numbers) for flag in filled):
                reason = f"CHECK: {job['values'][0]} is always {values[filled[0]][0]:g} in the other rows"
                _apply(job, name, listed, reason)
                return True
            _offer(job, name, listed, "may tell water from land")
            break
    return False


def _values_by_name(sample: Sample) -> dict[str, Floats]:
    """Return the first value's numbers for each name in `input.line`."""
    values = sample.values[:, 0]
    return {
        name: values[np.isfinite(values) & (sample.line == number)]
        for number, name in enumerate(sample.line_names)
    }


def _is_wet(job: Trial, name: str, flag: str) -> bool:
    """Go by the flag's stated meaning or its own word. Failing those, 1 means what the column is called."""
    listed = _as_listed(flag)
    meaning = listed if isinstance(listed, str) else job.catalog.flags.get(name, {}).get(listed, "")
    if _WET.search(meaning.lower()) or _DRY.search(meaning.lower()):
        return not _DRY.search(meaning.lower())
    is_set = flag.lower() in ("1", "true", "t", "yes", "y")
    return not is_set if _DRY.search(words(name)) else is_set


def _lies_apart(number: float, others: Floats) -> bool:
    return bool(max(others.min() - number, number - others.max()) > np.ptp(others) / 2)


def offer_one_kind(job: Trial) -> None:
    """A long table has a row for each thing measured at a position, and those must not be averaged."""
    visits = _visits(job, job.sample())
    if len(visits) < REPEATS * (visits.max(initial=0) + 1):
        return
    names = [name for name in job.unused_columns() if name in job.catalog.other]
    names = [name for name in names if name not in roles.likely_times(job.catalog)]
    names.sort(key=lambda name: not roles.named(roles.PARAMETER, [name]))
    for name in names[:TRIED_COLUMNS]:
        with suppress(InputError):
            sample = job.sample(line=name)
            kinds = [kind for kind, _ in sample.lines.most_common() if kind]
            visits = _visits(job, sample)
            told_apart = len(np.unique(visits * len(sample.line_names) + sample.line))
            if 1 < len(kinds) <= len(visits) / ROWS_PER_NAME and told_apart >= REPEATS * (visits.max() + 1):
                shown = ", ".join(kinds[:SHOWN_NAMES]) + (", ..." if len(kinds) > SHOWN_NAMES else "")
                purpose = f"tells apart rows at one position, which would be mixed ({shown})"
                purpose += f". For a grid of each, set over: {flow([*(job['over'] or ()), name])}"
                _offer(job, name, [_as_listed(kinds[0])], purpose)
                return


def _visits(job: Trial, sample: Sample) -> NDArray[np.intp]:
    """For each row, a number that it shares with the rows at the same position and time step."""
    steps = Clock.of(job.config(), sample.calendar).step_of(sample.time)
    return combinations(*sample.coords.T, sample.slice, steps)


def _as_listed(name: str) -> bool | int | str:
    """Return a cell's text as `where` lists it."""
    if name.lower() in ("true", "false"):
        return name.lower() == "true"
    return int(name) if re.fullmatch(r"-?[0-9]{1,15}", name) else name


def _apply(job: Trial, name: str, condition: object, reason: str) -> None:
    reasons = [job.draft.reasons["input.where"], reason] if job["where"] else [reason]
    job.draft.set("input.where", (job["where"] or {}) | {name: condition}, "; ".join(reasons))


def _offer(job: Trial, name: str, condition: object, purpose: str) -> None:
    where = flow((job["where"] or {}) | {name: condition})
    job.draft.notes.append(f"CHECK: {name} {purpose}. To filter by it, set where: {where}")
