"""Durations and byte sizes as people write them."""

import re
from decimal import Decimal
from fractions import Fraction

_QUANTITY = re.compile(r"\s*([0-9]{1,20}(?:\.[0-9]{0,20})?(?:[eE]\+?[0-9]{1,2})?)?\s*([A-Za-z]*)\s*")
_MONTHS = re.compile(r"\s*([0-9]{1,4})?\s*(MS|YS)\s*")
_SECOND = 10**9
_NANOSECONDS = {
    spelling: length
    for spellings, length in {
        "ns": 1,
        "us": 10**3,
        "ms": 10**6,
        "s sec second seconds": _SECOND,
        "min minute minutes": 60 * _SECOND,
        "h hr hour hours": 3600 * _SECOND,
        "d day days": 86400 * _SECOND,
        "w week weeks": 7 * 86400 * _SECOND,
    }.items()
    for spelling in spellings.split()
}
_BYTES = {"b": 1} | {
    prefix + suffix: base**exponent
    for exponent, prefix in enumerate("kmgt", start=1)
    for suffix, base in (("", 1000), ("b", 1000), ("i", 1024), ("ib", 1024))
}
LEAST_BARE_BYTES = 10**6  # a smaller number with no unit is surely meant as MB or GB


def parse_duration(text: str) -> int:
    """Nanoseconds in a fixed duration such as "1D" or "90 min"."""
    match = _QUANTITY.fullmatch(text)
    # pandas reads "MS" as the start of a month, so it must not pass for milliseconds.
    if not match or match[2].lower() not in _NANOSECONDS or match[2] == "MS":
        raise ValueError(
            "must be a fixed duration such as 30s, 15min, 6h, 1D or 1W (months and years vary in length)"
        )
    length = Fraction(match[1] or 1) * _NANOSECONDS[match[2].lower()]
    if length.denominator != 1 or not 0 < length < 2**63:
        raise ValueError("must be a whole number of nanoseconds, above 0 and below 292 years")
    return int(length)


def months_in(text: str) -> int:
    """The months in a step such as "3MS" or "1YS", which is how pandas writes them. 0 for any other text."""
    match = _MONTHS.fullmatch(text)
    return int(match[1] or 1) * (12 if match[2] == "YS" else 1) if match else 0


def parse_bytes(size: object) -> int:
    """Bytes in a size such as "2GB" or "512 MiB", or in a plain number."""
    match = _QUANTITY.fullmatch(str(size))
    if match and match[1] and (unit := _BYTES.get(match[2].lower() or "b")):
        count = int(Fraction(match[1]) * unit)
        if count >= (1 if match[2] else LEAST_BARE_BYTES):
            return count
    raise ValueError('must be "auto" or a size with its unit, such as 2GB or 512MiB')


def show_bytes(size: int, with_count: bool = False) -> str:
    """A size such as "2.5 GB", and if asked its number of bytes in brackets."""
    count = f"{size:,} bytes" if size < 1000**4 else f"{Decimal(size):.2g} bytes"  # it may overflow a float
    for power, unit in enumerate(("MB", "GB", "TB", "PB", "EB"), start=2):
        if size < 1000 ** (power + 1):
            return f"{size / 1000**power:.1f} {unit}" + f" ({count})" * with_count
    return count
