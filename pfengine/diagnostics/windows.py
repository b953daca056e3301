"""Detecting surprises that are moderate one by one, from sums over the latest few steps.

A score is the normal quantile of an observation's PIT. The windows overlap, so the level that their
largest sum may reach by chance is found by simulation.
"""

from collections import deque
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from pfengine.arrays import Floats
from pfengine.diagnostics import thresholds

WIDTHS = np.array([1, 2, 3, 5, 8, 12])
# The level is simulated on this many series of this many steps, at this false-alarm rate.
_SERIES, _STEPS, _SHARE = 1000, 100, 0.05


@dataclass(frozen=True)
class Alarm:
    """A window of steps, from `first` to `last`, whose scores are together unusual."""

    first: int
    peak: int  # the step of the largest score
    last: int
    size: float  # as rare as a normal deviate this large
    alone: bool  # whether the peak would raise an alarm by itself


class ScoreWindows:
    """Sliding windows over the latest scores of each component of y.

    A window whose size exceeds `level` is an alarm, after which the windows are emptied. One that
    exceeds `doubt` is worth the trial of a repair.
    """

    def __init__(self, steps: int, components: int) -> None:
        scores = max(steps * components, _STEPS)
        self.level, self.doubt = alarm_level(scores), alarm_level(scores, thresholds.DOUBT_LEVEL)
        self._latest: list[deque[tuple[int, float]]] = [
            deque(maxlen=int(WIDTHS[-1])) for _ in range(components)
        ]

    def add(self, t: int, scores: Floats, size: float) -> Alarm:
        """Add the scores of step t, and return the most unusual window that ends there.

        `size` is the normal deviate that is as rare as all of this step's scores together.
        """
        rarest = Alarm(t, t, t, size, size > self.level)
        for latest, score in zip(self._latest, scores, strict=True):
            if np.isnan(score):
                continue
            latest.appendleft((t, score))
            times, z = np.array(latest).T
            sizes = _window_sizes(z)
            if sizes.max() > rarest.size:
                width = WIDTHS[sizes.argmax()]
                peak = np.abs(z[:width]).argmax()
                first, alone = int(times[width - 1]), bool(abs(z[peak]) > self.level)
                rarest = Alarm(first, int(times[peak]), t, float(sizes.max()), alone)
        if rarest.size > self.level:
            self.clear()
        return rarest

    def clear(self) -> None:
        """Empty the windows, so that earlier scores no longer count."""
        for latest in self._latest:
            latest.clear()


def _window_sizes(z: Floats) -> Floats:
    """Return for each window width how unusual the scores z (latest first) are.

    Each value is a normal deviate: for their mean or for their sum of squares, whichever is larger.
    """
    widths = WIDTHS[z.shape[-1] >= WIDTHS]
    shifts = np.abs(z.cumsum(axis=-1)[..., widths - 1]) / np.sqrt(widths)
    squares, spread = (z * z).cumsum(axis=-1)[..., widths - 1] / widths, 2 / (9 * widths)
    return np.maximum(shifts, (np.cbrt(squares) - 1 + spread) / np.sqrt(spread))  # Wilson-Hilferty


@cache
def _simulated_tail() -> float:
    """Return the log normal tail of the window size that `_SHARE` of healthy series reach."""
    scores = np.random.default_rng(0).standard_normal((_SERIES, _STEPS + WIDTHS[-1] - 1))
    windows = np.lib.stride_tricks.sliding_window_view(scores, WIDTHS[-1], axis=1)
    return float(log_ndtr(-np.quantile(_window_sizes(windows).max(axis=(1, 2)), 1 - _SHARE)))


def alarm_level(scores: int, chance: float = thresholds.ALARM_LEVEL) -> float:
    """Return the window size that a healthy run with this many scores exceeds with `chance`.

    The simulated level is extrapolated on the assumption that alarms thin out as the normal tail
    does.
    """
    return -float(ndtri_exp(_simulated_tail() + np.log(chance / _SHARE * _STEPS / scores)))
