"""Which rows of the input a job can use. The scan and `plan` both ask this, so their counts agree."""

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.model.fields import Slice
from rbfpipe.model.settings import ValueSettings
from rbfpipe.pipeline.clock import Clock
from rbfpipe.pipeline.covariates import CovariateSources
from rbfpipe.pipeline.output import are_stamps
from rbfpipe.pipeline.stages.word_classes import Classes, as_codes
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.finite import finite_rows
from rbfpipe.sources import NO_TIME, Batch
from rbfpipe.sources.model import Blanked, Labels
from rbfpipe.sources.sampled import NO_MAP
from rbfpipe.space import Space

# How many rows met each fate. The keys are "read", "filtered", "no_position", "only_values", "unprojectable"
# and "placed", for each value `present_key` and `no_covariate_key`, and those that `dropped_by` reads.
RowCounts = Counter[str]
FILTERS = "filter"  # the group of rules that remove whole rows
UNPLACING = "unplaced"  # and of those that make a position or a time missing


def present_key(value: int) -> str:
    """Counts the rows that this value is fitted to."""
    return f"present {value}"


def no_covariate_key(value: int) -> str:
    """Counts the rows that have this value, but lack a covariate."""
    return f"no_covariate {value}"


def dropped_by(counts: RowCounts, *groups: str) -> dict[str, int]:
    """The rows that each rule dropped, in these groups of rules. Plainly empty cells are under no rule."""
    found = {}
    for key, count in counts.items():
        group, _, rule = key.partition(": ")
        if count and rule and group in groups:
            found[rule] = count
    return found


def blanked_group(value: int) -> str:
    """The rules that made this value or its sigma missing, in rows that have a place."""
    return f"blanked {value}"


def blanked_key(group: str, blanked: Blanked) -> str:
    return f'{group}: {blanked.rule} of "{blanked.column}"'


def elsewhere_key(value: int) -> str:
    """Counts the rows of other values, which have other dimensions than this one."""
    return f"elsewhere {value}"


class Share(NamedTuple):
    """The usable rows of one stretch of time in one slice."""

    time: int  # 0 if there is no time axis
    rows: slice
    slice: Slice


class UsableRows(NamedTuple):
    """The rows of a batch that have a place in space and time, in the order of their shares."""

    chosen: Ints | slice  # which rows of the batch they are
    grid: list[Floats]  # their grid coordinates
    shares: list[Share]
    values: list[Floats]  # in the user's units. NaN where the value, its sigma or any covariate is missing
    variances: dict[int, Floats]  # on the scale of the fit, for the values that have a sigma
    covariates: list[Floats]
    maps: dict[str, Ints]  # for each raster that varies in time, the number of each row's map

    def places_with_a_value(self) -> list[Floats]:
        """The grid coordinates of the rows in which at least one value is present."""
        has_value = functools.reduce(np.logical_or, map(np.isfinite, self.values))
        return self.grid if has_value.all() else [column[has_value] for column in self.grid]


