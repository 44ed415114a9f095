"""Input: one reader per format, all yielding the same batches of points.

`list_files` finds the files, `survey` checks them and cuts them into pieces, and `read` streams a piece.
`formats` knows a file's kind. The readers are `text` (with workbooks), `parquet`, `cf` (netCDF and Zarr),
`lidar`, `geometry` and `raster`. They leave `cells`, `units` and filters to `batches`.
`grids` takes `grid.like` and the covariates' rasters to the same readers, and `sampled` interpolates those.
"""

from rbfpipe.sources.files import file_behind, files_behind, list_files
from rbfpipe.sources.grids import read_like
from rbfpipe.sources.memory import batches_of, describe
from rbfpipe.sources.model import NO_TIME, Batch, Catalog, NoColumn, Piece, SourceFile, Survey
from rbfpipe.sources.reading import catalog, common_calendar, read, read_columns, survey

__all__ = [
    "NO_TIME",
    "Batch",
    "Catalog",
    "NoColumn",
    "Piece",
    "SourceFile",
    "Survey",
    "batches_of",
    "catalog",
    "common_calendar",
    "describe",
    "file_behind",
    "files_behind",
    "list_files",
    "read",
    "read_columns",
    "read_like",
    "survey",
]
