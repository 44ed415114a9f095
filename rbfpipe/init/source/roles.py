"""What a column is for, going by its name and attributes."""

import re
from collections.abc import Sequence

from rbfpipe.sources import Catalog
from rbfpipe.sources.cells.dates import month_number
from rbfpipe.sources.cells.time_parts import ROLES
from rbfpipe.sources.cells.times import is_time_unit
from rbfpipe.sources.columns import words

# Each pair is tried in turn, on a name's words joined by spaces.
GEOGRAPHIC = (
    r"(.* )?[xtc]?(lon|long|lng|longitude|longitud|laenge|länge)( .*)?",
    r"(.* )?[ytc]?(lat|latitude|latitud|breite)( .*)?",
)
CARTESIAN = [
    (r"x|rlon|projection x coordinate|grid longitude", r"y|rlat|projection y coordinate|grid latitude"),
    (r"(.* )?eastings?( .*)?|east|(utm )?e", r"(.* )?northings?( .*)?|north|(utm )?n"),
    (r"(.* )?x(loc\w*|coord\w*|pos\w*|utm|c)?( .*)?", r"(.* )?y(loc\w*|coord\w*|pos\w*|utm|c)?( .*)?"),
]
VERTICAL = r"z|z (m|ft)|(depth|pres|pressure|lev|level|plev)( \w+)?|\w*prs"
DEPTH = r"depth( \w+)?"
PRESSURE = r"(pres|pressure)( \w+)?"
LEVEL = r"z|depth|pres|pres adjusted|pressure|altitude"  # of profiles
TIME = r"(.* )?(x?time|date|datetime|timestamp|dt|data|fecha|datum|year|epoch|yyyy ?mm)( .*)?|yyyymmdd\w*"
CLOCK = r"(.* )?(time|hora|heure|zeit|uhrzeit|utc|gmt|hour|hr|hh|hhmm|hhmmss|hrmn)( .*)?"
# The words after "lon" or "lat" in the columns of an angle that is split up.
ANGLE_PARTS = (
    "d|deg|degrees?",
    "m|min|minutes?",
    "s|sec|seconds?",
    "h|hem|hemi|hemisphere|dir|ref|e ?w|n ?s",
)
SCORE = r"qa value"  # of quality, from 0 to 1
FLAG = r"qc|qf|qv|flag|flags|flag w|quality|quality (level|flag|code)|qc flag|qual"
LINE = (
    r"(flight|survey|sail)? ?(line|flight|cruise|track|survey|leg|transect) ?(id|no|nr|number|name)?"
    r"|point source id"
)
DIRECTION = r"(.* )?(\w{0,4}dir|direction|drct|wd|azimuth|bearing|heading|aspect)( .*)?"
# A letter and a digit name a tide, such as M2.
PHASE = r"(?!.*unwrapped)(.* )?(phase|pha)( (lag|angle|deg\w*|rad\w*|[a-z]\d))*"
CLASS = r"(.* )?(class\w*|category|land ?(cover|use)|lith\w*|facies|type|zone|code)( .*)?"
PARAMETER = r"(.* )?(param\w*|var\w*|characteristic|analyte|determinand|element|pollutant|species)( .*)?"
ERROR = (  # a word comes before those that it starts with
    r"uncertainty|uncert|unc|error|err|sigma|sig|stderr|stddev|stdev|std|sd|deviation|dev|rmse|accuracy"
    r"|tvu|tpu"
)
LAND_MASK = (
    r"(is |on |x)?((land|sea|ocean|water|wet|dry)( | or )?){1,2}(mask|flag|binary mask)?"
    r"( ?(rho|nodes?|cells?))?|\w?mask( \w{1,3})?|lsm|lsmask|surface type"
)
BOOKKEEPING = (
    r"(.* )?(id|fid|objectid|gid|index|identification|number|no|nr|code|cd|flags?|qc|qa|quality|line|flight"
    r"|station|stn|row|unnamed|mask|landmask|year|yr|yy|yyyy|month|mo|day|da|dd|doy|hour|hh|minute|second"
    r"|std|stdev|stddev|stderr|sigma|err|error|precision|unc|uncertainty|tvu|thu|zenith"
    r"|bnds|bounds|\w*(nbr|time))( .*)?"
    r"|mm|mn|hr|red|green|blue|[xyz](err|sig|std)|(is )?(wet|dry|land)"
)
# Most wanted first. Any other name comes after these and before heights, which many files carry only to
# locate something else.
QUANTITIES = (
    r"v|val|value|values",
    r"z",
    r"(.* )?(temp\w*|\w*tmp|tmax|tmin|tavg|sst|wind|velocity|anomaly|grav\w*|mag|bathy\w*|precip\w*"
    r"|prcp|rain\w*|grade|conc\w*)( .*)?",
    r"(.* )?(depth|dem)( .*)?",
)
HEIGHT = r"(.* )?(elev\w*|height|hgt|alt|altitude|z)( .*)?"
ANY_VERTICAL = rf"{VERTICAL}|{HEIGHT}|(.* )?(depth\w*|bathy\w*|soundings?)( .*)?"
_GROUPS = re.compile(r"^(\w+/)+(?=\w{3,}$|[xyz]$)")  # netCDF's, but not the start of "speed_m/s"


