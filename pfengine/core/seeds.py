"""Turning a user's `seed` argument into a number, and deriving seeds for replicate runs."""

import numpy as np

from pfengine.core.options import SEED

Seed = int | np.random.Generator | None
_DRAWN_BELOW = 2**53  # larger integers lose digits in JSON and JavaScript


def resolve_seed(seed: Seed) -> int:
    """Return an integer seed: `seed` itself, validated, if it is a number.

    If `seed` is a NumPy Generator the integer is drawn from it, and if None from system entropy.
    """
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(_DRAWN_BELOW))
    return int(SEED.check("seed", seed))


def replicate_seed(seed: int, number: int) -> int:
    """Return the seed for replicate run `number` of an experiment whose base seed is `seed`.

    Base seed 0 gives `number` itself. Any other is hashed with `number` to 63 bits, so that
    different base seeds almost surely share no replicates.
    """
    if seed == 0:
        return number
    words = np.random.SeedSequence(seed, spawn_key=[number]).generate_state(1, np.uint64)
    return int(words[0]) >> 1
