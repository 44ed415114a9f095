"""Zeros that stand for land and the sea floor, as some ocean models write them."""

from contextlib import suppress

import numpy as np

from rbfpipe.init.sample import Sample, combinations, positions
from rbfpipe.init.trial import Trial
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints

_LEAST_ZEROS = 0.01  # of the values
_NEARLY_ALL = 0.99
_JUMP = 3.0  # the step down to 0, over the step before it. A quantity that fades out makes no such jump


def guess_floor(job: Trial) -> None:
    """A value has a floor if it jumps to 0 at some level and stays so. Others may be 0 on the same land."""
    for place in range(len(job["over"] or ())):
        sample = job.sample()
        with suppress(ValueError):  # the labels are no numbers
            depths = np.abs([float(labels[place] or "nan") for labels in sample.slice_names])[sample.slice]
            _find_floors(job, sample, depths, _water_columns(sample, place))


def _water_columns(sample: Sample, place: int) -> Ints:
    """For each row, a number that it shares with the rows that differ only in this dimension of `over`."""
    others = [repr(labels[:place] + labels[place + 1 :]) for labels in sample.slice_names]
    other_numbers = np.unique(others, return_inverse=True)[1][sample.slice]
    return combinations(positions(sample.coords), other_numbers, sample.time)


def _find_floors(job: Trial, sample: Sample, depths: Floats, columns: Ints) -> None:
    order, place = np.lexsort((depths, columns)), positions(sample.coords)
    by_name = dict(zip(job["values"], sample.values.T, strict=True))
    floored = [name for name, values in by_name.items() if _has_floor(values[order], columns[order])]
    if not floored:
        return
    is_land = _is_zero_throughout(by_name[floored[0]], place)
    for name, values in by_name.items():
        is_zero = _is_zero_throughout(values, place)
        if name in floored or (
            is_land.any() and np.mean(is_zero == is_land) >= _NEARLY_ALL and is_zero.any()
        ):
            job.add_codes(name, [0])
            job.floored.append(name)


def _is_zero_throughout(values: Floats, place: Ints) -> Flags:
    """For each position."""
    return np.bincount(place, np.nan_to_num(values) != 0) == 0


def _has_floor(values: Floats, columns: Ints) -> bool:
    """The values run down one column of water after another."""
    is_present = np.isfinite(values)
    values, columns = values[is_present], columns[is_present]
    under_a_zero = values[1:][(values[:-1] == 0) & (columns[1:] == columns[:-1])]
    if len(under_a_zero) <= _LEAST_ZEROS * len(values) or np.mean(under_a_zero == 0) < _NEARLY_ALL:
        return False
    above, last, below = values[:-2], values[1:-1], values[2:]
    is_floor = (columns[:-2] == columns[2:]) & (above != 0) & (last != 0) & (below == 0)
    return bool(is_floor.any() and np.mean((np.abs(last) > _JUMP * np.abs(last - above))[is_floor]) > 0.5)
