"""The signs that a file does not mean what the config takes it to."""

import math
from collections.abc import Sequence

from rbfpipe.config.schema import InputConfig
from rbfpipe.model.fields import Field
from rbfpipe.model.stages.check import Errors
from rbfpipe.pipeline.stages.usable_rows import UNPLACING, RowCounts, blanked_group, dropped_by, through
from rbfpipe.pipeline.warning_log import Warn
from rbfpipe.rbf.grouping import places_by_key
from rbfpipe.sources.model import VALID_RANGE, Attrs
from rbfpipe.sources.units import label, reversal
from rbfpipe.space import Extent, Space

_FAR_MORE = 3.0  # merged values are suspicious if their spread is this many times the stated error
_NEGLIGIBLE = 1e-3  # unless that spread is below this share of the values' standard deviation
_UNPLACED_SHARE = 0.25  # of the rows
_INVALID_SHARE = 0.01  # of the rows. A valid range is meant to catch a few, or only fill values


def warn_of_repeats(name: str, fields: Sequence[Field], errors: Errors, warn: Warn) -> None:
    """Of points at one place that disagree. If no error could be stated, any disagreement counts."""
    count = sum(field.census.merged_points for field in fields)
    spread = math.sqrt(sum(field.census.merged_squares for field in fields) / max(count, 1))
    tolerated, comparison = 0.0, ""
    if errors.holes:
        tolerated = max(_FAR_MORE * errors.rmse, _NEGLIGIBLE * math.sqrt(errors.variance))
        comparison = f", far more than the stated error of {errors.rmse:.3g}"
    if spread > tolerated:
        warn(
            f'"{name}": {count:,} points were merged with others at the same place, from which they '
            f"differ by about {spread:.3g}{comparison}. Does the config miss a time, a level, or part of a "
            "position? See input.time, input.over, input.coords and input.degrees"
        )


def warn_of_twin_words(name: str, words: Sequence[str], warn: Warn) -> None:
    """Of classes that differ only in case. They are kept apart, since the codes of geological units may."""
    for places in places_by_key(word.casefold() for word in words).values():
        if len(places) > 1:
            warn(
                f'"{name}" has both "{words[places[0]]}" and "{words[places[1]]}", which count as two '
                "classes. If they are one, spell them alike"
            )
            return


def warn_of_unplaced(counts: RowCounts, has_time: bool, warn: Warn) -> None:
    if counts["unprojectable"]:
        warn(
            f"{counts['unprojectable']:,} rows lie outside the range of the CRS or cannot be projected, "
            "and were dropped"
        )
    if counts["only_values"] > _UNPLACED_SHARE * counts["read"]:
        lacking = "no position or no time" if has_time else "no position"
        rules = dropped_by(counts, UNPLACING)
        remedy = "If a blank cell means the same as the one above it, fill those in"
        if 2 * sum(rules.values()) > counts["no_position"]:
            remedy = "Check that rule. input.nodata can be given for each column"
        warn(
            f"{counts['only_values']:,} of {counts['read']:,} rows have a value but {lacking}, and were "
            f"dropped{through(rules)}. {remedy}"
        )


def warn_of_valid_ranges(counts: RowCounts, values: int, warn: Warn) -> None:
    """A file's valid range may be stale, if its numbers were changed after that was written."""
    for rule, count in dropped_by(counts, UNPLACING, *map(blanked_group, range(values))).items():
        if rule.startswith(VALID_RANGE) and count > _INVALID_SHARE * counts["read"]:
            warn(
                f"{count:,} of {counts['read']:,} rows lie outside {rule}, and were dropped. If they are "
                "right, remove the variable's valid_min, valid_max or valid_range from the file"
            )


def warn_of_degrees(config: InputConfig, attrs: Attrs, space: Space, extent: Extent, warn: Warn) -> None:
    """Of positions that look like radians, or whose label says that they count westward or southward."""
    if not space.sphere or space.project_from:
        return
    east_and_north = config.coords[:2]
    if _spans_a_globe_in_radians(extent) and not any(label(name, attrs) for name in east_and_north):
        units = ", ".join(f"{name}: radians" for name in east_and_north)
        warn(
            f"the positions span a globe in radians, but are taken for degrees. Set input.units: {{{units}}}"
        )
    for axis, name in enumerate(east_and_north):
        is_stated = name in config.units or name in config.degrees
        reversed_unit = reversal(axis, name, attrs)
        if reversed_unit and extent.least[axis] >= 0 and not is_stated:
            warn(
                f'"{name}" is labelled {reversed_unit}, but its numbers are positive and are taken for the '
                f"opposite. Give it the unit {reversed_unit} in input.units, or degrees if they are right"
            )


def _spans_a_globe_in_radians(extent: Extent) -> bool:
    """Whether the longitudes fill most of −π to π or of 0 to 2π, and the latitudes most of −π/2 to π/2."""
    (west, east), (south, north) = extent.bounds()[:2]
    longitudes_do = west > -3.15 and east < 6.3 and 5 < east - west < 6.3
    latitudes_do = south > -1.571 and north < 1.571 and north - south > 2
    return longitudes_do and latitudes_do
