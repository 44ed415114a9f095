import pickle
import subprocess
from collections import Counter

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from rbfpipe import RunError
from rbfpipe.pipeline.records import decode, encode
from rbfpipe.pipeline.stages.runs import Support
from rbfpipe.pipeline.stages.scan import Scanned
from rbfpipe.store import Folder

ATOMS = st.none() | st.booleans() | st.integers(-(2**70), 2**70) | st.floats() | st.text() | st.binary()
NUMBERS = arrays.arrays(st.sampled_from(["f8", "i4", "u8", "?"]), arrays.array_shapes(min_dims=0, min_side=0))
RESULTS = st.recursive(
    ATOMS | NUMBERS | st.floats().map(np.float64) | st.lists(st.text()).map(Counter),
    lambda parts: (
        st.lists(parts)
        | st.tuples(parts, parts)
        | st.dictionaries(st.integers(0, 9) | st.tuples(st.binary(), st.integers(0, 9)), parts)
        | st.builds(Support, *[parts] * 5)
        | st.builds(Scanned, parts, parts)
    ),
)


@given(RESULTS)
def test_a_result_comes_back_with_its_types_and_numbers(result):
    with np.printoptions(floatmode="unique", threshold=10**6):
        assert repr(decode(encode(result))) == repr(result)


@pytest.mark.parametrize(
    "name",
    [
        (subprocess.__name__, "Popen"),
        ("rbfpipe.store", "Folder"),
        ("rbfpipe.pipeline.records", "decode"),
        ("this", "s"),
    ],
)
def test_a_record_can_name_no_code(name):
    with pytest.raises(ValueError, match="not a record"):
        decode(msgpack.packb(msgpack.ExtType(5, msgpack.packb([*name, ["true"]]))))


def test_a_record_can_hold_no_objects_and_lead_to_no_other_folder(tmp_path):
    with pytest.raises(ValueError, match="not a record"):
        decode(msgpack.packb(msgpack.ExtType(2, msgpack.packb(["O", [1], pickle.dumps(1)]))))
    with pytest.raises(RunError, match="leads out of"):
        Folder(tmp_path / "scratch").write("../outside", b"")
