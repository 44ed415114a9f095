"""LAS and LAZ point clouds: the `reader`, and their CRS and heights from `geokeys`."""
