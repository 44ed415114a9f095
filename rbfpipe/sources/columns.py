"""The columns that a config asks for, and how they are found among a file's."""

import unicodedata
from collections.abc import Callable, Sequence

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError, suggest
from rbfpipe.sources.model import Attrs, Spelling

PIECE_BYTES = 32 * 2**20  # of float64 columns: seconds of work at most, and far more than a task's overhead
BATCH_ROWS = 2**20  # Arrow's default row group, so that the usual Parquet file is read without a copy
LISTED_NAMES = 40  # more would bury the message


def wanted(config: InputConfig) -> dict[str, str]:
    """Each column that the config names, with the first config key that names it."""
    groups = {
        "input.coords": config.coords,
        "input.values": config.values,
        "input.sigma": list(config.sigma.values()),
        "input.time": [config.time] if config.time else [],
        "input.line": [config.line] if config.line else [],
        "input.where": list(config.where),
    }
    keys: dict[str, str] = {}
    for key, names in groups.items():
        for name in names:
            keys.setdefault(name, key)
    return keys


def measured(config: InputConfig) -> list[str]:
    """The columns that must hold numbers."""
    return list(dict.fromkeys([*config.coords, *config.values, *config.sigma.values()]))


def piece_rows(config: InputConfig) -> int:
    return max(1, PIECE_BYTES // (8 * len(wanted(config))))


def batch_rows(config: InputConfig) -> int:
    return min(BATCH_ROWS, piece_rows(config))


def normal(text: str) -> str:
    """Text without the differences that nobody can see: its spacing and the Unicode form of its accents."""
    return " ".join(unicodedata.normalize("NFKC", text).split())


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
            raise InputError(f'no column "{name}" in {source}.{offer}', key=key)
        if len(matches) > 1:
            raise InputError(
                f'{source} has {len(matches)} columns called "{name}". Rename them; '
                "input.columns does that for a text file.",
                key=key,
            )
        found[name] = matches[0]
    return found


def listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - LISTED_NAMES} more" if len(names) > LISTED_NAMES else ""
    return ", ".join(names[:LISTED_NAMES]) + more


def spelling_of(config: InputConfig, attrs: Attrs) -> Spelling:
    """How cells of text are written, as far as the config and the columns' units say."""
    units = attrs.get(config.time or "", {}).get("units", "")
    return Spelling(
        decimal="." if config.decimal == "auto" else config.decimal,
        grouped=config.decimal != "auto",
        date_order=None if config.date_order == "auto" else config.date_order,
        time_units=units if " since " in units else None,
    )


def row_locator(source: str, first_row: int) -> Callable[[int], str]:
    return lambda row: f"{source}, row {first_row + row + 1}"
