import pickle

import jsonschema
import numpy as np
import pandas as pd
import pydantic
import pytest
from dask.utils import parse_bytes

from rbfpipe.config.checks import parse_config
from rbfpipe.config.method import Anisotropy, parse_method
from rbfpipe.config.schema import Range, json_schema
from rbfpipe.config.units import parse_duration
from rbfpipe.errors import InputError
from rbfpipe.rbf.kernels import KERNELS

EVERY_KEY = {
    "input": {
        "path": "soundings/*.csv",
        "format": "auto",
        "columns": ["lon", "lat", "depth"],
        "coords": ["lon", "lat"],
        "values": "depth",
        "crs": 4326,
        "sigma": {"depth": "depth_err"},
        "time": "date",
        "time_step": "1D",
        "nodata": -9999,
        "where": {"classification": 2, "ship": ["a", "b"], "depth": {"max": 0}},
        "duplicates": "median",
        "merge_distance": 0,
        "reduce": {"spacing": 500, "statistic": "mean"},
        "delimiter": "tab",
        "decimal": ",",
        "date_order": "dmy",
        "encoding": "cp1252",
        "storage_options": {"anon": True},
    },
    "grid": {"spacing": 1000, "bounds": [[0, 1], [2, 3]], "registration": "cell", "crs": "EPSG:32612"},
    "method": {
        "kernel": "polyharmonic",
        "power": 1.5,
        "degree": 1,
        "epsilon": "auto",
        "smoothing": "auto",
        "anisotropy": {"angle": 30, "ratio": 2.5},
        "axis_scale": [1, 1],
        "weight": "wendland_c4",
        "patch_points": "auto",
        "overlap": 1.5,
        "clip": {"min": 0},
        "per_value": {"depth": {"smoothing": 0}},
    },
    "output": {
        "path": "depth.zarr",
        "mode": "append",
        "layers": ["std", "distance", "gradient"],
        "dtype": "float64",
        "chunks": [64, 32],
        "zarr_format": 2,
        "attrs": {"depth": {"units": "m", "valid_range": [-1, 1]}},
        "max_rmse": {"depth": 150},
    },
    "cluster": {"workers": 2, "threads": "auto", "memory": "2GB", "address": "tcp://host:8786", "timeout": 5},
}


def job(**changes):
    settings = {
        "input": {"path": "a.csv", "coords": ["x", "y"], "values": ["z"]},
        "grid": {"spacing": 1},
        "output": {"path": "a.zarr"},
    }
    for name, value in changes.items():
        section, key = name.split("__")
        settings.setdefault(section, {})[key] = value
    return settings


def test_short_spellings_are_normalised():
    config = parse_config(EVERY_KEY)
    assert config.input.path == ["soundings/*.csv"]
    assert config.input.values == ["depth"]
    assert config.input.crs == "4326"
    assert config.input.nodata == [-9999]
    assert config.input.delimiter == "\t"
    assert config.input.where == {"classification": [2], "ship": ["a", "b"], "depth": Range(max=0)}
    assert config.method.anisotropy == Anisotropy(angle=30, ratio=2.5, dip=0, vertical_ratio=1)
    assert (config.cluster.kind, config.cluster.memory) == ("scheduler", 2_000_000_000)


def test_a_config_is_frozen_and_survives_pickling_and_dumping():
    config = parse_config(EVERY_KEY)
    assert pickle.loads(pickle.dumps(config)) == config
    assert parse_config(config.model_dump()) == config
    with pytest.raises(pydantic.ValidationError, match="frozen"):
        config.grid.spacing = 5


