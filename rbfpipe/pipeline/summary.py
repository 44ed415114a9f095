"""The account of a run that goes into the store: rows, methods, errors, warnings and times."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.config.secrets import redact
from rbfpipe.errors import InputError
from rbfpipe.pipeline.findings.lines import describe_lines
from rbfpipe.pipeline.findings.misreads import warn_of_repeats, warn_of_unplaced
from rbfpipe.pipeline.findings.settings import warn_of_aliasing, warn_of_numbers
from rbfpipe.pipeline.findings.steps import describe_steps
from rbfpipe.pipeline.findings.suspects import Worst, describe_suspects
from rbfpipe.pipeline.findings.trends import (
    describe_trends,
    warn_of_missing_covariates,
    warn_of_other_rasters,
)
from rbfpipe.pipeline.findings.wording import rounded, some_of
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.output import show_time
from rbfpipe.pipeline.stages.cell_means import Aliasing
from rbfpipe.pipeline.stages.check import Errors
from rbfpipe.pipeline.stages.index.stored import StoredIndex
from rbfpipe.pipeline.stages.level import Levelled, line_names
from rbfpipe.pipeline.stages.outliers import Tested
from rbfpipe.pipeline.stages.runs import Run, value_ranges
from rbfpipe.pipeline.stages.scan import Scanned
from rbfpipe.pipeline.stages.tiles import Tally
from rbfpipe.rbf.cleaning.outliers import Suspects
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.kernels import NEAREST
from rbfpipe.rbf.tuning.choose import Choice, open_settings
from rbfpipe.rbf.tuning.cross_validation import Validation
from rbfpipe.space import Extent

_CANDIDATES_KEPT = 12
_RESIDUALS_KEPT = 1000
_COVERAGE_KEPT = 25_000


class Analysis(NamedTuple):
    """What the stages before the tiles gave."""

    scanned: Sequence[Scanned]
    runs: Sequence[Run]  # of the steps that are computed
    extent: Extent
    levelled: list[Levelled]
    indexes: list[StoredIndex]
    tested: list[Tested]
    choices: dict[int, Choice]
    errors: dict[int, dict[int, Errors]]  # by value and time
    aliasing: dict[int, Aliasing]
    repeats: Floats  # by value, as in `StoredIndex`


def _present(scanned: Sequence[Scanned], value: int) -> int:
    return sum(support.points for piece in scanned for run in piece.runs if (support := run.supports[value]))


def _counts(scanned: Sequence[Scanned]) -> Counter[str]:
    return sum((piece.rows for piece in scanned), Counter[str]())


def require_points(job: Job, scanned: Sequence[Scanned]) -> None:
    for value in range(len(job.config.input.values)):
        if not _present(scanned, value):
            raise _no_points(job, value, _counts(scanned))


def _no_points(job: Job, value: int, rows: Counter[str]) -> InputError:
    """Says where the rows went, and blames the setting that took the most."""
    config, source = job.config.input, job.source.names[0] if len(set(job.source.names)) == 1 else "the input"
    name, lacking = config.values[value], rows[f"no_covariate {value}"]
    fates = {
        "input.where": (rows["filtered"], "were removed by input.where"),
        "input.coords": (rows["no_position"], "have no position" + " or no time" * bool(config.time)),
        "input.crs": (rows["unprojectable"], "lie outside the range of the CRS"),
        "input.covariates": (lacking, "lack a covariate or lie outside its raster"),
        "input.values": (rows["placed"] - lacking, "have no value" + " or no sigma" * (name in config.sigma)),
    }
    story = ", ".join(f"{count:,} {fate}" for count, fate in fates.values() if count)
    if not story:
        return InputError(f"{source} has no rows, so there are 0 usable points. Check the path", "input.path")
    return InputError(
        f'"{name}" has 0 usable points in {source}: of {rows["read"]:,} rows, {story}. '
        "Check this setting and input.nodata",
        max(fates, key=lambda key: fates[key][0]),
    )


def _rows(job: Job, analysis: Analysis, value: int, suspects: int) -> dict[str, int]:
    """`read` is the sum of the others."""
    rows, present = _counts(analysis.scanned), _present(analysis.scanned, value)
    mine = [stored for stored in analysis.indexes for field in stored.fields if field.value == value]
    indexed, used = sum(stored.scanned for stored in mine), sum(stored.used for stored in mine)
    dropped = {"outliers": suspects} if job.config.input.outliers == "drop" else {}
    unused = "unchanged" if job.config.output.mode == "append" else "outside_window"
    lacking = {"no_covariate": rows[f"no_covariate {value}"]} if job.covariates else {}
    return {
        "read": rows["read"],
        "filtered": rows["filtered"],
        "missing": rows["no_position"] + rows["placed"] - present - sum(lacking.values()),
        **lacking,
        "unprojectable": rows["unprojectable"],
        **({unused: present - indexed} if job.config.output.mode == "append" or job.space.time_scale else {}),
        "merged": indexed - used - sum(dropped.values()),
        **dropped,
        "used": used,
    }


def _validation(job: Job, analysis: Analysis, value: int) -> dict[str, Any]:
    """The errors over all steps, and the candidates' in proportion."""
    name, choice, steps = job.config.input.values[value], analysis.choices[value], analysis.errors[value]
    errors = Errors.pooled(list(steps.values()), job.config.transforms[value])
    entry: dict[str, Any] = {"holes": errors.holes, "rmse": rounded(errors.rmse)}
    if errors.holes:
        gaps, misses = choice.validation.gaps, choice.validation.predicted != choice.validation.observed
        entry |= {
            "mae": rounded(errors.absolute),
            "bias": rounded(errors.bias),
            "value_std": rounded(math.sqrt(errors.variance)),
            "median_gap": rounded(job.space.from_chord(np.median(gaps))) if len(gaps) else None,
        }
        entry |= {"wrong": rounded(misses.mean())} if choice.method.kernel == NEAREST and len(gaps) else {}
    if job.config.input.time:
        entry |= describe_steps(job, name, steps, errors)
    warn_of_repeats(job, name, analysis.repeats[value], errors)
    if aliasing := analysis.aliasing.get(value):
        warn_of_aliasing(job, name, aliasing, errors.rmse)
    candidates = [
        {"method": m.settings(), "rmse": rounded(errors.rmse * ratio)} for m, ratio in choice.candidates
    ]
    return {"validation": entry, "candidates": candidates}


