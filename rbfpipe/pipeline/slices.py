"""The store's dimensions for `input.over`: their labels, and which of them each value has."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.config.method import MethodConfig
from rbfpipe.errors import InputError, suggest
from rbfpipe.model.fields import Label, Slice
from rbfpipe.sources.columns import in_natural_order
from rbfpipe.sources.model import MOST_SLICES, SliceAxis
from rbfpipe.store import Layout

_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?(e[+-]\d+)?")  # as `sources.cells.slices` writes one

SlicesByValue = Mapping[int, Collection[Slice]]


class Slicing(NamedTuple):
    """Dimensions go by their names in the store, and are in the order of `input.over`."""

    axes: dict[str, SliceAxis]
    dims: list[tuple[str, ...]]  # for each value, those that it has

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        values: Sequence[str],
        found: SlicesByValue,
        stated: Mapping[str, SliceAxis],
    ) -> "Slicing":
        """From the slices that were `found` in the rows. An axis that a file has `stated` keeps its order."""
        dims = [_dims_of(names, value, found.get(number, ())) for number, value in enumerate(values)]
        axes = {}
        for place, name in enumerate(names):
            if labels := {one[place] for own in found.values() for one in own} - {""}:
                is_whole = name in stated and labels <= set(stated[name].labels)
                axes[name] = stated[name] if is_whole else _sorted_axis(labels)
        for value, own in zip(values, dims, strict=True):
            if (count := math.prod(len(axes[dim].labels) for dim in own)) > MOST_SLICES:
                raise InputError(
                    f'"{value}" would have {count:,} slices, and the limit is {MOST_SLICES:,}. For a '
                    "quantity that varies freely, move the column to input.coords",
                    "input.over",
                )
        return cls(axes, dims)

    @classmethod
    def kept(
        cls, base: Layout, names: Sequence[str], values: Sequence[str], found: SlicesByValue
    ) -> "Slicing":
        """That of the store to append to. Refuses slices for which it has no place."""
        dims = [base.over.get(value, ()) for value in values]
        labels = {dim: set(own) for dim, own in base.labels.items()}
        for number, slices in found.items():
            if (own := _dims_of(names, values[number], slices)) != dims[number]:
                before, now = (", ".join(some) or "none" for some in (dims[number], own))
                raise _no_place(f'"{values[number]}" has the dimensions ({before}) there, but ({now}) here')
            for one in sorted(slices):
                for name, label in zip(names, one, strict=True):
                    if label and label not in labels[name]:
                        raise _no_place(f'it has no {name} "{label}"')
        return cls({dim: SliceAxis(own, base.coordinates[dim][1]) for dim, own in base.labels.items()}, dims)


def check_named_slices(method: MethodConfig, values: Sequence[str], found: SlicesByValue) -> None:
    """A slip in `method.per_slice` would otherwise be ignored."""
    for own in method.per_slice or ():
        numbers = [number for number in found if own.value in (None, values[number])]
        names = sorted({Label(0, number, one).slice_name for number in numbers for one in found[number]})
        for name in own.slices:
            if names and name not in names:
                hint = suggest(name, names) or f' The first is "{names[0]}"'
                raise InputError(f'no slice "{name}" has points.{hint}', "method.per_slice")


def as_stored(cells: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
    """A coordinate as numbers or text, with the attributes that make it dates or durations again."""
    if cells.dtype.kind == "M":
        return cells.astype("M8[ns]").astype(np.int64), {"units": "nanoseconds since 1970-01-01"}
    if cells.dtype.kind == "m":
        return cells / np.timedelta64(1, "h"), {"units": "hours"}
    return cells.astype(np.int8) if cells.dtype.kind == "b" else cells, {}


def _no_place(problem: str) -> InputError:
    return InputError(
        f"cannot append to the store: {problem}. Leave that file out, or use mode: replace",
        "input.over",
    )


def _dims_of(names: Sequence[str], value: str, slices: Collection[Slice]) -> tuple[str, ...]:
    found = {tuple(name for name, label in zip(names, one, strict=True) if label) for one in slices}
    if len(found) > 1:
        first, second, *_ = (", ".join(dims) or "none" for dims in sorted(found))
        raise InputError(
            f'"{value}" has different dimensions in different files: ({first}) and ({second}). Grid them in '
            "separate jobs",
            "input.over",
        )
    return found.pop() if found else ()


def _sorted_axis(labels: Collection[str]) -> SliceAxis:
    """They are numbers if all the labels are."""
    if not all(map(_NUMBER.fullmatch, labels)):
        ordered = in_natural_order(labels)
        return SliceAxis(ordered, np.array(ordered, object))
    ordered = sorted(labels, key=float)
    numbers = np.array([float(label) for label in ordered])
    is_whole = all(label.lstrip("-").isdecimal() for label in ordered)
    return SliceAxis(ordered, numbers.astype(np.int64) if is_whole else numbers)
