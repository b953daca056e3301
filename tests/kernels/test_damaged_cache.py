"""A damaged or unwritable kernel cache costs a compilation, and nothing else."""

import errno
import shutil

import numba
import pytest
from numba import types

from pfengine.kernels.numba_private import cache_in, cached_cfunc

DAMAGE = {
    "emptied": lambda content: b"",
    "cut off": lambda content: content[: len(content) // 2],
    "zeroed in the middle": lambda content: content[:300] + bytes(200) + content[500:],
}


def double(x):
    return 2 * x


def fresh_kernel(folder):
    """Return the kernel as a new process would have it."""
    kernel = numba.njit(double)
    cache_in(str(folder), kernel)
    return kernel


def is_read_from_cache(folder):
    kernel = fresh_kernel(folder)
    assert kernel(1.5) == 3
    return bool(kernel.stats.cache_hits)


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_file_is_replaced(tmp_path, pattern, damage):
    assert not is_read_from_cache(tmp_path)
    [path] = tmp_path.rglob(pattern)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert not is_read_from_cache(tmp_path)
    assert is_read_from_cache(tmp_path)


def test_the_code_of_another_signature_is_not_used(tmp_path):
    kernel = fresh_kernel(tmp_path)
    kernel(1.5), kernel(1)
    for_floats, for_integers = sorted(tmp_path.rglob("*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert not is_read_from_cache(tmp_path)


def test_a_full_disk_is_no_error(tmp_path, monkeypatch):
    def no_space(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as full:
        full.setattr("os.replace", no_space)
        assert not is_read_from_cache(tmp_path)
    assert not is_read_from_cache(tmp_path)
    assert is_read_from_cache(tmp_path)


def test_nothing_is_cached_elsewhere_if_the_folder_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    assert not any(is_read_from_cache(tmp_path / "file") for _ in range(2))


def test_a_compiled_models_loop_is_replaced_too(tmp_path):
    def cache_hits():
        loop = cached_cfunc(double, types.f8(types.f8), str(tmp_path))
        assert loop.ctypes(1.5) == 3
        return loop.cache_hits

    assert cache_hits() == 0
    [index] = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert [cache_hits(), cache_hits()] == [0, 1]
