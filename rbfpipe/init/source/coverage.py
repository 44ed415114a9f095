"""For model output and swaths: whether missing values mark land or cloud, and so should stay missing."""

import enum

import numpy as np

from rbfpipe.init.sample import Sample, positions
from rbfpipe.init.source import roles
from rbfpipe.init.trial import Trial
from rbfpipe.sources import survey
from rbfpipe.sources.reading import mesh_faces
from rbfpipe.sources.units import metres

_INSTANCES = "(n )?(traj|trajectory|trajectories|obs|prof|profile|station|cast|levels?)"  # dimensions
_FEWEST_CELLS = 500  # with fewer positions and no faces, they may well be stations
_NEIGHBOURS = 4
_COHERENT = 0.7  # the correlation between one position's being missing and its neighbours'
_LEAST_ZEROS = 0.01  # of the values
_NEARLY_ALL = 0.99


class Coverage(enum.Enum):
    """How the positions cover the map."""

    POINTS = enum.auto()  # they sample it, and the gaps are to be filled
    PIXELS = enum.auto()  # as the rows and columns of a swath or a grid
    FACES = enum.auto()  # as a mesh that lists its faces
    CELLS = enum.auto()  # as one that does not


def guess_floor(job: Trial) -> None:
    """Ocean models write 0 below the sea floor. Once a column of water reaches a zero, all below it are."""
    depths = [name for name in job["over"] or () if _is_depth(job, name)]
    if not depths:
        return
    sample = job.sample()
    depth = np.abs([float(labels[job["over"].index(depths[0])] or "nan") for labels in sample.slice_names])
    depth, place = depth[sample.slice], positions(sample.coords)
    for name, values in zip(job["values"], sample.values.T, strict=True):
        is_zero = values == 0
        floor = np.full(place.max() + 1, np.inf)
        np.fmin.at(floor, place[is_zero], depth[is_zero])
        below = values[(depth > floor[place]) & np.isfinite(values)]
        if (
            len(below) > _LEAST_ZEROS * len(values)
            and np.mean(below == 0) >= _NEARLY_ALL
            and not is_zero.all()
        ):
            job.add_codes(name, [0])
            job.draft.notes.append(f'CHECK: the zeros of "{name}" are taken for land and the sea floor.')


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
    if of_map & job.catalog.ragged:
        return Coverage.POINTS
    if mesh_faces(survey(config, job.files[:1]).pieces, config):
        return Coverage.FACES
    sample = job.sample()
    if len(of_map) == 2 and not _are_tracks(job, of_map):
        return Coverage.PIXELS
    return Coverage.CELLS if _are_missing_together(sample) else Coverage.POINTS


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


def _is_depth(job: Trial, name: str) -> bool:
    if name not in job.catalog.numeric:
        return False
    attrs = job.catalog.attrs.get(name, {})
    is_length = bool(metres(attrs.get("units", "")))
    return bool(roles.named(roles.DEPTH, [name])) or (
        is_length and attrs.get("positive", "").lower() == "down"
    )
