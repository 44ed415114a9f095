"""Every pair of features is either refused clearly or right, in a run, an append and `Interpolator`.

The whole sweep is marked as slow. The everyday run takes a few seeded pairs, which hold every feature.
"""

import itertools
import os

import numpy as np
import pytest
import xarray as xr

import rbfpipe
from tests.pairs import checks
from tests.pairs.case import Case
from tests.pairs.combinations import ALL_PAIRS, EVERYDAY_PAIRS, GROUPS, PAIRS, seed_of
from tests.pairs.features import FEATURES, MEANINGLESS, REFUSED
from tests.pairs.scales import Classes

pytestmark = pytest.mark.filterwarnings("ignore::rbfpipe.RbfpipeWarning")

# Fewer stations will do where two results are compared with each other, and not with the truth.
APPEND_STATIONS = 60  # on each day; a group's features repeat each of them up to 72 times
INTERPOLATOR_STATIONS = 288


def sweep(combinations, everyday=EVERYDAY_PAIRS):
    """Run the decorated test for each combination of features. Those not in `everyday` are slow."""
    cases = [
        pytest.param(names, id="+".join(names), marks=[] if names in everyday else [pytest.mark.slow])
        for names in combinations
    ]
    return pytest.mark.parametrize("names", cases)


def make_case(folder, names, **options):
    case = Case(folder, seed_of(names), **options)
    for name, feature in FEATURES.items():
        if name in names:
            feature.apply(case)
    return case


def run(case, store="grid.zarr", changes=None):
    return rbfpipe.run(case.config(store, changes)).load()


def tuned_settings(data):
    """The dotted keys that state the method which a run chose."""
    summary = checks.summary_of(data)
    settings = {}
    for name, entry in summary["values"].items():
        for key, setting in entry["method"].items():
            settings[f"method.per_value.{name}.{key}"] = setting
    for key in "axis_scale", "time_scale":
        if key in summary["method"]:
            settings[f"method.{key}"] = summary["method"][key]
    return settings


def renew_raster(path):
    """It then counts as new, and gives the same grid."""
    if path.endswith(".nc"):  # the maps of one that varies in time are compared, so a far corner must change
        maps = xr.load_dataset(path)
        maps["daily"][:, 0, 0] += 1
        maps.to_netcdf(path)
    os.utime(path, (0, 0))


def test_the_groups_hold_every_pair():
    assert {pair for group in GROUPS for pair in itertools.combinations(group, 2)} == set(PAIRS)


def test_the_lists_of_exceptions_name_pairs_of_the_sweep():
    assert set(REFUSED) | set(MEANINGLESS) <= set(ALL_PAIRS)


@pytest.mark.slow
@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_is_right_with_its_key_and_wrong_without(name, tmp_path):
    case = make_case(tmp_path, [name])
    case.write_input()
    checks.check_everything(case, run(case))

    case = make_case(tmp_path, [name], left_out=FEATURES[name].key)
    # Without some keys, such as the grid's CRS, the rest of the config is refused.
    with pytest.raises((AssertionError, rbfpipe.InputError)):
        checks.check_everything(case, run(case, "without.zarr"))


@pytest.mark.parametrize("pair", REFUSED, ids="+".join)
def test_a_pair_that_the_docs_rule_out_is_refused(pair, tmp_path):
    case = make_case(tmp_path, pair)
    case.write_input()
    with pytest.raises(rbfpipe.InputError) as refusal:
        run(case)
    assert refusal.value.key == REFUSED[pair]


@sweep(PAIRS)
def test_a_pair_is_right(names, tmp_path):
    case = make_case(tmp_path, names)
    case.write_input()
    checks.check_everything(case, run(case))


@sweep(GROUPS, everyday=GROUPS[1:2])
def test_an_append_equals_a_full_run(names, tmp_path):
    """This takes three runs and needs no tolerance, so one job tests all the pairs of a larger group."""
    case = make_case(tmp_path, [*names, "time_steps"], stations=APPEND_STATIONS)
    case.write_input(days=[0, 1])
    first = run(case, changes={"output.mode": "append"})
    case.write_input(days=[2])
    appended = run(case, changes={"output.mode": "append"})
    if covariates := case.settings.get("input.covariates"):
        # The first run's pooled slopes cannot be stated. A new raster makes an append compute every step.
        renew_raster(case.settings[f"grid.covariates.{covariates[0]}"])
        full = run(case, changes={"output.mode": "append"})
        assert checks.summary_of(full)["steps"]["kept"] == 0
    else:
        full = run(case, "full.zarr", tuned_settings(first))

    assert checks.summary_of(appended)["steps"]["kept"] > 0
    np.testing.assert_array_equal(appended.time, full.time)
    assert set(appended.data_vars) == set(full.data_vars)
    for variable in full.data_vars:
        if variable.endswith("_std"):
            # An append keeps the first run's calibration, which the config cannot state.
            np.testing.assert_allclose(appended[variable], full[variable], rtol=0.5, err_msg=variable)
        else:
            np.testing.assert_array_equal(appended[variable], full[variable], variable)


@sweep([pair for pair in PAIRS if all(FEATURES[name].in_interpolator for name in pair)])
def test_the_interpolator_gives_the_surface_of_the_run(names, tmp_path):
    case = make_case(tmp_path, names, stations=INTERPOLATOR_STATIONS)
    case.write_input()
    data = run(case)
    config = case.config()
    source = config["input"]
    scale = case.values["v"].scale
    table = case.table()
    targets = case.targets()

    keywords = config["method"] | checks.summary_of(data)["method"]
    keywords["outliers"] = source.get("outliers")
    at_targets = {}
    for key in {"line", "group"} & set(source):
        keywords[key] = table[source[key]]
    if "sigma" in source:
        if keywords.get("pooling"):  # it goes by the standard errors, which now hold the smoothing too
            keywords["pooling"] /= np.sqrt(keywords["smoothing"])
        # Smoothing that is given for each point is on the scale of the transform.
        keywords["smoothing"] *= (scale.FITTED_PER_UNIT * case.rows.sigma) ** 2
    if "covariates" in source:
        keywords["covariates"] = table[source["covariates"]]
        columns = [case.columns[name](targets) for name in source["covariates"]]
        at_targets["covariates"] = np.column_stack(columns)
    surface = rbfpipe.Interpolator(table[source["coords"]], table["v"], **keywords)

    values = surface(case.positions(targets), **at_targets)
    differences = scale.field_error(values, data["v"].to_numpy().ravel())
    largest = np.abs(differences).max()
    assert largest < 1e-6


@sweep([pair for pair in PAIRS if "classes" in pair and "clip" not in pair])
def test_the_map_of_classes_does_not_depend_on_their_codes(names, tmp_path):
    """Only `clip` may depend on the codes, since its bound is one."""
    maps = []
    for codes in [0, 1, 2, 3], [0, 100, 101, 1000]:
        case = make_case(tmp_path, names)
        case.values["v"].scale = Classes(codes)
        case.write_input()
        values = checks.unmasked(case, run(case, f"{codes[-1]}.zarr"), "v")
        maps.append(np.searchsorted(codes, values))
    np.testing.assert_array_equal(*maps)
