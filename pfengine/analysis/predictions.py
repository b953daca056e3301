"""One-step-ahead predictions of the observations, for a finished run."""

from __future__ import annotations

from collections.abc import Sequence

from pfengine.errors import InputError
from pfengine.keywords import checks_keywords
from pfengine.progress import Progress
from pfengine.result import Result
from pfengine.running import Run
from pfengine.summaries.observations import DRAWS, LEVELS, Predictions, predicted


def as_result(result: Result | Run, function: str) -> Result:
    if not isinstance(result, Result | Run):
        raise InputError(f"{function} takes a Result or a Run, not {type(result).__name__}.")
    return result.result() if isinstance(result, Run) else result


@checks_keywords
def predictions(
    result: Result | Run,
    *,
    quantiles: Sequence[float] = LEVELS,
    draws: int = DRAWS.default,
    progress: Progress | None = None,
) -> Predictions:
    """What the filter predicted for each observation before it saw it: bands, residuals, ranks.

    A run keeps no history, so this runs the filter again from its seed.

    Parameters
    ----------
    result : Result or Run
        Its model must have `sample_observation`.
    quantiles : sequence of float
        The levels of the band.
    draws : int
        Fictitious observations at each step.
    progress : callable, optional
        As in `run`.

    Returns
    -------
    Predictions

    Examples
    --------
    >>> import pfengine as pf
    >>> found = pf.predictions(pf.run("growth", pf.simulate("growth", 200)))
    >>> bool(0.8 < ((0.05 < found.rank) & (found.rank < 0.95)).mean() < 0.97)
    True
    """
    result = as_result(result, "predictions")
    replay = result.replay()
    found = predicted(replay, len(result), quantiles, draws, progress)
    # a model that ignores its rng cannot replay, and has been warned about
    if not result.model.caveat:
        result.check_replay(replay.cloud)
    return found
