"""Which results a seeded pin may have in this environment.

In a few runs the last bit of a number decides a draw. `elsewhere.json` holds what the release
itself gives for these in other environments, and each counts only in an environment of that kind.
"""

import json
from functools import cache

import numba
import numpy as np
import pytest

from tests.release.releases import HERE

# Processors round differently, while one different draw moves a pin in the third digit.
TOLERANCE = 1e-7
ELSEWHERE = {
    case: result
    for path in HERE.glob("*/elsewhere.json")
    for case, result in json.loads(path.read_text()).items()
}


@cache
def sums_use_512_bit_vectors():
    """Return whether Numba adds eight numbers at a time, which not every AVX-512 CPU does."""

    @numba.njit(fastmath={"reassoc", "nsz"})
    def total(values):
        result = 0.0
        for i in range(len(values)):
            result += values[i]
        return result

    total(np.zeros(1))
    return "<8 x double>" in total.inspect_llvm(total.signatures[0])


def gives_the_other_result(case):
    """Return whether this environment is of the kind that gave the case's other result."""
    if "ssp" in case:  # its last draw depends on the last bit of the weights' sum
        return sums_use_512_bit_vectors()
    if "block" in case:  # it draws along eigenvectors, whose signs LAPACK is free to choose
        return np.lib.NumpyVersion(np.__version__) >= "2.5.0"
    raise AssertionError(f"No environment is known for the other result of {case}.")


def accepted_results(case, pinned):
    results = [pinned]
    if case in ELSEWHERE and gives_the_other_result(case):
        results.append(ELSEWHERE[case])
    return [pytest.approx(result, rel=TOLERANCE, abs=0) for result in results]
