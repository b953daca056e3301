"""How every kernel is compiled and cached."""

import hashlib
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from platformdirs import user_cache_dir

from pfengine.kernels.numba_private import (
    NO_C_WRAPPER,
    NO_PYTHON_WRAPPER,
    NO_REFERENCE_COUNTS,
    REFERENCE_COUNTS,
    cache_in,
)

Kernel = Callable[..., Any]


def _writable_cache_folder() -> str | None:
    """Create and return the folder for Numba's disk cache, or return None if it is not writable.

    Its name is a hash of this package's source files, so any edit to them starts a new cache.
    """
    digest = hashlib.sha256(f"boundscheck={numba.config.BOUNDSCHECK}".encode())
    # Numba's cache misses an edit to a callee in another file, so hash every kernel file.
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    folder = Path(numba.config.CACHE_DIR or user_cache_dir("pfengine"), digest.hexdigest()[:16])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None  # compile in every process rather than fail
    return str(folder)


CACHE_FOLDER = _writable_cache_folder()


def _compile(function: Kernel, fastmath: set[str], **options: bool) -> Kernel:
    """Return the function compiled by Numba, without the GIL, and cached on disk if possible.

    `fastmath` is the set of LLVM fast-math flags to allow, and `options` go to `numba.njit`.
    """
    dispatcher = numba.njit(
        nogil=True, error_model="numpy", fastmath=fastmath, **NO_C_WRAPPER, **options
    )(function)
    if CACHE_FOLDER:
        cache_in(CACHE_FOLDER, dispatcher)
    return dispatcher


def kernel(function: Kernel) -> Kernel:
    """Compile a kernel with Numba. It may fuse multiply-adds, and keeps IEEE NaN and infinity."""
    return _compile(function, {"contract"}, **REFERENCE_COUNTS)


def lean_kernel(function: Kernel) -> Kernel:
    """Compile a function with Numba, without the cost of reference counting for its arrays.

    The function must not allocate or return an array.
    """
    return _compile(function, {"contract"}, **NO_REFERENCE_COUNTS)


def summing_kernel(function: Kernel) -> Kernel:
    """Compile a loop whose sums may be reordered, which lets it vectorise.

    Never call `elementary.exp` or `log` from one: reordering undoes their rounding.
    """
    return _compile(function, {"contract", "reassoc", "nsz"})


def inlined(function: Kernel) -> Kernel:
    """Compile a scalar function into the loops that call it, so that they still vectorise."""
    return _compile(function, {"contract"}, forceinline=True)


def inner_kernel(function: Kernel) -> Kernel:
    """Compile a function with Numba so that only other compiled functions can call it.

    It has no Python wrapper, so it may take raw pointers. It must not allocate arrays.
    """
    return _compile(function, {"contract"}, **NO_REFERENCE_COUNTS, **NO_PYTHON_WRAPPER)
