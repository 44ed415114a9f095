"""Made-up surveys with the faults of real ones. Each gives its table, and the truth as a function."""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import xarray as xr


def waves(seed, longest, shortest):
    """A random surface with unit variance, made of waves between two lengths."""
    random = np.random.default_rng(seed)
    lengths = np.geomspace(longest, shortest, 48)
    headings, phases = random.uniform(0, 2 * np.pi, (2, 48))
    heights = lengths * np.sqrt(2 / np.sum(lengths**2))

    def surface(x, y):
        along = np.multiply.outer(x, np.cos(headings)) + np.multiply.outer(y, np.sin(headings))
        return np.cos(2 * np.pi * np.asarray(along) / lengths + phases) @ heights

    return surface


def ship_tracks(seed=0):
    """Twenty-four bent tracks. One sounding in 200 is a false echo."""
    random, floor = np.random.default_rng(seed), waves(seed, 2.0, 0.25)

    def truth(lon, lat):
        return -3000 + 500 * floor(lon, lat)

    headings = random.uniform(0, np.pi, (24, 1)) + 0.3 * np.sin(
        np.linspace(0, 4, 500) + random.uniform(0, 6, (24, 1))
    )
    lon, lat = (
        middle
        + random.uniform(-0.8, 0.8, (24, 1))
        + 0.006 * (steps.cumsum(axis=1) - steps[:, :250].sum(axis=1)[:, None])
        for middle, steps in ((-29, np.cos(headings)), (38, np.sin(headings)))
    )
    table = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel()}).query("-30 < lon < -28 and 37 < lat < 39")
    table["depth"] = truth(table.lon.values, table.lat.values) + random.normal(0, 5, len(table))
    table.loc[random.random(len(table)) < 0.005, "depth"] /= 2
    return table, truth


def flight_lines(seed=0, offset=8.0):
    """Twenty lines and three ties, each with a constant error of its own."""
    random, anomaly, along = np.random.default_rng(seed), waves(seed, 4000, 700), np.arange(0, 3801, 10.0)

    def truth(x, y):
        return 50 * anomaly(x, y)

    flights = [(f"L{k}", along, 200 * k + 8 * np.sin(along / 350 + k)) for k in range(20)]
    flights += [(f"T{k}", 400 + 1500 * k + 8 * np.sin(along / 350 + k), along) for k in range(3)]
    table = pd.concat(
        pd.DataFrame(
            {
                "line": name,
                "x": x,
                "y": y,
                "mag": truth(x, y) + random.normal(0, offset) + random.normal(0, 0.2, len(x)),
            }
        )
        for name, x, y in flights
    )
    return table, truth


def lidar(seed=0):
    """Ploughed hillsides with ridges 1.9 m apart, trees, and ground returns that lie too low."""
    random, hills = np.random.default_rng(seed), waves(seed, 120, 30)

    def truth(x, y):
        return 200 + hills(x, y)

    x, y = random.uniform(0, 70, (2, 24_000))
    is_tree = (waves(seed + 1, 30, 8)(x, y) > 1) & (random.random(len(x)) < 0.5)
    z = truth(x, y) + 0.25 * np.sin(2 * np.pi * (x + 0.2 * y) / 1.9) + random.normal(0, 0.01, len(x))
    z += np.where(is_tree, random.uniform(3, 15, len(x)), -8.0 * (random.random(len(x)) < 0.001))
    return pd.DataFrame({"x": x, "y": y, "z": z, "classification": np.where(is_tree, 5, 2)}), truth


def daily_rain(seed=0, days=10):
    """Three hundred gauges, a fifth of them silent on each day. Every other day is dry."""
    random, dates = np.random.default_rng(seed), pd.date_range("2025-03-01", periods=days)

    def truth(lon, lat, day=days - 1):
        return day % 2 * 6 * np.maximum(waves(seed + day, 5, 1.2)(lon, lat), 0) ** 2

    lon, lat = random.uniform(8, 12, 300), random.uniform(48, 51, 300)
    steps = (
        pd.DataFrame(
            {
                "date": date,
                "lon": lon,
                "lat": lat,
                "rain": truth(lon, lat, day) * random.lognormal(0, 0.1, 300),
            }
        )
        for day, date in enumerate(dates)
    )
    return pd.concat(step[random.random(300) > 0.2] for step in steps).round({"rain": 1}), truth


