"""The limits of the test for one value column, from a sample of it.

Real surfaces have heavy tails, but the number of points falls steadily as the quotient rises. Many blunders
make a second heap, beyond a valley. They also lie scattered, unlike the points of a cliff or a rough area.

    points │  ▄██▄
           │▄█████▄      ▄▄█▄
           └──────────┬────────  log quotient
                     wild
"""

import math
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.cleaning.peeling import LEAST_SCORE, LEAST_WILD_SCORE
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints

# No patch counts as smoother than this quantile of all the patches.
_FLOOR_QUANTILE = 0.75
# Where most of a field is almost constant, that quantile is far too small. So no patch counts as smoother
# than this share of the roughest patches either.
_ROUGHEST_SHARE = 0.1
_ROUGHEST_QUANTILE = 0.99
_ROUNDING = 1e-9  # of the values' size: a typical residual below this is no variation at all

# A field is intermittent, as rain is, if this share of its points is *dry*: at its lowest value, mostly 0.
_LEAST_DRY = 0.2
_STRAYS = 3  # so many different values may lie below that, or a quarter as many as there are wet points
# A code lies apart: hardly any other value is nearer to it than this share of the median distance.
_APART = 0.75
# It is showery if the wet points' quotients are this share of their amounts, both at the given quantile.
_SHOWERY = 0.1
_WET_QUANTILE = 0.9
_FEW_SHOWERS = 10  # with only this many wet points, the floor is twice as high

# Either of these is a sign that blunders may hide one another, and that a probe is worth its time.
_MANY_PROMINENT = 0.04  # the share of the points that are prominent; normal noise gives 0.003
# The typical quotient, over the lower quartile of neighbours' differences; normal noise gives 3.3.
_SHAKEN = 5.0

FEWEST_WILD = 5  # points; fewer may lie beyond a valley by chance
LEAST_WILD_SHARE = 0.002  # fewer blunders than this hardly ever meet
_STEPS = 4  # in an octave, in the search for a valley
_DEPTH = 2.0  # a valley's octave holds this many times fewer points than all above it, and the fullest below
_CHANCE = 2.0  # standard deviations of the count in that octave, by which it must be so low
# Fewer points than this leave an octave empty by chance, so their valley must be wider in proportion.
_POINTS_FOR_AN_OCTAVE = 80
# A probe that has taken out over a third of a small survey finds the rest smooth, whatever they were.
_DEEP = 1 / 3
_POINTS_FOR_A_DEEP_OCTAVE = 600
_LEVEL = 0.02  # of the points above: a valley's floor is level to within this many
_MOST_CLUSTERED = 0.35  # the correlation between one point's being wild and its neighbour's
# Among fewer points than this, lattice order is too coarse to tell scattered points from a real feature.
_FEW_POINTS = 200
_NEIGHBOURS = 4  # the nearest, which are then used instead
_MOST_CLUSTERED_OF_FEW = 0.3
CROWDED = 0.05  # above this share, enough blunders to confirm one another meet by chance
# If the valley is not empty either, blunders come in all sizes, and a point with this score is likely one.
_CROWDED_SCORE = 3.5
_EMPTY = 0.002  # of the wild points: an empty valley holds fewer
_CODE_SHARE = 0.2  # a value that this share of the wild points has is a code for a missing one
_SOUND_QUANTILES = (0.05, 0.95)


# With more wild points than this, they outnumber the sound ones in places, and the verdicts there are unsafe.
OVERWHELMING = 0.26
# Nearer to a half, a probe cannot tell which are wild. Neighbours then differ either little or greatly.
_JUMPS = (0.35, 0.65)  # the least and the greatest share of the differences that are great
_JUMP_GAP = 0.04  # between the two kinds, this share of the differences spans
_JUMP_RATIO = 2.2  # more than this factor. Rounding alone makes a factor of 2


class Probe(NamedTuple):
    """The members of some patches, each patch's in lattice order. A point may be in several."""

    patches: Ints
    points: Ints
    positions: Floats
    values: Floats
    quotients: Floats  # from `probe_patches`

    def take(self, chosen: Flags) -> "Probe":
        return Probe(*(array[chosen] for array in self))  # type: ignore[arg-type]

    def count(self, chosen: Flags) -> int:
        """How many different points these members are."""
        return len(np.unique(self.points[chosen]))


class ColumnLimits(NamedTuple):
    """One column's entries of `peeling.Limits`."""

    floor: float = 0.0
    least_score: float = LEAST_SCORE
    possible: float = -np.inf
    wild: float = np.inf
    wild_share: float = 0.0
    lowest: float = -np.inf
    highest: float = np.inf
    code: float = np.nan


