"""What a notebook is given. Displaying it takes Jupyter, which the tests do without."""

import asyncio
import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import holoviews as hv
import numpy as np
import pandas as pd
import pytest
from bokeh import models

import pfdash
import pfengine
from pfdash.charts import plot_result
from tests.support.browser import PATIENCE


class Walk(pfengine.Model):
    step = pfengine.Parameter(1.0, above=0)

    def sample_initial(self, n, rng):
        return rng.normal(size=n)

    def sample_transition(self, t, x, rng):
        return x + self.step * rng.normal(size=len(x))

    def log_likelihood(self, t, x, y):
        return -0.5 * (y - x) ** 2


SERIES = pd.Series(np.sin(np.arange(12)), pd.date_range("2020-01-01", periods=12), name="$$y$$")
MATRICES = pfengine.LinearGaussian(
    transition=[[0.5]],
    state_cov=[[2.0]],
    observation=[[3.0]],
    obs_cov=[[1.0]],
    prior_mean=[0.0],
    prior_cov=[[1.0]],
)


def first_frame(page):
    """Connects as a kernel would. Gives the frame's header, and the threads that took part."""
    frames, threads = asyncio.Queue(), set()

    def send_event(_, data):
        threads.add(threading.current_thread())
        if "frame" in data:
            frames.put_nowait(json.loads(data["frame"]))

    async def kernel():
        threads.add(threading.current_thread())
        page.connect("a browser")
        return await asyncio.wait_for(frames.get(), PATIENCE)

    page.__panel__()[0]._send_event = send_event
    try:
        with ThreadPoolExecutor() as pool:  # Playwright's loop may be running on this thread
            return pool.submit(asyncio.run, kernel()).result(), threads
    finally:
        page.store.close()


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("growth", "growth"),
        (None, "local-level"),
        (pfengine.make_model("cauchy", rho=0.5),) * 2,
        (Walk, Walk()),
        (Walk(step=0.1),) * 2,
        (MATRICES, MATRICES),
    ],
)
def test_the_dashboard_shows_the_run_of_any_model(given, meant):
    header, threads = first_frame(pfdash.dashboard(given, SERIES, particles=70, seed=4, t=11))
    expected = pfengine.run(meant, SERIES, particles=70, seed=4).log_likelihood
    clock, _, _, likelihood, *_ = header["figures"][0]
    assert clock == "t = 11 · 2020-01-12"
    assert likelihood.startswith(f"log-likelihood = {expected:.2f}")
    assert len(threads) == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"model": "grwth"}, "growth"),
        ({"model": 3}, "A model is"),
        ({"particles": 0}, "particles must be"),
        ({"model": "growth", "data": np.zeros((5, 2))}, "2 column"),
    ],
)
def test_bad_arguments_are_refused_in_the_cell(arguments, words):
    with pytest.raises(pfengine.InputError, match=words):
        pfdash.dashboard(**arguments)


def drawn(layout, kind):
    return [element for element in layout.traverse() if type(element) is kind]


def test_a_result_plots_its_estimate_dates_and_ess():
    result = pfengine.run(Walk(), SERIES, quantiles=(0.1, 0.9))
    layout = plot_result(result)
    lines = {curve.label: curve for curve in drawn(layout, hv.Curve)}
    np.testing.assert_array_equal(lines["filter mean"]["y"], result.mean[:, 0])
    np.testing.assert_array_equal(lines["filter mean"]["x"], SERIES.index)
    np.testing.assert_array_equal(lines["ESS"]["y"], result.ess)
    np.testing.assert_array_equal(drawn(layout, hv.Area)[0]["high"], result.quantiles[:, 1, 0])
    np.testing.assert_array_equal(drawn(layout, hv.Scatter)[0]["y"], SERIES)
    assert len(list(hv.render(layout).select({"type": models.DatetimeAxis}))) == 2


def test_a_long_result_is_thinned_and_keeps_its_extremes():
    data = pfengine.simulate("linear-gaussian", 5000)
    layout = plot_result(pfengine.run("linear-gaussian", data, particles=10))
    lines = {curve.label: curve for curve in drawn(layout, hv.Curve)}
    assert max(map(len, lines.values())) < 500
    assert lines["truth"]["y"].max() == data.truth.max()


def test_importing_the_package_is_light():
    code = "import sys, pfdash; assert not {'panel', 'holoviews', 'numba'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
