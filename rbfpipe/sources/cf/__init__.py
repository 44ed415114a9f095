"""netCDF files, Zarr stores and xarray Datasets, by the CF conventions.

`reader` opens them and `selection` turns variables into rows, with `packing` for their numbers, `reference`
for their CRS and `ragged` for arrays of uneven rows. `reference` tells east from north by their `marks`, and
has `mappings` read a grid mapping. `grid` reads a file as a grid, along the coordinates that `axes` finds.
`catalog` describes a file for `init`. `variables` has what all of them need to know about its variables.
"""
