# A model's unstructured mesh, or a satellite swath, onto a regular grid. Needs: pip install "rbfpipe[netcdf]"
# Copy this file beside your data, and change the paths and the variable names.

input:
  path: model/*.nc                    # packing, fill values, units and radians are honoured
  coords: [lon, lat]                  # variables along the mesh, or 2-D ones for a swath
  values: [T850]
  crs: EPSG:4326
  time: time                          # many steps on one mesh share their weights; remove it if there is no time
  # over: [lev]                       # levels or members, each of which gets its own grid

grid:
  spacing: 1                          # or copy another product's grid: like: reference.nc
  bounds: [[0, 359], [-90, 90]]       # for a swath, add max_distance
  keep_missing: true                  # land and cloud stay empty

method:
  kernel: cubic                       # model output has no noise, so fit it exactly
  degree: 2

output:
  path: t850.zarr
