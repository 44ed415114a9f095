import bz2
import csv
import gzip
import io
import lzma
import pickle
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rbfpipe.errors import InputError
from rbfpipe.sources import read
from rbfpipe.sources.text.rows import squeeze

ROWS = [[1.5, -2.25, 1030.0], [4.0, 5.5, np.nan], [7.0, 8.0, -9.125]]
PLAIN = "x,y,z\n1.5,-2.25,1030\n4,5.5,\n7,8,-9.125\n"
FORMS = {
    "plain": PLAIN,
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last newline": PLAIN.strip(),
    "dos end": PLAIN + "\x1a",
    "tabs": PLAIN.replace(",", "\t"),
    "pipes": PLAIN.replace(",", "|"),
    "semicolons": PLAIN.replace(",", ";"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'x,y,z\n"1,5","-2,25",1030\n4,"5,5",\n7,8,"-9,125"\n',
    "decimal commas and spaces": "x y z\n1,5 -2,25 1030\n4 5,5 NaN\n7 8 -9,125\n",
    "grouped": 'x,y,z\n1.5,-2.25,"1,030"\n4,5.5,\n7,8,-9.125\n',
    "grouped by points": "x;y;z\n1,5;-2,25;1.030,0\n4;5,5;\n7;8;-9,125\n",
    "odd spellings": "x;y;z\n+1.5;−2.25;1 030\n0.4D+01;5.5; n/a \n7.;8e0;-9.125\n",
    "padded": " X , Y , Z \n 1.5, -2.25, 1030\n 4, 5.5, \n 7, 8, -9.125\n",
    "aligned": "  x     y \t z\n 1.5 -2.25  1030  \n\n\t4   5.5\t NaN\n 7 8 -9.125\n",
    "title and comments": "Survey 12, 2024\n\n# x, y and z in m\n" + PLAIN.replace("4,", "# resumed\n,,\n4,"),
    "commented header": "# made today\n# x y z\n1.5 -2.25 1030\n4 5.5 nan\n7 8 -9.125\n",
    "spare delimiters": "x,y,z\n1.5,-2.25,1030,\n4,5.5,,\n7,8,-9.125,\n",
    "repeated header": PLAIN.replace("7,", "x,y,z\n7,"),
    "rule": "x y z\n--- --- ---\n1.5 -2.25 1030\n4 5.5 -\n7 8 -9.125\n",
    "gmt": "# x y z\n> one\n1.5 -2.25 1030\n> -Z2\n4 5.5 NaN\n>\n7 8 -9.125\n",
    "geosoft": "/\n/  X  Y  Z\n/ == == ==\n Line 10.1\r\n1.5 -2.25 1030\r\nTie 20\n4 5.5 *\n7 8 -9.125\n",
    "gslib": "A title\n3\nx\ny\nz\n1.5\t-2.25 1030\n4  5.5 NaN\n7 8\t-9.125\n\n",
    "exchange": "BOTTLE,1\n# a, b\nI,X,Y,Z\n,M,M,M\nA,1.5,-2.25,1030\nB,4,5.5,\nC,7,8,-9.125\nEND_DATA\n",
    "r table": '"x" "y" "z"\n"1" 1.5 -2.25 1030\n"2" 4 5.5 NA\n"3" 7 8 -9.125\n',
    "error cell first": "z,x,y\n1030,1.5,-2.25\n#N/A,4,5.5\n-9.125,7,8\n",
    "notes": 'n,x,y,z\n"a, ""b""\n\n# c",1.5,-2.25,1030\n5" pipe,4,5.5,\n>9,7,8,-9.125\n',
    "paths first": "f,x,y,z\n/a/b,1.5,-2.25,1030\n/c,4,5.5,\n%d,7,8,-9.125\n",
    "numeric names": "x,y,z,2010,2011\n1.5,-2.25,1030,1,1\n4,5.5,,1,1\n7,8,-9.125,1,1\n",
    "header of two lines": 'x,y,z,"a\nb"\n1.5,-2.25,1030,1\n4,5.5,,1\n7,8,-9.125,1\n',
}


@pytest.fixture
def write(tmp_path):
    def write(content, name="a.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def zipped(data, names=("a.csv",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


def long_table(count=5000):
    table = np.random.default_rng(0).normal(size=(count, 3)).round(6)
    return table, [",".join(map(repr, row)) for row in table.tolist()]


PACKERS = [gzip.compress, bz2.compress, lzma.compress, zipped, lambda b: pa.compress(b, "zstd", asbytes=True)]


@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_same_rows(load, write, form):
    result = load(write(FORMS[form]))
    assert_array_equal(result.table, ROWS)
    assert result.survey.warnings == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(load, write, encoding):
    assert_array_equal(load(write(PLAIN.replace("z", "Höhe").encode(encoding)), values="HÖHE").table, ROWS)


def test_a_code_page_is_never_guessed_silently(load, write):
    path = write("x,y,z,city\n1,2,3,Омск\n4,5,6,Уфа\n".encode("cp1251"))
    assert "input.encoding" in load(path, where={"city": "Уфа"}).survey.warnings[0]
    assert load(path, where={"city": "Уфа"}, encoding="cp1251").table.tolist() == [[4, 5, 6]]


def test_text_filters_ignore_invisible_differences(load, write):
    path = write("x,y,z,c\n1,2,3,Sa\u0303o\u00a0Paulo\n4,5,6,NA\n".encode() + b"7,8,9,\xff\n")
    assert load(path, where={"c": ["São Paulo", "NA"]}).table[:, 0].tolist() == [1, 4]


@pytest.mark.parametrize("pack", PACKERS)
def test_compressed_files_are_read_and_truncated_ones_named(load, write, pack, small_pieces):
    table, lines = long_table()
    data = pack("\n".join(["x,y,z", *lines]).encode())
    result = load(write(data, "no-ending"))
    assert_array_equal(result.table, table)
    assert len(result.survey.pieces) == 1 < len(result.batches)
    with pytest.raises(InputError, match=r"cut\.bin.*truncated"):
        load(write(data[:-200], "cut.bin"))


def test_a_zip_of_several_files_says_how_to_choose(load, write):
    path = write(zipped(PLAIN, ["a.csv", "b.csv"]), "two.zip")
    with pytest.raises(InputError, match=r"zip://\*\.csv::"):
        load(path)
    assert_array_equal(load(f"zip://*.csv::{path}").table, ROWS * 2)


def test_a_units_row_becomes_attributes(load, write):
    result = load(write("t,x,y,z\ndays since 2000-01-01,degrees_east,[m],1\n1.5,1,2,3\n2,4,5,6\n"), time="t")
    assert [result.survey.attrs[name]["units"] for name in "xyz"] == ["degrees_east", "m", "1"]
    assert_array_equal(result.time, np.array(["2000-01-02T12", "2000-01-03"], "M8[ns]"))


def test_a_units_row_may_state_days_as_cdo_writes_them(load, write):
    result = load(write("t,x,y,z\nday as %Y%m%d.%f,m,m,m\n20240331.5,1,2,3\n20240401.25,4,5,6\n"), time="t")
    assert_array_equal(result.time, np.array(["2024-03-31T12", "2024-04-01T06"], "M8[ns]"))


def test_columns_name_a_file_with_or_without_a_header(load, write):
    bare = PLAIN.partition("\n")[2]
    for text in (bare, "A title\n" + bare, "east (m),north (m),depth\nm,m,m\n" + bare):
        assert_array_equal(load(write(text), columns=list("xyz")).table, ROWS)
    with pytest.raises(InputError, match=r"input\.columns: .*no header"):
        load(write(bare))
    with pytest.raises(InputError, match=r"names 4 columns, but .* have 3"):
        load(write(bare), columns=list("xyzw"))


@pytest.mark.parametrize("first", ["1,2,oops", "1,2", "1,2,3,4"])
@pytest.mark.parametrize("header", ["", "x,y,z\n"])
def test_a_damaged_first_row_is_not_taken_for_a_title(load, write, header, first):
    with pytest.raises(InputError, match=f"line {1 + bool(header)}"):
        load(write(f"{header}{first}\n" + "4,5,6\n" * 5), columns=list("xyz"))


def test_rows_that_are_skipped_on_a_guess_give_a_warning(load, write):
    assert "line 3 looks like a row" in load(write("id,x,y,z\nA,1,2,3\n#7,4,5,6\n")).survey.warnings[0]
    assert "above the header" in load(write("1,2,3\n" + PLAIN)).survey.warnings[0]


@pytest.mark.parametrize(("text", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)])
def test_an_ambiguous_number_needs_the_decimal_mark(load, write, text, point, comma):
    path = write(f"x;y;z\n1;2;{text}\n3;4;987\n")
    with pytest.raises(InputError, match=r"input\.decimal"):
        load(path)
    assert load(path, decimal=".").table[0, 2] == point
    assert load(path, decimal=",").table[0, 2] == comma


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("delimiter", [",", " \t "])
def test_pieces_hold_every_row_once(load, write, small_pieces, ending, delimiter):
    table, lines = long_table()
    lines[::97] = [f"# note{ending}{ending}{line}" for line in lines[::97]]
    result = load(write(ending.join(["title", "x,y,z", *lines]).replace(",", delimiter)))
    assert len(result.survey.pieces) > 3
    assert_array_equal(result.table, table)
    assert result.survey.rows == pytest.approx(len(table), rel=0.1)
    last = pickle.loads(pickle.dumps(result.survey.pieces[-1]))
    assert list(read(last, result.config))[-1].values[0][-1] == table[-1, 2]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,2", "expected 3 fields but found 2"),
        ("1,2,3,4", "expected 3 fields but found 4"),
        ("1,2,3x", '"3x" is not a number'),
        ('1,2,"3,5"', "input.decimal"),
        ('1,2,"3', "quote"),
    ],
)
@pytest.mark.parametrize("line", [7, 4321])
def test_a_malformed_row_is_named_by_its_line(load, write, small_pieces, row, cause, line):
    lines = ["# title", "", "x,y,z", *long_table()[1]]
    lines[5::50] = ["# note"] * len(lines[5::50])
    lines[line - 1] = row
    with pytest.raises(InputError, match=rf"a\.csv, line {line}\b.*{cause}"):
        load(write("\r\n".join(lines)))


