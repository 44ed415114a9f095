"""The fuzzer's targets, on spliced and damaged copies of its seeds."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.sources.fuzz import SEEDS


@pytest.mark.parametrize("target", SEEDS, ids=lambda target: target.__name__)
@settings(max_examples=100)
@given(data=st.data())
def test_any_bytes_give_a_result_or_a_message(target, data):
    first, second = (data.draw(st.sampled_from(SEEDS[target])) for _ in range(2))
    stop, start = data.draw(st.integers(0, len(first))), data.draw(st.integers(0, len(second)))
    target(first[:stop] + data.draw(st.binary(max_size=4)) + second[start:])
