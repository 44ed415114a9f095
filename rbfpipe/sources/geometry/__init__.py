"""Tables with a column of shapes. `vector` reads GIS files; `table` and `vertices` serve Parquet too.

GDAL does the reading, and guesses where a file is unclear. `geojson` and `stored_cells` undo those guesses.
"""
