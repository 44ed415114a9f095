# A volume: ocean casts in longitude, latitude and pressure. Drill holes work alike, in x, y and z.
# Copy this file beside your data, and change the paths and the column names.

input:
  path: casts.csv
  coords: [longitude, latitude, pressure]
  values: [temperature, salinity]     # each may have its own gaps
  crs: EPSG:4326
  nodata: [-999]

grid:
  spacing: [0.25, 0.25, 100]          # degrees, degrees, dbar
  max_distance: 200000                # metres, after axis_scale

method:
  axis_scale: [1, 1, 1000]            # 1 dbar down changes the water about as much as 1,000 m across
  kernel: linear                      # robust between far-apart casts; remove it to tune the method

output:
  path: ocean.zarr
