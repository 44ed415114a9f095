"""Whether a column of depths or heights is a third axis, or only says where a surface lies."""

from contextlib import suppress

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


def guess_third_axis(job: Trial, is_value_guessed: bool) -> None:
    """A column of depths or heights is an axis if the points fill a volume and something else is measured."""
    if len(job["coords"]) != 2 or job.catalog.format in ("las", "raster") or not job.catalog.named:
        return
    likely = roles.likely_values(job.catalog, job.config().parts(job["coords"]))
    likely = [name for name in likely if not roles.is_unlikely_value(name)]
    for name in roles.named(roles.VERTICAL, likely):
        if name in job["values"] and not is_value_guessed:
            continue
        with suppress(InputError):
            if not (reason := _why_an_axis(job, name)):
                continue
            others = [other for other in likely if other != name]
            candidates = list(job["values"])
            if is_value_guessed:
                others += word_classes(job, roles.named(roles.CLASS, job.catalog.other))
                candidates += others[:RIVALS]
            value = next((other for other in candidates if not _repeats(job, name, other)), None)
            if value is None:
                continue
            job.draft.set("input.coords", [*job["coords"], name], reason)
            if is_value_guessed:
                state_values(job, [value, *(other for other in others if other != value)])
            return


def _why_an_axis(job: Trial, name: str) -> str | None:
    """Return the comment for the config if the points fill a volume along this column."""
    from scipy.spatial import KDTree

    sample = job.sample(values=[name])
    table = np.column_stack([sample.coords, without_codes(sample.values[:, 0])])
    table = np.unique(table[np.isfinite(table[:, 2])][:JUDGED_POINTS], axis=0)
    if len(table) < FEWEST_POINTS:
        return None
    heights_per_position = len(table) / (positions(table).max() + 1)
    distances, neighbours = KDTree(table[:, :2]).query(table[:, :2], k=range(2, NEIGHBOURS + 2))
    steps = np.abs(table[neighbours, 2] - table[:, 2:])
    rough_step = VOLUME_ROUGHNESS * table[:, 2].std()
    is_rough = np.median(steps) > rough_step
    sizes = np.ptp(table, axis=0)
    # Inclined holes are steeper than any terrain, if the height is in the unit of the map.
    shares_unit = sizes[2] < sizes[:2].max() and not roles.geographic_pair(job.catalog, job["coords"])
    is_steep = shares_unit and np.median(steps - distances) > 0
    if heights_per_position > REPEATS:
        is_volume = is_rough or is_steep or heights_per_position >= STACKED
        return "guessed: the points fill a volume" if is_volume else None
    if roles.named(roles.PRESSURE, [name]):  # with one to a position, it is the weather's
        return None
    if roles.named(roles.DEPTH, [name]):
        # Sparse samples of a sea bed are rough too, so a depth must vary within what could be one cast.
        is_close = np.median(distances[:, 0]) < DRIFT * np.sqrt(sizes[:2].prod() / len(table))
        is_rough = is_close and np.median(steps[:, 0]) > rough_step
    return "CHECK: the points fill a volume" if is_rough or is_steep else None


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
