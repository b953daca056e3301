"""The primitive operations of compiled programs, each a small Numba loop over particles.

Numba compiles a loop when a model first needs it. The loops are the same for every model, so an
edit to a model cannot make the disk cache stale.
"""

import hashlib
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np

from pfengine.kernels import intrinsics, jit, random, special, variates
from pfengine.kernels.machine import LOOP_SIGNATURE
from pfengine.kernels.numba_private import cached_cfunc, compiles_ufunc

with np.errstate(invalid="ignore"):  # what astype(int) makes of these depends on the processor
    _INT_OF_INF, _INT_OF_MINUS_INF, _INT_OF_NAN = (
        np.array([np.inf, -np.inf, np.nan]).astype(int).astype(float).tolist()
    )

# What each operation gives for operands a, b and c. Truth values and integers are held as floats.
_EXPRESSIONS = {
    "copy": "a",
    "add": "a + b",
    "subtract": "a - b",
    "multiply": "a * b",
    "multiply_add": "a * b + c",
    "divide": "a / b",
    "negative": "-a",
    "less": "1.0 if a < b else 0.0",
    "less_equal": "1.0 if a <= b else 0.0",
    "equal": "1.0 if a == b else 0.0",
    "not_equal": "1.0 if a != b else 0.0",
    "isfinite": "1.0 if abs(a) < np.inf else 0.0",
    "minimum": "a if (a < b) | (a != a) else b",
    "maximum": "a if (a > b) | (a != a) else b",
    "where": "b if a != 0.0 else c",
    "whole": "np.trunc(a) + 0.0 if abs(a) < 2.0**63 else "
    f"{_INT_OF_INF} if a > 0 else {_INT_OF_MINUS_INF} if a < 0 else {_INT_OF_NAN}",
    "float32": "np.float64(np.float32(a))",
    # Integer overflow: wrap a into the range from b to b + c.
    "wrap": "a + 0.0 if (b <= a) & (a < b + c) else (a - b) % c + b",
    "unsigned_zero": "a + 0.0",
    "whole_power": "a**b",
    "whole_floor_divide": "np.floor(a / b)",
    # Numba's own gives 75 for 7.5 // 0.1, since the quotient rounds up. NumPy goes by fmod.
    "floor_divide": "np.floor(a / b) if (b == 0) | (np.floor(a / b) != a / b) else np.copysign("
    "np.rint((a - np.fmod(a, b)) / b) - (np.fmod(a, b) * np.sign(b) < 0), a / b)",
    "remainder": "np.copysign(np.remainder(a, b), b)",
    "sign": "np.sign(a) + 0.0",
    "spacing": "np.spacing(a + 0.0)",
    "bitwise_and": "np.int64(a) & np.int64(b)",
    "bitwise_or": "np.int64(a) | np.int64(b)",
    "bitwise_xor": "np.int64(a) ^ np.int64(b)",
    "position": "a + b if a < 0.0 else a",
    "lookup": "b_[np.int64(a)] if 0.0 <= a < c else np.nan",
    "same": "a",
}
# What the operands must satisfy, for the operations that can fail.
CONDITIONS = {"position": "(-b <= a) & (a < b)", "same": "(a == b) | ((a != a) & (b != b))"}

_ELEMENTWISE = """\
    {scalars}
    sound = True
    for i in range(count):
        {vectors}
        out[i] = {expression}
        sound &= {condition}
    {hint}
    return not sound
"""
_KEY_WORDS = "    words = random.key_words((context[0], context[1], context[2]), context[4])\n"
_DRAWS = {
    "normal": "    random.fill_normal(words, context[3], numba.carray(out, count))\n    return 0\n",
    "uniform": "    start = context[3]\n    for i in range(count):\n"
    "        out[i] = random.uniform_at(words, start + i)\n    return 0\n",
}
# log(a) where it is known to equal b + c. If a has overflowed, or the sum would lose digits by
# cancellation, the logarithm is computed after all.
KNOWN_LOG = "known_log"
_KNOWN_LOG = """\
    c = c_[0]
    known = abs(c) < 100
    for i in range(count):
        out[i] = b_[i] + c
        known &= (1e-300 < a_[i]) & (a_[i] < 1e300)
    for i in range(0 if known else count):
        if not (abs(c) < 100 and 1e-300 < a_[i] < 1e300):
            out[i] = function(a_[i])
    return 0
"""
DRAW = "draw "  # the prefix of a draw's operation, which the distribution's name follows