@dataclass(frozen=True)
class RowFilter:
    config: InputConfig
    values: Sequence[ValueSettings]
    space: Space
    covariates: CovariateSources | None
    classes: Classes = field(default_factory=dict)
    keeps_missing: bool = False  # whether the places at which a value is missing matter

    def usable_rows(self, batch: Batch, file: str, counts: RowCounts) -> UsableRows | None:
        """None if no row has a place. Adds every row to the counts, and refuses any that is plainly wrong."""
        self.check_values(batch)
        try:
            return self._usable_rows(batch, counts)
        except InputError as error:
            raise InputError(f"{file}: {error.message}", error.key) from None

    def check_values(self, batch: Batch) -> None:
        for value, column in zip(self.values, batch.values, strict=True):
            value.check(column, functools.partial(_describe_cell, batch, value.name), "method.transform")

    def _usable_rows(self, batch: Batch, counts: RowCounts) -> UsableRows | None:
        values = [
            as_codes(batch.words[name], self.classes.get(name)) if name in batch.words else column
            for name, column in zip(self.config.values, batch.values, strict=True)
        ]
        batch = replace(batch, values=values)
        grid, is_placed = self._place(batch, counts)
        if not is_placed.any():
            return None
        chosen, shares = self._by_share(batch, is_placed)
        grid = [column[chosen] for column in grid]
        values = [column[chosen] for column in batch.values]
        variances = self._variances(batch, chosen)
        for value, variance in variances.items():
            values[value] = np.where(np.isfinite(variance), values[value], np.nan)
        maps = self._maps(shares, values)
        covariates = self._covariates(batch, chosen, grid, maps)
        if covariates:
            has_covariates = finite_rows(*covariates)
            for value, column in enumerate(values):
                counts[no_covariate_key(value)] += _count(np.isfinite(column) & ~has_covariates)
            values = [np.where(has_covariates, column, np.nan) for column in values]
        for value, column in enumerate(values):
            counts[present_key(value)] += _count(np.isfinite(column))
        return UsableRows(chosen, grid, shares, values, variances, covariates, maps)

    def _place(self, batch: Batch, counts: RowCounts) -> tuple[list[Floats], Flags]:
        """The grid coordinates of all the rows, and which of them have a place in space and time."""
        has_position = finite_rows(*batch.coords)
        if batch.time is not None:
            has_position &= batch.time != NO_TIME
        for labels in filter(None, batch.over):
            if "" in labels.names:
                has_position &= np.array([name != "" for name in labels.names])[labels.codes]
        grid = self.space.to_grid(batch.coords)
        is_placed = has_position & finite_rows(*grid) if self.space.crs_wkt else has_position
        self._count_rules(batch, has_position, is_placed, counts)
        with_position, placed = _count(has_position), _count(is_placed)
        counts.update({elsewhere_key(self.config.values.index(name)): placed for name in batch.elsewhere})
        if with_position < len(has_position):
            counts["only_values"] += _count(np.isfinite(batch.values[0][~has_position]))
        counts.update(
            read=batch.read,
            filtered=batch.filtered,
            no_position=len(has_position) - with_position,
            unprojectable=with_position - placed,
            placed=placed,
        )
        return grid, is_placed

    def _count_rules(self, batch: Batch, has_position: Flags, is_placed: Flags, counts: RowCounts) -> None:
        counts.update({f"{FILTERS}: {rule}": count for rule, count in batch.filtered_by.items()})
        if not batch.blanked:
            return
        config = self.config
        groups = [(UNPLACING, [*config.parts(config.coords), *config.time_columns], ~has_position)]
        for value, name in enumerate(config.values):
            groups.append((blanked_group(value), [name, config.sigma.get(name, name)], is_placed))
        for group, columns, uncounted in groups:
            for blanked in batch.blanked:
                if blanked.column in columns:
                    counts[blanked_key(group, blanked)] += _count(uncounted & blanked.rows)
                    uncounted = uncounted & ~blanked.rows

    def _by_share(self, batch: Batch, is_kept: Flags) -> tuple[Ints | slice, list[Share]]:
        """The kept rows in the order of their shares, and those shares."""
        if batch.time is None and not batch.over:
            chosen = slice(None) if is_kept.all() else np.flatnonzero(is_kept)
            return chosen, [Share(0, slice(0, _count(is_kept)), ())]
        clock, kept = Clock.of(self.config, batch.calendar), np.flatnonzero(is_kept)
        times = np.zeros(len(kept), np.int64) if batch.time is None else clock.stretch_of(batch.time[kept])
        columns = [_ranked(labels, kept) for labels in batch.over]
        keys = [times, *(column.codes for column in columns)]
        order = np.lexsort(keys[::-1])
        is_new = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
        starts = [0, *(np.flatnonzero(is_new) + 1).tolist()]
        firsts = order[starts]
        steps = len(np.unique(clock.step_of(times[firsts])))
        if are_stamps(steps, len(kept)):
            raise InputError(
                f"{len(kept):,} rows have {steps:,} different times, and each would get a grid of its own. "
                "Bin them with a longer input.time_step, such as 1D",
                "input.time",
            )
        shares = [
            Share(
                int(times[first]), slice(start, stop), tuple(one.names[one.codes[first]] for one in columns)
            )
            for first, start, stop in zip(firsts, starts, [*starts[1:], len(kept)], strict=True)
        ]
        return kept[order], shares

    def _variances(self, batch: Batch, chosen: Ints | slice) -> dict[int, Floats]:
        variances = {}
        for number, value in enumerate(self.values):
            if value.name not in batch.sigma:
                continue
            sigma, measured = batch.sigma[value.name][chosen], batch.values[number][chosen]
            negative = sigma[(sigma < 0) & np.isfinite(measured)]
            if len(negative):
                raise InputError(
                    f'column "{self.config.sigma[value.name]}" holds {negative[0]:g}, but a standard error '
                    "cannot be negative. If that marks a missing one, list it in input.nodata",
                    f"input.sigma.{value.name}",
                )
            variances[number] = value.variances(measured, sigma)
        return variances

    def _maps(self, shares: list[Share], values: list[Floats]) -> dict[str, Ints]:
        """Refuses a step that a raster lacks, unless its rows here have no value."""
        if not self.covariates or not self.covariates.map_times:
            return {}
        maps = {name: np.full(len(values[0]), NO_MAP) for name in self.covariates.map_times}
        for share in shares:
            if any(np.isfinite(column[share.rows]).any() for column in values):
                for name, numbers in maps.items():
                    numbers[share.rows] = self.covariates.map_number(name, share.time)
        return maps

    def _covariates(
        self, batch: Batch, chosen: Ints | slice, grid: list[Floats], maps: dict[str, Ints]
    ) -> list[Floats]:
        """Each from the input's column, or else from its raster."""
        if not self.covariates:
            return []
        return [
            batch.covariates[name][chosen]
            if name in batch.covariates
            else self.covariates.sample(name, self.space, grid, maps.get(name))
            for name in self.covariates.names
        ]


