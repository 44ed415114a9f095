# A terrain model from lidar. Needs: pip install "rbfpipe[las]"
# Copy this file beside your data, and change the paths.

input:
  path: tiles/*.laz                   # the CRS is the files' own
  coords: [x, y]
  values: [z]
  where: {classification: [2]}        # ground returns only

grid:
  spacing: 2                          # in the unit of the CRS, which may be feet
  registration: cell                  # cell edges on multiples of the spacing, as in most rasters
  max_distance: 20                    # leaves water and large buildings empty

method:
  kernel: thin_plate_spline           # naming a kernel gives an exact fit, with no tuning

output:
  path: terrain.zarr                  # for GIS: rbfpipe export terrain.zarr terrain.tif
  layers: [gradient]                  # z_dx and z_dy, for slope and aspect
