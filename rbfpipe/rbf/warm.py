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
from rbfpipe.rbf.cover.find import anchor_patches, find_patches
from rbfpipe.rbf.cover.rules import cover_rule
from rbfpipe.rbf.fit.blend import blend
from rbfpipe.rbf.points.index import index_in_memory
from rbfpipe.rbf.surface import Layers, fit_patches
from rbfpipe.rbf.transforms import PLAIN, Quantity
from rbfpipe.rbf.tuning.choose import untuned_method

_METHOD = untuned_method({"kernel": "linear"}, 1, 2)


def is_cold() -> bool:
    return awaits_compiling(blend)


def warm(outlier_test: bool = True) -> None:
    with _blend_beside():
        index = index_in_memory(np.array([[0.0, 1.0, 0.0], [0.0, 1.0, 0.0], [1.0, 1.0, 1.0]]), 1)
        index.nearest(np.array([[0.5]]))
        rule, holes = cover_rule(_METHOD.cover, index, 0.0), np.array([[0.0, -1.0]])
        patches = find_patches(index, rule, index.top, holes, False)
        anchor_patches(index, _METHOD.cover, rule, patches, holes, False)
        if outlier_test:  # last, so that the other process has the solver ready
            OutlierTest(index, 0.0, [Quantity(np.arange(1), PLAIN)]).floors()
    _blend()


def _blend() -> None:
    rows, none = np.empty((0, 3)), np.empty(0, np.int64)
    patches = Patches(np.empty((0, 2)), np.empty((0, 5), np.int64), none, none)
    model = _METHOD.model(1, 0.0, 1.0)
    fit_patches(rows, np.empty((0, 2, 3)), np.arange(1), patches, np.empty((0, 1)), model, Layers())


@contextmanager
def _blend_beside() -> Iterator[None]:
    """Another process compiles the blend meanwhile. If it fails, only time is lost."""
    with ExitStack() as stack:
        helper = None
        # In a host such as a GIS, the executable is the host.
        is_python = os.path.basename(sys.executable or "").startswith("python")
        if is_cold() and usable_cores() > 1 and is_python:
            command = [
                sys.executable,
                "-P",
                "-c",
                "from rbfpipe.rbf import warm; warm._alone(warm._blend)",
            ]
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
            with suppress(OSError):
                helper = stack.enter_context(
                    subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL)
                )
                stack.callback(helper.kill)
        yield
        if helper:
            helper.wait()


def _alone(compile_some: Callable[[], None]) -> None:
    """In a process that does nothing else. Garbage collection would take an eighth of its time."""
    gc.disable()
    compile_some()
    gc.freeze()


if __name__ == "__main__":
    _alone(warm)
