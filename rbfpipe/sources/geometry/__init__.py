"""Tables with a column of shapes. `vector` reads GIS files; `table` and `vertices` serve Parquet too."""
