"""Testing the calibration of a filter's one-step predictions.

A score is the normal quantile of an observation's probability integral transform (PIT). Under a
right model and an accurate filter, the scores are independent and standard normal.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtr, chdtrc, ndtr

from pfengine.arrays import Floats
from pfengine.diagnostics import thresholds
from pfengine.diagnostics.finding import WRONG_MODEL, Finding
from pfengine.diagnostics.outcome import NOT_APPLICABLE, Outcome
from pfengine.diagnostics.surprises import MODEL_ADVICE

_TESTS = 6  # that `_tests` yields
_LAGS = 5
# Two statistics have heavier tails than a normal, and are divided by these. Set by judgement; the
# false-alarm rate of all six tests together is tested.
_SLOW_CORRELATION_SPREAD = 1.15
_SIZE_CORRELATION_SPREAD = 1.05


def check_prediction_errors(scores: Floats, names: Sequence[str]) -> Outcome:
    """Test whether the normal quantiles of the observations' PIT values are independent N(0, 1).

    `scores` holds them, with shape (steps, components), and NaN is skipped. `names` labels the
    components. The statistic is the smallest Bonferroni-corrected p-value. A failure blames the
    model, from the step after which that test stays failed.
    """
    tests = []
    for name, column in zip(names, scores.T, strict=True):
        times = np.flatnonzero(~np.isnan(column))
        if len(times) < thresholds.FEWEST_SCORES:
            continue
        for running, words in _tests(column[times], name):
            if not np.isnan(running[-1]):
                tests.append((running * _TESTS * len(names), times, words))
    if not tests:
        return NOT_APPLICABLE
    p_values, times, words = min(tests, key=lambda test: test[0][-1])
    p_value, level = float(p_values[-1]), thresholds.MISFIT_LEVEL
    if p_value >= level:
        return Outcome(p_value, level)
    failed_for = np.append(p_values[::-1] >= level, True).argmax()
    shown = f"p = {p_value:.1g}" if p_value > 1e-12 else "p < 1e-12"
    finding = Finding(WRONG_MODEL, int(times[-failed_for]), f"{words} ({shown}).", MODEL_ADVICE)
    return Outcome(p_value, level, finding)


def _tests(z: Floats, name: str) -> Iterator[tuple[Floats, str]]:
    """Yield six tests that z is independent N(0, 1): of variance, bias, correlation and shape.

    Each item holds the p-values for z[:1], z[:2], ..., and a sentence to show if the test fails.
    The sentence calls the observed component `name`.
    """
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
        _two_sided(slow * np.sqrt(_LAGS * count) / _SLOW_CORRELATION_SPREAD),
        f"Errors in predicting {name} up to {_LAGS} steps apart have correlation {slow[-1]:.2f}",
    )
    sizes = 2 * ndtr(np.abs(z)) - 1.5  # uniform on (-1/2, 1/2), so its square has variance 1/180
    yield (
        _two_sided((sizes * sizes - 1 / 12).cumsum() / np.sqrt(count / 180)),
        f"{(np.abs(sizes) > 0.25).mean():.0%} of the errors in predicting {name} are unusually "
        "small or large, where the model expects half",
    )
    runs = sum(_lagged(sizes, lag) for lag in (1, 2)) / (sizes * sizes).cumsum() / 2
    yield (
        _two_sided(runs * np.sqrt(2 * count) / _SIZE_CORRELATION_SPREAD),
        f"The sizes of successive errors in predicting {name} have correlation {runs[-1]:.2f}",
    )


def _lagged(values: Floats, lag: int) -> Floats:
    """Return the running sum of the products of values that lie `lag` steps apart."""
    return np.concatenate((np.zeros(lag), (values[lag:] * values[:-lag]).cumsum()))


def _two_sided(statistic: Floats) -> Floats:
    """Return the two-sided p-value of a standard normal statistic."""
    return 2 * ndtr(-np.abs(statistic))
