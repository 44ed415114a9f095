# A ship or airborne survey: tracks in longitude and latitude, onto a projected grid.
# Copy this file beside your data, and change the paths and the column names.

input:
  path: soundings/*.csv               # a file, folder, glob or URL; compressed files too
  coords: [longitude, latitude]       # east, then north
  values: [depth]
  crs: EPSG:4326
  nodata: [-9999]
  duplicates: median                  # where tracks cross, one blunder should not count

grid:
  crs: EPSG:32612                     # UTM zone 12N
  spacing: 1000                       # metres; the bounds follow the data
  max_distance: 30000                 # NaN farther than this from every track

output:
  path: depth.zarr
  layers: [std, distance]             # depth_std and depth_distance
  attrs: {depth: {units: m, long_name: height of the sea floor}}
  max_rmse: {depth: 500}              # publish nothing if the cross-validated error is larger
