# The demo: USGS terrain sampled along survey tracks (credit in examples/data/README.md).
#   rbfpipe run configs/quickstart.yaml
#   rbfpipe report output/quickstart.zarr
# Relative paths start at this file. There is no method section, so the method is tuned to the data.

input:
  path: ../examples/data/terrain-tracks.csv
  coords: [lon, lat]          # east, then north
  values: [elevation]
  crs: EPSG:4326

grid:
  crs: EPSG:32616             # UTM zone 16N; the points are projected first
  spacing: 50                 # metres, the unit of grid.crs
  max_distance: 600           # NaN farther than this from every point

output:
  path: ../output/quickstart.zarr
  layers: [std]               # adds elevation_std, the standard error
  attrs: {elevation: {units: m}}
