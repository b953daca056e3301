"""If one of these fails after an upgrade of Numba, mend pfengine/kernels/numba_private.py."""

import re
from pathlib import Path

import numba
import numpy as np
import pytest
from numba import types
from numba.extending import intrinsic

from pfengine.kernels import numba_private as private

ROOT = Path(__file__).parents[2]
PRIVATE = re.compile(
    r"numba\.(core|np|cpython|misc)\b|from numba import .*\b(core|np)\b|\b_nrt\b|no_c\w+_wrapper"
    r"|enable_caching|cache=(True|bool)|CACHE_DIR =|make_array|call_conv|ExternalFunction"
    r"|\.overloads\b"
)


def halve(x):
    if x < 0:
        raise ValueError("negative")
    return x / 2


def test_no_other_file_uses_them():
    files = [*ROOT.glob("pfengine/**/*.py"), *ROOT.glob("app/**/*.py")]
    assert [it.name for it in files if PRIVATE.search(it.read_text())] == ["numba_private.py"]


def test_the_options_leave_out_what_they_name():
    def code(**options):
        function = numba.njit("f8[::1](f8[::1])", **options)(lambda x: x)
        return function.inspect_llvm(function.signatures[0])

    usual = code()
    lean = code(**private.NO_C_WRAPPER, **private.NO_PYTHON_WRAPPER, **private.NO_REFERENCE_COUNTS)
    for part in ("@cfunc.", "@_ZN7cpython", "@NRT_incref"):
        assert part in usual
        assert part not in lean


def test_a_callee_may_allocate_although_its_caller_may_not():
    callee = numba.njit(**private.REFERENCE_COUNTS)(lambda n: len(np.empty(n)))
    assert numba.njit(**private.NO_REFERENCE_COUNTS)(lambda n: callee(n))(3) == 3


def test_one_function_is_cached_in_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_LOCATOR_CLASSES", "", raising=False)
    before, function = numba.config.CACHE_DIR, numba.njit(halve)
    private.cache_in(str(tmp_path), function)
    assert function(3.0) == 1.5
    assert list(tmp_path.rglob("*.nbc"))
    assert before == numba.config.CACHE_DIR


def test_a_call_by_address_returns_and_raises():
    signature, callee = types.f8(types.f8), numba.njit(halve)
    call, address = private.caller(signature), private.address_of(callee, signature)
    outer = numba.njit(lambda address, x: call(address, (x,)))
    assert outer(address, 3.0) == 1.5
    with pytest.raises(ValueError, match="negative"):
        outer(address, -1.0)
    with pytest.raises(TypeError, match="must return"):
        private.address_of(callee, types.int64(types.f8))


def test_an_intrinsic_finds_the_data_and_a_c_function_is_linked():
    @intrinsic
    def first(_, values):
        def generate(context, builder, signature, arguments):
            return builder.load(private.first_element(context, builder, values, arguments[0]))

        return types.f8(values), generate

    cosine = private.c_function("cos", types.f8(types.f8))
    assert numba.njit(lambda x: cosine(first(x)))(np.array([7.0, 0.0])[1:]) == 1


def test_numba_says_which_ufuncs_it_compiles():
    assert private.compiles_ufunc(np.hypot)
    assert not private.compiles_ufunc(np.frompyfunc(abs, 1, 1))


def test_compilation_is_announced_and_timed():
    notices, seconds = [], []
    private.before_compilation(lambda: notices.append(1))
    function = numba.njit(halve)
    with private.timing_compilation(seconds.append):
        function(1.0)
    heard = len(notices)
    function(2.0)
    assert len(notices) == heard > 0
    assert sum(seconds) > 0
