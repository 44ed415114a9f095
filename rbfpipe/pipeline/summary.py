"""The account of a run that goes into the store: rows, methods, errors, warnings and times."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.output import show_time
from rbfpipe.pipeline.stages.index.stored import StoredIndex
from rbfpipe.pipeline.stages.scan import Scanned
from rbfpipe.pipeline.stages.tiles import Tally
from rbfpipe.rbf.tuning.choose import Choice, open_settings
from rbfpipe.rbf.tuning.cross_validation import Validation

_CANDIDATES_KEPT = 12
_RESIDUALS_KEPT = 1000
_COVERAGE_KEPT = 25_000
_TIMES_SHOWN = 5


def _number(number: float) -> float | None:
    """JSON has no NaN."""
    return float(f"{number:.6g}") if math.isfinite(number) else None


def _present(scanned: Sequence[Scanned], value: int) -> int:
    return sum(support.points for piece in scanned for run in piece.runs if (support := run.supports[value]))


def _counts(scanned: Sequence[Scanned]) -> Counter[str]:
    return sum((piece.rows for piece in scanned), Counter[str]())


def require_points(job: Job, scanned: Sequence[Scanned]) -> None:
    for value, name in enumerate(job.config.input.values):
        if not _present(scanned, value):
            raise _no_points(job, name, _counts(scanned))


def _no_points(job: Job, name: str, rows: Counter[str]) -> InputError:
    """Says where the rows went, and blames the setting that took the most."""
    config, source = job.config.input, job.source.names[0] if len(set(job.source.names)) == 1 else "the input"
    fates = {
        "input.where": (rows["filtered"], "were removed by input.where"),
        "input.coords": (rows["no_position"], "have no position" + " or no time" * bool(config.time)),
        "input.crs": (rows["unprojectable"], "lie outside the range of the CRS"),
        "input.values": (rows["placed"], "have no value" + " or no sigma" * (name in config.sigma)),
    }
    story = ", ".join(f"{count:,} {fate}" for count, fate in fates.values() if count)
    if not story:
        return InputError(f"{source} has no rows, so there are 0 usable points. Check the path", "input.path")
    return InputError(
        f'"{name}" has 0 usable points in {source}: of {rows["read"]:,} rows, {story}. '
        "Check this setting and input.nodata",
        max(fates, key=lambda key: fates[key][0]),
    )


def _rows(job: Job, scanned: Sequence[Scanned], indexes: Sequence[StoredIndex], value: int) -> dict[str, int]:
    """read = filtered + missing + unprojectable + merged + used, and in an append also + unchanged."""
    rows, present = _counts(scanned), _present(scanned, value)
    mine = [stored for stored in indexes for field in stored.fields if field.value == value]
    indexed, used = sum(stored.scanned for stored in mine), sum(stored.points for stored in mine)
    return {
        "read": rows["read"],
        "filtered": rows["filtered"],
        "missing": rows["no_position"] + rows["placed"] - present,
        "unprojectable": rows["unprojectable"],
        **({"unchanged": present - indexed} if job.config.output.mode == "append" else {}),
        "merged": indexed - used,
        "used": used,
    }


def _errors(job: Job, validation: Validation) -> dict[str, Any]:
    residuals = validation.predicted - validation.observed
    if not len(residuals):
        return {"holes": 0, "rmse": None}
    return {
        "holes": len(residuals),
        "rmse": _number(validation.rmse),
        "mae": _number(np.abs(residuals).mean()),
        "bias": _number(residuals.mean()),
        "value_std": _number(validation.observed.std()),
        "median_gap": _number(job.space.from_chord(np.median(validation.gaps))),
    }


def method_block(job: Job, methods: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """A `method` section that gives these methods with nothing left to tune."""
    config, blocks = job.config.method, {}
    for name, settings in methods.items():
        clip = config.for_value(name).clip
        blocks[name] = settings | ({"clip": clip.model_dump(exclude_none=True)} if clip else {})
    first = next(iter(blocks.values()))
    block = first if all(other == first for other in blocks.values()) else {"per_value": blocks}
    return block | ({"axis_scale": config.axis_scale} if config.axis_scale else {})


def summarise_values(
    job: Job,
    scanned: Sequence[Scanned],
    indexes: Sequence[StoredIndex],
    choices: dict[int, Choice],
    methods: dict[str, dict[str, Any]],
) -> dict[str, Any]:
    """What is known once the methods are chosen. The top-level `rows` are those of the best-filled value."""
    config = job.config
    values: dict[str, dict[str, Any]] = {}
    for value, name in enumerate(config.input.values):
        fixed = config.method.for_value(name).fixed(name in config.input.sigma)
        values[name] = {
            "rows": _rows(job, scanned, indexes, value),
            "method": methods[name],
            "tuned": open_settings(fixed),
        }
        if choice := choices.get(value):
            candidates = [{"method": m.settings(), "rmse": _number(rmse)} for m, rmse in choice.candidates]
            values[name] |= {"validation": _errors(job, choice.validation), "candidates": candidates}
    rows = max((mine["rows"] for mine in values.values()), key=lambda rows: rows["used"])
    if rows["unprojectable"]:
        job.warn(
            f"{rows['unprojectable']:,} rows lie outside the range of the CRS or cannot be projected, "
            "and were dropped"
        )
    return {"rows": rows, "method": method_block(job, methods), "values": values}


def errors_of(summary: dict[str, Any]) -> dict[str, float | None]:
    return {
        name: mine["validation"]["rmse"] for name, mine in summary["values"].items() if "validation" in mine
    }


def add_tallies(job: Job, summary: dict[str, Any], tallies: dict[int, Tally]) -> None:
    for value, (name, mine) in enumerate(summary["values"].items()):
        tally = tallies.get(value, Tally())
        mine |= {"fallbacks": tally.fallbacks._asdict(), "filled": tally.filled, "clipped": tally.clipped}
        del mine.get("candidates", [])[_CANDIDATES_KEPT:]
        for message in tally.fallbacks.warnings():
            job.warn(f'"{name}": {message}')
        if 0 < mine["rows"]["used"] <= 2 and not tally.fallbacks.reduced:
            job.warn(f'"{name}" has only {mine["rows"]["used"]} usable point(s), so it gets a reduced fit')
        if tally.lost and not tally.fallbacks.failed:
            job.warn(
                f'"{name}": {tally.lost:,} targets are NaN, being too far from the points. Check their unit'
            )
        if mine["rows"]["used"] and not tally.filled and not tally.lost:
            job.warn(f'"{name}": every target is masked. Check grid.max_distance, its unit, and grid.hull')


def warn_of_empty_steps(job: Job, indexes: Sequence[StoredIndex], times: Sequence[int]) -> None:
    filled = {field for stored in indexes for field in stored.fields}
    for value, name in enumerate(job.config.input.values):
        if empty := [time for time in times if (time, value) not in filled]:
            shown = ", ".join(map(show_time, empty[:_TIMES_SHOWN])) + ", …" * (len(empty) > _TIMES_SHOWN)
            job.warn(f'"{name}" has no data in {len(empty):,} time step(s), which are NaN: {shown}')


def _residual_sample(job: Job, validation: Validation, std_factor: float) -> dict[str, list[float | None]]:
    columns = validation._replace(std=validation.std * std_factor, gaps=job.space.from_chord(validation.gaps))
    return {
        key: [number if math.isfinite(number) else None for number in column[:_RESIDUALS_KEPT].tolist()]
        for key, column in columns._asdict().items()
    }


def report_samples(
    job: Job, scanned: Sequence[Scanned], choices: dict[int, Choice], std_factors: dict[str, float]
) -> dict[str, Any]:
    """Samples of the points' grid coordinates and of the validation, too long for an attribute."""
    samples = (sample for piece in scanned for sample in piece.coverage)
    coverage = np.concatenate([np.empty((0, job.space.dim)), *samples])
    coverage, names = coverage[:: 1 + len(coverage) // _COVERAGE_KEPT], job.config.input.values
    return {
        "coverage": dict(zip(job.space.axis_names, coverage.T.tolist(), strict=True)),
        "validation": {
            names[value]: _residual_sample(job, choice.validation, std_factors[names[value]])
            for value, choice in choices.items()
        },
    }
