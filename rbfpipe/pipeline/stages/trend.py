"""The trend stage, for `input.covariates`: find each field's dependence on them, and take it off."""

from collections.abc import Sequence

from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.index.stored import StoredIndex
from rbfpipe.rbf.trend import Trend
from rbfpipe.rbf.tuning.trend import find_trends


def _find(shared: tuple[Sequence[StoredIndex], float, int], group: int) -> list[Trend]:
    indexes, sphere_radius, covariates = shared
    columns = [field.first for field in indexes[group].fields]
    return find_trends(indexes[group].open(0), sphere_radius, columns, covariates)


def take_trends_off(job: Job, journal: Journal, indexes: list[StoredIndex]) -> list[StoredIndex]:
    if not job.covariates:
        return indexes
    shared = indexes, job.space.radius, len(job.covariates.names)
    with journal.timed("trend"):
        found = journal.map("trend", _find, range(len(indexes)), lambda _: "fitting the covariates", shared)
    return [stored.without(trends) for stored, trends in zip(indexes, found, strict=True)]
