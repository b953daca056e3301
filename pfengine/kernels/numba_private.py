"""Every use of Numba's private API. tests/kernels/test_numba_private.py tests each of them."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core import caching, event
from numba.core.ccallback import CFunc
from numba.extending import intrinsic
from numba.np.ufunc_db import get_ufuncs

# Options of `numba.njit`. Each leaves out code that costs time to compile or to run.
NO_C_WRAPPER = {"no_cfunc_wrapper": True}
NO_PYTHON_WRAPPER = {"no_cpython_wrapper": True}
NO_REFERENCE_COUNTS = {"_nrt": False}
REFERENCE_COUNTS = {"_nrt": True}  # or else a function takes this from whichever calls it first

_COMPILING = "numba:compiler_lock"  # held while a function is compiled or read from the cache


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """Numba's cache files for one function, read so that a damaged entry counts as missing.

    Each entry carries a checksum, since damaged machine code would crash the process. It carries
    its key too, since a failed write can leave the index pointing at another signature's code.
    """

    def save(self, key: Any, data: Any) -> None:
        content = self._dump((key, data))
        super().save(key, (zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # unpickling damaged bytes can raise anything
            checksum, content = super().load(key) or (None, b"")
            if checksum == zlib.crc32(content):
                saved_key, data = pickle.loads(content)
                return data if saved_key == key else None
        return None

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:
            return {}


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's disk cache for one function, changed to skip damaged files and failed writes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # the next process compiles it again
            super().save_overload(signature, compiled)


def _cache_for(function: Callable[..., Any], folder: str) -> Any:
    """Return a Numba cache for a function in `folder`, or a null cache if that is unwritable."""
    others_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        cache = _Cache(function)
    except (OSError, RuntimeError):
        return caching.NullCache()
    finally:
        numba.config.CACHE_DIR = others_folder
    # Numba falls back on other folders, where an edit to a callee would go unnoticed.
    is_inside = Path(cache.cache_path).resolve().is_relative_to(Path(folder).resolve())
    return cache if is_inside else caching.NullCache()


def cache_in(folder: str, dispatcher: Any) -> None:
    """Make one Numba-compiled function, `dispatcher`, keep its disk cache in `folder`.

    Numba's global cache setting is not changed, so other libraries are unaffected.
    """
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = _cache_for(dispatcher.py_func, folder)


def cached_cfunc(function: Callable[..., Any], signature: Any, folder: str | None) -> Any:
    """Return `numba.cfunc` of a function, with NumPy's error model, cached in `folder` if given."""
    types_of = signature.args, signature.return_type
    compiled: Any = CFunc(function, types_of, locals={}, options={"error_model": "numpy"})
    if folder:
        compiled._cache = _cache_for(function, folder)
    compiled.compile()
    return compiled


def address_of(function: Any, signature: Any) -> int:
    """Return the address of a Numba function's machine code for `signature`, compiling if needed.

    The address is valid for as long as the function exists.
    """
    function.compile(signature.args)
    compiled = function.overloads[signature.args]
    if types.unliteral(compiled.signature.return_type) != signature.return_type:
        raise TypeError(f"{function.__name__} must return {signature.return_type}.")
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def caller(signature: Any) -> Callable[..., Any]:
    """Return an intrinsic, call(address, arguments), that calls a function of this signature.

    The address comes from `address_of`.
    """

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        convention, (address, packed) = context.call_conv, values
        kind = convention.get_function_type(signature.return_type, signature.args)
        function = builder.inttoptr(address, kind.as_pointer())
        arguments = [builder.extract_value(packed, k) for k in range(len(signature.args))]
        status, answer = convention.call_function(
            builder, function, signature.return_type, signature.args, arguments
        )
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return answer

    @intrinsic
    def call(typing_context: Any, address: Any, arguments: Any) -> Any:
        return signature.return_type(types.int64, types.Tuple(signature.args)), generate

    return call


def first_element(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """Return an LLVM pointer to the data of an array whose Numba type is `kind`.

    `context` and `builder` are the Numba context and LLVM builder that an intrinsic receives.
    """
    return context.make_array(kind)(context, builder, array).data


def c_function(symbol: str, signature: Any) -> Any:
    """Return a handle by which Numba code can call the C function named `symbol`.

    It is linked by name and not by address, so its callers can be cached on disk.
    """
    return types.ExternalFunction(symbol, signature)


def compiles_ufunc(ufunc: Any) -> bool:
    """Return whether Numba can compile calls to this NumPy ufunc."""
    return ufunc in get_ufuncs()


def timing_compilation(report: Callable[[float], object]) -> AbstractContextManager[Any]:
    """Return a context manager that calls `report` with the seconds spent compiling, if any.

    Reading Numba's cache counts as compiling.
    """
    return event.install_timer(_COMPILING, report)


def before_compilation(notify: Callable[[], None]) -> None:
    """Register `notify` to be called whenever a thread is about to compile, or wait to compile."""

    class Listener(event.Listener):
        def on_start(self, _: event.Event) -> None:
            notify()

        def on_end(self, _: event.Event) -> None:
            pass

    event.register(_COMPILING, Listener())
