"""The guesses, in order: columns, missing values, CRS, time, the grid, then the method."""

import os
import re
from contextlib import suppress

import numpy as np

from rbfpipe.config.checks import parse_config
from rbfpipe.errors import InputError
from rbfpipe.init.grid.axes import size_grid
from rbfpipe.init.render import Draft
from rbfpipe.init.sample import Sample
from rbfpipe.init.source import columns, coverage, dimensions, filters, floor, missing, place, roles, scalars
from rbfpipe.init.source.sigma import propose_sigma
from rbfpipe.init.source.third_axis import guess_third_axis
from rbfpipe.init.source.times import guess_time
from rbfpipe.init.trial import Trial
from rbfpipe.init.values import guess_kinds
from rbfpipe.pipeline.inputs import FileInput
from rbfpipe.pipeline.job import prepare
from rbfpipe.pipeline.output import make_layout
from rbfpipe.pipeline.warning_log import WarningLog
from rbfpipe.space import Extent

_MANY_FIELDS = 32  # for which a standard error is not worth its time
LINE_POINTS = 10  # on average, for a column to name lines
INPUT_ORDER = (
    "path sheet layer mesh select columns decimal coords degrees values crs units time date_order time_step "
    "over nodata below_detection where"
)


def draft_job(path: str, coords: list[str], values: list[str], crs: str | None) -> Draft:
    job = Trial(path)
    columns.choose_table(job, [*coords, *values])
    count = f", {len(job.files)} files" if len(job.files) > 1 else ""
    job.draft.set("input.path", path, f"read as {job.catalog.format}{count}")
    if crs:
        job.draft.set("input.crs", crs)
    columns.choose_columns(job, coords, values)
    if len(_first_sample(job).coords) == 0:
        raise InputError(f"no row of {job.files[0].name} has {' and '.join(job['coords'])}. Give --coords.")
    filters.guess_ground(job)
    if not values:
        columns.prefer_measured(job)
    if not coords:
        guess_third_axis(job, is_value_guessed=not values)
    missing.guess_codes(job)
    scalars.tell_files_apart(job)
    floor.guess_floor(job)
    is_geographic = place.guess_crs(job, job.sample())
    place.guess_strays(job, is_geographic)
    has_land = filters.guess_land(job)
    filters.guess_flags(job)
    steps = guess_time(job)
    filters.offer_one_kind(job)
    missing.state_missing(job)
    is_raster = len(job.files) == 1 and job["coords"] == job.catalog.position
    cells = job.catalog.cells if is_raster else None
    covered = coverage.guess_coverage(job)
    if covered is not coverage.Coverage.POINTS or job["over"]:
        scalars.keep_lone_time(job)
    pixels = coverage.pixel_positions(job) if covered is coverage.Coverage.PIXELS else None
    fields = steps * len(job.sample().slice_names)
    size_grid(job.draft, job.sample(), is_geographic, fields, cells, has_land, covered, pixels)
    measures = guess_kinds(job.draft, job.sample(), job.catalog.attrs)
    job.draft.set("output.path", _output_name(job.files[0].name if len(job.files) == 1 else path))
    if measures:
        _add_std(job, coverage.count_fields(job) >= _MANY_FIELDS)
        propose_sigma(job, measures)
        _propose_line(job)
    order = [f"input.{key}" for key in INPUT_ORDER.split() if job[key] is not None]
    job.draft.settings = dict.fromkeys(order) | job.draft.settings
    _rehearse(job)
    return job.draft


def _add_std(job: Trial, has_many_fields: bool) -> None:
    """With no layer, the many fields of a mesh are gridded by weights, which is several times faster."""
    if has_many_fields:
        job.draft.propose("output.layers", ["std"], "a standard error for each node; slow for many fields")
    else:
        job.draft.set("output.layers", ["std"], "a standard error for each node, which the report maps")


def _rehearse(trial: Trial) -> None:
    """Raise whatever a run would, as far as the files' headers and the sample show."""
    config = parse_config({name: trial.draft.section(name) for name in ("input", "grid", "method", "output")})
    warn = WarningLog().warn
    job, sample = prepare(config, FileInput(config, trial.files), warn), trial.sample()
    extent = Extent.of(job.space.to_grid(list(sample.coords.T)), job.space.sphere)
    steps = np.unique(job.clock.step_of(job.source.calendar.adopt(sample.time, sample.calendar)))
    make_layout(job, job.targets_over(extent, warn), steps.tolist(), {})


def _first_sample(job: Trial) -> Sample:
    """A config has to run, so doubts are settled by a guess, with a comment that says so.

    A time that holds no dates is taken for slices, and 1,234 is taken for a decimal.
    """
    try:
        return job.sample()
    except InputError as error:
        if error.key == "input.time" and dimensions.take_time_for_slices(job):
            return _first_sample(job)
        if error.key != "input.decimal":
            raise
    mark = min(".,", key=lambda mark: np.nansum(np.abs(_numbers(job.sample(decimal=mark)))))
    job.draft.set("input.decimal", mark, "CHECK: it could also separate thousands")
    return job.sample()


def _numbers(sample: Sample) -> np.ndarray:
    return np.hstack([sample.coords, sample.values])


def _propose_line(job: Trial) -> None:
    if job.draft.settings.keys() & {"method.transform", "method.per_value"}:  # an angle or a class
        return
    taken = [*job["coords"], *job["values"], *job.config().time_columns]
    for name in roles.named(roles.LINE, [*job.catalog.other, *job.catalog.numeric]):
        with suppress(InputError):
            if (
                name not in taken
                and 1 < len(lines := job.sample(line=name).lines) <= lines.total() / LINE_POINTS
            ):
                job.draft.propose("input.line", name, "CHECK: takes each line's constant offset off")
                return


def _output_name(path: str) -> str:
    """After the last part of the path that is no pattern, without its endings."""
    parts = (path if "://" in path else os.path.abspath(path)).partition("?")[0].split("/")
    name = next((part for part in reversed(parts) if part and "*" not in part), "")
    stem = re.sub(r"[^\w-]+", "-", name.lstrip(".").partition(".")[0]).strip("-_")
    return f"{stem[:60] or 'data'}-grid.zarr"