def method_block(job: Job, methods: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """A `method` section that gives these methods with nothing left to tune."""
    config, blocks = job.config.method, {}
    for name, settings in methods.items():
        blocks[name] = settings | config.for_value(name).model_dump(
            include={"clip", "transform"}, exclude_none=True
        )
    first = next(iter(blocks.values()))
    block = first if all(other == first for other in blocks.values()) else {"per_value": blocks}
    block = block | ({"barriers": redact(config.barriers)} if config.barriers else {})
    block = block | ({"axis_scale": list(job.space.axis_scale)} if config.axis_scale else {})
    return block | ({"time_scale": job.space.time_scale} if job.space.time_scale else {})


def _summarise_value(job: Job, analysis: Analysis, value: int, method: dict[str, Any]) -> dict[str, Any]:
    config = job.config
    name = job.config.input.values[value]
    worst = Worst.of(analysis.tested, value)
    rows = _rows(job, analysis, value, worst.total if worst else 0)
    fixed = config.method.for_value(name).fixed(name in config.input.sigma)
    tuned = ["time_scale"] * bool(job.space.time_scale and config.method.time_scale in (None, "auto"))
    entry = {"rows": rows, "method": method, "tuned": open_settings(fixed) + tuned}
    if levelled := [field for field in analysis.levelled if field.value == value]:
        entry["lines"] = describe_lines(job, name, levelled, line_names(job, analysis.scanned))
    if job.covariates:
        entry |= describe_trends(job, analysis.indexes, value)
    if worst:
        entry["suspects"] = describe_suspects(job, analysis.extent, name, worst, rows["used"])
    return entry | (_validation(job, analysis, value) if value in analysis.choices else {})


def summarise_values(job: Job, analysis: Analysis, methods: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """What is known once the methods are chosen. The top-level `rows` are those of the best-filled value."""
    names = job.config.input.values
    values = {name: _summarise_value(job, analysis, value, methods[name]) for value, name in enumerate(names)}
    rows = max((mine["rows"] for mine in values.values()), key=lambda rows: rows["used"])
    if rows["unprojectable"]:
        job.warn(
            f"{rows['unprojectable']:,} rows lie outside the range of the CRS or cannot be projected, "
            "and were dropped"
        )
    warn_of_unplaced(job, _counts(analysis.scanned))
    warn_of_other_rasters(job, analysis.scanned)
    renamed = {column: name for column, name in job.names.items() if name != column}
    summary = {"rows": rows, "method": method_block(job, methods), "values": values}
    return summary | ({"renamed": renamed} if renamed else {})


def add_tallies(
    job: Job, summary: dict[str, Any], analysis: Analysis, tallies: dict[int, Tally], nodes: int
) -> None:
    ranges = value_ranges(analysis.runs)
    for value, (name, mine) in enumerate(summary["values"].items()):
        tally = tallies.get(value, Tally())
        mine |= {"fallbacks": tally.fallbacks._asdict(), "filled": tally.filled, "clipped": tally.clipped}
        if job.covariates:
            mine["no_covariate"] = tally.no_covariate
            warn_of_missing_covariates(job, name, mine["rows"]["no_covariate"], tally)
        if times := analysis.errors.get(value):
            mine["masked_share"] = rounded(1 - (tally.filled + tally.lost) / (nodes * len(times)))
            spans = np.array([ranges[time, value] for time in times])
            warn_of_numbers(job, value, (spans.min(), spans.max()), tally)
        del mine.get("candidates", [])[_CANDIDATES_KEPT:]
        for message in tally.fallbacks.warnings():
            job.warn(f'"{name}": {message}')
        if 0 < mine["rows"]["used"] <= 2 and not tally.fallbacks.reduced:
            job.warn(f'"{name}" has only {mine["rows"]["used"]} usable point(s), so it gets a reduced fit')
        if job.barriers:
            mine["cut_off"] = tally.lost
        if job.mask and mine["rows"]["used"] and not tally.filled + tally.lost + tally.no_covariate:
            raise InputError("leaves no target. Check the file's CRS, and any other mask", "grid.mask")
        if tally.lost and job.barriers and not tally.fallbacks.failed:
            job.warn(f'"{name}": {tally.lost:,} targets are NaN, being cut off from all points by barriers')
        elif tally.lost and not tally.fallbacks.failed:
            job.warn(
                f'"{name}": {tally.lost:,} targets are NaN, being too far from the points. Check their unit'
            )
        if mine["rows"]["used"] and not tally.filled and not tally.lost:
            job.warn(f'"{name}": every target is masked. Check grid.max_distance, its unit, and grid.hull')


def warn_of_empty_steps(job: Job, indexes: Sequence[StoredIndex], times: Sequence[int]) -> None:
    filled = {(field.time, field.value) for stored in indexes for field in stored.fields}
    for value, name in enumerate(job.config.input.values):
        if empty := [time for time in times if (time, value) not in filled]:
            shown = some_of([show_time(time) for time in empty])
            job.warn(f'"{name}" has no data in {len(empty):,} time step(s), which are NaN: {shown}')


def _residual_sample(job: Job, validation: Validation, std_factor: float) -> dict[str, list[float | None]]:
    columns = validation._replace(std=validation.std * std_factor, gaps=job.space.from_chord(validation.gaps))
    return {
        key: [number if math.isfinite(number) else None for number in column[:_RESIDUALS_KEPT].tolist()]
        for key, column in columns._asdict().items()
    }


def _suspect_sample(job: Job, suspects: Suspects) -> dict[str, list[float]]:
    grid = job.space.unembed(suspects.positions)
    return {axis: column.tolist() for axis, column in zip(job.space.axis_names, grid, strict=True)}


def report_samples(job: Job, analysis: Analysis, std_factors: dict[str, float]) -> dict[str, Any]:
    """Samples of the points, the suspects and the validation, too long for an attribute."""
    samples = (sample for piece in analysis.scanned for sample in piece.coverage)
    coverage = np.concatenate([np.empty((0, job.space.dim)), *samples])
    coverage, names = coverage[:: 1 + len(coverage) // _COVERAGE_KEPT], job.config.input.values
    return {
        "coverage": dict(zip(job.space.axis_names, coverage.T.tolist(), strict=True)),
        "validation": {
            names[value]: _residual_sample(job, choice.validation, std_factors[names[value]])
            for value, choice in analysis.choices.items()
        },
        "suspects": {
            name: _suspect_sample(job, worst.suspects)
            for value, name in enumerate(names)
            if (worst := Worst.of(analysis.tested, value)) and worst.total
        },
    }