def own_words(name: str) -> str:
    """Return the words of a name, without the netCDF groups that lead to it."""
    return words(_GROUPS.sub("", name))


def named(pattern: str, names: list[str]) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, own_words(name))]


def position(catalog: Catalog, names: list[str]) -> list[str] | None:
    return catalog.position or geographic_pair(catalog, names) or cartesian_pair(catalog, names)


def geographic_pair(catalog: Catalog, names: list[str]) -> list[str] | None:
    """Longitude and latitude, by their units or else their names."""
    pair = []
    for direction, pattern in zip(("_?e|_w", "_?n|_s"), GEOGRAPHIC, strict=True):
        units = {name: catalog.attrs.get(name, {}).get("units", "").lower() for name in names}
        found = [name for name in names if re.match(f"degrees?({direction})", units[name])]
        pair.append(_plainest(found or named(pattern, names), catalog))
    return [pair[0], pair[1]] if pair[0] and pair[1] else None


def cartesian_pair(catalog: Catalog, names: list[str]) -> list[str] | None:
    for patterns in CARTESIAN:
        east, north = (
            _plainest(named(p, names) or _by_standard_name(p, names, catalog), catalog) for p in patterns
        )
        if east and north and east != north:
            return [east, north]
    return None


def _by_standard_name(pattern: str, names: list[str], catalog: Catalog) -> list[str]:
    return [name for name in names if named(pattern, [catalog.attrs.get(name, {}).get("standard_name", "")])]


def _plainest(names: list[str], catalog: Catalog) -> str | None:
    """`lon` before `lon_bounds` and `satellite_lon`."""
    own = {name: own_words(name) for name in names}
    names = named(r"(.* )?(dec|decimal|dd)( .*)?", names) or names  # the others are in minutes and seconds
    return min(
        names,
        key=lambda name: (" " in own[name], len(catalog.dims.get(name, ())), len(own[name])),
        default=None,
    )


def likely_values(catalog: Catalog, taken: list[str]) -> list[str]:
    """The columns that might be gridded, the likeliest first."""
    names = [name for name in catalog.numeric if name not in taken]
    levels = []
    if catalog.dims:
        space = {dim for name in taken[:2] for dim in catalog.dims[name]}
        names = [name for name in names if space <= set(catalog.dims[name])]
        levels = [name for name in named(LEVEL, names) if space and space < set(catalog.dims[name])]
    places = [*(geographic_pair(catalog, names) or []), *(cartesian_pair(catalog, names) or [])]
    unlikely = {
        *places,
        *levels,
        *catalog.flags,
        *catalog.structural,
        *named(BOOKKEEPING, names),
        *likely_times(catalog),
    }
    return sorted(names, key=lambda name: (name in unlikely, *rank(catalog, name)))


def rank(catalog: Catalog, name: str) -> tuple[int, bool]:
    """A place in `QUANTITIES` or after it, and whether only the long name shows it."""
    texts = [own_words(name), words(catalog.attrs.get(name, {}).get("long_name", ""))]
    tiers = [*enumerate(QUANTITIES), (len(QUANTITIES) + 1, HEIGHT)]
    hits = [
        (tier, k > 0)
        for tier, pattern in tiers
        for k, text in enumerate(texts)
        if re.fullmatch(pattern, text)
    ]
    return min(hits, default=(len(QUANTITIES), True))


