import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pfengine.kernels.scan import running_maximum


@given(st.lists(st.integers(0, 2**31 - 1), max_size=70), st.sampled_from([np.int32, np.int64]))
def test_running_maximum_matches_numpy_and_stays_in_its_slice(values, kind):
    padded = np.array([7, *values, 0], kind) << (30 if kind is np.int64 else 0)
    expected = padded.copy()
    expected[1:-1] = np.maximum.accumulate(expected[1:-1])
    running_maximum(padded[1:-1])
    np.testing.assert_array_equal(padded, expected)
