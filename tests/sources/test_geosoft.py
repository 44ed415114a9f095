"""Geosoft's headings, such as `Line 10` and `Tie 900`, as a column."""

import gzip
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rbfpipe.errors import InputError
from rbfpipe.sources import read

KINDS = ["Line", "Tie", "Base", "Test", "Trend", "Special", "Random"]
ROWS = "1 2 3\n4 5 6\nTIE\t10 \n//Flight 3\n7 8 9\n"


def line_names(result):
    return [batch.lines.names[code] for batch in result.batches for code in batch.lines.codes]


@pytest.fixture
def write(tmp_path):
    def write(content):
        (tmp_path / "a.xyz").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "a.xyz"

    return write


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("/ X Y Z\n/ = = =\n Line  10\n" + ROWS, {}),
        ("Line 10\n/ X Y Z\n" + ROWS, {}),
        ("/ X Y Z\n/ made by me\nLine 9\nLine 10\n" + ROWS, {}),
        ("line 10\n" + ROWS, {"columns": ["x", "y", "z"]}),
        ("x,y,z\nLine 10\n1,2,3\n4,5,6\nTie 10\n7,8,9", {}),
        ('x;y;z\nLine 10;;\n1;2;3\n4;5;6\n"Tie 10";"";""\n7;8;9', {}),
    ],
)
def test_rows_take_the_name_of_the_heading_above(load, write, text, settings):
    result = load(write(text), line="LINE", **settings)
    assert line_names(result) == ["Line 10", "Line 10", "Tie 10"]
    assert result.table.tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]


def test_rows_above_the_first_heading_have_no_name(load, write):
    assert line_names(load(write("x y z\n" + ROWS), line="line")) == ["", "", "Tie 10"]


def test_where_chooses_lines(load, write):
    assert load(write("x y z\nLine 10\n" + ROWS), where={"line": ["Tie 10"]}).table.tolist() == [[7, 8, 9]]


def test_a_files_own_column_comes_first(load, write):
    assert line_names(load(write("/ LINE X Y Z\nLine 10\n77 1 2 3\n78 4 5 6\n"), line="line")) == ["77", "78"]


def test_there_is_no_column_without_headings(load, write):
    with pytest.raises(InputError, match='no column "line"'):
        load(write("x y z\n1 2 3\n"), line="line")


def test_a_heading_is_no_coordinate(load, write):
    with pytest.raises(InputError, match='line 3, column "line": "Line 10" is not a number'):
        load(write("x y z\nLine 10\n" + ROWS), coords=["x", "line"])


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 8))])
def test_pieces_add_up_to_the_file(load, write, small_pieces, monkeypatch, seed):
    """Some lines span several pieces and some have no rows, so cuts fall in rows and in headings."""
    monkeypatch.setattr("rbfpipe.sources.text.geosoft.FIRST_LOOK_BACK", 7)
    random = np.random.default_rng(seed)
    counts = random.permutation([*random.integers(0, 3, 1200), 2500])
    lines, expected = ["/ X Y Z"], []
    for number, count in enumerate(counts):
        name = f"{KINDS[random.integers(len(KINDS))]} {number // 2}.1"
        lines += [f" {name}", *(f"{len(expected) + row} {number} 0.5" for row in range(count))]
        expected += [name] * count
    data = ("\r\n" if seed % 2 else "\n").join(lines).encode()
    result = load(write(data), line="line")
    assert len(result.survey.pieces) > 4
    assert line_names(result) == expected
    assert_array_equal(result.table[:, 0], np.arange(len(expected)))
    assert line_names(load(write(gzip.compress(data)), line="line")) == expected


@pytest.mark.slow
def test_a_cut_may_fall_on_any_byte(load, write):
    text = "x y z\r\nLine 10\r\n" + "1 2 3\r\n" * 6 + "Tie 5\r\n4 5 6\r\n\r\nLine 11\r\n7 8 9\r\n"
    whole = load(write(text), line="line")
    (piece,) = whole.survey.pieces
    for cut in range(20, len(text)):
        halves = [replace(piece.part, stop=cut), replace(piece.part, start=cut)]
        batches = [batch for half in halves for batch in read(replace(piece, part=half), whole.config)]
        assert line_names(SimpleNamespace(batches=batches)) == ["Line 10"] * 6 + ["Tie 5", "Line 11"]
