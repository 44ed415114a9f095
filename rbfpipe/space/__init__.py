"""Where things are: coordinate systems, the sphere, the data's extent and the targets."""

from rbfpipe.space.extent import Extent
from rbfpipe.space.like import Like
from rbfpipe.space.overlap import check_overlap
from rbfpipe.space.placement import make_targets, needs_extent
from rbfpipe.space.space import Space, make_space
from rbfpipe.space.targets import CurvilinearGrid, PointList, RegularGrid, Targets

__all__ = [
    "CurvilinearGrid",
    "Extent",
    "Like",
    "PointList",
    "RegularGrid",
    "Space",
    "Targets",
    "check_overlap",
    "make_space",
    "make_targets",
    "needs_extent",
]
