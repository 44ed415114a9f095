"""The columns that a config asks for, how a file's are matched to them, and how much is read at once."""

import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError, suggest
from rbfpipe.sources.model import NoColumn, SeveralTables

Slab = tuple[range, ...]  # of an array: one range per dimension

PIECE_BYTES = 32 * 2**20  # of float64 columns: seconds of work at most, and far more than a task's overhead
BATCH_ROWS = 2**20  # Arrow's default row group, so that the usual Parquet file is read without a copy
LISTED_NAMES = 40  # more would bury the message


def wanted(config: InputConfig) -> dict[str, str]:
    """Each column that the config names, with the first config key that names it."""
    groups = {
        "input.coords": config.coords,
        "input.values": config.values,
        "input.covariates": config.covariates or [],
        "input.sigma": list(config.sigma.values()),
        "input.time": config.time_columns,
        "input.over": config.over or [],
        "input.line": [config.line] if config.line else [],
        "input.group": [config.group] if config.group else [],
        "input.where": list(config.where),
    }
    keys: dict[str, str] = {}
    for key, names in groups.items():
        for name in names:
            for part in config.parts([name]):
                keys.setdefault(part, "input.degrees" if name in config.degrees else key)
    return keys


def measured(config: InputConfig) -> list[str]:
    """The columns that must hold numbers."""
    whole = [name for name in config.coords if name not in config.degrees]
    return list(dict.fromkeys([*whole, *config.values, *config.sigma.values(), *(config.covariates or ())]))


def piece_rows(config: InputConfig) -> int:
    return max(1, PIECE_BYTES // (8 * len(wanted(config))))


def batch_rows(config: InputConfig) -> int:
    return min(BATCH_ROWS, piece_rows(config))


def normal(text: str) -> str:
    """Text without the differences that nobody can see: its spacing and the Unicode form of its accents."""
    return " ".join(unicodedata.normalize("NFKC", text).split())


def in_natural_order(labels: Iterable[str]) -> list[str]:
    """The numbers within words ascend, so that r2 comes before r10."""
    return sorted(
        labels, key=lambda label: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), label), label)
    )


def fold(name: str) -> str:
    return normal(name).casefold()


def find_columns(config: InputConfig, names: Sequence[str], source: str, hint: str = "") -> dict[str, int]:
    """The position in `names` of each wanted column. An exact match beats one that differs in case."""
    folded = [fold(name) for name in names]
    found = {}
    for name, key in wanted(config).items():
        target = fold(name)
        matches = [i for i, other in enumerate(names) if other == name]
        matches = matches or [i for i, other in enumerate(folded) if other == target]
        if not matches:
            offer = f"{suggest(name, names)} It has: {listing(names)}.{hint}"
            raise NoColumn(f'no column "{name}" in {source}.{offer}', key=key)
        if len(matches) > 1:
            raise InputError(
                f'{source} has {len(matches)} columns called "{name}". Rename them; '
                "input.columns does that for a text file.",
                key=key,
            )
        found[name] = matches[0]
    return found


def words(name: str) -> str:
    """`VL_Latitude`, `latCell` and `Lat+N` as lower-case words."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()


def choose_table(stated: str | None, names: Sequence[str], source: str, kind: str) -> str:
    """The "sheet" or "layer" that the config names, or the only one."""
    if stated is None and len(names) == 1:
        return names[0]
    if matches := [name for name in names if fold(name) == fold(stated or "")]:
        return stated if stated in matches else matches[0]
    if not names:
        raise InputError(f"{source} has no {kind} with data in it. Check the file.", "input.path")
    problem = f'no {kind} "{stated}"' if stated else f"several {kind}s"
    error = SeveralTables(f"{source} has {problem}. Name one of: {listing(names)}.", f"input.{kind}")
    error.choices = names
    raise error


def listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - LISTED_NAMES} more" if len(names) > LISTED_NAMES else ""
    return ", ".join(names[:LISTED_NAMES]) + more


def row_locator(source: str, first_row: int, word: str = "row") -> Callable[[int], str]:
    return lambda row: f"{source}, {word} {first_row + row + 1}"


def cut(slab: Slab, limit: int, chunks: Sequence[int] = ()) -> Iterator[Slab]:
    """Smaller slabs of at most `limit` cells, in row-major order, cut at chunk borders where they can be."""
    sizes = [len(span) for span in slab]
    if math.prod(sizes) <= limit:
        yield from [slab] if math.prod(sizes) else []
        return
    axis = next(axis for axis in range(len(slab)) if math.prod(sizes[axis + 1 :]) <= limit)
    step = limit // math.prod(sizes[axis + 1 :])
    if chunks and step > chunks[axis]:
        step -= step % chunks[axis]
    for outer in itertools.product(*slab[:axis]):
        for start in range(0, sizes[axis], step):
            yield (*(range(i, i + 1) for i in outer), slab[axis][start : start + step], *slab[axis + 1 :])
