"""The compiled test for outliers: each patch takes out its worst point until the rest agree.

`leave_one_out` defines a point's quotient. Its *score* is its quotient divided by the typical quotient in the
patch. Many blunders raise that typical quotient, and so hide one another. A field that has many is therefore
given a quotient above which a point is *wild*, and those points go first, whatever their scores.

A point lies in several patches. Its verdict comes from the one whose cell holds it.
"""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.cleaning.leave_one_out import (
    Remaining,
    fit_members,
    settle_residuals,
    start_column,
    take_out,
    typical_quotient,
)
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.compiled.jit import entry, inline, inline_once, inner, non_literal
from rbfpipe.rbf.compiled.simd import fetch
from rbfpipe.rbf.cover.cells import START, STOP, Patches
from rbfpipe.rbf.fit.patch import FitRule, Patch
from rbfpipe.rbf.fit.solve import Fit

# A suspect's score is usually above this. It is high because real surfaces have far heavier tails than a
# normal distribution.
LEAST_SCORE = 6.0
LEAST_WILD_SCORE = 3.0  # a wild point needs only this, once the others are out
FEWEST_POINTS = 12  # a patch with fewer is not tested, since they cannot outvote one of their number
# At most this share of a patch's points is taken out for their scores. Where more disagree, the surface is
# sharper than the test expects.
MOST_REMOVED = 0.15
MOST_WILD = 0.65  # and at most this share for being wild
_LEAST_TYPICAL = 1e-300  # keeps a score from being divided by zero

# Points at a cliff or on a sharp bend are badly predicted too, but they do not stand out from all around
# them. So a point stays if some of its neighbours are as high as it is, and as many are as low.
_ALLIES = 2
_ALLIES_OF_WILD = 5  # where blunders are many, a few often lie side by side
_FIRST_AMONG = 8  # the nearest of them must be among this many nearest neighbours
_ALL_AMONG = 12  # and the others among this many
AGREEMENT = 0.5  # a neighbour may fall short of the point's value by this share of the point's residual
# A slope alone gives a point such neighbours. Among many blunders, one of them must therefore have a residual
# like the point's own, and at least this share of it.
_ECHO = 0.1

# The columns of `Findings.suspects`.
SUSPECT_WIDTH = 5
ROW = 0  # the suspect's row among the points
COLUMN = 1  # its place among the value columns that were tested
RESIDUAL = 2  # its value, less the value that the sound points predict
QUOTIENT = 3
SCORE = 4


class Limits(NamedTuple):
    """What the test knows of each value column as a whole."""

    floors: Floats  # the least typical quotient; with 0, each patch measures its own
    least_scores: Floats  # a suspect's score is above this, unless it is wild or impossible
    possible: Floats  # a lower value is impossible, as is rain far below 0
    wild: Floats  # the quotient above which a point is wild; infinite unless blunders are many
    wild_share: Floats  # of the points
    # No neighbour can vouch for a wild value that is outside this range, or is the code that many have.
    lowest: Floats
    highest: Floats
    code: Floats  # NaN for none


class Findings(NamedTuple):
    """The arrays that `screen_patches` fills."""

    typical: Floats  # (patches, columns): each patch's typical quotient, if the floors are 0
    # (columns,): if the floors are 0, how many points of the cells score above LEAST_WILD_SCORE with none out
    prominent: Ints
    suspects: Floats  # (room, SUSPECT_WIDTH)
    total: Ints  # (1,): the number of suspects found, which may be more than there is room for


@inline
def _in_cell(rows: Floats, member: int, ball: Floats, half_side: float) -> bool:
    """Whether a member lies in the cell at the centre of the ball. An anchor, which is negative, does not."""
    inside = member >= 0
    for axis in range(len(ball) - 1):
        inside = inside and -half_side <= rows[member, axis] - ball[axis] < half_side
    return inside


@inline_once
def _any_in_cell(rows: Floats, members: Ints, ball: Floats, half_side: float) -> bool:
    found = False
    for member in members:
        found = found or _in_cell(rows, member, ball, half_side)
    return found


