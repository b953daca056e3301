"""The speed of fitting: python -m benchmarks.fitting [SECTION]..."""

import sys
import time
import warnings
from functools import partial
from typing import Any
from unittest import mock

import pfengine as pf
from benchmarks.contest import alternate, peer, report, run_sections, timed
from benchmarks.engine import SERIES
from benchmarks.speed import Volatility
from pfengine.compiler.model import CompiledModel

PRIORS = {"alpha": "uniform(-1, 1)", "sigma": "gamma(2, 0.5)", "beta": "gamma(2, 0.5)"}


def pmmh() -> None:
    """a user's compiled volatility model, T = N = 200, one chain; the thread's processor time"""
    model, series = pf.compile(Volatility()), SERIES[:200]
    options = {"method": "pmmh", "priors": PRIORS, "particles": 200, "chains": 1}

    def ours() -> float:
        marks = {}

        def watch(fit: pf.Fit) -> None:
            marks[fit.heights.shape[1] if fit.warm_up else 0] = time.thread_time()

        pf.fit(model, series, warm_up=300, draws=700, watch=watch, **options)
        return (marks[1000] - marks[0]) / 1000  # warm-up and draws, after the climb to a start

    with peer("particles") as call:

        def theirs() -> float:
            return call("pmmh", y=series.ravel().tolist(), count=200, iterations=25)["seconds"] / 25

        seconds = alternate({"particles": theirs, "pfengine": ours}, 7)
    for name, each in seconds.items():
        report(f"{name}: iterations a second", 1 / each, "")
    report("against particles", seconds["particles"] / seconds["pfengine"], least=50)


def checks() -> None:
    """the share of a fit's processor time that goes to comparing a compiled model with Python"""
    spent, check = [], CompiledModel.check

    def timed_check(*arguments: Any) -> None:
        spent.append(timed(lambda: check(*arguments), time.thread_time)())

    flu, chain = pf.load_data("flu"), {"method": "pmmh", "priors": PRIORS, "particles": 200}
    for label, model, data, options in (
        ("volatility, PMMH, T = N = 200", Volatility(), SERIES[:200], chain | {"draws": 5000}),
        ("volatility, IF2, T = 200", Volatility(), SERIES[:200], {}),
        ("sir on flu, IF2", "sir", flu, {}),
    ):
        compiled = pf.compile(model)
        spent.clear()
        with mock.patch.object(CompiledModel, "check", timed_check):
            whole = timed(partial(pf.fit, compiled, data, **options), time.thread_time)()
        share = 100 * sum(spent) / whole
        report(f"{label}: {len(spent)} checks in {whole:.1f} s", share, "%", most=5)


def defaults() -> None:
    """whole calls of pfengine.fit on one core, with nothing tuned"""
    nile, flu = pf.load_data("nile"), pf.load_data("flu")
    pf.fit("sir", flu, ["beta"], chains=1)  # loads the kernels
    pf.fit("local-level", nile)
    for label, model, data, options in (
        ("Nile, exact maximum", "local-level", nile, {}),
        ("Nile, IF2", "local-level", nile, {"exact": False}),
        ("Nile, pmmh", "local-level", nile, {"method": "pmmh"}),
        ("Nile, smc2", "local-level", nile, {"method": "smc2"}),
        ("sir on flu, IF2", "sir", flu, {}),
    ):
        once = timed(lambda: pf.fit(model, data, **options), time.thread_time)  # noqa: B023
        report(label, once(), "s")


def page() -> None:
    """from pressing Fit to the finished fit of sir to flu, in Chromium, on a new server"""
    from tests.support.browser import Visitor, chromium, serving
    from tests.support.tabs import shown

    with serving() as server, chromium() as browser:
        visitor = Visitor(browser, (1366, 650))
        visitor.page.goto(f"{server.url}?data=flu&tab=fit")
        visitor.button("Fit").wait_for()
        start = time.perf_counter()
        visitor.press("Fit")
        shown(visitor, "Fitted").wait_for()
        report("three parameters, with intervals", time.perf_counter() - start, "s", most=15)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pf.FilterWarning)
    sys.exit(run_sections([pmmh, checks, defaults, page]))
