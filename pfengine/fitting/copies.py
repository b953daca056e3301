"""Checking that the copies of a model that a fit makes behave like the original."""

import math
from contextlib import suppress

import numpy as np

from pfengine.core.cloning import CannotCopy
from pfengine.data import Data
from pfengine.errors import FilterError, InputError
from pfengine.fitting.space import Space
from pfengine.models.user import Model
from pfengine.running import Run

_PARTICLES = 16  # the runs share a seed, so they agree exactly or not at all


def check_copies(model: Model, data: Data, space: Space) -> None:
    """Raise `CannotCopy` if the model cannot safely be copied with other parameter values.

    Seeded filters on `data` check that a copy with unchanged values has the model's log-likelihood,
    and that making a copy at another point of `space` leaves the model unchanged. A model is not
    checked if it has no attributes but its parameters, or if its seeded run fails or is not
    repeatable.
    """
    if not vars(model).keys() - model.parameters.keys() - {"_compilation"}:
        return  # the model has no attributes other than its parameters
    given = _trial_log_likelihood(model, data)
    if not math.isfinite(given) or _trial_log_likelihood(model, data) != given:
        return  # a model whose runs are not reproducible cannot be compared
    copy = model.with_values()
    try:
        model.with_values(**space.values(space.start + 0.1))
    except CannotCopy:
        raise
    except InputError:  # the model may refuse those values
        pass
    name = type(model).__name__
    if not math.isclose(_trial_log_likelihood(model, data), given):
        raise CannotCopy(
            f"Making a copy of {name} with other values changed the model itself. Its __init__ "
            "writes to something that the copies share, such as an argument or a global."
        )
    if not math.isclose(_trial_log_likelihood(copy, data), given):
        raise CannotCopy(
            f"A copy of {name} gives another likelihood than the model itself, so something that "
            "was changed after it was made is lost. Pass that to __init__ instead."
        )


def _trial_log_likelihood(model: Model, data: Data) -> float:
    """Return a small, seeded filter's log-likelihood estimate, or NaN if the filter fails."""
    with suppress(FilterError), np.errstate(all="ignore"):
        return Run(model, data, particles=_PARTICLES).finish(warn=False).log_likelihood
    return math.nan
