"""Sequential quasi-Monte Carlo (Gerber and Chopin 2015)."""

import math

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.core.cloud import Cloud
from pfengine.core.quasi import QuasiStream, directions
from pfengine.core.streams import DIAGNOSE, MOVE, SELECT, Stream
from pfengine.core.weights import gather
from pfengine.errors import FilterError
from pfengine.filters.base import Filter, Move, Selection, Setup
from pfengine.kernels.quasi import curve_keys, select_along_curve
from pfengine.models.base import EngineModel, ignore_float_errors
from pfengine.models.inputs import Inputs
from pfengine.models.user import PlainModel

_TRIAL_ROWS = np.arange(37, dtype=np.int32)  # a count that is unlikely to be a dimension too


class QuasiMonteCarlo(Filter):
    """The bootstrap filter with evenly spread Sobol points in place of random numbers (SQMC).

    Each point chooses a parent with its first coordinate, and moves it with the others. Parents
    are in order along Hilbert's curve, so that nearby points give nearby particles.
    """

    name = "sqmc"
    uses_resampler = False

    def why_not(self, model: EngineModel) -> str | None:
        try:
            if not _ignores_sobol_points(model):
                return None
        except FilterError:  # the run reports it, at its own step
            return None
        advice = " Draw it for all particles in one call of rng.normal, rng.gamma or the like."
        return self._refusal(
            f"needs noise that it can draw by inversion, which {model.name} does "
            f"not have.{advice if isinstance(model, PlainModel) else ''}"
        )

    def select(self, setup: Setup, previous: Cloud, count: int, rng: Stream) -> Selection:
        return _select_ancestors(previous, count, rng)[0], -math.log(count)

    def select_and_move(
        self, setup: Setup, t: int, previous: Cloud | None, count: int
    ) -> tuple[Selection, Move]:
        ancestors, rows, parents = None, np.arange(count, dtype=np.int32), None
        if previous is not None:
            ancestors, rows = _select_ancestors(previous, count, Stream(setup.seed, SELECT, t))
            parents = gather(previous.states, ancestors)
        states = _draw(setup.model, t, parents, count, QuasiStream(setup.seed, MOVE, t, rows))
        return (ancestors, -math.log(count)), Move(states, setup.log_likelihood(t, states))


def _select_ancestors(cloud: Cloud, count: int, rng: Stream) -> tuple[Indices, Indices]:
    """Resample for SQMC, and return `count` ancestors and the Sobol point that chose each.

    The particles are ordered along a Hilbert curve, and their cumulative weights are inverted at
    the Sobol points' first coordinates. Both results are arrays of indices.
    """
    keys = curve_keys(cloud.states, cloud.weighting.moments)
    keys.sort()
    first = directions(count)[0]
    return select_along_curve(keys, cloud.weighting.relative, first, rng.key(), count)  # type: ignore[no-any-return]


@ignore_float_errors
def _draw(model: EngineModel, t: int, parents: Floats | None, count: int, rng: Stream) -> Floats:
    """Return states from the model's transition, or initial distribution if `parents` is None."""
    # A compiled method makes its own random numbers, so the Python that it came from is called.
    kind = PlainModel if isinstance(model, PlainModel) else type(model)
    if parents is None:
        return kind.sample_initial(model, count, rng)  # type: ignore[arg-type]
    return kind.sample_transition(model, t, parents, rng)  # type: ignore[arg-type]


@ignore_float_errors
def _ignores_sobol_points(model: EngineModel) -> bool:
    """Return whether the model's transition is random but uses no Sobol points, so SQMC is no help.

    A trial step shows this. Only draws made by inverse CDF, for all particles at once, use them.
    """
    if model.driven and (model.inputs is None or len(model.inputs) < 2):
        model = model.with_inputs(Inputs(np.ones((2, len(model.input_names))), np.arange(2.0)))
    count, rng = len(_TRIAL_ROWS), QuasiStream(0, DIAGNOSE, 1, _TRIAL_ROWS)
    first = _draw(model, 0, None, count, Stream(0, DIAGNOSE, 0))
    moved = _draw(model, 1, first, count, rng)
    return not rng.used and not np.array_equal(
        moved, _draw(model, 1, first, count, rng), equal_nan=True
    )
