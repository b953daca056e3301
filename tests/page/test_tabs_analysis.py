"""The Smoothing and Model selection tabs and the Diagnose section, in Chromium."""

import numpy as np
import pytest
from playwright.sync_api import expect

import pfengine
from pfengine.exact import exact_smoother
from pfengine.smoothing import smooth
from tests.support.tabs import chart_lines, shown, table, wait_for_models

LINEAR = "model=linear-gaussian&steps=40&particles=300&seed=3"


def test_smoothers_are_drawn_beside_the_exact_one_until_out_of_date(server, visitor):
    visitor.open(server, f"{LINEAR}&model.dim=2&tab=smoothing")
    model = pfengine.make_model("linear-gaussian", dim=2)
    data = pfengine.simulate(model, 40, seed=3)
    exact = exact_smoother(model, data).mean
    backward = smooth(model, data, "backward-mcmc", particles=300, seed=3)
    rows = table(visitor, "RMSE from exact")
    assert list(rows) == ["filter", "paths", "backward-mcmc", "exact smoother"]
    error = np.sqrt(((backward.mean - exact) ** 2).sum(axis=1).mean())
    assert float(rows["backward-mcmc"][1]) == pytest.approx(error, rel=0.01)
    assert rows["backward-mcmc"][2] == str(backward.distinct[0])
    np.testing.assert_allclose(chart_lines(visitor)["exact smoother"], exact[:, 0])

    visitor.field("Component").select_option(index=1)
    wait_for_models(visitor, f"it.syncable && it.axis_label === {model.state_names[1]!r}", 1)
    np.testing.assert_allclose(chart_lines(visitor)["backward-mcmc"], backward.mean[:, 1])

    expect(shown(visitor, "Out of date")).to_have_count(0)
    visitor.type("Particles N", 100)
    expect(shown(visitor, "Out of date")).to_be_visible()
    visitor.field("fixed-lag").check()
    visitor.press("Smooth")
    assert "fixed-lag" in table(visitor, "fixed-lag")
    expect(shown(visitor, "Out of date")).to_have_count(0)

    visitor.choose("Model", "plankton")
    expect(visitor.field("marginal")).to_be_disabled()
    expect(shown(visitor, "The marginal smoother needs a transition density")).to_be_visible()


def test_the_two_chains_show_how_often_each_state_is_renewed(server, visitor):
    visitor.open(server, "model=linear-gaussian&steps=30&seed=3&particles=10&tab=smoothing")
    table(visitor, "RMSE from exact")
    visitor.type("Sweeps", 20)
    for name in ("conditional", "conditional, plain"):
        visitor.field(name).check()
    visitor.press("Smooth")
    assert table(visitor, "conditional, plain")["conditional, plain"][2] == "1"
    expect(shown(visitor, "conditional, plain: The chain is stuck")).to_be_visible()
    wait_for_models(visitor, "it.syncable && it.axis_label === '% of sweeps'", 1)


def test_a_lag_that_is_too_short_for_the_model_is_flagged(server, visitor):
    slow = "model=linear-gaussian&model.rho=1&model.state_var=0.001&steps=100&particles=2000"
    visitor.open(server, f"{slow}&tab=smoothing")
    table(visitor, "RMSE from exact")
    visitor.field("fixed-lag").check()
    visitor.press("Smooth")
    expect(shown(visitor, "A lag of 10 is too short")).to_be_visible()


def test_smoothing_can_be_cancelled_and_keeps_to_the_memory_limit(server, visitor):
    visitor.open(server, "model=local-level&steps=1000&particles=20000&t=0&tab=smoothing")
    visitor.field("paths").uncheck()
    visitor.field("backward-mcmc").uncheck()
    visitor.field("marginal").check()  # 4e11 pairs: it would take the best part of an hour
    visitor.press("Smooth")
    visitor.press("Cancel")
    expect(shown(visitor, "Cancelled.")).to_be_visible()
    visitor.type("Particles N", 100_000)
    visitor.page.wait_for_url("**particles=100000**")
    visitor.press("Smooth")
    expect(shown(visitor, "the limit is 512.0 MiB")).to_be_visible()


def test_model_selection_gives_the_exact_bayes_factors(server, visitor):
    visitor.open(server, f"{LINEAR}&tab=selection")
    data = pfengine.simulate("linear-gaussian", 40, seed=3)

    def exact(**values):
        model = pfengine.make_model("linear-gaussian", **values)
        return pfengine.exact_filter(model, data).log_likelihood

    assert len(table(visitor, "log Bayes factor")) == 4
    changes = visitor.page.get_by_placeholder("name=value").nth(1)
    changes.fill("rho = 0.3")
    visitor.press("Compare models")  # without Enter first
    _, estimate, exact_cell, _ = table(visitor, "rho = 0.3")["rho = 0.3"]
    factor, error = map(float, estimate.split(" ± "))
    assert float(exact_cell) == pytest.approx(exact(rho=0.3) - exact(), abs=0.006)
    assert abs(factor - float(exact_cell)) < 5 * error
    assert chart_lines(visitor)["rho = 0.3"][-1] == pytest.approx(factor, abs=0.006)

    changes.fill("<b>rho</b>=1")
    visitor.press("Compare models")
    expect(shown(visitor, "Candidate 2:")).to_contain_text("<b>rho</b>")
    assert "rho = 0.3" in table(visitor, "log Bayes factor")


def test_an_impossible_candidate_does_not_stop_the_comparison(server, visitor):
    visitor.open(server, f"{LINEAR}&tab=selection")
    table(visitor, "log Bayes factor")
    visitor.page.get_by_placeholder("name=value").nth(1).fill("obs_var=1e-320")
    visitor.press("Compare models")
    rows = table(visitor, "obs_var=1e-320")
    likelihood, factor, _, probability = rows["obs_var=1e-320"]
    assert (len(rows), likelihood, factor, probability) == (4, "-inf", "-inf", "0.0%")
    expect(shown(visitor, "No particle fits the data")).to_contain_text("(from t = 0)")


def test_a_remedy_that_was_tried_is_applied_by_its_button(server, visitor):
    visitor.open(server, "model=linear-gaussian&particles=500&steps=60&t=59&filter=sis")
    visitor.unfold("Diagnose")
    visitor.press("Diagnose")
    expect(shown(visitor, "Tried with filter = bootstrap: the median ESS")).to_be_visible()
    visitor.press("Apply this change")
    expect(visitor.field("Filter")).to_have_value("bootstrap")
    expect(shown(visitor, "Out of date")).to_be_visible()
    visitor.wait_for_t(59)
    visitor.press("Diagnose")
    expect(shown(visitor, "found no fault in steps 0 to 59")).to_be_visible()


def test_a_finding_leads_to_its_step(server, visitor):
    visitor.open(server, "model=linear-gaussian&particles=500&steps=100&t=80")
    visitor.unfold("Diagnose")
    visitor.press("Diagnose")
    expect(shown(visitor, "found no fault in steps 0 to 80")).to_be_visible()
    expect(shown(visitor, "Tested: the spread of the weights")).to_be_visible()
    visitor.unfold("Break it on purpose")
    visitor.type("Outlier at t", 37)
    expect(shown(visitor, "Out of date")).to_be_visible()
    visitor.press("Diagnose")
    expect(visitor.page.get_by_text("Outlier", exact=True)).to_be_visible()
    visitor.button("Go to t = 37").first.click()
    visitor.wait_for_t(37)
