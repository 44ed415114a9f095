"""Turns the patches that were found into those that are fitted."""

from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.cover.cells import CoverRule, Patches
from rbfpipe.rbf.cover.find import anchor_patches
from rbfpipe.rbf.cover.rules import Cover
from rbfpipe.rbf.points.index import Index


def finish_patches(
    index: Index,
    cover: Cover,
    rule: CoverRule,
    patches: Patches,
    targets: Floats,
    holes: Floats,
    bounded: bool,
) -> Patches:
    """Give the patches their anchors, and replace those that a barrier affects by their parts.

    `targets` (n, dim) are the positions that the patches were found for. `holes` and `bounded` are as in
    `find_patches`.
    """
    anchor_patches(index, cover, rule, patches, holes, bounded)
    if index.basins is None:
        return patches

    # These import Shapely, which a job with no barriers does not need.
    from rbfpipe.rbf.cover.parts.context import CoverContext
    from rbfpipe.rbf.cover.parts.split import split_patches

    context = CoverContext(index, index.basins, cover, rule, bounded)
    return split_patches(context, patches, targets, holes)