def require_points(config: InputConfig, files: Sequence[str], counts: RowCounts) -> None:
    """Refuse an input in which some value has no usable row."""
    for value in range(len(config.values)):
        if not counts[present_key(value)]:
            raise _no_points(config, files[0] if len(set(files)) == 1 else "the input", value, counts)


def _no_points(config: InputConfig, source: str, value: int, counts: RowCounts) -> InputError:
    """Says where the rows went, and blames the setting that took the most."""
    name, no_covariate = config.values[value], counts[no_covariate_key(value)]
    no_position = "have no position or no time" if config.time else "have no position"
    no_position += ", or no label in input.over" if config.over else ""
    no_value = "have no value or no sigma" if name in config.sigma else "have no value"
    unplacing, blanking = dropped_by(counts, UNPLACING), dropped_by(counts, blanked_group(value))
    # Each fate has its count, its words, and the key to blame.
    fates = [
        *(
            (count, f"were removed by {rule}", "input.where")
            for rule, count in dropped_by(counts, FILTERS).items()
        ),
        (counts["no_position"], no_position + through(unplacing), "input.coords"),
        (counts["unprojectable"], "lie outside the range of the CRS", "input.crs"),
        (no_covariate, "lack a covariate or lie outside its raster", "input.covariates"),
        (counts["placed"] - no_covariate, no_value + through(blanking), "input.values"),
    ]
    story = ", ".join(f"{count:,} {fate}" for count, fate, _ in fates if count)
    if not story:
        return InputError(f"{source} has no rows, so there are 0 usable points. Check the path", "input.path")
    return InputError(
        f'"{name}" has 0 usable points in {source}: of {counts["read"]:,} rows, {story}. '
        "Check this setting and input.nodata",
        max(fates, key=lambda fate: fate[0])[2],
    )


def through(rules: dict[str, int]) -> str:
    """A parenthesis that names the rules behind a count of rows, or nothing if there are none."""
    named = ", ".join(f"{count:,} through {rule}" for rule, count in rules.items())
    return f" ({named})" if named else ""


def _ranked(labels: Labels | None, rows: Ints) -> Labels:
    """The labels of these rows, with one code for each name, however its cells were spelt."""
    if labels is None:
        return Labels([""], np.zeros(len(rows), np.int64))
    names, codes = np.unique(np.array(labels.names, object), return_inverse=True)
    return Labels(names.tolist(), codes[labels.codes[rows]])


def _describe_cell(batch: Batch, column: str, row: int) -> str:
    return f'{batch.locate(row)}, column "{column}": it'


def _count(flags: Flags) -> int:
    return int(np.count_nonzero(flags))
