"""Levelling: the constant offsets of survey lines that best explain the differences at their crossovers."""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.cleaning.crossovers import Crossovers
from rbfpipe.rbf.cleaning.leave_one_out import MEDIAN_TO_STD
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.grouping import places_by_key

_ROUNDS = 12  # of reweighting
_CAUCHY = 2.4 * MEDIAN_TO_STD  # the usual width of Cauchy's weight, in median absolute residuals


class Levels(NamedTuple):
    """The result of levelling one value."""

    lines: Floats  # the numbers of the lines that have a crossover, ascending
    offsets: Floats  # to subtract from each; their median is 0 in each network
    networks: int  # sets of lines that crossovers connect
    crossovers: int
    difference_before: float  # the median absolute difference at a crossover
    difference_after: float

    def offsets_of(self, line_numbers: Floats) -> Floats:
        """The offset of each point, given the number of its line. It is 0 on a line with no crossover."""
        if not len(self.lines):
            return np.zeros(len(line_numbers))
        places = np.minimum(np.searchsorted(self.lines, line_numbers), len(self.lines) - 1)
        return np.where(self.lines[places] == line_numbers, self.offsets[places], 0.0)


def solve_levels(crossovers: Crossovers, value: int) -> Levels:
    """Robust least squares. Crossovers on rough ground count less, and so do those that others contradict."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import cg

    differences, misfits = crossovers.differences[:, value], crossovers.misfits[:, value]
    if not len(differences):
        return Levels(np.empty(0), np.empty(0), 0, 0, np.nan, np.nan)
    # Each row of the design has +1 for the crossover's first line, and −1 for its second.
    lines, ends = np.unique(crossovers.lines.ravel(), return_inverse=True)
    design = sparse.csr_array((np.tile([1.0, -1.0], len(differences)), ends, np.arange(0, len(ends) + 1, 2)))
    typical_misfit = np.median(misfits) or misfits.mean()
    precisions = 1 / (crossovers.variances * (1 + misfits / (typical_misfit or 1.0)))
    weights = precisions
    offsets = np.zeros(len(lines))
    for _ in range(_ROUNDS):
        normal = (design.T @ design.multiply(weights[:, None])).tocsr()
        preconditioner = sparse.diags_array(1 / normal.diagonal())
        offsets = cg(normal, design.T @ (weights * differences), offsets, rtol=1e-9, M=preconditioner)[0]
        residuals = np.abs(differences - design @ offsets) * np.sqrt(precisions)
        spread = max(np.median(residuals), np.sqrt(typical_misfit), 1e-6 * residuals.max())
        weights = precisions / (1 + (residuals / (_CAUCHY * spread or 1.0)) ** 2)
    networks, network_of_line = connected_components(normal, directed=False)
    for network in places_by_key(network_of_line.tolist()).values():
        offsets[network] -= np.median(offsets[network])
    return Levels(
        lines,
        offsets,
        networks,
        crossovers=len(differences),
        difference_before=float(np.median(np.abs(differences))),
        difference_after=float(np.median(np.abs(differences - design @ offsets))),
    )
