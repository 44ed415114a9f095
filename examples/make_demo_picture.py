"""Draw the README's picture from the demo's store: `make demo`, then run this with `.venv/bin/python`."""

from pathlib import Path

import numpy as np
import pyproj
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import LightSource, ListedColormap
from matplotlib.figure import Figure

ROOT = Path(__file__).parent.parent
LAND = ListedColormap(colormaps["gist_earth"](np.linspace(0.35, 0.97, 256)))


def main(
    store: Path = ROOT / "output/quickstart.zarr", output: Path = ROOT / "docs/images/demo.webp"
) -> None:
    grid = xr.open_zarr(store).load()
    lon, lat, heights = np.loadtxt(ROOT / "examples/data/terrain-tracks.csv", delimiter=",", skiprows=1).T
    x, y = pyproj.Transformer.from_crs(4326, grid.spatial_ref.crs_wkt, always_xy=True).transform(lon, lat)
    extent, step = (*grid.x.values[[0, -1]], *grid.y.values[[0, -1]]), float(grid.x[1] - grid.x[0])
    scale = {"cmap": LAND, "vmin": heights.min(), "vmax": heights.max()}
    north_up = np.ma.masked_invalid(grid.elevation.values[::-1])
    relief = LightSource().shade(north_up, blend_mode="soft", dx=step, dy=step, vert_exag=2, **scale)

    figure = Figure((9, 3.6), layout="constrained")
    points, terrain, error = panels = figure.subplots(1, 3, sharex=True, sharey=True)
    points.scatter(x, y, 0.5, "#23303b", linewidths=0)
    terrain.imshow(relief, extent=extent)
    error.imshow(
        grid.elevation_std, "magma_r", origin="lower", extent=extent, vmax=grid.elevation_std.quantile(0.99)
    )
    for panel, title in zip(panels, (f"{len(x):,} points", "the grid", "its standard error"), strict=True):
        panel.set(title=title, aspect="equal")
        panel.set_axis_off()
    figure.savefig(output, dpi=100, pil_kwargs={"quality": 85})


if __name__ == "__main__":
    main()