def stations(seed=0, broken=True):
    """Temperatures, three of them from broken sensors in the south-west, and a wind from about north."""
    random, warmth, veer = np.random.default_rng(seed), waves(seed, 4, 0.6), waves(seed + 1, 5, 2)

    def truth(lon, lat):
        return 15 + 3 * warmth(lon, lat)

    lon, lat = random.uniform(20, 23.5, 500), random.uniform(40, 43, 500)
    temp = truth(lon, lat) + random.normal(0, 0.1, 500)
    if broken:
        temp[np.argsort(np.hypot(lon - 20.6, lat - 40.5))[[0, 12, 25]]] = 85, -40, 127
    wind = (25 * veer(lon, lat) + random.normal(0, 5, 500)).round() % 360
    return pd.DataFrame({"lon": lon, "lat": lat, "temp": temp, "wind_dir": wind}), truth


def mountain_stations(seed=0):
    """Two hundred thermometers, in air that cools by 6.5 °C a kilometre. Writes `dem.nc`."""
    random, relief, weather = np.random.default_rng(seed), waves(seed, 1.2, 0.08), waves(seed + 1, 6, 2)

    def height(lon, lat):
        return 2000 - 900 * abs(relief(lon, lat))

    def truth(lon, lat):
        return 24 - 0.0065 * height(lon, lat) + weather(lon, lat)

    axes = {"lat": np.linspace(44.9, 47.1, 221), "lon": np.linspace(6.9, 9.6, 271)}
    xr.Dataset({"elevation": (list(axes), height(*np.meshgrid(axes["lon"], axes["lat"])))}, axes).to_netcdf(
        "dem.nc"
    )
    lon, lat = random.uniform(7, 9.5, 200), random.uniform(45, 47, 200)
    temp = truth(lon, lat) + random.normal(0, 0.2, 200)
    return pd.DataFrame({"lon": lon, "lat": lat, "elevation": height(lon, lat), "temp": temp}), truth


def lagoon(seed=0):
    """A river freshens the water behind a spit. Writes `shore.geojson`."""
    random, eddies = np.random.default_rng(seed), waves(seed, 3000, 800)
    turns = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    outline = (1 + 0.05 * np.sin(5 * turns))[:, None] * np.column_stack(
        [2400 * np.cos(turns), 1900 * np.sin(turns)]
    )
    water = shapely.Polygon(outline) - shapely.LineString([(-700, 0), (3000, 0)]).buffer(45)
    Path("shore.geojson").write_text(shapely.to_geojson(water))

    def truth(x, y):
        salinity = 20 - 4.5 * np.arctan2(y, -700 - x) + 0.5 * eddies(x, y)
        return np.where(shapely.contains_xy(water, x, y), salinity, np.nan)

    x, y = random.uniform(-2500, 2500, (2, 350))
    return pd.DataFrame(
        {"x": x, "y": y, "salinity": truth(x, y) + random.normal(0, 0.05, 350)}
    ).dropna(), truth


def satellite(seed=0):
    """Four passes a day for twelve days, over eddies that drift west. The truth is that of the last day."""
    random, eddies, along = np.random.default_rng(seed), waves(seed, 8, 2.5), np.linspace(0, 1, 60)

    def truth(lon, lat, days=11):
        return 0.2 * eddies(lon + 0.08 * days, lat)

    passes = np.arange(48)[:, None]
    lon = (-60 + 10 * (0.618 * passes % 1) + (-1) ** passes * 3 * (along - 0.5)).ravel()
    lat, days = np.tile(30 + 8 * along, 48), (passes / 4 + 0.001 * along).ravel()
    time = (pd.Timestamp("2025-06-01") + pd.to_timedelta(days, "D")).round("s")
    ssh = truth(lon, lat, days) + random.normal(0, 0.005, len(lon))
    return pd.DataFrame({"time": time, "lon": lon, "lat": lat, "ssh": ssh}), truth
