"""For model output and swaths: whether missing values mark land or cloud, and so should stay missing."""

import enum
import math
from typing import Any

import numpy as np

from rbfpipe.init.sample import Sample
from rbfpipe.init.source import roles
from rbfpipe.init.trial import Trial
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources import read, survey
from rbfpipe.sources.reading import mesh_faces

_INSTANCES = "(n )?(traj|trajectory|trajectories|obs|prof|profile|station|cast|buoy|levels?)"  # dimensions
_FEWEST_CELLS = 500  # with fewer positions and no faces, they may well be stations
_MOST_PIXELS = 10_000_000
_NEIGHBOURS = 4
_COHERENT = 0.7  # the correlation between one position's being missing and its neighbours'


class Coverage(enum.Enum):
    """How the positions cover the map."""

    POINTS = enum.auto()  # they sample it, and the gaps are to be filled
    PIXELS = enum.auto()  # as the rows and columns of a swath or a grid
    FACES = enum.auto()  # as a mesh that lists its faces
    CELLS = enum.auto()  # as one that does not


def guess_coverage(job: Trial) -> Coverage:
    """Sets `grid.keep_missing` unless the positions are mere points."""
    coverage = _coverage(job)
    if coverage is not Coverage.POINTS:
        empty = (
            "missing cells, and all that is off the mesh," if coverage is Coverage.FACES else "missing cells"
        )
        job.draft.set("grid.keep_missing", True, f"{empty} stay empty; false fills them")
    return coverage


def _coverage(job: Trial) -> Coverage:
    config, dims = job.config(), job.catalog.dims
    if not dims or len(config.coords) != 2 or config.degrees:
        return Coverage.POINTS
    of_map = {dim for name in config.coords for dim in dims[name]}
    if of_map & job.catalog.ragged or job.catalog.has_features:
        return Coverage.POINTS
    if mesh_faces(survey(config, job.files[:1]).pieces, config):
        return Coverage.FACES
    sample = job.sample()
    if len(of_map) == 2 and not _are_tracks(job, of_map):
        return Coverage.PIXELS
    return Coverage.CELLS if job.floored or _are_missing_together(sample) else Coverage.POINTS


def pixel_positions(job: Trial) -> Floats | None:
    """The first file's positions as (rows, columns, 2), if there are not too many to read."""
    config, catalog = job.config(), job.catalog
    shape = [
        catalog.sizes[dim]
        for dim in dict.fromkeys(dim for name in config.coords for dim in catalog.dims[name])
    ]
    if math.prod(shape) > _MOST_PIXELS or config.select:
        return None
    alone: dict[str, Any] = {"values": [], "time": None, "time_step": None, "over": None, "where": {}}
    config = config.model_copy(update=alone)
    batches = [batch for piece in survey(config, job.files[:1]).pieces for batch in read(piece, config)]
    return np.concatenate([np.column_stack(batch.coords) for batch in batches]).reshape(*shape, 2)


def count_fields(job: Trial) -> int:
    """About how many fields of the first value lie on the same positions; 1 unless they are a model's."""
    config, catalog = job.config(), job.catalog
    if not catalog.dims or catalog.has_features or catalog.ragged or not (config.time or config.over):
        return 1
    of_map = {dim for name in config.parts(config.coords) for dim in catalog.dims[name]}
    in_file = math.prod(catalog.sizes[dim] for dim in catalog.dims[config.values[0]] if dim not in of_map)
    return (
        in_file * len(job.files) if math.prod(map(catalog.sizes.__getitem__, of_map)) >= _FEWEST_CELLS else 1
    )


def _are_tracks(job: Trial, of_map: set[str]) -> bool:
    """Whether positions along two dimensions are those of some drifters or casts, and not of pixels."""
    is_along_time = any(set(job.catalog.dims[name]) == of_map for name in job.config().time_columns)
    return is_along_time or bool(roles.named(_INSTANCES, sorted(of_map)))


def _are_missing_together(sample: Sample) -> bool:
    """Whether missing values fill whole areas, in the field nearest to half empty. Stations fail singly."""
    from scipy.spatial import KDTree

    fields, is_missing = sample.fields(), ~np.isfinite(sample.values[:, 0])
    shares = np.bincount(fields, is_missing) / np.bincount(fields)
    own = fields == np.abs(shares - 0.5).argmin()
    points, is_missing = sample.coords[own], is_missing[own]
    share = is_missing.mean()
    if len(points) < _FEWEST_CELLS or not 0 < share < 1:
        return False
    neighbours = KDTree(points).query(points[is_missing], range(2, _NEIGHBOURS + 2))[1]
    return bool(is_missing[neighbours].mean() - share > _COHERENT * (1 - share))
