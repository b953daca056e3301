import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pfengine.kernels.scan import running_maximum

WORDS = st.integers(0, 2**31 - 1)


@given(st.lists(WORDS, max_size=70))
def test_running_maximum_matches_numpy_and_stays_in_its_slice(values):
    padded = np.array([7, *values, 0], np.int32)
    expected = padded.copy()
    expected[1:-1] = np.maximum.accumulate(expected[1:-1])
    running_maximum(padded[1:-1], None)
    np.testing.assert_array_equal(padded, expected)


@given(st.lists(st.lists(WORDS, min_size=1, max_size=40), min_size=1, max_size=12))
def test_the_maximum_starts_afresh_in_each_segment(segments):
    values = np.concatenate(segments).astype(np.int32)
    joined = np.concatenate([[0] + [-1] * (len(it) - 1) for it in segments]).astype(np.int8)
    running_maximum(values, joined)
    assert values.tolist() == [max(it[: k + 1]) for it in segments for k in range(len(it))]
