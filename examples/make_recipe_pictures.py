"""Run the configs of docs/recipes.md on made-up surveys, and draw each with and without its remedy.

python -m examples.make_recipe_pictures
"""

import re
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

import laspy
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from ruamel.yaml import YAML

import rbfpipe
from examples import surveys
from rbfpipe.report.maps import hillshade

DOCS = Path(__file__).parent.parent / "docs"
# For each heading: the survey, the value to draw, the keys that are the remedy, and a palette.
RECIPES = {
    "Ship tracks": (surveys.ship_tracks, "depth", ["input.outliers"], "viridis"),
    "Flight lines": (surveys.flight_lines, "mag", ["input.line"], "RdYlBu_r"),
    "Lidar": (surveys.lidar, "z", ["input.outliers", "grid.sampling"], "cividis"),
    "Daily rain": (surveys.daily_rain, "rain", ["method.transform"], "Blues"),
    "Stations": (surveys.stations, "wind_dir", ["method.per_value"], "twilight"),
    "Mountain weather": (
        surveys.mountain_stations,
        "temp",
        ["input.covariates", "grid.covariates"],
        "RdYlBu_r",
    ),
    "A lagoon": (surveys.lagoon, "salinity", ["method.barriers", "grid.mask"], "viridis"),
    "Satellite passes": (surveys.satellite, "ssh", ["input.time_window"], "RdBu_r"),
}


def config_of(title):
    text = re.search(rf"## {title}\n.*?```yaml\n(.*?)```", (DOCS / "recipes.md").read_text(), re.DOTALL)[1]
    return YAML(typ="safe").load(text)


def write_input(table, path):
    if path.endswith(".csv"):
        return table.to_csv(path, index=False)
    cloud = laspy.create(point_format=6, file_version="1.4")
    cloud.header.scales = [0.001] * 3
    cloud.x, cloud.y, cloud.z, cloud.classification = (table[name].values for name in table)
    cloud.write(path)


def run(title):
    """In the current folder. Returns the grids without and with the remedy, and the survey's truth."""
    (survey, _, remedies, _), plain, full = RECIPES[title], config_of(title), config_of(title)
    table, truth = survey()
    write_input(table, full["input"]["path"])
    for section, key in (remedy.split(".") for remedy in remedies):
        del plain[section][key]
    plain["output"] = {"path": "plain.zarr"}
    with warnings.catch_warnings(action="ignore", category=rbfpipe.RbfpipeWarning):
        return rbfpipe.run(plain).load(), rbfpipe.run(full).load(), truth


def draw(title, plain, full, output):
    _, value, _, palette = RECIPES[title]
    maps = [grid[value][-1] if "time" in grid else grid[value] for grid in (plain, full)]
    limits = (0, 360) if value == "wind_dir" else (float(maps[1].min()) - 1e-6, float(maps[1].max()))
    figure = Figure((7.5, 3.4), layout="compressed")
    for panel, numbers, label in zip(figure.subplots(1, 2), maps, ("defaults", "recipe"), strict=True):
        colours = colormaps[palette].with_extremes(under="red" if value == "rain" else None)
        image = panel.imshow(numbers, colours, vmin=limits[0], vmax=limits[1], origin="lower")
        if value in ("depth", "mag", "z"):
            shade = hillshade(numbers.values)
            panel.imshow(
                np.clip(
                    image.to_rgba(numbers.values) * np.dstack([shade] * 3 + [np.ones(shade.shape)]), 0, 1
                ),
                origin="lower",
            )
        panel.set(title=label, xticks=[], yticks=[])
    figure.colorbar(image, ax=figure.axes, label=value, extend="min" if value == "rain" else "neither")
    figure.savefig(output, dpi=90, pil_kwargs={"quality": 80})


def picture_name(title):
    return title.lower().replace(" ", "-") + ".webp"


if __name__ == "__main__":
    for title in RECIPES:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            draw(title, *run(title)[:2], DOCS / "images" / picture_name(title))
