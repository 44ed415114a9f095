"""Parsers that must survive any bytes. `test_fuzz.py` gives them a few hundred; for many more:

pip install atheris && python -m tests.sources.fuzz text -max_total_time=600
"""

import struct
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

BUGS = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    RecursionError,
    StopIteration,
    TypeError,
)


def text(data):
    from rbfpipe import InputError
    from rbfpipe.config.schema import InputConfig
    from rbfpipe.sources import catalog, list_files, read, survey

    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(data)
        config = InputConfig(
            path=file.name, coords=["x", "y"], values=["z"], below_detection="half", nodata=["M"]
        )
        try:
            found = catalog((files := list_files(config))[0], config)
            names = found.numeric + found.other
            chosen = {"coords": names[:2], "values": names[2:3], "time": names[3:6] or None}
            config = config.model_copy(update=chosen | {"columns": None if found.named else sorted(names)})
            for piece in survey(config, files).pieces if len(names) > 2 else ():
                for batch in read(piece, config):
                    assert batch.read <= len(data)
        except InputError as error:
            if isinstance(error.__context__, BUGS):  # the readers would call it a damaged file
                raise error.__context__ from None


def date(data):
    import numpy as np

    from rbfpipe.sources.cells import time_parts
    from rbfpipe.sources.cells.arrow import strings
    from rbfpipe.sources.cells.times import as_times
    from rbfpipe.sources.model import NO_TIME, CellError, Spelling

    cells = data.decode("utf-8", "replace").split("|")
    lists = [["year", "month", "day", "hour", "second"], ["year", "day_of_year", "hhmm"], ["date", "clock"]]
    found = []
    for spelling in (Spelling(), Spelling(date_order="mdy"), Spelling(time_units="spreadsheet")):
        with suppress(CellError):
            found.append(as_times(strings(cells), spelling))
    for roles in (roles[: len(cells)] for roles in lists if len(cells) > 1):
        with suppress(CellError):
            parts = {
                r: time_parts.read_part(strings([c]), r, Spelling())
                for r, c in zip(roles, cells, strict=False)
            }
            found.append(time_parts.joined(parts))
    for times in found:
        years = times[times != NO_TIME].view("M8[ns]").astype("M8[Y]").astype(int) + 1970
        assert np.all((years >= 1677) & (years <= 2262))


def coordinate(data):
    from rbfpipe.sources.cells.angles import parse_angle
    from rbfpipe.sources.cells.arrow import strings
    from rbfpipe.sources.cells.numbers import is_measurement, parse_numbers
    from rbfpipe.sources.model import CellError, Spelling
    from rbfpipe.sources.units import metres

    cell = data.decode("utf-8", "replace")
    is_measurement(cell)
    assert (metres(cell) or 1) > 0
    with suppress(ValueError):
        assert abs(parse_angle(cell, "NS") or 0) < 92
    for decimal, hemispheres in zip(".,", ("EW", "NS"), strict=True):
        with suppress(CellError):
            parse_numbers(strings([cell]), Spelling(decimal, below_detection="half", hemispheres=hemispheres))


def geokeys(data):
    from rbfpipe.sources.lidar.geokeys import DIRECTORY, DOUBLES, TEXTS, WKT, read_reference
    from rbfpipe.space.crs import as_text

    try:
        records = dict(zip((DIRECTORY, DOUBLES, TEXTS, WKT), data.split(b"~~"), strict=False))
        crs = read_reference(records).crs
    except ValueError as error:
        assert type(error) is ValueError and not error.args
    else:
        assert crs is None or as_text(crs)


def directory(keys):
    """GeoKeys. A pair is a place in another record."""
    entries = [(key, *(value if isinstance(value, tuple) else (0, 1, value))) for key, value in keys.items()]
    return b"".join(struct.pack("<4H", *entry) for entry in [(1, 1, 0, len(keys)), *entries])


_PARAMETERS = {3080: (34736, 1, 0), 3082: (34736, 1, 1), 3092: (34736, 1, 2), 1026: (34737, 4, 0)}
SEEDS = {
    text: [
        b"x,y,z,year,month,day\n1,2,3,2020,1,2\n4,5,M,2020,2,3\n",
        b'# a title\n#x y z name\n#m m s -\n1 2 <3 Upper Ash\n2 3 4 "Oak"\n',
        "x;y;z;date;time\r\n8°30'E;48°1'N;1,5;31.01.2020;12:00\r\n".encode(),
        b"Cruise\tStation\tLongitude\tLatitude\tz\na\t1\t2\t3\t4\n\t\t\t\t5\n",
        b"title\n3\nx\ny\nz\n1 2 3\n",
    ],
    date: [
        b"2024-03-31T12:00:00+02:00",
        b"31-Mar-24 1:00 PM",
        b"1700000000|202403",
        b"2024|2|29|24|1.5",
        b"3/4/2024|0300 UTC",
    ],
    coordinate: [
        "8°30'15.2\"E".encode(),
        b"N48 30,5",
        b"-8:30:15",
        b"0083015W",
        b"<1.234,5",
        b"0.3 US_survey_foot",
    ],
    geokeys: [
        directory({1024: 1, 3072: 26995, 3076: 9003, 4096: 5703, 4099: 9003}),
        directory({1024: 1, 2048: 4269, 3072: 32767, 3074: 16015, 3076: 9001}),
        directory({1024: 1, 2048: 4326, 3072: 32767, 3075: 1, **_PARAMETERS})
        + b"~~"
        + struct.pack("<3d", 9, 5e5, 0.9996)
        + b"~~abc|",
        b'~~~~~~GEOGCS["a",DATUM["b",SPHEROID["c",6378137,298]],PRIMEM["d",0],UNIT["degree",0.01745329]]',
    ],
}

if __name__ == "__main__":
    import atheris

    target = globals()[sys.argv[1]]
    with atheris.instrument_imports(include=["rbfpipe.sources"]), tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(SEEDS[target]):
            target(seed)
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([sys.argv[0], corpus, "-timeout=10", "-rss_limit_mb=2000", *sys.argv[2:]], target)
        atheris.Fuzz()
