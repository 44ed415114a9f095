"""A model's files may each hold one step, level or member, which only a scalar coordinate names."""

from contextlib import suppress

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.init.sample import REPEATS, Sample, positions
from rbfpipe.init.source import roles
from rbfpipe.init.trial import Trial
from rbfpipe.sources.cells.times import is_time_unit


def tell_files_apart(job: Trial) -> None:
    """Use each scalar coordinate that separates rows which would otherwise be averaged."""
    for name in _scalars(job) if len(job.files) > 1 else ():
        sample = job.sample()
        visits = _visits(sample)
        if len(sample.time) < REPEATS * visits:
            return
        is_time = _is_time(job, name) and not job["time"]
        key, setting = ("time", name) if is_time else ("over", [*(job["over"] or ()), name])
        with suppress(InputError):
            if _visits(job.sample(**{key: setting})) >= REPEATS * visits:
                job.draft.set(
                    f"input.{key}", setting, f"each {'time' if is_time else 'slice'} gets its own grid"
                )


def keep_lone_time(job: Trial) -> None:
    """A file may hold a single step. Its store should still say when, and take later ones."""
    for name in _scalars(job):
        if not job["time"] and _is_time(job, name):
            with suppress(InputError):
                job.sample(time=name)
                job.draft.set("input.time", name, "each time gets its own grid")


def _scalars(job: Trial) -> list[str]:
    """Those that the draft does not use, with times first."""
    config = job.config()
    used = [*config.parts(config.coords), *config.values, *config.time_columns, *(config.over or ())]
    names = [name for name in job.catalog.scalars if name not in used]
    return sorted(names, key=lambda name: (not _is_time(job, name), not roles.named("(valid )?time", [name])))


def _is_time(job: Trial, name: str) -> bool:
    return is_time_unit(job.catalog.scalars[name].get("units", ""))


def _visits(sample: Sample) -> int:
    """How many different positions the sample's fields have between them."""
    place = positions(sample.coords)
    return len(np.unique(sample.fields() * (place.max() + 1) + place))
