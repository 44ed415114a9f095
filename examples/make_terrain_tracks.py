"""Write data/terrain-tracks.csv: real terrain, sampled along made-up survey tracks.

The heights are the U.S. Geological Survey's 3-arc-second elevation model of the Jacksboro Fault area,
Tennessee, which is in the public domain and ships with matplotlib as `jacksboro_fault_dem.npz`.
"""

from pathlib import Path

import numpy as np
from matplotlib import cbook
from scipy.interpolate import RegularGridInterpolator

OUTPUT = Path(__file__).parent / "data" / "terrain-tracks.csv"
STEP = 0.005  # between points on a track, as a share of the area's width
FAMILIES = ((20, 84), (110, 9))  # heading in degrees and count: survey lines, then tie lines


def terrain() -> RegularGridInterpolator:
    """Height in metres by longitude and latitude. The file's first row is its northern one."""
    dem = cbook.get_sample_data("jacksboro_fault_dem.npz")
    heights = dem["elevation"][::-1].T.astype(float)
    lon = dem["xmin"] + dem["dx"] * (np.arange(heights.shape[0]) + 0.5)
    lat = min(dem["ymin"], dem["ymax"]) + dem["dy"] * (np.arange(heights.shape[1]) + 0.5)
    return RegularGridInterpolator((lon, lat), heights)


def tracks() -> np.ndarray:
    """Positions on wandering lines, within a rounded outline in the unit square."""
    random, along, lines = np.random.default_rng(0), np.arange(-0.7, 0.7, STEP), []
    for heading, count in FAMILIES:
        for offset in np.linspace(-0.55, 0.55, count):
            drift = sum(0.003 * np.sin(wave * along + random.uniform(0, 7)) for wave in (5, 11, 17))
            lines.append((along + 1j * (offset + drift)) * np.exp(1j * np.radians(heading)))
    points = np.concatenate(lines)
    points = points[points.real**6 + points.imag**6 < 0.495**6]
    return np.column_stack([points.real, points.imag]) + 0.5


def main(output: Path = OUTPUT) -> None:
    surface = terrain()
    low, high = np.array([axis[[0, -1]] for axis in surface.grid]).T
    positions = (low + tracks() * (high - low)).round(5)
    table = np.column_stack([positions, surface(positions)])
    np.savetxt(output, table, fmt="%.5f,%.5f,%.1f", header="lon,lat,elevation", comments="")


if __name__ == "__main__":
    main()
