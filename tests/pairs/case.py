"""A made-up survey with a known truth, and the job that grids it.

Everything is laid out in one square, with `east` and `north` from 0 to 100, and a `Frame` puts that square
on the map. A table of *places* has those two columns, `depth` from 0 to 1, and `hours` since the start.

The *field* is a sum of terms, none of them negative. It is on the scale on which values should be fitted, and
a `Scale` turns it into a value in the user's units. Errors are measured on the field's scale, so that one
tolerance serves every kind of value.
"""

import itertools
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

START = pd.Timestamp("2024-03-01")
STATIONS = 600
NOISE = 0.002
TOLERANCE = 0.015  # the root mean square error allowed, before features loosen it; the hills are 2 high
CELL_SAMPLES = {"east": 32, "north": 8, "depth": 4}  # for the true mean of a cell, by the midpoint rule


def unchanged(x, y):
    return x, y


@dataclass(frozen=True)
class Frame:
    """Where the square lies in the grid's coordinates, and how the input states a position."""

    origin: tuple = (0.0, 0.0)
    unit: tuple = (1.0, 1.0)  # one unit of the square, in the grid's coordinates
    length: float = 1.0  # one unit of the square, as the distance that gradients refer to
    crs: str | None = None
    grid_axes: tuple = ("x", "y")
    input_axes: tuple = ("x", "y")
    grid_to_input: Callable = unchanged

    def in_grid(self, east, north):
        return self.origin[0] + self.unit[0] * east, self.origin[1] + self.unit[1] * north

    def in_input(self, east, north):
        return self.grid_to_input(*self.in_grid(east, north))


class Scale:
    """Plain numbers: the value is the field itself. Other kinds of value override these methods."""

    FITTED_PER_UNIT = 1.0  # one unit of the field, in the numbers that the transform gives

    def value(self, field):
        return field

    def sigma(self, field, field_sigma):
        """The standard error in the user's units, for one on the field's scale."""
        return field_sigma

    def mean(self, values):
        """The mean along the first axis."""
        return values.mean(axis=0)

    def difference(self, values, truth):
        """The error in the user's units."""
        return values - truth

    def field_error(self, values, truth):
        """The error on the field's scale."""
        return values - truth


@dataclass
class Value:
    """One column to grid. All the values of a case measure the same field."""

    scale: Scale
    ceiling: float = np.inf


def hills(places):
    """Smooth hills on a plain that is exactly 0."""
    waves = np.sin(places.east / 22 + 0.3) * np.cos(places.north / 26 - 1.3)
    return 2 * np.maximum(waves, 0) ** 3


