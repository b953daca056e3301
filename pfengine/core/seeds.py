"""Turning a user's `seed` argument into a number, and deriving seeds for replicate runs."""

import numpy as np

from pfengine.core.options import SEED

Seed = int | np.random.Generator | None
_DRAWN_BELOW = 2**53  # larger integers lose digits in JSON and JavaScript


def resolve_seed(seed: Seed) -> int:
    """Return `seed` if it is a number. Otherwise draw one, from the Generator or at random."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(_DRAWN_BELOW))
    return int(SEED.check("seed", seed))


def replicate_seed(seed: int, number: int) -> int:
    """Return the seed of replicate run `number`. Different seeds share no replicates.

    Seed 0 gives 0, 1, 2, ..., and any other seed is hashed to 63-bit numbers.
    """
    if seed == 0:
        return number
    words = np.random.SeedSequence(seed, spawn_key=[number]).generate_state(1, np.uint64)
    return int(words[0]) >> 1
