"""For appends: which steps a change in a raster that varies in time alters.

Such a raster mostly changes by gaining maps. So the ledger holds a digest of each step's map in place of the
stamp of the file, and a step is computed again only if that differs.
"""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.pipeline.covariates import CovariateSources
from rbfpipe.pipeline.files import map_files
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.ledger import Ledger, MapRecord
from rbfpipe.waiting import waiting_for


def note_step_maps(job: Job, ledger: Ledger, steps: Iterable[int]) -> None:
    """Note the maps of these steps. The rows of any whose map was another then count as changed."""
    if job.config.output.mode != "append":  # the first append does this, if there ever is one
        return
    covariates, steps = job.covariates, set(steps)
    names = covariates.map_times.keys() if covariates else set()
    if ledger.step_maps.keys() - names:  # a raster no longer varies, and its stamp was not compared
        ledger.compute_everything_again()
    elif not names:
        return
    before, ledger.step_maps, altered = ledger.step_maps, {}, set()
    for name in names:
        assert covariates
        stamp, old = covariates.rasters[name].file.stamp, before.get(name, MapRecord("", {}))
        found = _digests(covariates, name, steps - old.digests.keys() if stamp == old.stamp else steps)
        altered |= {step for step, digest in found.items() if old.digests.get(step, digest) != digest}
        ledger.step_maps[name] = MapRecord(stamp, old.digests | found)
    ledger.maps = [file.stamp for file in map_files(job.config, but=names)]
    stretches = np.array(list(ledger.stretches()), np.int64)
    in_bins = stretches[np.isin(job.clock.step_of(stretches), list(altered))].tolist()
    ledger.compute_again({*in_bins, *job.clock.within_window(stretches.tolist(), altered)})


def _digests(covariates: CovariateSources, name: str, steps: set[int]) -> dict[int, str]:
    numbers, raster = {}, covariates.rasters[name]
    for step in steps:
        with suppress(InputError):  # a step that has lost its map stays, and is refused if it is read again
            numbers[step] = covariates.map_number(name, step)
    if not numbers:
        return {}
    with waiting_for(f"the maps of {raster.file.name}"):
        digests = raster.digests(sorted(set(numbers.values())))
    return {step: digests[number] for step, number in numbers.items()}
