"""The warning that PROJ has moved positions from one datum to another with no shift."""

from collections.abc import Mapping, Sequence

import numpy as np

from rbfpipe.pipeline.stages.scan import Scanned
from rbfpipe.pipeline.warning_log import Warn
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.space import PointList, Space, Targets
from rbfpipe.space.datums import missing_shift

_TRIED_PLACES = 64  # of the points, and as many of the listed targets; each takes up to a millisecond


def warn_of_missing_shifts(
    space: Space, map_systems: Mapping[str, str], scanned: Sequence[Scanned], targets: Targets, warn: Warn
) -> None:
    """Once for each datum. `map_systems` has the CRS of each further file, by its config key."""
    systems = ({"input.crs": space.project_from} if space.project_from else {}) | dict(map_systems)
    if not (systems and space.crs_wkt):
        return
    samples = [sample[:, :2] for piece in scanned for sample in piece.coverage]
    places = _spread(np.concatenate([np.empty((0, 2)), *samples]))
    if isinstance(targets, PointList):
        places = np.concatenate([places, _spread(np.column_stack(targets.arrays[:2]))])
    shifts = {key: missing_shift(space.crs_wkt, wkt, places) for key, wkt in systems.items()}
    found = {key: shift for key, shift in shifts.items() if shift}
    for datum in dict.fromkeys(shift.other_datum for shift in found.values()):
        keys = [key for key, shift in found.items() if shift.other_datum == datum]
        first = found[keys[0]]
        warn(
            f'{", ".join(keys)}: PROJ applied no datum shift between "{datum}" and the grid\'s '
            f'"{first.grid_datum}" at places such as {first.east:.8g}, {first.north:.8g}, since it has none. '
            "Positions may be off by hundreds of metres. Install PROJ's grids for these datums "
            "(pyproj sync), give the CRS with its +towgs84, or convert the file to the grid's datum"
        )


def _spread(places: Floats) -> Floats:
    """A few of them, with the outermost, which are the first to leave the region of a shift."""
    places = places[np.isfinite(places).all(axis=1)]
    if len(places) <= _TRIED_PLACES:
        return places
    evenly = np.linspace(0, len(places) - 1, _TRIED_PLACES).astype(int)
    return places[[*evenly, *places.argmin(axis=0), *places.argmax(axis=0)]]
