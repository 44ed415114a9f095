"""A sample of the job's targets, for the fit to imitate with its holes."""

import math

import numpy as np

from rbfpipe.model.validation import TargetSample
from rbfpipe.pipeline.stages.masks import Masks
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.tuning.holes import TARGET_SAMPLE
from rbfpipe.space import RegularGrid, Space, Targets

_MOSTLY_MASKED = 8  # times as many are sampled with a `max_distance`, which may mask all but a corridor


def sample_nodes(targets: Targets, most: int = TARGET_SAMPLE) -> list[Floats]:
    """The grid coordinates of some targets, in random order."""
    count = min(targets.size, most)
    return targets.take(np.random.default_rng(0).choice(targets.size, count, replace=False))


def sample_targets(
    space: Space,
    targets: Targets,
    masks: Masks,
    has_gradient: bool,
) -> TargetSample:
    max_distance = masks.max_distance
    nodes = sample_nodes(targets, TARGET_SAMPLE * (_MOSTLY_MASKED if max_distance else 1))
    positions = space.embed(nodes)
    is_usable = np.isfinite(positions).all(axis=1)
    for outline in masks.mask, masks.faces:
        if outline:
            is_usable &= outline.contains(space, nodes)
    if space.sphere and isinstance(targets, RegularGrid):
        # Nodes crowd toward the poles, which would have most say. So each is kept in proportion to its area.
        from_axis = np.hypot(positions[:, 0], positions[:, 1])
        is_usable &= np.random.default_rng(1).random(len(positions)) * from_axis.max() <= from_axis
    # Listed points, and gradients, can show detail of any size.
    resolution = 0.0
    if isinstance(targets, RegularGrid) and not has_gradient:
        resolution = float(space.fit_lengths(targets.steps).min())
    limit = float(space.to_chord(max_distance)) if max_distance else math.inf
    return TargetSample(positions[is_usable], limit, resolution)
