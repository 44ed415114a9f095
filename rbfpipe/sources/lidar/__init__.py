"""LAS and LAZ point clouds: the `reader`, its pieces from `chunks`, and the CRS from `geokeys`."""