def dry_value(values: Floats) -> float:
    """The value at which an intermittent field rests, or NaN. The values are in lattice order.

    Unlike a code for missing values, it is mostly followed by itself, and other values come close to it.
    """
    repeated = values[1:][values[1:] == values[:-1]]
    if 2 * len(repeated) < _LEAST_DRY * len(values) or not len(repeated):
        return np.nan
    distinct, repeats = np.unique(repeated, return_counts=True)
    value = distinct[repeats.argmax()]
    count = np.count_nonzero(values == value)
    amounts = values[values > value] - value
    is_common = count >= _LEAST_DRY * len(values) and 2 * repeats.max() > count
    is_below = values < value  # only blunders may be, and those are scattered
    is_lowest = _is_scattered(is_below) and len(np.unique(values[is_below])) <= max(_STRAYS, len(amounts) / 4)
    is_apart = (
        len(amounts) > _LEAST_DRY * len(values) and np.quantile(amounts, 0.05) > np.median(amounts) * _APART
    )
    return float(value) if is_common and is_lowest and not is_apart else np.nan


def may_hide_blunders(data: Floats, typical: Floats, prominent: Ints) -> Flags:
    """Which columns of a sample show a sign of many blunders, given a test's `Findings` with no limits."""
    differences = np.sort(np.abs(np.diff(data, axis=0)), axis=0)
    ties = np.count_nonzero(differences == 0, axis=0)  # rounded values have many
    quartiles = differences[(3 * ties + len(differences) - 1) // 4, np.arange(data.shape[1])]
    is_shaken = typical.sum(axis=0) > _SHAKEN * quartiles * np.count_nonzero(typical, axis=0)
    return is_shaken | (prominent > _MANY_PROMINENT * len(data))


def is_split(positions: Floats, values: Floats, typical: float) -> bool:
    """Whether two kinds of value are mixed in about equal parts, among these points in lattice order.

    Neither their distances nor any fit may explain the jumps. `typical` is the patches' typical quotient.
    """
    if len(values) < _FEW_POINTS:
        return False
    differences = np.abs(np.diff(values))
    smaller = np.linspace(1 - _JUMPS[1], 1 - _JUMPS[0], 31) - _JUMP_GAP / 2
    lows, highs = np.quantile(differences, [smaller, smaller + _JUMP_GAP])
    parts = (lows > 0) & (_JUMP_RATIO * lows < np.minimum(highs, typical))
    if not parts.any():
        return False
    is_jump = differences > lows[parts][0]
    distances = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    is_across_gaps = np.median(distances[is_jump]) > _JUMP_RATIO * np.median(distances[~is_jump])
    return _is_scattered(is_jump) and not is_across_gaps


def _is_scattered(flags: Flags) -> bool:
    """Whether these flags, in lattice order, have little to do with their neighbours."""
    share = flags.mean()
    both = (flags[1:] & flags[:-1]).mean()
    return bool(both - share**2 <= _MOST_CLUSTERED * share * (1 - share))


def _are_few_and_together(probe: Probe, is_wild: Flags) -> bool:
    """Whether a small survey's wild points lie beside one another, as those of a peak do."""
    _, firsts = np.unique(probe.points, return_index=True)
    if len(firsts) > _FEW_POINTS:
        return False
    positions, is_wild = probe.positions[firsts], is_wild[firsts]
    distances = np.linalg.norm(positions[is_wild, None] - positions, axis=2)
    neighbours = np.argsort(distances, axis=1, kind="stable")[:, 1 : 1 + _NEIGHBOURS]
    share = is_wild.mean()
    return bool(is_wild[neighbours].sum() > neighbours.size * (share + _MOST_CLUSTERED_OF_FEW * (1 - share)))


def floor_of(typical: Floats, size: float, limits: ColumnLimits) -> float:
    """The least typical quotient, from that of each patch. It is 0 if values of this `size` never vary."""
    varying = typical[typical > _ROUNDING * size]
    if not len(varying):
        return limits.floor
    usual, roughest = np.quantile(varying, [_FLOOR_QUANTILE, _ROUGHEST_QUANTILE])
    return min(max(usual, _ROUGHEST_SHARE * roughest, limits.floor), limits.wild / LEAST_WILD_SCORE)


def probed_limits(probe: Probe, dry: float) -> ColumnLimits:
    """What a probe shows of many blunders, and of the wet points if the field has a `dry` value."""
    wet = probe.take(probe.values != dry)
    wild = next((valley for valley in _valleys(wet.quotients) if _parts_blunders(probe, valley, dry)), np.inf)
    is_wild = probe.quotients > wild
    sound = wet.take(wet.quotients <= wild)
    limits = ColumnLimits(wild=wild, wild_share=float(is_wild.mean()) if is_wild.any() else 0.0)
    is_showery = _is_showery(sound, dry)
    if is_showery:
        amounts = sound.values[sound.values > dry] - dry
        usual_amount = float(np.median(amounts)) if len(amounts) else 0.0
        limits = limits._replace(floor=_floor_of_showers(sound, dry), possible=dry - usual_amount)
    if limits.wild_share < CROWDED:
        return limits

    if not is_showery and _is_in_valley(probe, wild).sum() > _EMPTY * is_wild.sum():
        limits = limits._replace(least_score=_CROWDED_SCORE)
    distinct, counts = np.unique(probe.values[is_wild], return_counts=True)
    code = distinct[counts.argmax()] if counts.max() >= _CODE_SHARE * counts.sum() else np.nan
    # A feature that fills half of any patch is within the range, however rare it is.
    by_patch = np.split(probe.values, np.flatnonzero(np.diff(probe.patches)) + 1)
    low, high = np.quantile(sound.values, _SOUND_QUANTILES)
    levels = [low, high, *(level for level in map(np.median, by_patch) if level != code)]
    margin = (high - low) / 2
    return limits._replace(lowest=min(levels) - margin, highest=max(levels) + margin, code=code)


def _is_showery(wet: Probe, dry: float) -> bool:
    if np.isnan(dry) or not len(wet.points):
        return False
    quotient, amount = np.quantile([wet.quotients, np.abs(wet.values - dry)], _WET_QUANTILE, axis=1)
    return bool(quotient > _SHOWERY * amount)


def _floor_of_showers(wet: Probe, dry: float) -> float:
    """Dry points say nothing of how much wet ones vary. The floor is half of nearly their largest quotient.

    The highest value, the few largest quotients and all below `dry` are passed over, since they may be
    blunders. The fewer the rest, the less they show of what a shower can be, and the higher the floor.
    """
    showers = wet.take((wet.values > dry) & (wet.values < wet.values.max()))
    _, first = np.unique(showers.points, return_index=True)
    if not len(first):
        return _ROUNDING * float(wet.quotients.max())
    rest = len(first) - int(math.sqrt(len(first)) / 2)
    return float(np.sort(showers.quotients[first])[rest - 1] / 2 * (1 + _FEW_SHOWERS / rest))


def has_valley(probe: Probe, dry: float) -> bool:
    return bool(_valleys(probe.quotients[probe.values != dry]))


def _valleys(quotients: Floats) -> list[float]:
    """The middle of each valley that has a heap of quotients on either side, from the lowest up."""
    steps = np.floor(_STEPS * np.log2(quotients[quotients > 0])).astype(int)
    if not len(steps):
        return []
    first = steps.min()
    counts = np.bincount(steps - first)
    in_octave = np.convolve(counts, np.ones(_STEPS, int))[: len(counts)]  # that ends with each step
    above = len(steps) - np.cumsum(counts)
    is_deep = _DEPTH * in_octave < np.minimum(above, np.maximum.accumulate(in_octave))
    is_deep &= above >= LEAST_WILD_SHARE * len(steps)
    # The few below any quotient that is tiny by chance are no heap.
    is_deep &= above <= 3 * (len(steps) - above)
    found, stop = [], 0
    for start in np.flatnonzero(is_deep[:-1] & (in_octave[:-1] <= in_octave[1:])).tolist():
        if start < stop:
            continue
        stop = start + 1
        while is_deep[stop] and in_octave[stop] <= in_octave[start] + _LEVEL * above[start]:
            stop += 1
        found.append(float(2 ** ((first + (start + stop + 1 - _STEPS) / 2) / _STEPS)))
    return found


def _is_in_valley(probe: Probe, valley: float) -> Flags:
    """Which quotients are in the octave around a valley's middle, or the wider span that few points need."""
    needed = _POINTS_FOR_A_DEEP_OCTAVE if np.mean(probe.quotients > valley) > _DEEP else _POINTS_FOR_AN_OCTAVE
    octaves = max(needed / len(np.unique(probe.points)), 1)
    reach = 2 ** (octaves / 2)
    return (probe.quotients > valley / reach) & (probe.quotients <= valley * reach)


def _parts_blunders(probe: Probe, valley: float, dry: float) -> bool:
    """Whether the points beyond a valley are enough, are scattered, and are no mere showers."""
    is_wild = probe.quotients > valley
    is_within = _is_in_valley(probe, valley)
    above = probe.count(is_wild & ~is_within)
    within = round(is_within.mean() * len(np.unique(probe.points)))  # a point may be in it in only one patch
    if above < FEWEST_WILD + _DEPTH * within + _CHANCE * math.sqrt(within):
        return False
    if not _is_scattered(is_wild) or _are_few_and_together(probe, is_wild):
        return False
    sound = probe.take(~is_wild & (probe.values != dry))
    if _is_showery(sound, dry):
        return bool(valley > LEAST_WILD_SCORE * np.quantile(np.abs(sound.values - dry), _WET_QUANTILE))
    return len(sound.points) > 0
