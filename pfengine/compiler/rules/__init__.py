"""The rules that trace NumPy, SciPy and Python's `math`: one for each function that compiles.

A rule has its function's signature, and computes the same result from operations that can already
be traced. docs/compiler-internals.md says how to add one.

Importing these modules registers their rules in `arrays.RULES`, under the library's function:

- `ufuncs`, `reductions`, `indexing`, `linalg`, `complex_numbers`, and `functions` for the rest.

The others replace objects that NumPy does not dispatch on, and `proxies` or `tracing` hands them
to the model's code:

- `generator` for `rng`, `distributions` and `families` for `scipy.stats`, `interpolation` for
  interpolators, and `python_numbers` for `math` and the built-in functions.
"""

from pfengine.compiler.rules import (  # noqa: F401
    complex_numbers,
    functions,
    indexing,
    interpolation,
    linalg,
    reductions,
    ufuncs,
)