@inline
def _rank(distances: Floats, n: int, i: int) -> int:
    """The rank of distance i among the first `n`. The least has rank 1."""
    rank = 1
    for other in range(n):
        rank += fetch(distances, other) < fetch(distances, i)  # adds 0 or 1, with no branch
    return rank


@inner
def _is_confirmed(patch: Patch, fit: Fit, k: int, allies: int, state: Remaining) -> bool:
    """Whether point k has so many near neighbours that are about as high as it is, and as many as low."""
    distances = state.distances  # squared, and infinite for the point itself and for those that are out
    for i in range(fit.points):
        distances[i] = np.inf if i == k or state.is_out[i] else 0.0
        for axis in range(fit.axes):
            distances[i] += (patch.ordered[axis, i] - patch.ordered[axis, k]) ** 2
    residual = state.coefficients[k] / state.diagonal[k]
    slack = AGREEMENT * abs(residual)
    # Allies are likelier to be missing on the first side.
    for sign in (np.sign(residual), -np.sign(residual)):
        found = 0
        first_rank = fit.points
        for i in range(fit.points):
            if distances[i] < np.inf and sign * (state.values[i] - state.values[k]) > -slack:
                rank = _rank(distances, fit.points, i)
                first_rank = min(first_rank, rank)
                found += rank <= _ALL_AMONG
                if found >= allies and first_rank <= _FIRST_AMONG:
                    break
        if found < allies or first_rank > _FIRST_AMONG:
            return False
    return True


@inline_once
def _has_echo(fit: Fit, k: int, state: Remaining) -> bool:
    """Whether a near neighbour errs as point k does. It takes the distances that `_is_confirmed` has left."""
    residual = state.coefficients[k] / state.diagonal[k]
    for i in range(fit.points):
        is_alike = state.coefficients[i] / state.diagonal[i] / residual > _ECHO
        if is_alike and state.distances[i] < np.inf and _rank(state.distances, fit.points, i) <= _FIRST_AMONG:
            return True
    return False


@inline
def _impossible(n: int, possible: float, state: Remaining) -> int:
    """A point that is still in, with a value below `possible`; or −1."""
    if possible > -np.inf:
        for k in range(n):
            if state.values[k] < possible and not state.is_out[k]:
                return k
    return -1


@inline_once
def _wildest(patch: Patch, fit: Fit, limits: Limits, column: int, state: Remaining) -> int:
    """The wild point with the largest quotient that its neighbours do not confirm, or −1."""
    worst = -1
    to_beat = limits.wild[column]
    for k in range(fit.points):
        if state.quotients[k] > to_beat:
            value = state.values[k]
            may_be_real = (
                limits.lowest[column] <= value <= limits.highest[column] and value != limits.code[column]
            )
            if not (may_be_real and _is_confirmed(patch, fit, k, non_literal(_ALLIES_OF_WILD), state)):
                worst = k
                to_beat = state.quotients[k]
    return worst


@inline_once
def _worst(patch: Patch, fit: Fit, threshold: float, needs_echo: bool, state: Remaining) -> int:
    """The point with the largest quotient above `threshold` that its neighbours do not confirm, or −1."""
    worst = -1
    to_beat = threshold
    for k in range(fit.points):
        if state.quotients[k] > to_beat:
            stays = _is_confirmed(patch, fit, k, non_literal(_ALLIES), state)
            if stays and needs_echo:
                stays = _has_echo(fit, k, state)
            if not stays:
                worst = k
                to_beat = state.quotients[k]
    return worst


@inline_once
def _peel(
    patch: Patch, fit: Fit, scale: float, most: float, limits: Limits, column: int, state: Remaining
) -> tuple[int, float]:
    """Take points out of one column until none stands out. Returns how many, and the typical quotient.

    `most` is the largest quotient at the start.
    """
    n = fit.points
    floor = limits.floors[column]
    gone = non_literal(0)
    gone_for_score = 0
    while True:
        k = -1
        if gone - gone_for_score < MOST_WILD * n:
            k = _impossible(n, limits.possible[column], state)
            if k < 0 and most > limits.wild[column]:
                k = _wildest(patch, fit, limits, column, state)
        if k < 0:
            typical = max(typical_quotient(n, gone, state), floor)
            if gone_for_score <= MOST_REMOVED * n:
                threshold = limits.least_scores[column] * typical
                k = _worst(patch, fit, threshold, limits.wild[column] < np.inf, state)
            if k < 0:
                return gone, typical
            gone_for_score += 1
        most = take_out(patch, fit, k, gone, scale, state)
        gone += 1