def test_two_stray_quotes_do_not_swallow_the_rows_between(load, write):
    with pytest.raises(InputError, match=r"line 2.*quote"):
        load(write('x,y,z,n\n1,2,3,"a\n4,5,6,b\n7,8,9,"c\n1,1,1,d\n'))


def test_spaces_among_tabs(load, write):
    result = load(write("x\ty\tz\n1 2  3\n" + "4\t5\t\n" * 100))
    assert_array_equal(result.table[:2], [[1, 2, 3], [4, 5, np.nan]])


@given(st.lists(st.text(' ,;"\n#a1\t', max_size=6), min_size=1, max_size=30), st.sampled_from(",;\t"))
def test_whatever_csv_writes_is_read_back(load, tmp_path_factory, notes, delimiter):
    rows = [[i + 0.5, note, -i, i * i] for i, note in enumerate(notes)]
    path = tmp_path_factory.mktemp("csv") / "a.csv"
    with path.open("w", newline="") as stream:
        csv.writer(stream, delimiter=delimiter).writerows([["x", "note", "y", "z"], *rows])
    assert load(path).table.tolist() == [[x, y, z] for x, _, y, z in rows]


def test_quoted_line_breaks_across_blocks(load, write, small_pieces):
    result = load(write("x,n,y,z\n" + "".join(f'{i},"a\nb\nc",2,3\n' for i in range(4000))))
    assert_array_equal(result.table[:, 0], np.arange(4000))


