"""Checks that apply to any sampler, whatever its distribution."""

from collections.abc import Callable, Sequence

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.streams import DIAGNOSE, Stream
from pfengine.usercode.report import Code, ModelFault

Draw = Callable[[int, Stream], Floats]  # (n, stream) -> (components, n)
_DRAWS = 2000
# The Kolmogorov-Smirnov distance that two samples of one distribution exceed with chance 1e-9.
_KS_DISTANCE = np.sqrt(np.log(2e9) / _DRAWS)


def check_randomness(method: str, t: int, draw: Draw, names: Sequence[str]) -> None:
    """Raise a ModelFault unless a sampler draws from rng, separately for each particle.

    `draw(n, rng)` calls the model's method named `method` at step t, and `names` labels its
    components. It must start every particle from the same state, so that only noise makes them
    differ.
    """
    first, again, *others = (
        require_finite(method, t, draw(_DRAWS, Stream(seed, DIAGNOSE, t)))
        for seed in (1, 1, 2, 3, 4)
    )
    calls = np.stack([first, *others], axis=1)  # (components, calls, particles)
    if not np.ptp(calls, axis=(1, 2)).all():  # a shared draw may change a state only seldom
        rare = np.stack([draw(2, Stream(seed, DIAGNOSE, t)) for seed in range(5, 65)], axis=1)
    for k, (name, values) in enumerate(zip(names, calls, strict=True)):
        if not np.ptp(values):
            values = rare[k]
        rounding = 1e-12 * np.abs(values).max()
        within, between = np.ptp(values, axis=1).max(), np.ptp(values, axis=0).max()
        # A shared number moves a whole call's draws, even if each also has noise of its own.
        shifted = any(_distributions_differ(first[k], other[k], rounding) for other in others)
        if within <= rounding < between or shifted:
            raise ModelFault(
                Code.SHARED_DRAW,
                f"{method} gives all particles the same random number for {name}. Draw one for "
                "each particle: pass a size.",
            )
        if between <= rounding and len(np.unique(values)) > 1000:
            raise ModelFault(
                Code.FIXED_SEED,
                f"{method} gives the same draws of {name} whatever the seed. Draw from rng, and "
                "make no generator of your own.",
            )
    if not np.array_equal(first, again):
        raise ModelFault(
            Code.OTHER_GENERATOR,
            f"{method} draws from something other than rng, such as np.random or SciPy's rvs "
            "without random_state=rng. The seed then fixes nothing, and a run cannot be replayed.",
        )


def check_independence(
    t: int, move: Callable[[Floats, Stream], Floats], cloud: Floats, names: Sequence[str]
) -> None:
    """Raise a ModelFault if one particle's transition depends on the other particles.

    `move(particles, rng)` samples the transition at step t. The first particle of `cloud` is moved
    among copies of itself and among the others, and the two samples are compared. `names` labels
    the state's components.
    """
    mixed = cloud[:, np.arange(2 * _DRAWS) // 2 % cloud.shape[1]]
    mixed[:, ::2] = cloud[:, :1]
    alone = move(cloud[:, :1].repeat(_DRAWS, axis=1), Stream(1, DIAGNOSE, t))
    for name, own, among in zip(names, alone, move(mixed, Stream(2, DIAGNOSE, t)), strict=True):
        # A solver that picks one step size for all particles couples them a little.
        slack = 0.1 * among[1::2].std() + 1e-3 * np.abs(own).max()
        if _distributions_differ(own, among[::2], slack):
            raise ModelFault(
                Code.COUPLED_PARTICLES,
                f"At t = {t} sample_transition gives a particle another {name} when the other "
                "particles change. Look for a sum, mean or shift over the wrong axis.",
            )


def _distributions_differ(first: Floats, second: Floats, slack: float) -> bool:
    """Return whether two samples fail a Kolmogorov-Smirnov test that allows a shift of `slack`."""
    first, second = np.sort(first), np.sort(second)
    lead = int(_KS_DISTANCE * _DRAWS) + 1
    return any((a[lead:] + slack < b[:-lead]).any() for a, b in ((first, second), (second, first)))


def require_finite(method: str, t: int, values: Floats, zero_allowed: bool = False) -> Floats:
    """Return `values`, or raise a ModelFault if they hold NaN or infinity.

    They are the output at step t of the model's method named `method`. With `zero_allowed` they are
    log-densities, and may be -inf.
    """
    bad = ~(values < np.inf) if zero_allowed else ~np.isfinite(values).all(axis=0)
    if bad.any():
        has_nan = np.isnan(values).any()
        what = "NaN" if has_nan else "infinity"
        raise ModelFault(
            Code.NOT_A_NUMBER if has_nan else Code.METHOD_FAILS,
            f"{method} returned {what} for {bad.sum()} of {bad.size} particles at t = {t}.",
        )
    return values