def test_json_schema_takes_what_users_write_and_describes_every_key():
    schema = json_schema()
    jsonschema.Draft202012Validator.check_schema(schema)
    validator = jsonschema.Draft202012Validator(schema)
    validator.validate(EVERY_KEY)
    validator.validate(job(input__coords="x", grid__bounds=[0, 1]))
    for wrong in (job(grid__spacng=1), job(grid__spacing=-1), job(method__kernel="spline")):
        assert not validator.is_valid(wrong)
    for model in schema["$defs"].values():
        assert all(field["description"] for field in model.get("properties", {}).values())


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        ({"grid__spacng": 1}, "grid.spacng", 'Did you mean "spacing"'),
        ({"input__spacing": 1}, "input.spacing", "grid.spacing"),
        ({"grid__output": {}}, "grid.output", "indentation"),
        ({"grid__spacing": "1km"}, "grid.spacing", "no unit"),
        ({"grid__spacing": True}, "grid.spacing", "must be a number"),
        ({"grid__spacing": 0}, "grid.spacing", "above 0"),
        ({"grid__spacing": float("nan")}, "grid.spacing", "finite"),
        ({"grid__spacing": [1, 2, 3]}, "grid.spacing", "2, not 3"),
        ({"grid__spacing": None}, "grid", "one of spacing, shape, like or points"),
        ({"grid__shape": [3, 3]}, "grid.shape", "conflicts with grid.spacing"),
        ({"grid__spacing": None, "grid__shape": [3, 2.5]}, "grid.shape", "whole number"),
        ({"grid__spacing": None, "grid__like": "a", "grid__bounds": [0, 1]}, "grid.bounds", "conflicts"),
        ({"grid__bounds": [0, 1, 2, 3]}, "grid.bounds", "one pair per coordinate"),
        ({"grid__bounds": [[0, 1]]}, "grid.bounds", "2, not 1"),
        ({"grid__bounds": [[0, 1], [3, 2]]}, "grid.bounds", "backwards"),
        ({"grid__bounds": [[0, 1], [0, float("inf")]]}, "grid.bounds", "finite"),
        ({"input__coords": ["x", "x"]}, "input.coords", "twice"),
        ({"input__coords": []}, "input.coords", "1 or more"),
        ({"input__values": ["x"]}, "input.values", "also in input.coords"),
        ({"input__time": "z"}, "input.time", "only once"),
        ({"input__path": " "}, "input.path", "empty"),
        ({"input__time_step": "1D"}, "input.time_step", "needs input.time"),
        ({"input__time": "t", "input__time_step": "1M"}, "input.time_step", "fixed duration"),
        ({"input__time": "t", "input__time_step": "1ME"}, "input.time_step", "fixed duration"),
        ({"input__time": "t", "input__time_step": "0h"}, "input.time_step", "above 0"),
        ({"input__sigma": {"zz": "e"}}, "input.sigma.zz", 'Did you mean "z"'),
        ({"input__where": {"z": {"min": 2, "max": 1}}}, "input.where.z", "above max"),
        ({"input__where": {"z": {"mn": 2}}}, "input.where.z.mn", 'Did you mean "min"'),
        ({"input__reduce": {"spacing": [1]}}, "input.reduce.spacing", "2, not 1"),
        ({"input__delimiter": ";;"}, "input.delimiter", "one ASCII character"),
        ({"input__encoding": "zlib"}, "input.encoding", "text encoding"),
        ({"method__kernel": "thinplate"}, "method.kernel", 'Did you mean "thin_plate_spline"'),
        ({"method__axis_scale": [1]}, "method.axis_scale", "2, not 1"),
        ({"method__per_value": {"q": {}}}, "method.per_value.q", "not one of input.values"),
        ({"method__per_value": {"z": {"axis_scale": [1]}}}, "method.per_value.z.axis_scale", "method.axis"),
        ({"method__per_value": {"z": {"power": 2}}}, "method.per_value.z.power", "takes no power"),
        ({"output__mode": "append"}, "output.mode", "needs input.time"),
        ({"output__chunks": [5]}, "output.chunks", "2, not 1"),
        ({"output__layers": ["sd"]}, "output.layers", 'Did you mean "std"'),
        ({"output__layers": "std", "input__values": ["z", "z_std"]}, "output.layers", "z_std"),
        ({"output__attrs": {"q": {}}}, "output.attrs.q", "not one of input.values"),
        ({"output__attrs": {"z": {"scale_factor": 2}}}, "output.attrs.z.scale_factor", "decode"),
        ({"output__attrs": {"z": {"a": [float("nan")]}}}, "output.attrs.z.a", "finite"),
        ({"output__max_rmse": {"q": 1}}, "output.max_rmse.q", "not one of input.values"),
        ({"cluster__memory": 4}, "cluster.memory", "with its unit"),
        ({"cluster__workers": 0}, "cluster.workers", "at least 1"),
        ({"cluster__kind": "local", "cluster__address": "tcp://a:1"}, "cluster.address", "scheduler"),
    ],
)
def test_a_mistake_names_its_key_and_remedy(changes, key, words):
    with pytest.raises(InputError) as caught:
        parse_config(job(**changes))
    assert caught.value.key == key
    assert words in caught.value.message