@given(st.lists(st.text(" \t1a", max_size=8), min_size=1))
def test_squeeze_agrees_with_split(lines):
    expected = "".join(" ".join(line.split()) + "\n" for line in lines)
    assert squeeze("".join(line + "\n" for line in lines).encode()).decode() == expected


def test_the_date_order_is_proven_by_a_later_row_or_asked_for(load, write, small_pieces):
    early = "x,y,z,t\n" + "1,2,3,01/02/2024\n" * 300
    assert load(write(early + "1,2,3,13/02/2024\n"), time="t").time[0] == np.datetime64("2024-02-01")
    assert load(write(early + "1,2,3,02/13/2024\n"), time="t").time[0] == np.datetime64("2024-01-02")
    with pytest.raises(InputError, match=r"input\.date_order.*01/02/2024"):
        load(write(early), time="t")
    assert load(write(early), time="t", date_order="mdy").time[0] == np.datetime64("2024-01-02")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (bytes(range(256)) * 9, "is not text"),
        (b"just words\nand more words\n", "no table of numbers"),
        (zipped("", ["[Content_Types].xml", "xl/a"]), "is an Office document"),
        (b"x,y,zz\n1,2,3\n", 'input.values: no column "z".*Did you mean "zz"'),
        (b"x,y,z,z\n1,2,3,4\n", '2 columns called "z"'),
    ],
)
def test_unusable_files(load, write, content, message):
    with pytest.raises(InputError, match=message):
        load(write(content))


def test_nodata_in_a_time_column(load, write):
    result = load(write("x,y,z,t\n1,2,3,-999\n1,2,3,20240101\n1,2,3,2024-01-02\n"), time="t", nodata=-999)
    assert_array_equal(result.time, np.array(["NaT", "2024-01-01", "2024-01-02"], "M8[ns]"))


def test_a_header_alone_has_no_rows(load, write):
    assert load(write("x,y,z\n")).read == 0
