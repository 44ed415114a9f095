"""Levelling and the test for outliers, for points in memory."""

import numpy as np

from rbfpipe.rbf.cleaning.levelling import find_meetings, solve_levels
from rbfpipe.rbf.cleaning.outliers import OutlierTest, Suspects, can_test, worth_a_look
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.lattice import Lattice, bounds, in_lattice_order
from rbfpipe.rbf.transforms import Quantity

_SPAN_POINTS = 1 << 17  # tested at once
_NAMED = 5  # suspects in a warning


def level(rows: Floats, dim: int, lines: Ints) -> dict[int, Floats]:
    """Take the lines' offsets off the rows, and return those of each line that meets another.

    A negative number marks a point on no line.
    """
    table = np.column_stack([rows, lines])[lines >= 0]
    if not len(table):
        return {}
    table = in_lattice_order(Lattice.around(*bounds(table, dim)), table)[0]
    meetings = find_meetings(table[:, :dim], table[:, -1], table[:, dim + 1 : -1])
    found = [solve_levels(meetings, column) for column in range(rows.shape[1] - dim - 1)]
    met, offsets = found[0].lines.astype(int), np.zeros((lines.max() + 2, len(found)))
    offsets[met] = np.column_stack([levels.offsets for levels in found])
    rows[:, dim + 1 :] -= offsets[lines]
    return {line: offsets[line] for line in met.tolist()}


def find_suspects(index: Index, quantities: list[Quantity], everywhere: bool) -> Suspects:
    dim, found = index.lattice.dim, [Suspects.none(index.lattice.dim)]
    if can_test(index.count, dim):
        floors = (test := OutlierTest(index, 0.0, quantities)).floors()
        for start in range(0, index.count, _SPAN_POINTS):
            rows = index.rows(start, start + _SPAN_POINTS)
            if not everywhere:
                rows = rows[worth_a_look(rows, dim, quantities, range(start, start + len(rows)), index.count)]
            found.append(test.suspects_among(rows, floors))
    return Suspects.joined(found)


def suspects_warning(suspects: Suspects, scale: Floats) -> str:
    worst = suspects.worst(_NAMED)
    shown = [
        f"{observed:g} for {predicted:g} at ({', '.join(f'{x:.10g}' for x in position / scale)})"
        for position, _, observed, predicted, _ in zip(*worst, strict=True)
    ]
    return (
        f"{len(suspects.scores):,} suspect value(s) are unlike the points nearby, such as "
        f"{', '.join(shown)}. "
        'They stay in the fit. Pass outliers="drop" to leave them out, or "keep" not to look'
    )