class Case:
    """The plainest job, for features to change: one value at scattered stations, on a regular grid.

    The config key `left_out` is never set, which shows what a feature's key is worth.
    """

    def __init__(self, folder, seed, stations=STATIONS, left_out=None):
        self.folder = Path(folder)
        self.rng = np.random.default_rng(seed)
        self.left_out = left_out
        self.frame = Frame()

        # The truth.
        self.terms = [hills]
        self.values = {"v": Value(Scale())}

        # The input. `dirt` is added to the field, and `columns` holds functions of the rows.
        east, north = self.rng.uniform(0, 100, (2, stations))
        # An exact cubic would swing between two noisy stations that lie side by side by chance.
        has_twin = np.triu(np.hypot(east - east[:, None], north - north[:, None]) < 0.02, 1).any(axis=0)
        east[has_twin] += 1
        self.rows = pd.DataFrame({"east": east, "north": north, "depth": 0.0, "hours": 0.0, "dirt": 0.0})
        self.columns = {}
        self.days = 1
        self.members = 1

        # The targets: the nodes of a grid, unless `listed` is a table of places.
        self.nodes = {"east": np.arange(12.5, 90, 5), "north": np.arange(12.5, 90, 5)}
        self.listed = None
        self.cell_means = False

        # What is expected. `masks` say which places are NaN, and `checks` take the case and the dataset.
        self.tolerance = TOLERANCE
        self.masks = []
        self.checks = []

        self.settings = {"method.kernel": "cubic", "output.dtype": "float64", "cluster.threads": 1}

    def set(self, key, setting):
        """Set a dotted config key."""
        if self.left_out is None or not f"{key}.".startswith(f"{self.left_out}."):
            self.settings[key] = setting

    def repeat_rows(self, times):
        """Replace each row by several copies, and return each new row's number among its copies."""
        copy = np.tile(np.arange(times), len(self.rows))
        self.rows = self.rows.loc[self.rows.index.repeat(times)].reset_index(drop=True)
        return copy

    def raise_field(self, height):
        """Make room for dirt that is negative, since a square root cannot be."""
        self.terms.append(lambda places: height)

    def field(self, places):
        return np.asarray(sum(term(places) for term in self.terms))

    def spacing(self, axis):
        return self.nodes[axis][1] - self.nodes[axis][0]

    def grid_places(self):
        """The grid's nodes, in the order of the store."""
        axes = list(reversed(self.nodes))
        mesh = np.meshgrid(*(self.nodes[axis] for axis in axes), indexing="ij")
        columns = {axis: nodes.ravel() for axis, nodes in zip(axes, mesh, strict=True)}
        return pd.DataFrame({"depth": 0.0} | columns)

    def targets(self):
        """The places of all targets at all time steps and in all slices, in the order of the store."""
        places = self.grid_places() if self.listed is None else self.listed
        fields = itertools.product(range(self.days), range(self.members))
        return pd.concat(
            [places.assign(hours=24.0 * day, member=own) for day, own in fields], ignore_index=True
        )

    def truth(self, name, places, clipped=True):
        """What the store should hold for a value at these places, masks aside."""
        value = self.values[name]
        ceiling = value.ceiling if clipped else np.inf
        samples = self._cell_samples(places) if self.cell_means else places
        values = np.minimum(value.scale.value(self.field(samples)), ceiling)
        if self.cell_means:
            return value.scale.mean(values.reshape(-1, len(places)))
        return values

    def _cell_samples(self, places):
        """The places once for each sample of a cell, moved to that sample."""
        samples = places
        for axis in self.nodes:
            count = CELL_SAMPLES[axis]
            shifts = ((np.arange(count) + 0.5) / count - 0.5) * self.spacing(axis)
            shift_of_row = np.repeat(shifts, len(samples))
            samples = samples.iloc[np.tile(np.arange(len(samples)), count)].reset_index(drop=True)
            samples[axis] += shift_of_row
        return samples

    def positions(self, places):
        """The coordinate columns of these places, as the input states them."""
        x, y = self.frame.in_input(places.east.to_numpy(), places.north.to_numpy())
        table = pd.DataFrame(dict(zip(self.frame.input_axes, (x, y), strict=True)))
        if "depth" in self.nodes:
            table["depth"] = places.depth.to_numpy()
        return table

    def measured_field(self):
        """The field at each row, with its dirt. Repeated calls give the same noise."""
        noise = np.random.default_rng(0).normal(0, NOISE, len(self.rows))
        return self.field(self.rows) + self.rows.dirt.to_numpy() + noise

    def table(self):
        """The input's rows."""
        table = self.positions(self.rows)
        for name, value in self.values.items():
            missing = self.rows.get(f"{name}_is_missing", False)
            table[name] = np.where(missing, np.nan, value.scale.value(self.measured_field()))
        for name, column in self.columns.items():
            table[name] = np.asarray(column(self.rows))
        return table

    def write_input(self, days=None):
        """Write one file for each of these days, or for every day."""
        table = self.table()
        day_of_row = self.rows.hours.to_numpy() // 24
        for day in range(self.days) if days is None else days:
            table[day_of_row == day].to_parquet(self.folder / f"day{day}.parquet", index=False)

    def write_geojson(self, name, kind, corners):
        """Write a LineString or a Polygon through corners of the square, and return its path.

        Edges get many vertices, so that they are the same in any CRS.
        """
        corners = np.array(corners, float)
        steps = np.linspace(0, len(corners) - 1, 20 * (len(corners) - 1) + 1)
        east, north = (np.interp(steps, np.arange(len(corners)), column) for column in corners.T)
        x, y = self.frame.in_input(east, north)
        vertices = np.column_stack([np.unwrap(x, period=360), y]).tolist()
        path = self.folder / name
        path.write_text(
            json.dumps({"type": kind, "coordinates": [vertices] if kind == "Polygon" else vertices})
        )
        return str(path)

    def grid_axes(self):
        """The nodes along each of the store's axes, by its name there."""
        x, y = self.frame.in_grid(self.nodes["east"], self.nodes["north"])
        axes = dict(zip(self.frame.grid_axes, (x, y), strict=True))
        if "depth" in self.nodes:
            axes["depth"] = self.nodes["depth"]
        return axes

    def config(self, store="grid.zarr", changes=None):
        """The job as a dict. `changes` holds further dotted keys."""
        settings = {
            "input.path": str(self.folder / "day*.parquet"),
            "input.coords": list(self.positions(self.rows)),
            "input.values": list(self.values),
            "output.path": str(self.folder / store),
        }
        if "grid.points" not in self.settings:
            axes = self.grid_axes().values()
            settings["grid.shape"] = [len(nodes) for nodes in axes]
            settings["grid.bounds"] = [[float(nodes[0]), float(nodes[-1])] for nodes in axes]

        config = {}
        for key, setting in (settings | self.settings | (changes or {})).items():
            *sections, last = key.split(".")
            section = config
            for name in sections:
                section = section.setdefault(name, {})
            section[last] = setting
        return config
