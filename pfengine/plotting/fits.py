"""Charts of a fit, finished or still running, for `Fit.plot` and the dashboard's Fit tab.

A series with no values yet is left empty and not left out, so that the tab can update its figures
in place. `truth` gives the true values of any parameters that have one.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.errors import InputError
from pfengine.plotting.charts import Chart, Series, band, line, points
from pfengine.plotting.palette import ESTIMATE, EXACT, QUIET, SERIES_COLOURS, TRUTH
from pfengine.plotting.rendering import to_layout
from pfengine.summaries.series import thin, thin_band

Fit = Any  # pfengine.Fit, which imports this file for its `plot`
Slice = Any  # from pfengine.fitting.slices
Truth = Mapping[str, float]
MOST_PARAMETERS = 12  # drawn by default
_BINS = 30
_HISTOGRAM_RANGE = (0.002, 0.998)  # quantiles of the draws
_MOST_POINTS = 1200
_PROFILE_DEPTH = 8  # how far below its maximum a profile log-likelihood is drawn
_PROFILE_CUTOFF = 1.9207  # half the 95% point of chi-squared with one degree of freedom
_TRACE_HEIGHT, _MARGINAL_HEIGHT, _DETAIL_HEIGHT = 165, 140, 210  # pixels
_EMPTY = np.empty(0)


def plot_fit(fit: Fit, parameters: Sequence[str] | None) -> Any:
    """Return a HoloViews layout of each parameter's trace beside its profile or posterior.

    `parameters` names those to draw, by default the first twelve. Raise `InputError` for one that
    was not estimated.
    """
    names = [parameters] if isinstance(parameters, str) else list(parameters or ())
    for name in names:
        if name not in fit.estimate:
            raise InputError(f"{name!r} was not estimated. The fit has {', '.join(fit.estimate)}.")
    charts = []
    for name in names or list(fit.estimate)[:MOST_PARAMETERS]:
        charts += [trace_chart(fit, name, {}), marginal_chart(fit, name, {})]
    return to_layout(charts, columns=2)


def trace_chart(fit: Fit, name: str, truth: Truth) -> Chart:
    """Return a chart of the parameter `name` against the iteration, for each chain or search.

    For SMC², it shows the posterior median and 95% interval against t. The parameter's true value
    is marked if `truth` holds it.
    """
    if name in fit.quantiles:
        low, median, high = fit.quantiles[name].T
        x_label = "t"
        series = [band(*thin_band(low, high), "", ESTIMATE), line(*thin(median), "", ESTIMATE)]
    else:
        x_label, paths = "iteration", fit.traces.get(name, ())
        width = 1 if fit.method == "pmmh" else 1.8
        series = [_chain_line(*thin(path), k, width) for k, path in enumerate(paths)]
        if fit.warm_up:
            ends = [0, min(fit.warm_up, max(map(len, paths), default=0))]
            series.insert(0, Series("", ends, (), mark="shading", colour=QUIET, opacity=0.12))
    series += _true_values(truth, y=name)
    log_y = _is_positive(fit, name)
    return Chart(name, x_label, "", series or [_no_values()], log_y=log_y, height=_TRACE_HEIGHT)


def marginal_chart(fit: Fit, name: str, truth: Truth) -> Chart:
    """Return a chart of the parameter's profile log-likelihood, or of its posterior and prior.

    The first is for a maximum-likelihood fit, and the second for a sampler. The true value is
    marked if `truth` holds `name`.
    """
    if fit.method == "mle":
        y_label, series = "profile", _profile_series(fit, name)
    else:
        y_label, series = "posterior", _posterior_series(fit, name)
    series += _true_values(truth, x=name)
    return Chart("", name, y_label, series, log_x=_is_positive(fit, name), height=_MARGINAL_HEIGHT)


def pair_chart(fit: Fit, x: str, y: str, truth: Truth) -> Chart:
    """Return a chart of the parameter named `y` against the parameter named `x`.

    It shows posterior draws, or for maximum likelihood the estimate and the optimiser's path from
    each start. Their true values are marked if `truth` holds them.
    """
    if fit.method == "mle":
        title = "The path from each start"
        paths = zip(fit.traces.get(x, ()), fit.traces.get(y, ()), strict=True)
        series = [_chain_line(xs, ys, k, 1.8) for k, (xs, ys) in enumerate(paths)]
        series.append(points([fit.estimate[x]], [fit.estimate[y]], "", ESTIMATE, size=9))
    else:
        title = "Draws of a pair"
        xs, ys = _posterior_draws(fit, x), _posterior_draws(fit, y)
        stride = max(math.ceil(len(xs) / _MOST_POINTS), 1)
        series = [points(xs[::stride], ys[::stride], "", ESTIMATE, size=4, opacity=0.4)]
    series += _true_values(truth, x=x, y=y)
    return Chart(title, x, y, series, _is_positive(fit, x), _is_positive(fit, y), _DETAIL_HEIGHT)


def slice_chart(fit: Fit, name: str, found: Slice | None, particles: int, truth: Truth) -> Chart:
    """Return a chart of log-likelihood estimates against the parameter `name`, the others fixed.

    `found` holds the estimates, from filters of `particles` particles. If it is None, the chart has
    none. The parameter's true value is marked if `truth` holds it.
    """
    title = "Likelihood slice" if found is None else f"Slice, N = {particles:,}"
    exact, estimates = (_EMPTY, _EMPTY), (_EMPTY, _EMPTY)
    if found is not None:
        estimates = np.repeat(found.values, found.runs.shape[1]), found.runs.ravel()
        if found.exact is not None:
            exact = found.values, found.exact
    series = [line(*exact, "", EXACT), points(*estimates, "", ESTIMATE, opacity=0.7)]
    series += _true_values(truth, x=name)
    log_x = _is_positive(fit, name)
    return Chart(title, name, "log-likelihood", series, log_x=log_x, height=_DETAIL_HEIGHT)


def _is_positive(fit: Fit, name: str) -> bool:
    """Return whether the parameter ranges from 0 to infinity, and so gets a logarithmic axis."""
    space = fit.likelihood.space
    transform = space.transforms[space.names.index(name)]
    return transform.low == 0 and transform.high == math.inf


def _no_values() -> Series:
    """Return an empty line, which gives axes to a chart that has nothing to show yet."""
    return line(_EMPTY, _EMPTY, "", ESTIMATE)


def _chain_line(x: np.ndarray, y: Floats, chain: int, width: float) -> Series:
    """Return a line through (x, y), in the colour of MCMC chain or optimiser run number `chain`."""
    return line(x, y, "", SERIES_COLOURS[chain % len(SERIES_COLOURS)], width=width, opacity=0.85)


def _true_values(truth: Truth, x: str | None = None, y: str | None = None) -> list[Series]:
    """Return dashed lines that mark the true values of the parameters named `x` and `y`.

    The line for `x` is vertical, and that for `y` horizontal. A name that is None or not in `truth`
    gets no line.
    """
    style: dict[str, Any] = {"colour": TRUTH, "dashed": True, "width": 1.3}
    series = []
    if x is not None and x in truth:
        series.append(Series("", [truth[x]], (), mark="vertical lines", **style))
    if y is not None and y in truth:
        series.append(Series("", (), [truth[y]], mark="horizontal lines", **style))
    return series


def _posterior_draws(fit: Fit, name: str) -> Floats:
    """Return a parameter's posterior draws from all chains, as one flat array.

    While there are none, return the iterations so far from the second half of the warm-up, or an
    empty array.
    """
    if fit.draws:
        return fit.draws[name].ravel()
    if fit.warm_up and name in fit.traces:
        return fit.traces[name][:, fit.warm_up // 2 :].ravel()
    return _EMPTY


def _posterior_series(fit: Fit, name: str) -> list[Series]:
    """Return the histogram of a parameter's draws, and a line of the prior mass in each bin."""
    edges = posterior = prior = _EMPTY
    draws = _posterior_draws(fit, name)
    if len(draws):
        low, high = np.quantile(draws, _HISTOGRAM_RANGE)
        spaced = np.geomspace if _is_positive(fit, name) else np.linspace
        edges = np.sort(spaced(low, high, _BINS + 1))
        posterior = np.histogram(draws, edges)[0] / len(draws)
        space = fit.likelihood.space
        prior = np.diff(space.priors[space.names.index(name)].level(edges))
    centres = (edges[1:] + edges[:-1]) / 2
    bars = Series("", edges, posterior, mark="histogram", opacity=0.55)
    return [bars, line(centres, prior, "", QUIET)]


def _profile_series(fit: Fit, name: str) -> list[Series]:
    """Return a parameter's profile log-likelihood minus its maximum, and the 95% cut-off line."""
    values, log_likelihoods = fit.profiles.get(name, (_EMPTY, _EMPTY))
    relative = log_likelihoods - fit.log_likelihood
    shown = relative > -_PROFILE_DEPTH
    values, relative = values[shown], relative[shown]
    ends = np.append(values[:1], values[-1:])
    return [
        line(ends, np.full(len(ends), -_PROFILE_CUTOFF), "", QUIET, width=1.2),
        line(values, relative, "", ESTIMATE, width=2),
        points(values, relative, "", ESTIMATE, opacity=0.7),
    ]
