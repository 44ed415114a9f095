"""Which columns hold the time, and whether the data has time steps."""

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rbfpipe.config.units import parse_duration
from rbfpipe.errors import InputError
from rbfpipe.init.render import flow
from rbfpipe.init.sample import REPEATS, Sample, positions
from rbfpipe.init.source import roles
from rbfpipe.init.trial import Trial
from rbfpipe.pipeline.output import MOST_STEPS, are_stamps
from rbfpipe.sources.model import BadCell

STEPS = ("1s", "1min", "10min", "1h", "3h", "6h", "1D", "7D", "30D")
FEWEST_IN_STEP = 8  # positions, on average, for steps that follow the stations' own cadence
_TRIED = 4  # single columns
_SERIAL_DAYS = r"[2-5]\d{4}([.,]\d*)?"  # a spreadsheet's, from 1954 to 2064
_REASONS = {
    "time": "guessed: positions recur, so each time gets its own grid",
    "time_step": "guessed: gathers most positions into each step",
    "date_order": "CHECK: the dates can be read in another order",
    "units": "CHECK: guessed from the numbers",
}


class _Reading(NamedTuple):
    settings: dict[str, Any]
    steps: int
    time_step: str | None
    varies: bool


def guess_time(job: Trial) -> int:
    """Use a time if it revisits positions. Returns the number of steps in the sample."""
    for name in job["coords"]:
        if name in roles.likely_times(job.catalog):
            job.draft.notes.append(
                f'CHECK: "{name}" is a plain axis here. For a grid at each time, from the points around that '
                "time, move it to input.time and set time_step and time_window."
            )
    if job["time"]:
        sample = job.sample()
        count = len(np.unique(sample.time))
        needs_step = len(job.catalog.dims.get(job["time"], ())) > 1 or are_stamps(count, len(sample.time))
        if needs_step and (step := time_steps(sample)[1]):
            job.draft.set("input.time_step", step, _REASONS["time_step"])
        return count
    taken = [
        *job.config().parts([*job["coords"], *job["values"]]),
        *(job["select"] or ()),
        *(job["over"] or ()),
    ]
    singles = [name for name in roles.likely_times(job.catalog) if name not in taken][:_TRIED]
    split = [names for names in roles.split_times(job.catalog) if set(names).isdisjoint(taken)]
    candidates: list[str | list[str]] = [*singles, *split]
    if not (found := [reading for time in candidates if (reading := _reading(job, time))]):
        for name in roles.named(r"\w+( \w+)?", singles)[:1]:
            job.draft.notes.append(f'CHECK: "{name}" could not be read as a time, so all rows make one grid.')
        return 1

    def merit(reading: _Reading) -> tuple[int, bool, bool]:
        """Of those with equally many steps, a column of whole times beats a list, which beats its parts."""
        time = reading.settings["time"]
        return reading.steps, isinstance(time, str) and not any(time in own for own in split), time in split

    settings, steps, step, varies = max(found, key=merit)
    if steps == 1:
        note = f'All rows make one grid. "time: {flow(settings["time"])}" would split them.'
        job.draft.notes += [note] * varies
        return 1
    for key, setting in settings.items():
        job.draft.set(f"input.{key}", setting, _REASONS[key])
    if step:
        job.draft.set("input.time_step", step, _REASONS["time_step"])
    return steps


def _reading(job: Trial, time: str | list[str]) -> _Reading | None:
    """With the first settings under which these columns give times."""
    untried: list[dict[str, Any]] = [{"time": time}]
    while untried:
        try:
            sample = job.sample(**(settings := untried.pop(0)))
        except InputError as error:
            untried += [settings | more for more in _remedies(job, error, settings)]
            continue
        if len(sample.time):
            return _Reading(settings, *time_steps(sample), bool(np.ptp(sample.time)))
    return None


def _remedies(job: Trial, error: InputError, settings: dict[str, Any]) -> list[dict[str, Any]]:
    if "input.date_order" in f"{error.key} {error.message}" and "date_order" not in settings:
        return [{"date_order": order} for order in ("dmy", "mdy")]
    units = settings.get("units", job["units"] or {})
    if not isinstance(error, BadCell) or error.column in units or not error.text[:1].isdigit():
        return []
    follows_a_date = isinstance(settings["time"], list) and error.column in settings["time"][1:]
    if follows_a_date and roles.named(roles.CLOCK, [error.column]):
        return [{"units": units | {error.column: unit}} for unit in ("hours", "hhmm", "hhmmss", "seconds")]
    is_serial = re.fullmatch(_SERIAL_DAYS, error.text)
    return [{"units": units | {error.column: "spreadsheet"}}] if is_serial else []


def time_steps(sample: Sample) -> tuple[int, str | None]:
    """The number of steps, 1 if positions are not revisited, and the `time_step` that ragged times need."""
    place, times = positions(sample.coords), sample.time
    lengths = {step: parse_duration(step) // sample.calendar.tick for step in STEPS}
    places, order = int(place.max()) + 1, np.lexsort((times, place))
    waits = np.diff(times[order])[(np.diff(place[order]) == 0) & (np.diff(times[order]) > 0)]
    for step in (None, *STEPS):
        labels, index = np.unique(times // (lengths[step] if step else 1), return_inverse=True)
        visits = len(np.unique(index * places + place))
        if visits < REPEATS * places:
            break
        if are_stamps(len(labels), len(times)) or (step and np.ptp(labels) >= MOST_STEPS):
            continue
        # A step holds a third of the positions or, where stations come and go, is as long as they wait.
        length = lengths[step] if step else np.median(np.diff(labels))
        keeps_cadence = 3 * length > np.percentile(waits, 25) and visits >= FEWEST_IN_STEP * len(labels)
        if 3 * visits >= len(labels) * places or keeps_cadence:
            return len(labels), step and _longest_alike(times, step, lengths)
    return 1, None


def _longest_alike(times: NDArray[np.int64], step: str, lengths: dict[str, int]) -> str:
    """Of the steps that gather the times as this one does, that which leaves the fewest empty."""
    counts = {other: len(np.unique(times // lengths[other])) for other in STEPS[STEPS.index(step) :]}
    return [other for other, count in counts.items() if count == counts[step]][-1]
