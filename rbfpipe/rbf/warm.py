"""Compile and cache everything: `python -m rbfpipe.rbf.warm`, for instance while building an image."""

import numpy as np

from rbfpipe.rbf.cleaning.outliers import OutlierTest
from rbfpipe.rbf.points.index import index_in_memory
from rbfpipe.rbf.surface import Layers, evaluate, order_targets
from rbfpipe.rbf.transforms import PLAIN, Quantity
from rbfpipe.rbf.tuning.choose import untuned_method


def warm(outlier_test: bool = True) -> None:
    """Every kernel, dimension and layer runs the same compiled code, so one small fit reaches it all."""
    index = index_in_memory(np.array([[0.0, 1.0, 0.0], [0.0, 1.0, 0.0], [1.0, 1.0, 1.0]]), 1)
    targets = np.array([[0.5]])
    index.nearest(targets)
    method = untuned_method({"kernel": "linear"}, 1, index.count)
    evaluate(index, method, 0.0, np.arange(1), targets, order_targets(targets)[1], Layers())
    if outlier_test:
        OutlierTest(index, 0.0, [Quantity(np.arange(1), PLAIN)]).floors()


if __name__ == "__main__":
    warm()
