"""What the Fit tab's charts show of a fit so far, as arrays of bounded size."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pfengine.arrays import Floats
from pfengine.fitting import Fit
from pfengine.fitting.profiles import FALL
from pfengine.fitting.slices import Slice
from pfengine.plotting.palette import EXACT, QUIET, SERIES_COLOURS
from pfengine.summaries.series import thin, thin_band

_BINS, _MOST_DOTS = 30, 1200
_DEEPEST = 8  # how far below its peak a profile is drawn
Truth = Mapping[str, float]


class Line(NamedTuple):
    x: Sequence[float] | np.ndarray
    y: Sequence[float] | np.ndarray
    colour: str
    width: float = 1.8


class Picture(NamedTuple):
    title: str
    x: str
    y: str
    lines: Sequence[Line] = ()
    curve: tuple[np.ndarray, Floats] | None = None
    dots: tuple[Floats, Floats] | None = None
    band: tuple[np.ndarray, Floats, Floats] | None = None  # x, low, high
    bars: tuple[Floats, Floats] | None = None  # edges, heights
    shaded: int = 0  # up to this x
    true_x: float = math.nan
    true_y: float = math.nan


def is_scale(fit: Fit, name: str) -> bool:
    """Such a parameter may range over many powers of ten, so its axis is logarithmic."""
    space = fit.likelihood.space
    axis = space.transforms[space.names.index(name)]
    return axis.low == 0 and axis.high == math.inf


def _chain_colour(k: int) -> str:
    return SERIES_COLOURS[k % len(SERIES_COLOURS)]


def trace(fit: Fit, name: str, truth: Truth) -> Picture:
    true = truth.get(name, math.nan)
    if name in fit.quantiles:
        low, middle, high = fit.quantiles[name].T
        return Picture(name, "t", "", curve=thin(middle), band=thin_band(low, high), true_y=true)
    paths = fit.traces.get(name, np.empty((0, 0)))
    width = 1.8 if paths.shape[1] < 100 else 1
    lines = [Line(*thin(path), _chain_colour(k), width) for k, path in enumerate(paths)]
    return Picture(name, "iteration", "", lines, shaded=fit.warm_up, true_y=true)


def _draws(fit: Fit) -> dict[str, Floats]:
    """While the chains warm up, the later half of them stands in."""
    if fit.draws or not fit.warm_up:
        return fit.draws or {}
    return {name: it[:, fit.warm_up // 2 :] for name, it in fit.traces.items()}


def marginal(fit: Fit, name: str, truth: Truth) -> Picture:
    """The profile of the likelihood, or the posterior beside the prior."""
    true = truth.get(name, math.nan)
    if fit.method == "mle":
        return _profile(fit, name)._replace(true_x=true)
    if name not in (draws := _draws(fit)):
        return Picture("", name, "posterior")
    low, high = np.quantile(values := draws[name], [0.002, 0.998])
    spaced = np.geomspace if is_scale(fit, name) else np.linspace
    edges, space = np.sort(spaced(low, high, _BINS + 1)), fit.likelihood.space
    shares = np.diff(space.priors[space.names.index(name)].level(edges))
    prior = Line((edges[1:] + edges[:-1]) / 2, shares, QUIET)
    bars = edges, np.histogram(values, edges)[0] / values.size
    return Picture("", name, "posterior", [prior], bars=bars, true_x=true)


def _profile(fit: Fit, name: str) -> Picture:
    if name not in fit.profiles:
        return Picture("", name, "profile")
    values, heights = fit.profiles[name]
    falls = heights - fit.log_likelihood
    values, falls = values[near := falls > -_DEEPEST], falls[near]
    cut = Line(values[[0, -1]], [-FALL] * 2, QUIET, 1.2)
    return Picture("", name, "profile", [cut], curve=(values, falls), dots=(values, falls))


def pair(fit: Fit, x: str, y: str, truth: Truth) -> Picture:
    empty = Picture("", x, y, true_x=truth.get(x, math.nan), true_y=truth.get(y, math.nan))
    if draws := _draws(fit):
        every = math.ceil(draws[x].size / _MOST_DOTS)
        dots = draws[x].ravel()[::every], draws[y].ravel()[::every]
        return empty._replace(title="Draws of a pair", dots=dots)
    paths = zip(fit.traces.get(x, ()), fit.traces.get(y, ()), strict=True)
    lines = [Line(*path, _chain_colour(k)) for k, path in enumerate(paths)]
    best = np.array([fit.estimate[x]]), np.array([fit.estimate[y]])
    return empty._replace(title="The path from each start", lines=lines, dots=best)


def likelihood(name: str, found: Slice | None, particles: int, truth: Truth) -> Picture:
    empty = Picture("Likelihood slice", name, "log-likelihood")
    if found is None:
        return empty
    runs = found.runs
    return empty._replace(
        title=f"Slice, N = {particles:,}",
        lines=[] if found.exact is None else [Line(found.values, found.exact, EXACT)],
        dots=(np.repeat(found.values, runs.shape[1]), runs.ravel()),
        true_x=truth.get(name, math.nan),
    )


def caption(fit: Fit, truth: Truth, exact_slice: bool) -> str:
    words = {
        "mle": "Each colour is one start. A profile is the best log-likelihood with that parameter "
        "held, less the peak; the 95% interval spans all that lies above the grey line.",
        "pmmh": "Each colour is one chain, and the warm-up is shaded. Bars are shares of the "
        "draws, and the grey line is the prior.",
        "smc2": "The band is the middle 95% of the posterior after each step. Bars are shares of "
        "the draws, and the grey line is the prior.",
    }[fit.method]
    words += " In the slice each dot is one run of the sidebar's filter, with the other parameters"
    words += " at their estimates" + (", and the green line is exact." if exact_slice else ".")
    return words + " Dashed lines are the true values." * bool(truth)
