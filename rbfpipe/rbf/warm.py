"""Compile and cache everything: `python -m rbfpipe.rbf.warm`, for instance while building an image."""

import numpy as np

from rbfpipe.rbf.points.index import index_in_memory
from rbfpipe.rbf.surface import Layers, evaluate, order_targets
from rbfpipe.rbf.tuning.choose import untuned_method


def warm() -> None:
    """Every kernel, dimension and layer runs the same compiled code, so one small fit reaches it all."""
    index = index_in_memory(np.array([[0.0, 1.0, 0.0], [0.0, 1.0, 0.0], [1.0, 1.0, 1.0]]), 1)
    targets = np.array([[0.5]])
    index.nearest(targets)
    method = untuned_method({"kernel": "linear"}, 1, index.count)
    evaluate(index, method, 0.0, np.arange(1), targets, order_targets(targets)[1], Layers())


if __name__ == "__main__":
    warm()
