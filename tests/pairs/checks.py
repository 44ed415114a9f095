"""What the store of a case must be like. Each check takes the case and the loaded dataset."""

import json

import numpy as np

import rbfpipe

# The stated error comes from a sample of holes and the true one from a sample of targets, so they differ.
MOST_UNDERSTATEMENT = 3
# Slopes are harder to get than values. A wrong unit, sign or chain rule is off by about 1 or more.
GRADIENT_TOLERANCE = 0.6


def summary_of(data):
    return json.loads(data.attrs["rbfpipe_summary"])


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def is_masked(case):
    """Whether each target should be NaN."""
    targets = case.targets()
    masked = np.zeros(len(targets), bool)
    for mask in case.masks:
        masked |= mask(targets).to_numpy()
    return masked


def unmasked_targets(case):
    return case.targets()[~is_masked(case)]


def unmasked(case, data, variable):
    """A variable at the unmasked targets. It must be NaN at all the others, and only there."""
    assert variable in data, f"the store has no {variable}"
    values = data[variable].to_numpy().ravel()
    masked = is_masked(case)
    assert values.shape == masked.shape, f"{variable} has the wrong number of targets"
    np.testing.assert_array_equal(np.isnan(values), masked, f"{variable} is NaN at the wrong targets")
    return values[~masked]


def check_everything(case, data):
    for check in check_values, check_coordinates, check_stated_error, *case.checks:
        check(case, data)


def check_values(case, data):
    """Each value is close to the truth."""
    for name, value in case.values.items():
        truth = case.truth(name, unmasked_targets(case))
        error = rms(value.scale.field_error(unmasked(case, data, name), truth))
        assert error < case.tolerance, f"{name} is off by {error:.3g}, and {case.tolerance:.3g} is allowed"


def check_coordinates(case, data):
    """A regular grid has the nodes that were asked for, and listed points have one dimension."""
    if case.listed is None:
        for axis, nodes in case.grid_axes().items():
            np.testing.assert_allclose(data[axis], nodes, rtol=1e-12)
    else:
        assert data.sizes["point"] == len(case.listed)


def check_stated_error(case, data):
    """The summary does not claim much less error than the grid has.

    The truth here is not clipped, since a clipped grid does miss the measurements above its bound.
    """
    for name, value in case.values.items():
        truth = case.truth(name, unmasked_targets(case), clipped=False)
        error = rms(value.scale.difference(unmasked(case, data, name), truth))
        validation = summary_of(data)["values"][name]["validation"]
        # The error of a class is 0 or 1, so the share of wrong ones is its mean square.
        stated = np.sqrt(validation["wrong"]) if "wrong" in validation else validation["rmse"]
        assert error < MOST_UNDERSTATEMENT * stated, f"{name} is off by {error:.3g}, but states {stated:.3g}"


def check_groups_are_hidden(case, data):
    """The hidden points lie farther from the remaining data than they do if no column names the groups."""
    ungrouped = rbfpipe.run(case.config("ungrouped.zarr", {"input.group": None}))
    with_groups, without = (summary_of(one)["values"]["v"]["validation"] for one in (data, ungrouped))
    assert with_groups["median_gap"] > without["median_gap"]


def check_slope_is_fixed(case, data):
    for entry in summary_of(data)["values"].values():
        assert entry["covariates"]["forecast"]["standard_error"] == 0


def check_within_range(case, data):
    for name, measured in case.table()[list(case.values)].items():
        assert measured.min() <= data[name].min() and data[name].max() <= measured.max()


def check_std(case, data):
    """Most errors lie within three `std`, and `std` is not far above the stated error."""
    for name, value in case.values.items():
        truth = case.truth(name, unmasked_targets(case))
        errors = value.scale.difference(unmasked(case, data, name), truth)
        std = unmasked(case, data, f"{name}_std")
        covered = np.mean(np.abs(errors) <= 3 * std)
        stated = summary_of(data)["values"][name]["validation"]["rmse"]
        assert covered > 0.8, f"only {covered:.0%} of the errors of {name} are within three std"
        assert rms(std) < 5 * stated, f"{name}_std is about {rms(std):.3g}, but the error is {stated:.3g}"
        of_surface = unmasked(case, data, f"{name}_surface_std")
        assert rms(std) / 100 <= rms(of_surface) <= rms(std) * (1 + 1e-9), (
            f"{name}_surface_std is not a part of std"
        )


def check_points_are_pooled(case, data):
    """The grid is not that of the same method without pooling."""
    method = summary_of(data)["values"]["v"]["method"] | {"pooling": 0}
    changes = {f"method.per_value.v.{key}": setting for key, setting in method.items()}
    unpooled = rbfpipe.run(case.config("unpooled.zarr", changes))
    assert not np.allclose(data["v"], unpooled["v"], rtol=1e-6, atol=0, equal_nan=True)


def check_gradient(case, data):
    """The slopes are close to central differences of the truth."""
    targets = unmasked_targets(case)
    step = 1e-4
    for name, value in case.values.items():
        for axis, stored_axis in zip(case.nodes, case.grid_axes(), strict=True):
            ahead = case.truth(name, targets.assign(**{axis: targets[axis] + step}))
            behind = case.truth(name, targets.assign(**{axis: targets[axis] - step}))
            length = 1.0 if axis == "depth" else case.frame.length
            truth = value.scale.difference(ahead, behind) / (2 * step * length)
            variable = f"{name}_d{stored_axis}"
            error = np.abs(unmasked(case, data, variable) - truth).mean()
            size = np.abs(truth).mean()
            assert error <= GRADIENT_TOLERANCE * size, (
                f"{variable} is about {size:.3g}, and off by {error:.3g}"
            )


def check_shards(case, data):
    for name in case.values:
        encoding = data[name].encoding
        assert encoding.get("shards") not in (None, encoding["chunks"]), f"{name} is not packed in shards"
