"""What an `Interpolator`'s pickle holds: a version, arrays and settings, and no class of ours but itself.

The tree is not saved. It is built again from the points, so its layout may change between releases.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from rbfpipe.config.method import MethodConfig
from rbfpipe.errors import InputError
from rbfpipe.interpolator.columns import ColumnGroup
from rbfpipe.rbf.kernels import Anisotropy
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.lattice import Lattice
from rbfpipe.rbf.points.tree import build_tree
from rbfpipe.rbf.trend import Trend
from rbfpipe.version import __version__

if TYPE_CHECKING:
    from rbfpipe.rbf.points.barriers import Barriers

PICKLE_VERSION = 2


def check_version(version: int) -> None:
    if version > PICKLE_VERSION:
        raise InputError(
            f"this Interpolator was pickled in format {version}, and rbfpipe {__version__} reads up to "
            f"{PICKLE_VERSION}. Upgrade rbfpipe"
        )


def save_group(group: ColumnGroup) -> dict[str, Any]:
    return {
        "rows": group.index.top.rows,  # merged, and in lattice order
        "corner": group.index.lattice.corner,
        "side": group.index.lattice.side,
        "columns": group.columns,
        "merged": group.merged,
        "dropped": group.dropped,
        "methods": [save_method(method) for method in group.methods],
        "std_factors": group.std_factors,
        "trends": [tuple(trend) for trend in group.trends],
        "format_1": group.format_1,
    }


def save_method(method: Method) -> dict[str, Any]:
    return vars(method) | {"anisotropy": method.anisotropy and tuple(method.anisotropy)}


def load_group(saved: dict[str, Any], config: MethodConfig, barriers: "Barriers | None") -> ColumnGroup:
    # Compiled code takes a read-only array for another type.
    rows = np.require(saved["rows"], float, ["C", "W"])
    lattice = Lattice(np.array(saved["corner"], float), saved["side"])
    index = Index(
        build_tree(rows, lattice.keys(rows), lattice.dim),
        lattice,
        basins=barriers.basins_of(rows) if barriers else None,
    )
    methods = [
        Method(**method | {"anisotropy": method["anisotropy"] and Anisotropy(*method["anisotropy"])})
        for method in saved["methods"]
    ]
    trends = [Trend(*trend) for trend in saved.get("trends", ())]
    return ColumnGroup(
        index,
        saved["columns"],
        saved["merged"],
        saved["dropped"],
        config,
        methods,
        saved["std_factors"],
        trends,
        saved.get("format_1", False),
    )
