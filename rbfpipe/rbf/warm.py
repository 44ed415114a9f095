"""Compile and cache everything: `python -m rbfpipe.rbf.warm`, for instance while building an image.

Every kernel, dimension and layer runs the same compiled code, so one small fit reaches it all.
"""

import gc
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from rbfpipe.machine import usable_cores
from rbfpipe.rbf.cleaning.outliers import OutlierTest
from rbfpipe.rbf.compiled.jit import awaits_compiling
from rbfpipe.rbf.cover.cells import Patches
from rbfpipe.rbf.cover.find import anchor_patches, empty_holes, find_patches
from rbfpipe.rbf.cover.rules import cover_rule
from rbfpipe.rbf.evaluation import fit_patches
from rbfpipe.rbf.fit.blend import blend
from rbfpipe.rbf.points.index import index_in_memory
from rbfpipe.rbf.surface import Layers
from rbfpipe.rbf.tuning.choose import untuned_method

_METHOD = untuned_method({"kernel": "linear"}, 1, 2)


def is_cold() -> bool:
    """Whether the code has yet to be compiled on this machine."""
    return awaits_compiling(blend)


def warm(outlier_test: bool = True) -> None:
    """Compile the code, or load it from the cache, by running it on three points."""
    with _blend_compiled_by_another_process():
        points = np.array([[0.0, 1.0, 0.0], [0.0, 1.0, 0.0], [1.0, 1.0, 1.0]])  # the first two merge
        index = index_in_memory(points, dim=1)
        index.nearest(np.array([[0.5]]))
        rule = cover_rule(_METHOD.cover, index, 0.0)
        holes = empty_holes(np.zeros((1, 1)))
        patches = find_patches(index, rule, index.top, holes, False)
        anchor_patches(index, _METHOD.cover, rule, patches, holes, False)
        if outlier_test:  # last, because by then the other process has cached the solver, which this needs
            OutlierTest(index, 0.0, [np.arange(1)]).warm_up()
    _blend_nothing()


def _warm_with_weights() -> None:
    """Also the code that only jobs with weights need. Those compile it by themselves otherwise."""
    from rbfpipe.rbf.estimator import Rbf
    from rbfpipe.rbf.weights.build import weights_at
    from rbfpipe.rbf.weights.mesh import Mesh

    warm()
    positions = np.array([[0.0], [1.0]])
    weights = weights_at(Mesh.of(positions), Rbf(_METHOD), positions)
    assert weights
    for dtype in (np.float32, np.float64):
        weights.apply(np.zeros((1, 2), dtype), np.empty((1, 2), dtype))


def _blend_nothing() -> None:
    """Call the blend with no points, patches or targets, which is enough to compile it."""
    nothing = np.empty(0, np.int64)
    patches = Patches(np.empty((0, 2)), np.empty((0, 5), np.int64), nothing, nothing)
    rows, summaries, targets = np.empty((0, 3)), np.empty((0, 2, 3)), np.empty((0, 1))
    fit_patches(rows, summaries, np.arange(1), patches, targets, _METHOD.fit_rule(1, 0.0, 1.0), Layers())


@contextmanager
def _blend_compiled_by_another_process() -> Iterator[None]:
    """Use a second core while the body runs. If that process fails, only time is lost."""
    with ExitStack() as stack:
        helper = None
        # Where Python is embedded in another program, such as a GIS, the executable is that program.
        is_python = os.path.basename(sys.executable or "").startswith("python")
        if is_cold() and usable_cores() > 1 and is_python:
            code = "from rbfpipe.rbf import warm; warm._alone(warm._blend_nothing)"
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
            with suppress(OSError):
                helper = subprocess.Popen(
                    [sys.executable, "-P", "-c", code], env=environment, stderr=subprocess.DEVNULL
                )
                stack.enter_context(helper)
                stack.callback(helper.kill)
        yield
        if helper:
            helper.wait()


def _alone(compile_some: Callable[[], None]) -> None:
    """Compile in a process that does nothing else. Garbage collection would take an eighth of its time."""
    gc.disable()
    compile_some()
    gc.freeze()


if __name__ == "__main__":
    _alone(_warm_with_weights)
