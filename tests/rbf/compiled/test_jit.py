"""The compile cache, seen from new processes."""

import os
import subprocess
import sys

import pytest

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


KEYS = """
import logging, sys
import numpy as np
from rbfpipe.rbf.points import lattice

logging.basicConfig(stream=sys.stdout)
print(lattice.Lattice(np.zeros(2), 1.0).keys(np.array([[0.0, 0.5]]))[0] == 1 << 61)
"""
# A limit on the size of files fails a write as a full disk does.
FULL = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"


def python(code, **environment):
    command = [sys.executable, "-B", "-c", code]
    finished = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout.strip()


@pytest.mark.slow
def test_after_warming_a_second_process_compiles_nothing():
    warm()
    assert python(EVERYTHING) == "[]"


@pytest.mark.slow
def test_compiles_and_runs_with_no_writable_cache_folder():
    assert python(NO_CACHE) == "None True"


@pytest.mark.slow
def test_a_cache_that_is_full_or_cut_short_costs_only_a_compilation(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    *warnings, answer = python(FULL + KEYS, **cache).splitlines()
    assert answer == "True" and len(warnings) == 1 and "cannot be kept (File too large)" in warnings[0]
    assert python(KEYS, **cache) == "True"
    for path in (files := list(tmp_path.rglob("*.nb?"))):
        path.write_bytes(path.read_bytes()[:40])
    assert python(KEYS, **cache) == "True"
    assert files and min(path.stat().st_size for path in files) > 40


@pytest.mark.slow
def test_two_processor_models_share_no_cache_file(tmp_path):
    python(KEYS, NUMBA_CACHE_DIR=str(tmp_path))
    first = len(list(tmp_path.rglob("*.nbi")))
    python(KEYS, NUMBA_CACHE_DIR=str(tmp_path), NUMBA_CPU_NAME="generic")
    assert len(list(tmp_path.rglob("*.nbi"))) == 2 * first > 0


@pytest.mark.slow
def test_an_entry_awaits_compiling_until_a_process_has_cached_it(tmp_path):
    asking = """
from rbfpipe.rbf.compiled.jit import awaits_compiling
from rbfpipe.rbf.points.lattice import _interleave
print(awaits_compiling(_interleave))
"""
    answers = [python(code, NUMBA_CACHE_DIR=str(tmp_path)) for code in (asking, KEYS, asking)]
    assert answers == ["True", "True", "False"]


USERS_CODE = """
import re, sys, numba, numpy as np
from numba.experimental import jitclass

if sys.argv[1] == "with":
    import rbfpipe
    from rbfpipe.rbf.compiled.jit import inner

    rbfpipe.Interpolator(np.random.default_rng(0).random((30, 2)), np.arange(30.0), kernel="cubic")
    ours = lambda x: x + 1
    ours.__module__ = "rbfpipe.rbf.example"
    inner(ours).compile((numba.float64,))

@jitclass([("a", numba.float64)])
class Mine:
    def __init__(self, a):
        self.a = a

@numba.njit
def double(numbers):
    for k in range(len(numbers)):
        numbers[k] *= 2

double(np.ones(9))
instructions = re.findall(r"^\\t([a-z]\\w+)", double.inspect_asm(double.signatures[0]), re.M)
print(Mine(1.0).a, numba.config.OPT, numba.config.LOOP_VECTORIZE, *instructions)
"""


@pytest.mark.slow
def test_a_users_own_numba_code_compiles_as_it_does_without_us():
    ours, theirs = (
        subprocess.check_output([sys.executable, "-c", USERS_CODE, which], text=True)
        for which in ("with", "without")
    )
    assert ours == theirs
    assert ours.startswith("1.0 ")
    assert len(ours.split()) > 50
