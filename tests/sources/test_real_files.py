"""Public surveys as their producers saved them."""

import numpy as np
import pytest

FILES = [
    ("baja-bathymetry.csv.xz", "longitude latitude bathymetry_m", {}, 82_970),
    ("tut_ship.xyz", "x y z", {"columns": list("xyz")}, 82_970),
    ("california-gps.csv.xz", "longitude latitude velocity_up", {"sigma": {"velocity_up": "std_up"}}, 2458),
    ("texas-wind.csv", "longitude latitude air_temperature_c", {}, 186),
    ("meteo_daily_temp_2011-07.csv.gz", "lon lat tempc", {"time": "time"}, 133_372),
    ("autzen_trim.laz", "x y z", {}, 110_000),
    ("camse_unstructured_grid.nc", "lon lat T850", {}, 48_602),
    ("95031812_sao.cdf", "lon lat T", {"time": "time"}, 2021),
    ("32WC20070511.exc.csv", "longitude latitude ctdprs oxygen", {"time": "date"}, 2348),
    ("EastVicTest.xyz", "MGA-X MGA-Y B100s-267_GEOID", {}, 6618),
    ("walker.dat", "x y u", {"columns": list("ixyvut")}, 470),
    ("tut_quakes.ngdc", "Long+E Lat+N Mag", {}, 115),
    ("Catalogo*.csv", "vl_longitude vl_latitude vl_altitude", {"time": "dt_inicio_operacao"}, 566),
    ("erddap_buoy.csv", "longitude latitude wtmp", {"time": "time"}, 198),
]


@pytest.mark.parametrize(("name", "columns", "settings", "rows"), FILES)
def test_row_counts(load, real_data, name, columns, settings, rows):
    *coords, value = columns.split()
    result = load(real_data / "files" / name, coords=coords, values=value, **settings)
    assert result.read == len(result.table) == rows


def test_missing_and_filtered_rows(load, real_data):
    def missing(name, value):
        return np.isnan(load(real_data / "files" / name, coords=["lon", "lat"], values=value).table)

    assert (~missing("ascat*.nc", "wind_speed").any(axis=1)).sum() == 38_780
    assert missing("meteo*.gz", "tempc")[:, 2].sum() == 3594
    assert missing("95031812_sao.cdf", "T")[:, :2].any(axis=1).sum() == 611
    ground = load(real_data / "files/autzen_trim.laz", where={"classification": 2})
    assert len(ground.table) == 26_107
    assert "foot" in ground.survey.crs
