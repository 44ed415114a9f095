"""Each recipe runs as it is printed, mends its fault, and gives its picture."""

import re

import numpy as np
import pytest
from PIL import Image

from examples import make_recipe_pictures as recipes
from examples.surveys import waves
from tests.marks import slow_except
from tests.pipeline.jobs import summary


def test_every_recipe_on_the_page_is_run():
    assert re.findall(r"^## (.*)", (recipes.DOCS / "recipes.md").read_text(), re.MULTILINE) == list(
        recipes.RECIPES
    )


@pytest.mark.parametrize("title", slow_except(recipes.RECIPES, "Lidar"))
def test_a_recipe(title, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plain, full, truth = recipes.run(title)
    value = recipes.RECIPES[title][1]
    x, y = np.meshgrid(*(full[axis] for axis in full[value].dims[:-3:-1]))
    before, after = (grid[value].values.reshape(-1, *x.shape)[-1] - truth(x, y) for grid in (plain, full))
    if title == "Daily rain":
        assert plain.rain.min() < -0.1 and full.rain.min() == 0 and after.std() < 1.1 * before.std()
    elif title == "Stations":
        assert (full.temp - truth(x, y)).std() < 0.3
        assert [own["rows"]["outliers"] for own in summary(full)["values"].values()] == [3, 0]
        before, after = (
            (grid.wind_dir - 25 * waves(1, 5, 2)(x, y) + 180) % 360 - 180 for grid in (plain, full)
        )
        assert abs(after).mean() < 5 and abs(before).mean() > 20
    else:
        assert np.nanstd(after) < np.nanstd(before)  # which the widest gaps rule, whatever the recipe
        before, after = (abs(errors - np.nanmean(errors)) for errors in (before, after))
        assert np.nanmedian(after) < np.nanmedian(before) and np.nanmean(after) < 0.8 * np.nanmean(before)
    recipes.draw(title, plain, full, "a.webp")
    assert Image.open("a.webp").size == Image.open(recipes.DOCS / "images" / recipes.picture_name(title)).size
