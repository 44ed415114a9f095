"""Choosing the table, and its coordinate and value columns."""

from contextlib import suppress

import numpy as np

from rbfpipe.errors import InputError, suggest
from rbfpipe.init.sample import ROWS_PER_NAME
from rbfpipe.init.source import dimensions, roles
from rbfpipe.init.source.missing import without_codes
from rbfpipe.init.source.nameless import name_columns
from rbfpipe.init.trial import Trial
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources import Catalog
from rbfpipe.sources.columns import fold, listing
from rbfpipe.sources.model import SeveralTables

OFFERED_VALUES = 6
RIVALS = 8  # columns that are read to find a good value
_FEWEST_TO_JUDGE = 10  # rows


def choose_table(job: Trial, names: list[str]) -> None:
    """Of several sheets or layers, the first that has these columns, or else coordinates."""
    try:
        job.catalog = job.catalog_of(job.files[0])
    except SeveralTables as error:
        for choice in error.choices:
            with suppress(InputError):
                found = job.catalog_of(job.files[0], **{str(error.key).removeprefix("input."): choice})
                has_names = set(map(fold, names)) <= set(map(fold, found.numeric))
                if has_names and (names or (roles.position(found, found.numeric) and len(found.numeric) > 2)):
                    job.catalog, others = found, [other for other in error.choices if other != choice]
                    return job.draft.set(str(error.key), choice, f"CHECK: others: {listing(others)}")
        raise InputError(
            f"cannot tell which of {listing(error.choices)} in {job.files[0].name} holds the points. "
            "Give its columns with --coords and --values."
        ) from None


def choose_columns(job: Trial, coords: list[str], values: list[str]) -> None:
    """Put the columns into the draft. The job's catalog gets the names that the draft uses."""
    source = job.files[0].name
    if not job.catalog.named:
        name_columns(job, coords, values)
    elif job.catalog.dims and not (
        set(coords) <= set(job.catalog.numeric)
        if coords
        else roles.position(job.catalog, job.catalog.numeric)
    ):
        dimensions.find_mesh(job)
    catalog = job.catalog
    coords, values = _spelt(coords, catalog, source, "--coords"), _spelt(values, catalog, source, "--values")
    free = [name for name in catalog.numeric if name not in values]
    if not coords and not catalog.position and (parts := roles.angle_parts(catalog)):
        pair, taken = list(parts), [name for own in parts.values() for name in own]
        has_sides = all(own[-1] in catalog.other for own in parts.values())
        job.draft.set(
            "input.degrees", parts, "guessed" if has_sides else "CHECK: east and north, unless negative"
        )
    else:
        pair = taken = coords or dimensions.own_pair(catalog, values) or roles.position(catalog, free) or []
    if not pair:
        raise InputError(
            f"cannot tell which columns of {source} are the coordinates. Give them with --coords EAST,NORTH. "
            f"Its columns of numbers are: {listing(catalog.numeric)}."
            + " If they are in another file, put that beside this one, with mesh in its name."
            * bool(catalog.dims)
        )
    job.draft.set(
        "input.coords", pair, "" if coords or pair == catalog.position else "guessed; east, then north"
    )
    if values:
        job.draft.set("input.values", values)
    elif likely := _likely_values(job, taken):
        state_values(job, likely)
    else:
        raise InputError(f"{source} has no column of numbers to grid beside {listing(pair)}. Give --values.")
    if catalog.dims:
        dimensions.explain(job, is_open=not coords)


def _likely_values(job: Trial, taken: list[str]) -> list[str]:
    """Words come before numbers only if none of those looks like a measurement."""
    numbers = roles.likely_values(job.catalog, taken)
    if not all(map(roles.is_unlikely_value, numbers)):
        return numbers
    names = [name for name in job.catalog.other if name not in taken]
    by_name = word_classes(job, roles.named(roles.CLASS, names))
    return by_name or numbers or word_classes(job, names)


def word_classes(job: Trial, names: list[str]) -> list[str]:
    """Return those of these columns that hold a few words, each in many rows."""
    found = []
    for name in [name for name in names if name not in roles.likely_times(job.catalog)][:RIVALS]:
        with suppress(InputError):
            codes = job.sample(values=[name]).values[:, 0]
            codes = codes[np.isfinite(codes)]
            if 1 < len(np.unique(codes)) <= len(codes) / ROWS_PER_NAME:
                found.append(name)
    return found


def state_values(job: Trial, likely: list[str]) -> None:
    """The first of these, marked if another is as likely or its name says little."""
    chosen = roles.months(likely) if likely[0] in roles.months(likely) else likely[:1]
    others = [name for name in likely if name not in chosen and not roles.is_unlikely_value(name)]
    tiers = [roles.rank(job.catalog, name)[0] for name in (chosen[0], *others)]
    is_doubtful = roles.is_unlikely_value(chosen[0]) or (
        others and (tiers[0] > 2 or tiers[0] >= min(tiers[1:]))
    )
    shown = [f'"{name}"' if "," in name else name for name in others[:OFFERED_VALUES]]
    offer = f"; others: {', '.join(shown)}{', ...' * (len(others) > OFFERED_VALUES)}" if others else ""
    job.draft.set("input.values", chosen, f"{'CHECK: ' if is_doubtful else ''}guessed{offer}")


def prefer_measured(job: Trial) -> None:
    """Pass over a likely value that few rows have, or that is a row number, a mask or a constant."""
    if job.sample().words or _merit(job.sample().values[:, 0]) >= 0.5:
        return
    likely, dims = roles.likely_values(job.catalog, job.config().parts(job["coords"])), job.catalog.dims.get
    merits = {}
    for name in likely[:RIVALS]:
        with suppress(InputError):
            if name == likely[0] or (dims(name) == dims(likely[0]) and not roles.is_unlikely_value(name)):
                merits[name] = _merit(job.sample(values=[name]).values[:, 0])
    if best := next((name for name, merit in merits.items() if 2 * merit > max(merits.values())), None):
        state_values(job, [best, *(name for name in likely if name != best)])


def _merit(column: Floats) -> float:
    """The share of rows that have a number, or little of it if those are no measurements."""
    numbers = column[np.isfinite(column)]
    is_dull = len(numbers) >= _FEWEST_TO_JUDGE and (
        np.isin(numbers, (0, 1)).all() or not np.ptp(numbers) or (np.diff(numbers) == 1).mean() > 0.9
    )
    return float(np.isfinite(without_codes(column)).mean()) * (0.01 if is_dull else 1)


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
