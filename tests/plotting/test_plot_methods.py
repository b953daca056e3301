"""`plot()` on smoothed results, forecasts and fits draws the numbers that they hold."""

from dataclasses import replace

import holoviews as hv
import numpy as np
import pandas as pd
import pytest
from bokeh import models
from numpy.testing import assert_allclose, assert_array_equal

import pfengine as pf
from pfengine.plotting import fits
from pfengine.plotting.rendering import UpdatableFigure

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")


class Heading(pf.Model):
    """An angle that turns steadily, and so passes pi again and again."""

    angle_components = (0,)

    def sample_initial(self, n, rng):
        return 0.1 * rng.normal(size=n)

    def sample_transition(self, t, x, rng):
        return np.angle(np.exp(1j * (x + 0.7 + 0.05 * rng.normal(size=len(x)))))

    def log_likelihood(self, t, x, y):
        return 20 * np.cos(y - x)


def elements(chart, kind):
    return [element for element in chart.traverse() if type(element) is kind]


def labelled(chart, kind):
    return {element.label: element for element in elements(chart, kind)}


@pytest.fixture(scope="module")
def nile_fit():
    return pf.fit("local-level", pf.load_data("nile"), chains=2)


def test_a_smoothed_result_shows_its_mean_band_filter_and_truth():
    data = pf.simulate("tracking", 15, seed=1)
    smoothed = pf.smooth("tracking", data, "paths", particles=200, quantiles=(0.1, 0.5, 0.9))
    state, distinct = smoothed.plot(components=[1])
    lines, (band,) = labelled(state, hv.Curve), elements(state, hv.Area)
    assert_array_equal(lines["smoothed"]["y"], smoothed.mean[:, 1])
    assert_array_equal(lines["filter"]["y"], smoothed.filtered.mean[:, 1])
    assert_array_equal(lines["truth"]["y"], data.truth[:, 1])
    assert_array_equal([band["y"], band["high"]], smoothed.quantiles[:, ::2, 1].T)
    assert_array_equal(elements(distinct, hv.Curve)[0]["y"], smoothed.distinct)
    with pytest.raises(pf.InputError):
        smoothed.plot(components=[9])


def test_without_quantiles_the_band_is_two_standard_deviations():
    smoothed = pf.smooth("growth", pf.simulate("growth", 10), "paths", particles=50, quantiles=())
    (band,) = elements(smoothed.plot(), hv.Area)
    assert_allclose(band["high"], (smoothed.mean + 2 * np.sqrt(smoothed.variance))[:, 0])


def test_a_forecast_follows_the_data_on_their_dates():
    days = pd.date_range("2020-01-01", periods=15)
    result = pf.run("local-level", pd.Series(np.arange(12.0), days[:12]), particles=100)
    ahead = pf.forecast(result, 3, draws=500)
    state, observation = layout = ahead.plot()
    lines = labelled(state, hv.Curve)
    assert_array_equal(lines["filter mean"]["y"], result.mean[:, 0])
    assert_array_equal(lines["forecast mean"]["x"], days[12:])
    assert_array_equal(lines["forecast mean"]["y"], ahead.mean[:, 0])
    (band,) = elements(observation, hv.Area)
    assert_array_equal([band["y"], band["high"]], ahead.observation_quantiles[:, ::2, 0].T)
    assert len(list(hv.render(layout).select({"type": models.DatetimeAxis}))) == 2


def test_a_forecast_of_one_step_from_the_prior_is_an_error_bar():
    ahead = pf.forecast(pf.Run("growth", pf.simulate("growth", 5)), 1, draws=500)
    state, _ = layout = ahead.plot()
    (bar,) = elements(state, hv.Segments)
    assert_array_equal([bar["y0"], bar["y1"]], ahead.quantiles[:, ::2, 0].T)
    hv.render(layout)


def test_an_angle_is_drawn_without_jumps():
    observed = np.angle(np.exp(0.7j * np.arange(12)))
    smoothed = pf.smooth(Heading(), observed, "paths", particles=200)
    lines = labelled(smoothed.plot(), hv.Curve)
    assert_allclose(lines["smoothed"]["y"], 0.7 * np.arange(12), atol=0.2)
    assert_allclose(lines["filter"]["y"], 0.7 * np.arange(12), atol=0.2)
    lines = labelled(pf.forecast(smoothed.filtered, 6, draws=500).plot(), hv.Curve)
    assert_allclose(lines["forecast mean"]["y"], 0.7 * np.arange(12, 18), atol=0.2)


def test_a_maximum_likelihood_fit_shows_its_starts_and_its_profile(nile_fit):
    assert len(nile_fit.plot()) == 4
    trace, profile = nile_fit.plot(["obs_var"])
    assert_array_equal([it["y"] for it in elements(trace, hv.Curve)], nile_fit.traces["obs_var"])
    cutoff, curve = elements(profile, hv.Curve)
    at_ends = np.interp(nile_fit.intervals["obs_var"], curve["x"], curve["y"])
    assert_allclose(at_ends, cutoff["y"], atol=0.05)
    with pytest.raises(pf.InputError, match="prior_var"):
        nile_fit.plot(["prior_var"])


@pytest.mark.parametrize(("method", "options"), [("pmmh", {"warm_up": 20}), ("smc2", {})])
def test_a_sampler_shows_its_draws_beside_the_prior(method, options):
    data, priors = pf.simulate("linear-gaussian", 5), {"rho": "uniform(0, 0.5)"}
    options = options | {"particles": 20, "draws": 40, "chains": 2, "priors": priors}
    found = pf.fit("linear-gaussian", data, ["rho"], method=method, **options)
    _, posterior = layout = found.plot()
    (bars,), (prior,) = elements(posterior, hv.Rectangles), elements(posterior, hv.Curve)
    draws = found.draws["rho"].ravel()
    below_middle = np.mean((bars["left"][0] <= draws) & (draws < bars["left"][15]))
    assert bars["top"][:15].sum() == pytest.approx(below_middle)
    assert_allclose(prior["y"], (bars["right"] - bars["left"]) / 0.5)
    hv.render(layout)


def test_a_fit_that_has_just_begun_can_be_drawn_and_then_updated(nile_fit, caplog):
    begun, truth = replace(nile_fit, profiles={}), {"obs_var": 15_000.0}
    figure = UpdatableFigure(fits.marginal_chart(begun, "obs_var", truth))
    assert figure.can_show(fits.marginal_chart(nile_fit, "obs_var", truth))
    figure = UpdatableFigure(fits.marginal_chart(begun, "obs_var", {}))
    assert isinstance(figure.figure.xaxis[0], models.LogAxis)
    assert not caplog.records
