"""Choosing the coordinate and value columns."""

from dataclasses import replace

from rbfpipe.errors import InputError, suggest
from rbfpipe.init import roles
from rbfpipe.init.render import Draft
from rbfpipe.sources import Catalog
from rbfpipe.sources.columns import fold, listing

OFFERED_VALUES = 6


def choose_columns(
    draft: Draft, catalog: Catalog, source: str, coords: list[str], values: list[str]
) -> Catalog:
    """Put the columns into the draft. Returns the catalog with the names that the draft uses."""
    if not catalog.named:
        catalog = _name_columns(draft, catalog, coords, values)
    coords, values = _spelt(coords, catalog, source, "--coords"), _spelt(values, catalog, source, "--values")
    free = [name for name in catalog.numeric if name not in values]
    pair = coords or roles.geographic_pair(catalog, free) or roles.cartesian_pair(catalog, free)
    if not pair:
        raise InputError(
            f"cannot tell which columns of {source} are the coordinates. Give them with --coords EAST,NORTH. "
            f"Its columns of numbers are: {listing(catalog.numeric)}."
        )
    draft.set("input.coords", pair, "" if coords else "guessed; east, then north")
    likely = roles.likely_values(catalog, pair)
    if not values and not likely:
        raise InputError(f"{source} has no column of numbers to grid beside {listing(pair)}. Give --values.")
    draft.set("input.values", values or likely[:1], "" if values else values_reason(likely[1:]))
    if catalog.dims:
        _explain_dimensions(draft, catalog, is_open=not coords)
    return catalog


def values_reason(others: list[str]) -> str:
    others = [f'"{name}"' if "," in name else name for name in others if not roles.is_unlikely_value(name)]
    more = ", ..." if len(others) > OFFERED_VALUES else ""
    return f"guessed; others: {', '.join(others[:OFFERED_VALUES])}{more}" if others else "guessed"


def _spelt(given: list[str], catalog: Catalog, source: str, option: str) -> list[str]:
    """The file's own spelling of each name."""
    names = [*catalog.numeric, *catalog.other]
    by_fold = {fold(name): name for name in names}
    for name in given:
        if fold(name) not in by_fold:
            raise InputError(
                f'no column "{name}" in {source}.{suggest(name, names)} It has: {listing(names)}.', option
            )
    return [name if name in names else by_fold[fold(name)] for name in given]


def _name_columns(draft: Draft, catalog: Catalog, coords: list[str], values: list[str]) -> Catalog:
    """The first columns of numbers get the user's names, or x, y and z; `column3` picks one by position."""
    made_up = sorted([*catalog.numeric, *catalog.other], key=lambda name: int(name.removeprefix("column")))
    given = [*(coords or ["x", "y"]), *(values or ["z"])]
    free = [name for name in catalog.numeric if name not in given]
    new = dict(zip(free, (name for name in dict.fromkeys(given) if name not in made_up), strict=False))
    draft.set("input.columns", [new.get(name, name) for name in made_up], "the file has no header")
    return replace(catalog, numeric=[new.get(name, name) for name in catalog.numeric])


def _explain_dimensions(draft: Draft, catalog: Catalog, is_open: bool) -> None:
    """A dimension of the values that the coordinates lack is the time, or a further axis."""
    coords, values = draft.settings["input.coords"], draft.settings["input.values"]
    known = {dim for name in coords for dim in catalog.dims[name]}
    for dim in dict.fromkeys(dim for name in values for dim in catalog.dims[name] if dim not in known):
        times = [name for name in roles.likely_times(catalog) if catalog.dims[name] == (dim,)]
        axes = [name for name in catalog.numeric if catalog.dims[name] == (dim,)]
        if times and "input.time" not in draft.settings:
            draft.set("input.time", times[0], "each time gets its own grid")
        elif axes and is_open:
            coords = [*coords, dim if dim in axes else axes[0]]
            draft.set("input.coords", coords, "guessed; east, north, then further axes")