@inline_once
def _list_suspect(
    out: Findings, row: int, column: int, residual: float, quotient: float, score: float
) -> None:
    """Add a suspect to the findings. Once they are full, it overwrites the last one, but is still counted."""
    suspect = out.suspects[min(out.total[0], len(out.suspects) - 1)]
    suspect[ROW] = row
    suspect[COLUMN] = column
    suspect[RESIDUAL] = residual
    suspect[QUOTIENT] = quotient
    suspect[SCORE] = score
    out.total[0] += 1


@entry
def screen_patches(
    rows: Floats,
    summaries: Floats,
    columns: Ints,
    limits: Limits,
    patches: Patches,
    radius_per_half_side: float,
    fit_rule: FitRule,
    patch: Patch,
    state: Remaining,
    out: Findings,
) -> None:
    """List in `out` the suspects in the patches' cells, among the data with the numbers `columns`."""
    for p in range(len(patches.spans)):
        members = patches.members[patches.spans[p, START] : patches.spans[p, STOP]]
        ball = patches.balls[p]
        half_side = ball[-1] / radius_per_half_side
        if len(members) < FEWEST_POINTS or not _any_in_cell(rows, members, ball, half_side):
            continue
        fit, scale = fit_members(rows, summaries, columns, members, ball[-1], fit_rule, patch, state)
        for column in range(len(columns)):
            most = start_column(patch, fit.points, column, scale, state)
            typical = limits.floors[column]
            if typical == 0:
                typical = typical_quotient(fit.points, non_literal(0), state)
                for k in range(fit.points):
                    if state.quotients[k] > LEAST_WILD_SCORE * typical:
                        out.prominent[column] += _in_cell(rows, members[patch.order[k]], ball, half_side)
            out.typical[p, column] = typical
            stands_out = most > min(limits.least_scores[column] * typical, limits.wild[column])
            if not stands_out and _impossible(fit.points, limits.possible[column], state) < 0:
                continue
            gone, typical = _peel(patch, fit, scale, most, limits, column, state)
            out.typical[p, column] = typical

            # A sound point may have gone because of blunders around it, so those that are left judge each.
            settle_residuals(gone, state)
            for j in range(gone):
                k = state.taken[j]
                member = members[patch.order[k]]
                quotient = scale * abs(state.residuals[j]) * np.sqrt(state.inverse_columns[j, k])
                score = quotient / max(typical, _LEAST_TYPICAL)
                least = LEAST_WILD_SCORE if quotient > limits.wild[column] else limits.least_scores[column]
                is_suspect = score > least or state.values[k] < limits.possible[column]
                if is_suspect and _in_cell(rows, member, ball, half_side):
                    _list_suspect(out, member, column, state.residuals[j], quotient, score)


@entry
def probe_patches(
    rows: Floats,
    summaries: Floats,
    columns: Ints,
    patches: Patches,
    share: float,
    fit_rule: FitRule,
    patch: Patch,
    state: Remaining,
    out: Floats,
) -> None:
    """Take a `share` of each patch's points out, the worst first, with no test. So none hides another.

    `out` has a row for each column. It receives the quotient of each member of one patch after another, as
    it was when that member went, or else at the end.
    """
    first = 0
    for p in range(len(patches.spans)):
        members = patches.members[patches.spans[p, START] : patches.spans[p, STOP]]
        n = len(members)
        fit, scale = fit_members(
            rows, summaries, columns, members, patches.balls[p, -1], fit_rule, patch, state
        )
        for column in range(len(columns)):
            most = start_column(patch, n, column, scale, state)
            for gone in range(int(share * n)):
                if most == 0:
                    break
                k = 0
                while state.quotients[k] != most:
                    k += 1
                out[column, first + patch.order[k]] = most
                most = take_out(patch, fit, k, gone, scale, state)
            for k in range(n):
                if not state.is_out[k]:
                    out[column, first + patch.order[k]] = state.quotients[k]
        first += n
