# The job that all three schedules run: one global temperature grid for each day of station reports.
# New files land in $RBFPIPE_DATA/incoming. Each run grids only the days that are new or changed.
input:
  path: ${RBFPIPE_DATA}/incoming/*.csv
  coords: [lon, lat]
  values: [temperature]
  crs: EPSG:4326
  time: date
  time_step: 1D

grid:
  spacing: 2
  bounds: [[-180, 178], [-90, 90]]
  max_distance: 1500000   # metres

output:
  path: ${RBFPIPE_DATA}/temperature.zarr
  mode: append
