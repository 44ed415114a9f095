"""Forty stations, and ways to save them."""

import laspy
import netCDF4
import numpy as np
import pandas as pd
import pyproj

from tests.sources.fuzz import directory

U, V = np.random.default_rng(1).random((2, 40))
LON, LAT, TEMP = (8 + 4 * U).round(3), (48 + 3 * V).round(3), (10 + 2 * U - 3 * V).round(2)
STATIONS = pd.DataFrame({"lon": LON, "lat": LAT, "temp": TEMP})
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
PLACES = {"lon": ("n", LON, EAST), "lat": ("n", LAT, NORTH)}
US_FOOT = 1200 / 3937


def write_netcdf(path, variables):
    """Each variable is (dimensions, numbers, attributes), and is stored as it is."""
    with netCDF4.Dataset(path, "w") as root:
        for name, (dims, numbers, attrs) in variables.items():
            group, _, name = name.rpartition("/")
            owner, numbers = root.createGroup(group) if group else root, np.asarray(numbers)
            for dim, size in zip(dims.split(), numbers.shape, strict=True):
                if dim not in owner.dimensions:
                    owner.createDimension(dim, size)
            variable = owner.createVariable(name, numbers.dtype, dims.split())
            variable.set_auto_maskandscale(False)
            variable.setncatts(attrs)
            variable[...] = numbers
    return path


def write_las(
    path, x=451_000 + 100 * U, y=5_411_000 + 100 * V, crs=None, keys=None, doubles=(), extra=None, **more
):
    header = laspy.LasHeader(point_format=6 if crs else 1, version="1.4" if crs else "1.2")
    header.scales, header.offsets = [0.01] * 3, [x.min() // 1, y.min() // 1, 0]
    if crs:
        header.add_crs(pyproj.CRS(crs))
    if extra:
        header.add_extra_dim(extra)
    for number, data in ((34735, keys and directory(keys)), (34736, np.float64(doubles).tobytes())):
        if data:
            header.vlrs.append(laspy.VLR("LASF_Projection", number, record_data=data))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = x, y, TEMP
    for name, column in more.items():
        cloud[name] = column
    cloud.write(path)
    return path


def in_degrees(crs, points):
    return np.column_stack(pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*points[:, :2].T))
