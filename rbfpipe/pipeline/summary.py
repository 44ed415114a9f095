"""The summary of a run, which goes into the store: its rows, methods and errors. It warns as it goes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rbfpipe.config.secrets import redact
from rbfpipe.model.fields import Field
from rbfpipe.model.fit import Fit
from rbfpipe.model.points import Placed, fields_by_value
from rbfpipe.model.stages.check import Errors
from rbfpipe.pipeline.findings.coverage import warn_of_fallbacks, warn_of_unfilled
from rbfpipe.pipeline.findings.field_names import FieldNames
from rbfpipe.pipeline.findings.gaps import describe_gaps
from rbfpipe.pipeline.findings.lines import describe_lines
from rbfpipe.pipeline.findings.misreads import (
    warn_of_repeats,
    warn_of_twin_words,
    warn_of_unplaced,
    warn_of_valid_ranges,
)
from rbfpipe.pipeline.findings.overshoots import describe_overshoot
from rbfpipe.pipeline.findings.settings import warn_of_aliasing, warn_of_numbers
from rbfpipe.pipeline.findings.steps import describe_steps
from rbfpipe.pipeline.findings.suspects import describe_suspects
from rbfpipe.pipeline.findings.trends import (
    describe_trends,
    warn_of_harmful_slopes,
    warn_of_missing_covariates,
    warn_of_other_rasters,
    warn_of_targets_beyond,
)
from rbfpipe.pipeline.findings.wording import rounded
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.stages.aliasing import Aliasing
from rbfpipe.pipeline.stages.scan import Scanned, row_counts
from rbfpipe.pipeline.stages.tile import Tally
from rbfpipe.pipeline.stages.usable_rows import (
    FILTERS,
    UNPLACING,
    RowCounts,
    blanked_group,
    dropped_by,
    elsewhere_key,
    no_covariate_key,
    present_key,
)
from rbfpipe.pipeline.warning_log import Warn
from rbfpipe.rbf.tuning.choose import open_settings
from rbfpipe.space import Extent

_CANDIDATES_KEPT = 12  # in a store. `validate` shows them all


@dataclass(frozen=True)
class Summariser:
    job: Job
    scanned: Sequence[Scanned]
    line_names: dict[float, str]
    extent: Extent
    fit: Fit
    warn: Warn

    def of_fit(self, aliasing: dict[int, Aliasing]) -> dict[str, Any]:
        """What is known before the tiles. The top-level `rows` are those of the value that uses the most."""
        job = self.job
        values = {
            settings.name: self._of_value(value, aliasing.get(value))
            for value, settings in enumerate(job.values)
        }
        warn_of_unplaced(self._counts, bool(job.config.input.time), self.warn)
        warn_of_valid_ranges(self._counts, len(job.values), self.warn)
        if job.covariates:
            warn_of_other_rasters(job.covariates, self.scanned, self.warn)
        rows = max((entry["rows"] for entry in values.values()), key=lambda rows: rows["used"])
        summary = {"rows": rows, "method": self._method_section(), "values": values}
        if renamed := {column: name for column, name in job.names.items() if name != column}:
            summary["renamed"] = renamed
        return summary

    def add_tallies(self, summary: dict[str, Any], tallies: dict[int, Tally], targets: int) -> None:
        """Add what the tiles did, each at so many `targets` in all."""
        job, has_barriers = self.job, self.job.outlines is not None
        for value, (name, entry) in enumerate(summary["values"].items()):
            tally, fields, rows = tallies.get(value, Tally()), self._fields(value), entry["rows"]
            entry |= {
                "fallbacks": tally.fallbacks._asdict(),
                "filled": tally.filled,
                "clipped": tally.clipped,
            }
            if job.covariates:
                entry["no_covariate"] = tally.no_covariate
                warn_of_missing_covariates(job.config.grid, name, rows["no_covariate"], tally, self.warn)
                entry["beyond_covariates"] = tally.beyond
                warn_of_targets_beyond(name, entry["covariates"], tally, self.warn)
            if fields:
                entry["masked_share"] = rounded(
                    1 - (tally.filled + tally.unreached) / (targets * len(fields))
                )
                entry["candidates"] = entry["candidates"][:_CANDIDATES_KEPT]
                warn_of_numbers(name, fields, tally, self.warn)
                space = self.fit.geometry.space
                entry |= describe_overshoot(
                    job.config.input, self.names, space, self.extent, name, tally.overshoot, entry, self.warn
                )
            if has_barriers:
                entry["cut_off"] = tally.unreached
            warn_of_fallbacks(name, rows["used"], tally, self.warn)
            warn_of_unfilled(name, rows["used"], tally, has_barriers, job.mask is not None, self.warn)

    @cached_property
    def names(self) -> FieldNames:
        return FieldNames.of(self.job.config.input, self.job.source.calendar)

    @cached_property
    def _counts(self) -> RowCounts:
        return row_counts(self.scanned)

    @cached_property
    def _averages_frames(self) -> bool:
        """Whether `input.time_step` asks for the means of a mesh's steps, which do differ."""
        runs = [run for piece in self.scanned for run in piece.runs if run.mesh]
        times = {(run.time, run.slice) for run in runs}
        return bool(self.job.config.input.time_step) and len(times) < len(runs)

    @cached_property
    def _placed_fields(self) -> dict[int, list[Placed]]:
        return fields_by_value(self.fit.point_sets)

    def _fields(self, value: int) -> list[Field]:
        """There are none if an append computes only steps that lack this value."""
        return [placed.field for placed in self._placed_fields.get(value, [])]

    def _of_value(self, value: int, aliasing: Aliasing | None) -> dict[str, Any]:
        config, settings, fit = self.job.config, self.job.values[value], self.fit
        name = settings.name
        rows, tuned = self._rows(value), open_settings(settings.fixed)
        if fit.saved.time_scale:
            tuned.append("time_scale")
        entry: dict[str, Any] = {"rows": rows, "method": fit.saved.methods[name], "tuned": tuned}
        if rules := dropped_by(self._counts, FILTERS, UNPLACING, blanked_group(value)):
            entry["dropped_by"] = rules
        if words := self.job.classes.get(name):
            entry["classes"] = {word: code for code, word in enumerate(words, 1)}
            warn_of_twin_words(name, words, self.warn)
        if levelled := {label: own for label, own in fit.levelled.items() if label.value == value}:
            entry["lines"] = describe_lines(name, levelled, self.line_names, self.names, self.warn)
        if config.input.covariates:
            entry |= describe_trends(config.input.covariates, self._fields(value), self.names.are_several)
            warn_of_harmful_slopes(name, entry, self.warn)
        if suspects := fit.screening.by_value.get(value):
            entry["suspects"] = describe_suspects(
                config.input,
                self.names,
                fit.geometry.space,
                self.extent,
                name,
                suspects,
                rows["used"],
                self.warn,
            )
        if value in fit.tuned:
            errors = Errors.pooled(list(fit.errors[value].values()), settings.kind)
            entry["validation"] = self._validation(value, errors)
            entry["candidates"] = [
                {"method": estimator.settings(), "rmse": rounded(errors.rmse * ratio)}
                for estimator, ratio in fit.tuned[value].ranking
            ]
            if not self._averages_frames:
                warn_of_repeats(name, self._fields(value), errors, self.warn)
            if aliasing:
                warn_of_aliasing(name, aliasing, errors.rmse, self.warn)
        return entry

    def _rows(self, value: int) -> dict[str, int]:
        """What became of the rows that were read, for one value. `read` is the sum of the others."""
        config, counts, placed = self.job.config, self._counts, self._placed_fields.get(value, [])
        present, no_covariate = counts[present_key(value)], counts[no_covariate_key(value)]
        indexed = sum(one.field.census.points for one in placed)
        used = sum(self.fit.point_sets[one.set_number].owned for one in placed)
        elsewhere = counts[elsewhere_key(value)]
        rows = {
            "read": counts["read"] - elsewhere,
            "filtered": counts["filtered"],
            "missing": counts["no_position"] + counts["placed"] - elsewhere - present - no_covariate,
        }
        if config.input.covariates:
            rows["no_covariate"] = no_covariate
        rows["unprojectable"] = counts["unprojectable"]
        if config.output.mode == "append":
            rows["unchanged"] = present - indexed
        elif config.input.time_window:
            rows["outside_window"] = present - indexed
        rows["merged"] = indexed - used
        if config.input.outliers == "drop":
            suspects = self.fit.screening.by_value.get(value)
            rows["outliers"] = suspects.total if suspects else 0
            rows["merged"] -= rows["outliers"]
        return rows | {"used": used}

    def _validation(self, value: int, errors: Errors) -> dict[str, Any]:
        """`errors` are those of all the value's steps together."""
        config, settings, validation = (
            self.job.config,
            self.job.values[value],
            self.fit.tuned[value].validation,
        )
        assert validation is not None  # a run always validates
        entry: dict[str, Any] = {"holes": errors.holes, "rmse": rounded(errors.rmse)}
        if errors.holes:
            entry |= {
                "allowance": rounded(errors.allowance),
                "mae": rounded(errors.absolute),
                "bias": rounded(errors.bias),
                "value_std": rounded(math.sqrt(errors.variance)),
                "median_gap": None,
            }
        if errors.holes and len(validation.gaps):
            entry["median_gap"] = rounded(self.job.space.from_chord(np.median(validation.gaps)))
            if settings.kind.has_mean:
                entry |= describe_gaps(validation, errors, self.job.space)
            else:
                entry["wrong"] = rounded(np.mean(validation.predicted != validation.observed))
        if self.names.are_several:
            limit = config.output.max_rmse.get(settings.name, math.inf)
            entry |= describe_steps(
                settings.name, self.fit.errors[value], errors, limit, self.names, self.warn
            )
        return entry

    def _method_section(self) -> dict[str, Any]:
        """A config's `method` section that gives this fit with nothing left to tune."""
        method, space = self.job.config.method, self.fit.geometry.space
        by_value = {
            name: self.fit.saved.methods[name]
            | method.for_value(name).model_dump(include={"clip", "transform", "slopes"}, exclude_none=True)
            for name in self.job.config.input.values
        }
        first = next(iter(by_value.values()))
        are_alike = all(own == first for own in by_value.values())
        section: dict[str, Any] = dict(first) if are_alike else {"per_value": by_value}
        per_slice = [
            {"value": name, "slices": one["slices"], **one["method"]}
            for name, own in self.fit.saved.by_slice.items()
            for one in own
        ]
        if per_slice:
            section["per_slice"] = per_slice
        if method.barriers:
            section["barriers"] = redact(method.barriers)
        if method.axis_scale:
            section["axis_scale"] = list(space.axis_scale)
        if space.time_scale:
            section["time_scale"] = space.time_scale
        return section
