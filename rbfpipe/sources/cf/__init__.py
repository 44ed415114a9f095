"""netCDF files, Zarr stores and xarray Datasets, by the CF conventions.

`reader` opens them and `selection` turns variables into rows, with `packing` for their numbers, `reference`
for their CRS and `ragged` for arrays of uneven rows. `catalog` describes them for `init`.
`variables` has what all of them need to know about a file's dimensions.
"""
