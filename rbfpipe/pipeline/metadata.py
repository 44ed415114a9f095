"""What a store says beyond its numbers: the bounds of its cells and steps, and where its values came from."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.config.secrets import redact
from rbfpipe.pipeline.job import Job
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.space import RegularGrid, Targets
from rbfpipe.space.cells import axis_bounds
from rbfpipe.store import Layout
from rbfpipe.store.format.layout import TIME
from rbfpipe.version import __version__

# One entry of `cell_methods`, such as "lat: lon: mean where sea (interval: 1 degree)".
_CELL_METHOD = re.compile(r"((?:[^\s:()]+:\s*)+)(\w+)((?:\s+[^\s:()]+(?=[\s(]|$))*\s*(?:\([^)]*\))?)")
_CLIMATOLOGY = re.compile(r"\b(within|over) (days|years)\b")
_OF_THE_STEPS = re.compile(r"(?i).*(frequency|interval|period|table_id).*")  # names of global attributes


def bounds_of(job: Job, targets: Targets, times: Ints | None, base: Layout | None) -> dict[str, np.ndarray]:
    """By axis. An append adds none to a store that lacks them, whose readers may not expect more arrays."""
    bounds = _time_bounds(job, times, base) | _cell_bounds(targets, job.space.sphere)
    return {axis: own for axis, own in bounds.items() if base is None or axis in base.bounds}


def _cell_bounds(targets: Targets, sphere: bool) -> dict[str, Floats]:
    """(nodes, 2) for each axis of a regular grid. An axis with one node and no spacing has no cells."""
    if not isinstance(targets, RegularGrid):
        return {}
    bounds = {name: axis_bounds(targets, k, sphere) for k, name in enumerate(targets.names)}
    return {name: own for name, own in bounds.items() if (own[:, 0] < own[:, 1]).all()}


def _time_bounds(job: Job, times: Ints | None, base: Layout | None) -> dict[str, Ints]:
    """(steps, 2): the bins of `input.time_step`, or else the source's own bounds if every step has some."""
    clock = job.clock
    if times is None or (clock.has_bins and clock.window):  # such a step is an instant
        return {}
    if clock.has_bins:
        ends = clock.steps_after(times, 1)
        has_overflowed = ends[-1] < times[-1]
        return {} if has_overflowed else {TIME: np.column_stack([times, ends])}
    known: dict[int, set[tuple[int, int]]] = {}
    for time, start, end in job.source.spans.tolist():
        known.setdefault(time, set()).add((start, end))
    if base and base.times is not None and TIME in base.bounds:  # for the steps whose files are gone
        for time, (start, end) in zip(base.times.tolist(), base.bounds[TIME].tolist(), strict=True):
            known.setdefault(time, {(start, end)})
    if not known or any(len(known.get(time, ())) != 1 for time in times.tolist()):
        return {}
    return {TIME: np.array([min(known[time]) for time in times.tolist()])}


def cell_methods(stated: str, config: InputConfig, names: Mapping[str, str]) -> str | None:
    """Those of a value's `cell_methods` that are true of its grid. `names` are the store's, by column.

    Of the methods along an axis that is sampled anew, only a mean stays true: the fit of sums or maxima over
    the source's cells or steps is no sum or maximum over the store's.
    """
    passed_through = {column: names[column] for column in config.over or ()}
    if not config.time_step:
        passed_through |= dict.fromkeys([TIME, *config.time_columns], TIME)
    resampled = {"area": "area"} | {column: names[column] for column in config.coords[2:]}
    if config.duplicates == "mean" and not config.reduce and not config.time_window:
        resampled |= dict.fromkeys([TIME, *config.time_columns], TIME)
    kept = []
    for listed, method, rest in _CELL_METHOD.findall(stated):
        axes = passed_through | (resampled if method == "mean" else {})
        own = [axes[axis] for axis in listed.replace(":", " ").split() if axis in axes]
        if own and not _CLIMATOLOGY.search(rest):  # that would need the source's bounds of a climatology
            kept.append(f"{': '.join(own)}: {method}{rest}".strip())
    return redact(" ".join(kept)) or None


def global_attrs(job: Job, stored: Mapping[str, Any] | None) -> dict[str, Any]:
    """The source's, with a line added to `history`.

    An append keeps only those that the `stored` attributes share, since they must be true of every step.
    """
    config, attrs = job.config.input, dict(job.source.global_attrs)
    if config.time_step:
        attrs = {name: item for name, item in attrs.items() if not _OF_THE_STEPS.fullmatch(name)}
    history = f"{attrs.pop('history', '')}\n{_what_was_done(config.values)}".lstrip()
    if stored is None:
        return attrs | {"history": history}
    shared = {name: item for name, item in attrs.items() if stored.get(name) == item}
    return shared | {"history": stored.get("history", history)}


def _what_was_done(values: Collection[str]) -> str:
    """It has no date, so that a job gives the same attributes whenever it runs."""
    return f"rbfpipe {__version__}: gridded {', '.join(values)} (the settings are in rbfpipe_config)"
