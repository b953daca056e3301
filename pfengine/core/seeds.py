"""Seeds: from what a user gives, and for the several runs that one seed names."""

import numpy as np

from pfengine.core.options import SEED

Seed = int | np.random.Generator | None
_DRAWN_BELOW = 2**53  # so that a drawn seed survives JSON and JavaScript whole


def resolve_seed(seed: Seed) -> int:
    """Return `seed` if it is a number. Otherwise draw one, from the Generator or at random."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(_DRAWN_BELOW))
    return int(SEED.check("seed", seed))


def replicate_seed(seed: int, number: int) -> int:
    """The seed of run `number`. No two seeds have a run in common.

    Seed 0 has the runs 0, 1, 2, ..., and any other is hashed to far beyond those.
    """
    if seed == 0:
        return number
    words = np.random.SeedSequence(seed, spawn_key=[number]).generate_state(1, np.uint64)
    return int(words[0]) >> 1
