"""Counter-based random streams, each identified by (seed, purpose, time step).

Nothing that one part of a run draws can change what another part draws.
"""

from typing import Final

import numpy as np

from pfengine.arrays import Floats
from pfengine.kernels.blocks import spread
from pfengine.kernels.random import Key, normals, uniforms

# The purposes of streams. Seeded runs depend on these numbers: never renumber them.
MOVE: Final = 0
SELECT: Final = 1
RANK_TEST: Final = 2
SIMULATE_STATE: Final = 3
SIMULATE_OBSERVATION: Final = 4
REJUVENATE: Final = 5
SMOOTH: Final = 6
DIAGNOSE: Final = 7
DISPLAY: Final = 8
SIMULATE_INPUT: Final = 20
SIMULATE_MISSING: Final = 21
COUNT_BINS: Final = 30
FORECAST: Final = 31
PREDICT: Final = 32
_PURPOSES: Final = 64


class Stream:
    """The random numbers of one purpose at one time step. Each call gives fresh ones.

    A filter's methods are given one as `rng`, and pass it on to the model.

    Examples
    --------
    >>> rng = Stream(seed=0, purpose=MOVE, t=3)
    >>> rng.normal(2, 100).shape, rng.generator().poisson(4.0, 100).shape
    ((2, 100), (100,))
    """

    __slots__ = ("_address", "_draws", "_seed")
    is_quasi = False  # if true, a model should take `normal` and `uniform` rather than a `key`

    def __init__(self, seed: int, purpose: int, t: int) -> None:
        self._seed, self._address, self._draws = seed, t * _PURPOSES + purpose, 0

    def key(self) -> Key:
        """Return a new seed for a compiled function that generates its own random numbers.

        The key is (run's seed, code of the time step and purpose, number of this call).
        """
        self._draws += 1
        return self._seed, self._address, self._draws

    def normal(self, *shape: int) -> Floats:
        out = np.empty(shape)
        spread(normals, out.size, self.key(), out.reshape(-1))
        return out

    def uniform(self, *shape: int) -> Floats:
        """Return an array of uniform draws on the open interval (0, 1)."""
        out = np.empty(shape)
        spread(uniforms, out.size, self.key(), out.reshape(-1))
        return out

    def generator(self) -> np.random.Generator:
        """Return a new NumPy Generator, seeded by this stream and independent of other draws."""
        seed, address, draw = self.key()
        return np.random.Generator(np.random.Philox(key=[seed, address], counter=[0, 0, 0, draw]))
