"""Longitudes and latitudes in degrees, minutes and seconds, with a sign or a hemisphere."""

import re

_PART = r"\d{1,7}(?:[.,]\d{1,15})?"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW])? ?(?P<sign>[-+−–])?(?P<degrees>{_PART})"
    rf"(?:(?: ?(?:[°º˚]|DEG|D) ?|[-: ])(?P<minutes>{_PART})"
    rf"(?:(?: ?['’′´M] ?|[-: ])(?P<seconds>{_PART}) ?(?:[\"”″]|''|’’|′′|´´)?| ?['’′´])?| ?(?:[°º˚]|DEG))?"
    r" ?(?P<after>[NSEW])?"
)
_LONGEST = 60  # characters
_MOST_DEGREES = {"EW": 360, "NS": 90}
_PACKED = re.compile(r"(\d{2,3})(\d\d)(\d\d(?:\.\d+)?)|(\d{2,3})(\d\d(?:\.\d+)?)")  # 0083015E, 4830.25N
_NEGATIVE = {
    "N": False,
    "NORTH": False,
    "E": False,
    "EAST": False,
    "S": True,
    "SOUTH": True,
    "W": True,
    "WEST": True,
}


def _match(text: str) -> re.Match[str] | None:
    text = " ".join(text[:_LONGEST].split()).upper() if len(text) <= _LONGEST else ""
    return _ANGLE.fullmatch(text)


def is_angle(text: str) -> bool:
    """Whether a degree sign or a hemisphere marks it as one. 12:30 is more likely a time, and N12 a name."""
    match = _match(text)
    if not match:
        return False
    has_hemisphere, is_whole = match["before"] or match["after"], match["degrees"].isdigit()
    return bool(re.search("[°º˚]", text) or (has_hemisphere and (match["minutes"] or not is_whole)))


def parse_angle(text: str, hemispheres: str) -> float | None:
    """Degrees, or None if the text is no angle at all. `hemispheres` is "EW" or "NS"."""
    match = _match(text)
    if not match:
        return None
    parts = [part.replace(",", ".") for part in match.group("degrees", "minutes", "seconds") if part]
    letters = [letter for letter in match.group("before", "after") if letter]
    if len(parts) == 1 and letters and (packed := _PACKED.fullmatch(parts[0])):
        parts = [part for part in packed.groups() if part]
    degrees, *fractions = map(float, parts)
    if degrees > _MOST_DEGREES[hemispheres] or max(fractions, default=0) > 60 or "." in "".join(parts[:-1]):
        raise ValueError(f'"{text}" is no valid angle. Correct the cell.')
    if len(letters) + bool(match["sign"]) > 1:
        raise ValueError(f'"{text}" has more than one sign or hemisphere. Keep one.')
    is_negative = is_negative_side(letters[0], hemispheres) if letters else match["sign"] not in (None, "+")
    size = degrees + sum(part / 60**k for k, part in enumerate(fractions, 1))
    return -size if is_negative else size


def is_hemisphere(text: str) -> bool:
    return text.upper() in _NEGATIVE


def is_negative_side(text: str, hemispheres: str) -> bool:
    if not is_hemisphere(text):
        raise ValueError(f'"{text[:60]}" is no hemisphere. Write {" or ".join(hemispheres)}.')
    if text[0].upper() not in hemispheres:
        raise ValueError(
            f'"{text}" is not {" or ".join(hemispheres)}. In input.coords, east comes first and then north.'
        )
    return _NEGATIVE[text.upper()]
