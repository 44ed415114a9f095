"""The guesses, in order: columns, missing values, CRS, time, a third axis, the grid, then the method."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from rbfpipe.config.checks import parse_config
from rbfpipe.config.messages import validate
from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.init import patterns, roles
from rbfpipe.init.columns import choose_columns, values_reason
from rbfpipe.init.grid import size_grid
from rbfpipe.init.render import Draft
from rbfpipe.init.sample import Sample, take_sample
from rbfpipe.init.values import guess_kinds
from rbfpipe.sources import NO_TIME, Catalog, SourceFile, catalog, list_files
from rbfpipe.space.crs import parse

GROUND = 2  # the LAS class
RIVALS = 8  # columns that are read to find a well-filled value
STRAY_SHARE = 0.05  # of points off the Earth; with more, the columns are not degrees at all
LINE_POINTS = 10  # on average, for a column to name lines
INPUT_ORDER = "path columns decimal coords values crs time date_order time_step nodata where"


class _Job:
    """A draft, and samples of the input as the draft reads it."""

    def __init__(self, path: str) -> None:
        self.draft = Draft()
        self._last: tuple[InputConfig, Sample] | None = None
        probe = InputConfig.model_construct(path=[path], coords=[], values=[])
        self.files: list[SourceFile] = list_files(probe)
        self.catalog: Catalog = catalog(self.files[0], probe)
        count = f", {len(self.files)} files" if len(self.files) > 1 else ""
        self.draft.set("input.path", path, f"read as {self.catalog.format}{count}")

    def sample(self, **changes: Any) -> Sample:
        """The rows that have a position and a time."""
        config = validate(InputConfig, self.draft.section("input") | changes)
        if self._last is None or self._last[0] != config:
            sample = take_sample(config, self.files)
            rows = np.isfinite(sample.coords).all(axis=1) & (sample.time != NO_TIME)
            kept = replace(
                sample, coords=sample.coords[rows], values=sample.values[rows], time=sample.time[rows]
            )
            self._last = config, kept
        return self._last[1]

    def __getitem__(self, key: str) -> Any:
        return self.draft.settings.get(f"input.{key}")


def draft_job(path: str, coords: list[str], values: list[str], crs: str | None) -> Draft:
    job = _Job(path)
    job.catalog = choose_columns(job.draft, job.catalog, job.files[0].name, coords, values)
    if crs:
        job.draft.set("input.crs", crs)
    if len(_first_sample(job).coords) == 0:
        raise InputError(f"no row of {job.files[0].name} has {' and '.join(job['coords'])}. Give --coords.")
    _guess_ground(job)
    if not values:
        _prefer_filled(job)
    if not coords:
        _guess_third_axis(job, is_value_guessed=not values)
    _guess_nodata(job)
    is_geographic = _guess_crs(job, job.sample())
    _guess_strays(job, is_geographic)
    steps = _guess_time(job)
    size_grid(job.draft, job.sample(), is_geographic, steps)
    are_numbers = guess_kinds(job.draft, job.sample())
    job.draft.set("output.path", _output_name(job.files[0].name if len(job.files) == 1 else path))
    if are_numbers:
        job.draft.set("output.layers", ["std"], "a standard error for each node, which the report maps")
        _propose_line(job)
    order = [f"input.{key}" for key in INPUT_ORDER.split() if job[key] is not None]
    job.draft.settings = dict.fromkeys(order) | job.draft.settings
    parse_config({name: job.draft.section(name) for name in ("input", "grid", "method", "output")})
    return job.draft


def _first_sample(job: _Job) -> Sample:
    """A config has to run, so 1,234 is taken for a decimal, with a comment that says so."""
    try:
        return job.sample()
    except InputError as error:
        if error.key != "input.decimal":
            raise
    mark = min(".,", key=lambda mark: np.nansum(np.abs(np.hstack(_numbers(job.sample(decimal=mark))))))
    job.draft.set("input.decimal", mark, "CHECK: it could also separate thousands")
    return job.sample()


def _numbers(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    return sample.coords, sample.values


def _guess_ground(job: _Job) -> None:
    where = {"classification": [GROUND]}
    if job.catalog.format == "las" and job["values"] == ["z"] and len(job.sample(where=where).coords):
        job.draft.set("input.where", where, "ground points only; remove it to grid all returns")


def _prefer_filled(job: _Job) -> None:
    """Pass over a likely value that few rows have."""
    likely = roles.likely_values(job.catalog, job["coords"])
    dims = job.catalog.dims.get
    rivals = [
        name
        for name in likely[:RIVALS]
        if dims(name) == dims(likely[0]) and not roles.is_unlikely_value(name)
    ]
    if len(rivals) > 1 and patterns.filled_share(job.sample().values[:, 0]) < 0.5:
        with suppress(InputError):
            shares = np.array(
                [patterns.filled_share(column) for column in job.sample(values=rivals).values.T]
            )
            likely.remove(best := rivals[int(np.argmax(2 * shares > shares.max()))])
            job.draft.set("input.values", [best], values_reason(likely))


def _guess_third_axis(job: _Job, is_value_guessed: bool) -> None:
    """A column of depths or heights is an axis if the points fill a volume and something else is measured."""
    if len(job["coords"]) != 2 or job.catalog.format == "las" or not job.catalog.named:
        return
    likely = roles.likely_values(job.catalog, job["coords"])
    for name in roles.named(roles.VERTICAL, likely):
        others = [other for other in likely if other != name and not roles.is_unlikely_value(other)]
        if name in job["values"] and not (is_value_guessed and others):
            continue
        with suppress(InputError):
            sample = job.sample(values=[name])
            if patterns.fills_volume(sample.coords, sample.values[:, 0]):
                job.draft.set("input.coords", [*job["coords"], name], "guessed; the points fill a volume")
                if is_value_guessed:
                    value = others[0] if name in job["values"] else job["values"][0]
                    job.draft.set("input.values", [value], values_reason([n for n in others if n != value]))
                return


def _guess_nodata(job: _Job) -> None:
    columns = np.hstack(_numbers(job.sample())).T
    if codes := sorted({code for column in columns for code in patterns.missing_codes(column)}):
        job.draft.set("input.nodata", codes, "guessed: far from all other numbers")
    sample = job.sample()
    for name, column in zip(job["values"], sample.values.T, strict=True):
        if sample.share == 1 and not np.isfinite(column).any():
            raise InputError(f'"{name}" is missing wherever there is a position. Choose with --values.')


def _guess_crs(job: _Job, sample: Sample) -> bool:
    """Set `input.crs` unless the file states it. Returns whether the coordinates are degrees."""
    pair = job["coords"][:2]
    if stated := job["crs"] or sample.crs:
        crs = parse(stated, "input.crs")
        if not job["crs"]:
            job.draft.notes.append(f"The CRS is the file's own: {crs.name}.")
        if not crs.is_geographic:
            return False
    elif len(pair) < 2:
        return False
    elif roles.geographic_pair(job.catalog, pair) == pair[::-1]:
        raise InputError(f"east comes first. Give --coords {pair[1]},{pair[0]}.")
    elif (
        roles.geographic_pair(job.catalog, pair) and patterns.on_earth(sample.coords).mean() > 1 - STRAY_SHARE
    ):
        job.draft.set("input.crs", "EPSG:4326", "guessed from the names: longitude and latitude")
    elif not job.catalog.named and patterns.looks_geographic(sample.coords):
        job.draft.set("input.crs", "EPSG:4326", "CHECK: guessed from the range; remove it if not degrees")
    else:
        job.draft.notes.append("No CRS is known, so the coordinates are plain Cartesian. --crs states one.")
        return False
    if strays := int((~patterns.on_earth(sample.coords)).sum()):
        where = {pair[0]: {"min": -360, "max": 540}, pair[1]: {"min": -90, "max": 90}}
        job.draft.set("input.where", (job["where"] or {}) | where, f"impossible positions: {strays}")
    return True


def _guess_strays(job: _Job, is_geographic: bool) -> None:
    """Leave out a few positions far from all the rest, which would make the grid mostly empty."""
    points = job.sample().coords[:, :2]
    limits = patterns.limits_without_strays(points, is_geographic, not roles.is_section(job["coords"]))
    if any(limits):
        where = dict(job["where"] or {})
        where |= {
            name: where.get(name, {}) | own for name, own in zip(job["coords"], limits, strict=False) if own
        }
        strays = len(points) - len(job.sample(where=where).coords)
        job.draft.set(
            "input.where", where, f"CHECK: leaves out {strays:,} stray position(s), far from the rest"
        )


def _propose_line(job: _Job) -> None:
    if job.draft.settings.keys() & {"method.transform", "method.per_value"}:  # an angle or a class
        return
    taken = [*job["coords"], *job["values"], job["time"]]
    for name in roles.named(roles.LINE, [*job.catalog.other, *job.catalog.numeric]):
        with suppress(InputError):
            if (
                name not in taken
                and 1 < (sample := job.sample(line=name)).lines <= len(sample.coords) / LINE_POINTS
            ):
                job.draft.propose("input.line", name, "CHECK: takes each line's constant offset off")
                return


def _guess_time(job: _Job) -> int:
    """Use a time column if it revisits positions. Returns the number of steps in the sample."""
    if job["time"]:
        return len(np.unique(job.sample().time))
    for name in roles.likely_times(job.catalog):
        if name in [*job["coords"], *job["values"]]:
            continue
        for order in ("auto", "dmy", "mdy"):
            try:
                sample = job.sample(time=name, date_order=order)
            except InputError as error:
                if error.key == "input.date_order" or order == "dmy":
                    continue
                break
            steps, step = patterns.time_steps(sample.coords, sample.time) if len(sample.time) else (1, None)
            if steps == 1:
                if len(np.unique(sample.time)) > 1:
                    job.draft.notes.append(f'All rows make one grid. "time: {name}" would split them.')
                return 1
            job.draft.set("input.time", name, "guessed: positions recur, so each time gets its own grid")
            if order != "auto":
                job.draft.set("input.date_order", order, "CHECK: the dates can be read in another order")
            if step:
                job.draft.set("input.time_step", step, "guessed: gathers most positions into each step")
            return steps
    return 1


def _output_name(path: str) -> str:
    """After the last part of the path that is no pattern, without its endings."""
    parts = (path if "://" in path else os.path.abspath(path)).partition("?")[0].split("/")
    name = next((part for part in reversed(parts) if part and "*" not in part), "")
    stem = re.sub(r"[^\w-]+", "-", name.lstrip(".").partition(".")[0]).strip("-_")
    return f"{stem[:60] or 'data'}-grid.zarr"
