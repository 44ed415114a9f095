"""From the patches that were found to those that are fitted. A job with no barriers never imports Shapely."""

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
    """The patches with their anchors, and in parts where they meet a barrier."""
    anchor_patches(index, cover, rule, patches, holes, bounded)
    if index.basins is None:
        return patches
    from rbfpipe.rbf.cover.flood import Search
    from rbfpipe.rbf.cover.parts import split_patches

    return split_patches(Search(index, index.basins, cover, rule, bounded), patches, targets, holes)
