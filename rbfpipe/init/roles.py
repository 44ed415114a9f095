"""What a column is for, going by its name and attributes."""

import re

from rbfpipe.sources import Catalog

# Each pair is tried in turn, on a name's words joined by spaces.
GEOGRAPHIC = (
    r"(.* )?[xtc]?(lon|long|lng|longitude|longitud)( .*)?",
    r"(.* )?[ytc]?(lat|latitude|latitud)( .*)?",
)
CARTESIAN = [
    (r"x", r"y"),
    (r"(.* )?eastings?( .*)?|east|(utm )?e", r"(.* )?northings?( .*)?|north|(utm )?n"),
    (r"(.* )?x(loc\w*|coord\w*|pos\w*|utm|c)?( .*)?", r"(.* )?y(loc\w*|coord\w*|pos\w*|utm|c)?( .*)?"),
]
VERTICAL = r"z|z (m|ft)|(depth|pres|pressure|lev|level|plev)( \w+)?|\w*prs"
TIME = r"(.* )?(time|date|datetime|timestamp|dt|data|fecha|datum|year)( .*)?"
LINE = (
    r"(flight|survey|sail)? ?(line|flight|cruise|track|survey|leg|transect) ?(id|no|nr|number|name)?"
    r"|point source id"
)
DIRECTION = r"(.* )?(\w{0,4}dir|direction|drct|wd|azimuth|bearing|heading|aspect)( .*)?"
CLASS = r"(.* )?(class\w*|category|land ?(cover|use)|lith\w*|facies|type|zone|code)( .*)?"
BOOKKEEPING = (
    r"(.* )?(id|fid|index|identification|number|no|nr|code|flag|qc|quality|line|flight|station|row|unnamed"
    r"|year|yr|month|mo|day|da|doy|hour|minute|second|std|sigma|err|error|bnds|bounds"
    r"|\w*(nbr|time))( .*)?"
)
# Most wanted first. Heights come last because many files carry them only to locate something else.
QUANTITIES = (
    r"v|val|value|values",
    r"z",
    r"(.* )?(temp\w*|\w*tmp|sst|wind|velocity|anomaly|grav\w*|mag|bathy\w*|precip\w*|rain\w*|grade"
    r"|conc\w*)( .*)?",
    r"(.* )?(depth|dem|elev\w*|height|alt|altitude|z)( .*)?",
)


def words(name: str) -> str:
    """`VL_Latitude`, `latCell` and `Lat+N` as lower-case words."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()


def named(pattern: str, names: list[str]) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, words(name))]


def geographic_pair(catalog: Catalog, names: list[str]) -> list[str] | None:
    """Longitude and latitude, by their units or else their names."""
    pair = []
    for direction, pattern in zip("en", GEOGRAPHIC, strict=True):
        units = {name: catalog.attrs.get(name, {}).get("units", "").lower() for name in names}
        found = [name for name in names if re.match(f"degrees?_?{direction}", units[name])]
        pair.append(_plainest(found or named(pattern, names), catalog))
    return [pair[0], pair[1]] if pair[0] and pair[1] else None


def cartesian_pair(catalog: Catalog, names: list[str]) -> list[str] | None:
    for patterns in CARTESIAN:
        east, north = (_plainest(named(pattern, names), catalog) for pattern in patterns)
        if east and north and east != north:
            return [east, north]
    return None


def _plainest(names: list[str], catalog: Catalog) -> str | None:
    """`lon` before `lon_bounds`."""
    return min(names, key=lambda name: (len(catalog.dims.get(name, ())), len(words(name))), default=None)


def likely_values(catalog: Catalog, taken: list[str]) -> list[str]:
    """The columns that might be gridded, the likeliest first."""
    names = [name for name in catalog.numeric if name not in taken]
    if catalog.dims:
        space = {dim for name in taken[:2] for dim in catalog.dims[name]}
        names = [name for name in names if space <= set(catalog.dims[name])]
    places = [*(geographic_pair(catalog, names) or []), *(cartesian_pair(catalog, names) or [])]
    unlikely = {*places, *named(BOOKKEEPING, names), *likely_times(catalog)}

    def rank(name: str) -> tuple[bool, int, bool]:
        texts = [words(name), words(catalog.attrs.get(name, {}).get("long_name", ""))]
        hits = [
            (tier, i > 0)
            for tier, p in enumerate(QUANTITIES)
            for i, t in enumerate(texts)
            if re.fullmatch(p, t)
        ]
        return name in unlikely, *min(hits, default=(len(QUANTITIES), True))

    return sorted(names, key=rank)


def is_unlikely_value(name: str) -> bool:
    return bool(named(BOOKKEEPING, [name]))


def is_section(coords: list[str]) -> bool:
    """Whether one of two coordinates is a depth or a height."""
    return len(coords) == 2 and len(named(VERTICAL, coords)) == 1


def likely_times(catalog: Catalog) -> list[str]:
    names = [*catalog.other, *catalog.numeric]
    dated = [name for name in names if " since " in catalog.attrs.get(name, {}).get("units", "")]
    by_name = [] if catalog.format == "las" else named(TIME, catalog.other) + named("date|time|year", names)
    return list(dict.fromkeys(sorted(dated, key=len) + by_name))