@pytest.mark.parametrize("text", ["1D", "6h", "15min", "30 s", "1W", "1.5h", "2 days", "250ms"])
def test_durations_match_pandas(text):
    config = parse_config(job(input__time="t", input__time_step=text))
    assert parse_duration(config.input.time_step) == pd.Timedelta(text).value


@pytest.mark.parametrize("text", ["2GB", "512 MiB", "1.5gb", "4G", "2e9", "100kB"])
def test_sizes_match_dask(text):
    assert parse_config(job(cluster__memory=text)).cluster.memory == parse_bytes(text)


def test_the_scheduler_variable_sets_only_the_default_kind(monkeypatch):
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", "tcp://127.0.0.1:8786")
    assert parse_config(job()).cluster.kind == "scheduler"
    assert parse_config(job(cluster__kind="local")).cluster.kind == "local"
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS")
    assert parse_config(job()).cluster.kind == "local"


def test_left_out_differs_from_auto():
    method = parse_method({"kernel": "cubic", "smoothing": "auto"}, 2)
    assert (method.smoothing, method.anisotropy, method.degree) == ("auto", None, None)


def test_overriding_the_kernel_drops_only_the_power():
    overrides = {"a": {"kernel": "cubic"}, "b": {"smoothing": 0}}
    shared = {"kernel": "polyharmonic", "power": 1.5, "smoothing": 2, "weight": "wendland_c4"}
    method = parse_method(shared | {"per_value": overrides}, 2)
    assert method.for_value("a") == parse_method(shared | {"kernel": "cubic", "power": None}, 2)
    assert method.for_value("b") == parse_method(shared | {"smoothing": 0}, 2)
    assert method.for_value("c") == parse_method(shared, 2)


@pytest.mark.parametrize(
    ("settings", "dim", "key", "words"),
    [
        ({"kernel": "quintic", "degree": 1}, 2, "degree", "at least 2"),
        ({"kernel": "multiquadric", "degree": -1}, 2, "degree", "at least 0"),
        ({"kernel": "polyharmonic", "power": 7, "degree": 2}, 2, "degree", "at least 3"),
        ({"degree": 11}, 2, "degree", "at most 10"),
        ({"kernel": "polyharmonic"}, 2, "power", "needs a power"),
        ({"kernel": "polyharmonic", "power": 16}, 2, "power", "at most 15"),
        ({"kernel": "exponential", "power": 2.1}, 2, "power", "at most 2"),
        ({"kernel": "inverse_multiquadric", "power": 0}, 2, "power", "above 0"),
        ({"kernel": "truncated_power", "power": 2}, 4, "power", "at least 3"),
        ({"kernel": "cubic", "power": 3}, 2, "power", "takes no power"),
        ({"anisotropy": {"angle": 0, "ratio": 2}}, 1, "anisotropy", "2 or 3"),
        ({"anisotropy": {"angle": 0, "ratio": 2, "dip": 5}}, 2, "anisotropy", "3 coordinates"),
        ({"anisotropy": {"angle": 0, "ratio": 0.5}}, 2, "anisotropy.ratio", "at least 1"),
        ({"anisotropy": {"angle": 0}}, 2, "anisotropy.ratio", "required"),
        ({"overlap": 1}, 2, "overlap", "at least 1.05"),
        ({"patch_points": 3}, 2, "patch_points", "at least 4"),
        ({"smoothing": -1}, 2, "smoothing", "at least 0"),
    ],
)
def test_what_theory_rules_out_says_what_is_allowed(settings, dim, key, words):
    with pytest.raises(InputError) as caught:
        parse_method(settings, dim)
    assert caught.value.key == key
    assert words in caught.value.message


@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_can_be_named_with_numpy_numbers(name):
    power = np.float32(2) if KERNELS[name].takes_power else None
    method = parse_method(
        {"kernel": name, "power": power, "degree": np.int64(2), "axis_scale": np.ones(3)}, 3
    )
    assert (method.kernel, method.degree, method.axis_scale) == (name, 2, [1, 1, 1])
