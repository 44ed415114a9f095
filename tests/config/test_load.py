import contextlib
import json
import pickle
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ruamel.yaml import YAML

from rbfpipe.config.document import parse
from rbfpipe.config.load import load
from rbfpipe.errors import InputError

JOB = """\
input:
  path: data/*.csv
  coords: [x, y]
  values: [höhe]
grid:
  spacing: 1e-3
output:
  path: out.zarr
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(text, encoding="utf-8"):
        Path("job.yaml").write_bytes(text.encode(encoding))
        return "job.yaml"

    return write


def failure(*args):
    with pytest.raises(InputError) as caught:
        load(*args)
    return str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_unicode_form_and_line_end_reads_the_same(write, encoding, line_end):
    config = load(write(JOB.replace("\n", line_end), encoding)).config
    assert (config.input.values, config.grid.spacing) == (["höhe"], 0.001)


def test_a_code_page_is_refused_with_its_line(write):
    assert failure(write(JOB, "cp1252")).startswith("job.yaml:4: is not UTF-8")


def test_scalars_follow_yaml_1_2():
    data = parse("[no, on, 010, 0o10, 0x10, 1e3, 1:30, 2024-01-02, 1_000, '5', !!str 6, ~, True]", "a").data
    assert data == ["no", "on", 10, 8, 16, 1000.0, "1:30", "2024-01-02", "1_000", "5", "6", None, True]


@given(
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False),
        lambda inner: st.lists(inner) | st.dictionaries(st.text("ab :#é", max_size=4), inner),
        max_leaves=8,
    )
)
def test_json_is_read_as_json(data):
    assert parse(json.dumps(data), "a").data == data


def test_anchors_and_merges_match_ruamel():
    text = "a: &a {x: 1, y: 2}\nb: &b {y: 3, z: 4}\nc: {<<: [*a, *b], x: 5}\nd: *a\n"
    assert parse(text, "a").data == YAML(typ="safe", pure=True).load(text)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("values", "valeus", 'job.yaml:4: input.valeus: unknown key. Did you mean "values"?'),
        ("  coords: [x, y]\n", "", "job.yaml:1: input.coords: is required"),
        ("output:\n  path: out.zarr\n", "", "job.yaml: output: is required, with the key path"),
        ("  spacing: 1e-3\n", "", "job.yaml:5: grid: needs one of"),
        ("  spacing", "spacing", "job.yaml:6: spacing: unknown key here. Did you mean grid.spacing?"),
        ("1e-3", "1\n  spacing: 2", "job.yaml:7: grid.spacing: is repeated; the first is on line 6"),
        ("1e-3", "0,5", 'job.yaml:6: grid.spacing: must be a number, not "0,5"'),
        ("1e-3", ".inf", "job.yaml:6: grid.spacing: must be a finite number"),
        ("  spacing", "\tspacing", "job.yaml:6: a tab"),
        ("  values", "\tvalues", "job.yaml:4: a tab"),
        ("  values", "\xa0\xa0values", "job.yaml:4: a no-break space"),
        ("values: ", "values:\xa0", "job.yaml:4: a no-break space"),
        ("input:", "```yaml\ninput:", "job.yaml:1: a Markdown fence"),
        ("[x, y]", "[x, y", "job.yaml:3: a bracket or quote"),
        ("[x, y]", "[${X}, y]", "job.yaml:3: within [...] or {...}, a variable needs quotes"),
        ("data/*.csv", "*.csv", "job.yaml:2: input.path: no such anchor. Put text"),
        ("data/*.csv", r'"C:\data\a.csv"', "job.yaml:2: a backslash"),
        ("data/*.csv", r'"C:\new\tab.csv"', "job.yaml:2: input.path: must not hold a line break"),
        ("data/*.csv", "!!python/name:os.getcwd a", "job.yaml:2: input.path: YAML tags are not supported"),
        (
            "data/*.csv",
            "${RBFPIPE_UNSET}/a",
            "job.yaml:2: input.path: the environment variable RBFPIPE_UNSET",
        ),
        ("data/*.csv", "${A:-b}", "job.yaml:2: input.path: a variable is written ${NAME}"),
        ("data/*.csv", "a\x07", "job.yaml:2: holds a character"),
        ("  values", "   values", "job.yaml:4: not valid YAML"),
        ("grid:", "---\ngrid:", "job.yaml:6: a second document"),
        (JOB, "# nothing\n", "job.yaml: is empty"),
        (JOB, "x,y,z\n1,2,3\n", "job.yaml: is not a config"),
    ],
)
def test_errors_give_file_line_and_key(write, old, new, expected):
    assert failure(write(JOB.replace(old, new))).startswith(expected)


def test_a_missing_file_or_a_folder_is_named(write):
    write(JOB)
    assert failure("jbo.yaml") == 'jbo.yaml: no such config file. Did you mean "job.yaml"?'
    assert "cannot be read" in failure(".")


def test_oversized_configs_are_refused(write):
    bomb = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))
    assert "aliases included" in failure(write(bomb))
    assert "too large" in failure(write(JOB + "#" * 2**20))
    assert "nested" in failure(write("a: " + "[" * 50 + "]" * 50))
    assert "no such anchor" in failure(write("a: &a [*a]"))
    loop = {}
    loop["input"] = loop
    assert "contains itself" in failure(loop)


def test_later_errors_are_located_by_their_key(write):
    loaded = pickle.loads(pickle.dumps(load(write(JOB), ["grid.max_distance=5"])))
    places = {"input.values": "job.yaml:4", "grid.crs": "job.yaml:5", "method.kernel": "job.yaml"}
    for key, place in (places | {"grid.max_distance": "--set", None: None}).items():
        error = InputError("wrong", key)
        loaded.locate(error)
        assert error.place == place


def test_paths_start_at_the_config_file(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    (tmp_path / "jobs").mkdir()
    (tmp_path / "jobs/job.yaml").write_text(JOB, encoding="utf-8")
    paths = "input.path=[../a.csv, ~/b.csv, /c.csv, 's3://d/e', 'zip://*.csv::s3://d/f.zip']"
    overrides = [paths, "cluster.address=scheduler.json", "cluster.scratch=work/"]
    config = load(tmp_path / "jobs/job.yaml", overrides).config
    local = [str(tmp_path / "a.csv"), str(tmp_path / "home/b.csv"), "/c.csv"]
    assert config.input.path == [*local, "s3://d/e", "zip://*.csv::s3://d/f.zip"]
    assert config.output.path == str(tmp_path / "jobs/out.zarr")
    assert config.cluster.address == str(tmp_path / "jobs/scheduler.json")
    assert config.cluster.scratch == str(tmp_path / "jobs/work")
    assert (
        load(tmp_path / "jobs/job.yaml", ["cluster.address=host:8786"]).config.cluster.address == "host:8786"
    )


def test_a_parent_path_climbs_from_where_a_linked_folder_is(tmp_path):
    (tmp_path / "real/jobs").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "real/jobs")
    (tmp_path / "link/job.yaml").write_text(JOB.replace("out.zarr", "../out.zarr"), encoding="utf-8")
    assert load(tmp_path / "link/job.yaml").config.output.path == str(tmp_path / "real/out.zarr")


def test_a_mapping_is_left_unchanged_and_may_hold_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = {"input": {"path": Path("a.csv"), "coords": ("x", "y"), "values": "z"}, "grid": {"spacing": 1}}
    config = load(source, ["output.path=b.zarr", "grid.spacing=2"]).config
    assert (config.input.path, config.grid.spacing) == ([str(tmp_path / "a.csv")], 2)
    assert source["grid"] == {"spacing": 1} and "output" not in source


def test_overrides(write):
    overrides = ["grid.spacing=null", "grid.shape=[3, 4]", "method.clip.min=0", "input.path=*a=b #1.csv"]
    config = load(write(JOB), overrides).config
    assert (config.grid.spacing, config.grid.shape, config.method.clip.min) == (None, [3, 4], 0)
    assert config.input.path[0].endswith("/*a=b #1.csv")
    assert failure("job.yaml", ["grid.spacing"]).startswith('--set: "grid.spacing" must read key=value')
    assert failure("job.yaml", ["grid.spacing=-1"]).startswith("--set: grid.spacing: must be above 0")
    assert failure("job.yaml", ["gird.spacing=1"]).startswith('--set: gird: unknown key. Did you mean "grid"')
    assert failure("job.yaml", ["grid.shape=[1"]).startswith("--set: grid.shape: a bracket")
    assert "Set it whole" in failure("job.yaml", ["input.coords.0=a"])


def test_variables_fill_in_text_and_never_structure(write, monkeypatch):
    for name, text in {"STEP": "2.5", "CORES": "4", "CODE": "007", "ODD": "a: [b] # ${STEP}"}.items():
        monkeypatch.setenv(name, text)
    options = (
        '  options:\n    a: ${CORES}\n    b: "${CORES}"\n    c: ${CODE}\n    d: ${ODD}\n    e: $${ODD}\n'
    )
    config = load(write(JOB.replace("1e-3", "${STEP}") + "cluster:\n" + options)).config
    assert config.grid.spacing == 2.5
    assert config.cluster.options == {"a": 4, "b": "4", "c": "007", "d": "a: [b] # ${STEP}", "e": "${ODD}"}


def test_an_empty_variable_cannot_move_a_path_to_the_root(write, monkeypatch):
    monkeypatch.setenv("FOLDER", "")
    assert "FOLDER is empty" in failure(write(JOB.replace("out.zarr", "${FOLDER}/out.zarr")))


def test_blank_keys_and_sections_are_left_out(write):
    assert load(write(JOB + "  layers:\nmethod:\ncluster:\n---\n")).config == load(write(JOB)).config


@settings(max_examples=150)
@given(st.integers(0, len(JOB)), st.integers(0, 4), st.text("\t\n :-[]{},&*!|>'\"%@#?$<1\\", max_size=4))
def test_any_slip_gives_a_config_or_an_input_error(tmp_path_factory, start, length, typed):
    path = tmp_path_factory.getbasetemp() / "slip.yaml"
    path.write_text(JOB[:start] + typed + JOB[start + length :], encoding="utf-8")
    with contextlib.suppress(InputError):
        assert Path(load(path).config.output.path).is_absolute()
