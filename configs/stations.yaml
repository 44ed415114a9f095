# Weather stations around the globe, one grid a day. The stations may differ from day to day.
# Copy this file beside your data, and change the paths and the column names.

input:
  path: stations/*.csv
  coords: [lon, lat]                  # any convention for longitudes
  values: [temperature]
  crs: EPSG:4326                      # a geographic grid is fitted on the sphere, with no seam
  time: time
  time_step: 1D                       # reports within one day share a step

grid:
  spacing: 0.5                        # degrees: 720 × 361 nodes
  bounds: [[-180, 179.5], [-90, 90]]
  max_distance: 1500000               # metres; leaves the emptiest oceans out

output:
  path: temperature.zarr
  mode: append                        # a later run computes only the new or changed days
  attrs: {temperature: {units: degC}}
