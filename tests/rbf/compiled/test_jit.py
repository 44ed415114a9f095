"""The compile cache, seen from new processes."""

import subprocess
import sys

from rbfpipe.rbf.warm import warm

EVERYTHING = """
import pickle
import numpy as np
from numba.core import event
from rbfpipe import Interpolator

with event.install_recorder("numba:compile") as recorder:
    for dim, settings in ((1, {"kernel": "auto"}), (3, {"kernel": "gaussian", "local_anisotropy": 2})):
        points = np.random.default_rng(0).random((20, dim)).repeat(2, axis=0)
        buffers = []
        pickled = pickle.dumps(Interpolator(points, points, **settings), 5, buffer_callback=buffers.append)
        surface = pickle.loads(pickled, buffers=[bytes(buffer) for buffer in buffers])
        targets = np.asfortranarray(points, np.float32)
        targets.flags.writeable = False
        surface(targets), surface.gradient(targets), surface.std(targets)
print(sorted({seen.data["dispatcher"].py_func.__name__ for _, seen in recorder.buffer}))
"""

# Permissions do not stop root, so the refusal comes from where Numba tests a folder.
NO_CACHE = """
import numpy as np
from numba.core import caching

def refuse(self):
    raise PermissionError("read-only file system")

locator = getattr(caching, "_CacheLocator", None) or caching.CacheLocator
locator.ensure_cache_path = refuse
from rbfpipe import Interpolator
from rbfpipe.rbf.fit import blend
from rbfpipe.rbf.points import lattice

keys = lattice.Lattice(np.zeros(2), 1.0).keys(np.array([[0.0, 0.5]]))
print(blend.blend.stats.cache_path, keys[0] == 1 << 61)
"""


def python(code):
    finished = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout.strip()


def test_after_warming_a_second_process_compiles_nothing():
    warm()
    assert python(EVERYTHING) == "[]"


def test_compiles_and_runs_with_no_writable_cache_folder():
    assert python(NO_CACHE) == "None True"
