"""Whether a filter's one-step predictions fit the observations that followed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtr, chdtrc, ndtr

from pfengine.arrays import Floats

FALSE_ALARM = 0.004  # for all tests of all components together
_FEWEST, _LAGS, _TESTS = 10, 5, 6


@dataclass(frozen=True)
class Misfit:
    p_value: float  # after allowing for the number of tests
    evident_at: int  # the step from which the test stays failed
    words: str


def worst_misfit(scores: Floats, names: Sequence[str]) -> Misfit | None:
    """The clearest way, if any, in which the scores are not independent N(0, 1). NaN is skipped."""
    found = []
    for name, column in zip(names, scores.T, strict=True):
        times = np.flatnonzero(~np.isnan(column))
        if len(times) < _FEWEST:
            continue
        for running, words in _tests(column[times], name):
            p_values = running * _TESTS * len(names)
            if p_values[-1] < FALSE_ALARM:
                since = len(times) - np.append(p_values[::-1] >= FALSE_ALARM, True).argmax()
                found.append(Misfit(float(p_values[-1]), int(times[since]), words))
    return min(found, key=lambda misfit: misfit.p_value, default=None)


def _tests(z: Floats, name: str) -> Iterator[tuple[Floats, str]]:
    """Each test's p-value on the first 1, 2, ... scores, and what its failure means."""
    count, squares = np.arange(1, len(z) + 1), (z * z).cumsum()
    size = np.sqrt(squares[-1] / len(z))
    yield (
        2 * np.minimum(chdtr(count, squares), chdtrc(count, squares)),
        f"The errors in predicting {name} are {size:.2f} times the size that the model expects",
    )
    # Dividing by the scores' own size keeps a wrong size from failing the other tests as well.
    yield (
        _two_sided(z.cumsum() / np.sqrt(squares)),
        f"The observed {name} exceeds its prediction at {(z > 0).mean():.0%} of steps, not half",
    )
    lag_one = _lagged(z, 1) / squares
    yield (
        _two_sided(lag_one * np.sqrt(count)),
        f"Successive errors in predicting {name} have correlation {lag_one[-1]:.2f}, not 0",
    )
    slow = sum(_lagged(z, lag) for lag in range(1, _LAGS + 1)) / squares / _LAGS
    yield (
        _two_sided(slow * np.sqrt(_LAGS * count) / 1.15),  # its upper tail is heavier than normal
        f"Errors in predicting {name} up to {_LAGS} steps apart have correlation {slow[-1]:.2f}",
    )
    sizes = 2 * ndtr(np.abs(z)) - 1.5  # uniform about 0
    yield (
        _two_sided((sizes * sizes - 1 / 12).cumsum() / np.sqrt(count / 180)),
        f"{(np.abs(sizes) > 0.25).mean():.0%} of the errors in predicting {name} are unusually "
        "small or large, where the model expects half",
    )
    runs = sum(_lagged(sizes, lag) for lag in (1, 2)) / (sizes * sizes).cumsum() / 2
    yield (
        _two_sided(runs * np.sqrt(2 * count) / 1.05),
        f"The sizes of successive errors in predicting {name} have correlation {runs[-1]:.2f}",
    )


def _lagged(values: Floats, lag: int) -> Floats:
    return np.concatenate((np.zeros(lag), (values[lag:] * values[:-lag]).cumsum()))


def _two_sided(statistic: Floats) -> Floats:
    return 2 * ndtr(-np.abs(statistic))
