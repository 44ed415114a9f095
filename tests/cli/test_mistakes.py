"""Typical mistakes each give one message that says what to change, and status 2."""

import sys
from pathlib import Path

import pytest

from tests.cli.invoke import invoke

# The text of the job to replace, its replacement, and what the message must hold.
MISTAKES = {
    "misspelt key": ("spacing", "spaceing", ["job.yaml:7", 'Did you mean "spacing"']),
    "misspelt section": ("output:", "ouput:", ["job.yaml:10", 'Did you mean "output"']),
    "misspelt column": ("[depth]", "[dept]", ["job.yaml:4", "a.csv", 'Did you mean "depth"']),
    "misspelt kernel": ("cubic", "qubic", ["job.yaml:9", '"cubic"']),
    "swapped columns": ("[lon, lat]", "[lat, lon]", ["job.yaml:3", "swapped"]),
    "spacing in metres": ("0.1", "50000", ["job.yaml:7", "degrees"]),
    "spacing in degrees": ("0.1", "0.001\n  crs: EPSG:32651", ["job.yaml:7", "unit"]),
    "negative spacing": ("0.1", "-1", ["job.yaml:7", "grid.spacing"]),
    "spacing with a unit": ("0.1", "10km", ["job.yaml:7", "number"]),
    "spacing and shape": ("0.1", "0.1\n  shape: [9, 9]", ["spacing", "shape"]),
    "missing file": ("a.csv", "b.csv", ["job.yaml:2", "b.csv"]),
    "empty glob": ("a.csv", "data/*.csv", ["job.yaml:2", "*.csv"]),
    "tab": ("  spacing", "\tspacing", ["job.yaml:7", "tab"]),
    "unclosed list": ("[lon, lat]", "[lon, lat", ["job.yaml:3", "bracket"]),
    "repeated key": ("0.1", "0.1\n  spacing: 0.2", ["job.yaml:8", "spacing"]),
    "no output": ("output:\n  path: out.zarr\n", "", ["output", "required"]),
    "grid misses the data": ("0.1", "0.1\n  bounds: [[0, 1], [0, 1]]", ["job.yaml:8", "data"]),
    "reversed bounds": ("0.1", "0.1\n  bounds: [[122, 120], [31, 30]]", ["job.yaml:8", "grid.bounds"]),
    "flat bounds": ("0.1", "0.1\n  bounds: [120, 122, 30, 31]", ["job.yaml:8", "[["]),
    "unknown CRS": ("4326", "43260", ["job.yaml:5", "43260"]),
    "no CRS to project from": ("  crs: EPSG:4326\ngrid:", "grid:\n  crs: EPSG:32651", ["Set input.crs"]),
    "column of text": ("[depth]", "[ship]", ["a.csv", "Meteor"]),
    "filter keeps nothing": ("[depth]", "[depth]\n  where: {depth: {min: 99}}", ["0 usable", "input.where"]),
    "degree too low": ("cubic", "quintic\n  degree: 1", ["job.yaml:10", "2"]),
    "huge patches": ("cubic", "cubic\n  patch_points: 2000000", ["job.yaml:10", "bytes"]),
    "unset variable": ("a.csv", "${RBFPIPE_UNSET}/a.csv", ["job.yaml:2", "RBFPIPE_UNSET"]),
    "output is the input": ("out.zarr", "a.csv", ["job.yaml:11", "never replaced"]),
    "output is another file": ("out.zarr", "job.yaml", ["job.yaml:11", "--overwrite"]),
    "append with no time": ("out.zarr", "out.zarr\n  mode: append", ["input.time"]),
}


def assert_refused(result, phrases):
    *progress, message = result.err.splitlines()
    assert (result.status, result.out) == (2, ""), result.err
    assert message.startswith("Error: ")
    assert not [line for line in progress if line.startswith(("Error", "Warning"))]
    assert not [phrase for phrase in phrases if phrase not in message], message


@pytest.mark.parametrize("command", ["plan", "run"])
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_in_the_config(job, mistake, command):
    right, wrong, phrases = MISTAKES[mistake]
    job.write_text(job.read_text().replace(right, wrong))
    assert_refused(invoke(command, "job.yaml"), phrases)
    assert not Path("out.zarr").exists()


@pytest.mark.parametrize(
    ("arguments", "phrases"),
    [
        ("run jbo.yaml", ["jbo.yaml"]),
        ("run a.csv", ["a.csv", "init"]),
        ("run job.yaml --set spacing", ["--set", "="]),
        ("run job.yaml --set grid.spaceing=1", ['Did you mean "spacing"']),
        ("init b.csv", ["b.csv"]),
        ("init a.csv b.csv", ["in quotes"]),
        ("init a.csv --values dept", ['Did you mean "depth"']),
        ("init a.csv --coords lat,lon", ["--coords lon,lat"]),
        ("init a.csv --crs UTM", ["UTM"]),
        ("report out.zarr", ["no Zarr store", "out.zarr"]),
        ("report job.yaml", ["no Zarr store", "job.yaml"]),
        ("export out.zarr out.nc", ["no Zarr store"]),
    ],
)
def test_a_mistake_on_the_command_line(job, arguments, phrases):
    assert_refused(invoke(*arguments.split()), phrases)


def test_a_missing_extra_is_named(job, monkeypatch):
    monkeypatch.setitem(sys.modules, "laspy", None)
    Path("a.las").write_bytes(b"LASF" + bytes(400))
    assert_refused(invoke("init", "a.las"), ['pip install "rbfpipe[las]"'])