def months(names: list[str]) -> list[str]:
    """The columns of a table that has one for each month."""
    found = [name for name in names if month_number(name)]
    return found if len(found) > 2 else []


def flags_of(value: str, names: list[str]) -> list[str]:
    """The value's own quality flags, then those of whole rows."""
    return named(rf"{re.escape(words(value))} ({FLAG})|({FLAG}) {re.escape(words(value))}", names) + named(
        rf"(product )?({FLAG})", names
    )


def land_masks(catalog: Catalog, names: list[str]) -> list[str]:
    """Return the columns that may tell water from land, by their names, attributes or flags' meanings."""

    def is_mask(name: str) -> bool:
        attrs = catalog.attrs.get(name, {})
        titles = [name, attrs.get("long_name", ""), attrs.get("standard_name", "")]
        meanings = list(catalog.flags.get(name, {}).values())
        return bool(named(LAND_MASK, titles) or named("(dry )?land|dry", meanings))

    return [name for name in names if is_mask(name)]


def angle_parts(catalog: Catalog) -> dict[str, list[str]]:
    """For `input.degrees`, if both angles have columns of minutes or of hemispheres."""
    found, names = {}, [*catalog.numeric, *catalog.other]
    for axis, stem, sides in (("lon", "lon|long|longitude", "e ?w"), ("lat", "lat|latitude", "n ?s")):
        degrees, minutes, seconds, side = (
            named(rf"(.* )?({stem}) ?({part})", names)[:1] for part in ANGLE_PARTS
        )
        numbers = degrees + (minutes and minutes + seconds) if degrees else named(stem, catalog.numeric)[:1]
        side = [name for name in side or named(sides, names)[:1] if name in catalog.other]
        if numbers and len(numbers + side) > 1:
            found[axis] = numbers + side
    return found if len(found) == 2 else {}


def is_unlikely_value(name: str) -> bool:
    return bool(named(BOOKKEEPING, [name]))


def is_section(coords: list[str]) -> bool:
    """Whether one of two coordinates is a depth or a height."""
    return len(coords) == 2 and len(named(VERTICAL, coords)) == 1


def likely_times(catalog: Catalog) -> list[str]:
    """By their units, then by their names, then by their cells."""
    names = [*catalog.other, *catalog.numeric]
    by_units = [name for name in names if is_time_unit(catalog.attrs.get(name, {}).get("units", ""))]
    by_name = [] if catalog.format == "las" else named(TIME, names)
    by_name = [
        name
        for name in by_name
        if name in catalog.other
        or not catalog.attrs.get(name, {}).get("units")
        or named("date|time|year", [name])
    ]
    by_name.sort(key=lambda name: len(words(name).split()))
    return list(dict.fromkeys(sorted(by_units, key=len) + by_name + catalog.dated))


def split_times(catalog: Catalog) -> list[list[str]]:
    """The lists of columns that may make a time together, with and without the time of day."""
    names = [name for name in (*catalog.numeric, *catalog.other) if len(words(name)) > 1]

    def find(role: str, after: Sequence[str] = (), alike: bool = True) -> list[str]:
        """`alike`: with the same first words as the year, or "temp min" would be the minute."""
        starts = {name: words(name).rpartition(" ")[0] for name in names}
        found = (name for name in named(ROLES[role].names, names) if name not in after)
        return [name for name in found if not (alike and after) or starts[name] == starts[after[0]]][:1]

    year = find("year")
    month, day_of_year = find("month", year), find("day_of_year", year, alike=False)
    if year and month and not find("day", year):
        return [year + month]
    date = year + (month + find("day", year) if month else day_of_year)
    if not (year and len(date) > 1) and not (date := find("date")):
        return []
    hour = find("hour", date)
    clocks = [find(role, date, alike=False) for role in ("hhmmss", "hhmm", "clock")]
    clocks += [hour and hour + find("minute", date + hour), hour]
    lists = [date + clock for clock in clocks if clock] + [date]
    return [own for k, own in enumerate(lists) if len(own) > 1 and own not in lists[:k]]
