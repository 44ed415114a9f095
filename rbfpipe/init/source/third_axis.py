"""Whether a column of depths or heights is a third axis, or only says where a surface lies."""

from contextlib import suppress
from enum import Enum, auto

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.init.sample import REPEATS, positions
from rbfpipe.init.source import roles
from rbfpipe.init.source.columns import RIVALS, state_values, word_classes
from rbfpipe.init.source.missing import without_codes
from rbfpipe.init.trial import Trial
from rbfpipe.rbf.compiled.arrays import Floats

JUDGED_POINTS = 20_000
FEWEST_POINTS = 10
NEIGHBOURS = 3
STACKED = 3  # heights at a position, on average, that show a volume however close together they are
VOLUME_ROUGHNESS = 0.3  # neighbours' heights differ by about 0.95 standard deviations in a filled volume
DRIFT = 0.05  # of the points' mean spacing. Nearer points are one cast, from a ship that drifted
SAME_QUANTITY = 0.995  # a correlation that leaves room for rounding to whole feet
LENGTHS = (1.0, 0.01, 0.001, 1000.0, 0.3048, 1.8288)  # m, cm, mm, km, feet and fathoms
UNIT_TOLERANCE = 0.01
WEATHER_STEP = 0.02  # of the air pressure. Its readings at a station differ by less, and levels by more


class _Layout(Enum):
    """How the points lie along a column of depths or heights."""

    SURFACE = auto()
    ROUGH_BED = auto()  # or else a volume that is sampled at random
    LIKELY_VOLUME = auto()
    CASTS = auto()


def guess_third_axis(job: Trial, is_value_guessed: bool) -> None:
    """A column of depths or heights is an axis if the points fill a volume and something else is measured."""
    if (
        len(job["coords"]) != 2
        or job["over"]
        or job.catalog.format in ("las", "raster")
        or not job.catalog.named
    ):
        return
    likely = roles.likely_values(job.catalog, job.config().parts(job["coords"]))
    likely = [name for name in likely if not roles.is_unlikely_value(name)]
    for name in roles.named(roles.VERTICAL, likely):
        if name in job["values"] and not is_value_guessed:
            continue
        with suppress(InputError):
            if (layout := _layout(job, name)) is _Layout.SURFACE:
                continue
            others = [other for other in likely if other != name]
            candidates = list(job["values"])
            if is_value_guessed:
                others += word_classes(job, roles.named(roles.CLASS, job.catalog.other))
                candidates += others[:RIVALS]
            value = next((other for other in candidates if not _repeats(job, name, other)), None)
            if value is None:
                continue
            if layout is _Layout.ROUGH_BED:
                job.draft.notes.append(
                    f'CHECK: "{name}" is taken for the sea bed. If it is a third axis, add it to --coords.'
                )
                return
            reason = f"{'guessed' if layout is _Layout.CASTS else 'CHECK'}: the points fill a volume"
            job.draft.set("input.coords", [*job["coords"], name], reason)
            if is_value_guessed:
                state_values(job, [value, *(other for other in others if other != value)])
            return


def _layout(job: Trial, name: str) -> _Layout:
    """In a volume, neighbours on the map lie at unrelated heights, as in casts and drill holes."""
    from scipy.spatial import KDTree

    sample = job.sample(values=[name])
    table = np.column_stack([sample.coords, without_codes(sample.values[:, 0])])
    table = np.unique(table[np.isfinite(table[:, 2])][:JUDGED_POINTS], axis=0)
    if len(table) < FEWEST_POINTS:
        return _Layout.SURFACE
    heights_per_position = len(table) / (positions(table).max() + 1)
    distances, neighbours = KDTree(table[:, :2]).query(table[:, :2], k=range(2, NEIGHBOURS + 2))
    steps = np.abs(table[neighbours, 2] - table[:, 2:])
    rough_step = VOLUME_ROUGHNESS * table[:, 2].std()
    is_rough = np.median(steps) > rough_step
    sizes = np.ptp(table, axis=0)
    # Inclined holes are steeper than any terrain, if the height is in the unit of the map.
    shares_unit = sizes[2] < sizes[:2].max() and not roles.geographic_pair(job.catalog, job["coords"])
    is_steep = shares_unit and np.median(steps - distances) > 0
    has_casts = heights_per_position > REPEATS
    if roles.named(roles.PRESSURE, [name]) and (not has_casts or _is_weather(table[:, 2], steps)):
        return _Layout.SURFACE
    if has_casts and (is_rough or is_steep or heights_per_position >= STACKED):
        return _Layout.CASTS
    if is_steep:
        return _Layout.LIKELY_VOLUME
    if not is_rough:
        return _Layout.SURFACE
    # Sparse samples of a sea bed are rough too, so a depth must vary within what could be one cast.
    is_depth = roles.named(roles.DEPTH, [name]) or table[:, 2].max() < 0
    is_close = np.median(distances[:, 0]) < DRIFT * np.sqrt(sizes[:2].prod() / len(table))
    has_drifted = is_close and np.median(steps[:, 0]) > rough_step
    return _Layout.ROUGH_BED if is_depth and not has_drifted else _Layout.LIKELY_VOLUME


def _is_weather(pressures: Floats, steps: Floats) -> bool:
    """Whether these are stations' readings over time. Casts and soundings span a far wider range."""
    is_narrow = pressures.min() > pressures.max() / 2
    return bool(is_narrow and np.median(steps) < WEATHER_STEP * np.median(pressures))


def _repeats(job: Trial, name: str, other: str) -> bool:
    """Whether `other` holds the same quantity as the column `name`, in another unit or from another datum."""
    if other == name:
        return True
    try:
        columns = job.sample(values=[name, other]).values.T
    except InputError:  # a later guess reports what is wrong with the column
        return False
    first, second = map(without_codes, columns)
    has_both = np.isfinite(first) & np.isfinite(second)
    first, second = first[has_both], second[has_both]
    if len(first) < FEWEST_POINTS or not np.ptp(first) or not np.ptp(second):
        return False
    if np.abs(np.corrcoef(first, second)).min() < SAME_QUANTITY:
        return False
    # A temperature can follow the depth as closely, so the name or the ratio must agree.
    return bool(roles.named(roles.ANY_VERTICAL, [other])) or _differ_by_a_unit(np.abs(first), np.abs(second))


def _differ_by_a_unit(first: Floats, second: Floats) -> bool:
    ratio = first.mean() / second.mean()
    has_no_offset = np.isclose(ratio, first.std() / second.std(), rtol=UNIT_TOLERANCE, atol=0)
    is_conversion = np.isclose(ratio, np.divide.outer(LENGTHS, LENGTHS), rtol=UNIT_TOLERANCE, atol=0).any()
    return bool(has_no_offset and is_conversion)
