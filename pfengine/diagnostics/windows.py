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
    """A window of steps, from `first` to `last`, and how unlikely its observations are together."""

    first: int
    peak: int  # the step of the largest score
    last: int
    size: float  # as rare as a normal deviate this large
    alone: bool  # whether the peak would raise an alarm by itself


class ScoreWindows:
    """Sliding windows that detect a series of moderately unlikely observations.

    They hold the latest scores of each component of y: the normal quantiles of its PIT values. A
    window's size is the normal deviate that is as rare as its scores. A size over `level` raises an
    alarm and empties the windows. One over `doubt` may justify a search for an outlier or a jump.
    """

    def __init__(self, steps: int, components: int) -> None:
        scores = max(steps * components, _STEPS)
        self.level, self.doubt = alarm_level(scores), alarm_level(scores, thresholds.DOUBT_LEVEL)
        self._latest: list[deque[tuple[int, float]]] = [
            deque(maxlen=int(WIDTHS[-1])) for _ in range(components)
        ]

    def add(self, t: int, scores: Floats, size: float) -> Alarm:
        """Add step t's scores, and return the least likely window of steps that ends at t.

        `scores` holds the normal quantile of the PIT value of each component of y, and `size` is
        the normal deviate that is as rare as they are together. If the returned window's size
        exceeds the alarm threshold `self.level`, all the windows are emptied.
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
    """Return how unusual the first w values of z are as N(0, 1) draws, for each width w in WIDTHS.

    `z` holds the latest value first, and widths beyond its length are left out. Each result is a
    z-score: of the window's mean or of its sum of squares, whichever is larger.
    """
    widths = WIDTHS[z.shape[-1] >= WIDTHS]
    shifts = np.abs(z.cumsum(axis=-1)[..., widths - 1]) / np.sqrt(widths)
    squares, spread = (z * z).cumsum(axis=-1)[..., widths - 1] / widths, 2 / (9 * widths)
    return np.maximum(shifts, (np.cbrt(squares) - 1 + spread) / np.sqrt(spread))  # Wilson-Hilferty


@cache
def _simulated_tail() -> float:
    """Return log P(Z > c) for a standard normal Z, where c is a simulated alarm threshold.

    In a share `_SHARE` of series of independent N(0, 1) values, `_window_sizes` exceeds c
    somewhere.
    """
    scores = np.random.default_rng(0).standard_normal((_SERIES, _STEPS + WIDTHS[-1] - 1))
    windows = np.lib.stride_tricks.sliding_window_view(scores, WIDTHS[-1], axis=1)
    return float(log_ndtr(-np.quantile(_window_sizes(windows).max(axis=(1, 2)), 1 - _SHARE)))


def alarm_level(scores: int, chance: float = thresholds.ALARM_LEVEL) -> float:
    """Return the threshold for `_window_sizes` whose false-alarm probability per run is `chance`.

    `scores` is the number of N(0, 1) values in the run. A simulated threshold is extrapolated, on
    the assumption that false alarms thin out as the normal tail does.
    """
    return -float(ndtri_exp(_simulated_tail() + np.log(chance / _SHARE * _STEPS / scores)))