# The operation and number of operands of each compiled loop, for `listing`.
BY_ADDRESS: dict[int, tuple[str, int]] = {}


def exists(operation: str, operands: int) -> bool:
    """Return whether a Numba loop over particles can be made for the named elementwise operation.

    `operands` is its number of arguments.
    """
    return operation in _EXPRESSIONS or _scalar_function(operation, operands) is not None


@cache
def _scalar_function(name: str, operands: int) -> Any:
    """Return a version of the named ufunc that Numba can call on `operands` floats, or None.

    The order of preference is pfengine's own fast version, then Numba's, then SciPy's.
    """
    if name in special.FUNCTIONS:
        return special.FUNCTIONS[name]
    ufunc = getattr(np, name, None)
    if isinstance(ufunc, np.ufunc):
        return ufunc if compiles_ufunc(ufunc) and "d" * operands + "->d" in ufunc.types else None
    return special.from_scipy(name, operands) if operands <= 3 else None


@cache
def loop(operation: str, operand_kinds: str) -> Any:
    """Return the compiled C function that applies one operation to a run of consecutive particles.

    `operand_kinds` has a letter for each operand: v for a value per particle, s for a scalar.
    """
    names, function = "abc"[: len(operand_kinds)], None
    if operation.startswith(DRAW):
        distribution = operation.removeprefix(DRAW)
        rows = ", ".join(
            f"numba.carray({row}, count)" for row in (*(f"{n}_" for n in names), "out")
        )
        filling = f"    return not variates.fill_{distribution}(words, context[3], {rows})\n"
        body = _KEY_WORDS + _DRAWS.get(distribution, filling)
    elif operation == KNOWN_LOG:
        body, function = _KNOWN_LOG, special.log
    else:
        if operation not in _EXPRESSIONS:
            function = _scalar_function(operation, len(operand_kinds))
        reads = {
            kind: "; ".join(
                f"{n} = {n}_[{index}]"
                for n, own in zip(names, operand_kinds, strict=True)
                if own == kind
            )
            for kind, index in (("s", "0"), ("v", "i"))
        }
        body = _ELEMENTWISE.format(
            scalars=reads["s"],
            vectors=reads["v"],
            expression=_EXPRESSIONS.get(operation, f"function({', '.join(names)})"),
            # Only exp gains from this.
            hint="intrinsics.interleave_loops()" if operation == "exp" else "",
            condition=CONDITIONS.get(operation, "True"),
        )
    digest = hashlib.sha256(body.encode()).hexdigest()[:8]
    name = f"{operation.replace(' ', '_')}_{operand_kinds}_{digest}"
    source = f"def {name}(count, out, a_, b_, c_, context):\n{body}"
    file = _write_source(name, source)
    namespace = {"__name__": __name__, "function": function, "np": np, "numba": numba}
    namespace |= {"intrinsics": intrinsics, "random": random, "variates": variates}
    exec(compile(source, file or name, "exec"), namespace)
    # No fused multiply-adds: arithmetic then rounds as NumPy's does, and ties fall the same way.
    compiled = cached_cfunc(namespace[name], LOOP_SIGNATURE, jit.CACHE_FOLDER if file else None)
    BY_ADDRESS[compiled.address] = operation, len(operand_kinds)
    return compiled


def _write_source(name: str, source: str) -> str | None:
    """Write a loop's source to the cache folder, and return its path, or None if that fails.

    Numba caches only functions that have a source file. It goes by the file's date, so an existing
    file is left alone.
    """
    if jit.CACHE_FOLDER is None:
        return None
    file = Path(jit.CACHE_FOLDER, f"{name}.py")
    try:
        if not file.exists():
            with tempfile.NamedTemporaryFile("w", dir=file.parent, delete=False) as draft:
                draft.write(source)
            Path(draft.name).replace(file)
    except OSError:
        return None
    return str(file)


def evaluate(operation: str, operands: list[np.ndarray]) -> np.ndarray:
    """Return an operation's result on scalars, from the same compiled loop that programs use."""
    function, out = loop(operation, "v" * len(operands)).ctypes, np.empty(1)
    arrays = [out, *operands, out, out][:4]
    function(1, *(array.ctypes.data_as(function.argtypes[1]) for array in arrays), None)
    return out
