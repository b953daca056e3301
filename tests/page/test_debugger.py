"""Rewinding, breakpoints, picking, comparing and breaking, in Chromium."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

import pfengine as pf
from tests.support.browser import PANEL_SERVE, PFDASH, serving

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
GROWTH = pf.simulate("growth", 200)


def test_back_and_the_slider_restore_every_view_exactly(server, visitor):
    visitor.open(server, "model=growth&steps=200&adapt=chi-square&t=70")
    seen = {}
    for t in (71, 150):
        visitor.go_to(t)
        seen[t] = visitor.figures, visitor.pictures()
    visitor.go_to(72)
    visitor.press("Back")
    visitor.wait_for_t(71)
    visitor.expect_to_show(*seen[71])
    visitor.go_to(149)
    visitor.page.keyboard.press("ArrowRight")
    visitor.wait_for_t(150)
    visitor.expect_to_show(*seen[150])
    visitor.page.keyboard.press("ArrowLeft")
    visitor.wait_for_t(149)
    visitor.page.keyboard.press("Space")
    expect(visitor.button("Pause")).to_be_visible()
    visitor.page.keyboard.press("Space")
    expect(visitor.button("Play")).to_be_visible()
    visitor.press("Run to the end")
    result = pf.run("growth", GROWTH, particles=100, adapt="chi-square")
    visitor.wait_for_figures(f"log-likelihood = {result.log_likelihood:.2f}")


def test_run_to_the_end_shows_progress_and_can_be_paused(server, visitor):
    visitor.open(server, "model=lorenz63&particles=30000&steps=5000&t=0")
    visitor.press("Run to the end")
    expect(visitor.page.get_by_role("status")).to_contain_text("Going to t = 4999")
    expect(visitor.page.locator(".busy progress")).to_be_visible()
    visitor.press("Pause")
    expect(visitor.clock).not_to_have_text("t = 0")
    assert 0 < visitor.t < 4999


def test_each_breakpoint_pauses_at_the_first_step_that_meets_it(server, visitor):
    result = pf.run("growth", GROWTH, particles=30, adapt="chi-square", genealogy=True)
    ancestor = np.nan_to_num(np.arange(200) - result.coalescence_depth, nan=-1)
    cases = [
        ("ESS falls below", 3, np.diff(1 * (result.ess < 3)) > 0),
        ("p falls below", 0.3, result.p_values[1:, 0] < 0.3),
        ("Error exceeds", 4, np.diff(1 * (result.squared_error > 16)) > 0),
        ("N changes", None, np.diff(result.n_particles) != 0),
        ("Lineages merge", None, np.diff(ancestor) > 0),
    ]
    visitor.open(server, "model=growth&steps=200&particles=30&adapt=chi-square&speed=max&t=0")
    visitor.unfold("Pause when")
    for index, (label, limit, met) in enumerate(cases):
        visitor.type(label, limit) if limit else visitor.field(label).check()
        expect(visitor.page).to_have_url(re.compile("pause_"))
        visitor.press("Play" if index % 2 else "Run to the end")
        expect(visitor.notice).to_contain_text(f"Paused at t = {met.argmax() + 1}:")
        visitor.wait_for_t(met.argmax() + 1)
        visitor.type(label, 0) if limit else visitor.field(label).uncheck()
        expect(visitor.page).not_to_have_url(re.compile("pause_"))
        visitor.go_to(0)


def test_a_picked_particle_shows_in_every_view(server, visitor):
    visitor.open(server, "model=growth&particles=40&t=30&colour_lag=4")
    run = pf.Run("growth", GROWTH.observations[:31], particles=40, genealogy=True)
    cloud, before = list(run)[-1], visitor.pictures()
    assert visitor.layers("cloud")["particles"]["family"] == list(run.genealogy.families(4) % 8)
    particle = int(cloud.particles[:, 0].argmax())
    visitor.page.mouse.click(*visitor.position("cloud", "particles", particle))
    expect(visitor.note("Particle cloud")).to_contain_text(f"Particle {particle}: state")
    expect(visitor.note("Particle cloud")).to_contain_text(f"weight {cloud.weights[particle]:.3g}")
    path = run.genealogy.paths([particle])[0, :, 0]
    assert visitor.layers("state")["picked"]["y"] == pytest.approx(path)
    assert [view for view, pixels in visitor.pictures().items() if pixels == before[view]] == []


def test_two_set_ups_step_together(server, visitor):
    visitor.open(server, "model=growth&steps=200&t=20")
    visitor.unfold("Compare")
    visitor.field("Run set-up B on the same data").check()
    visitor.choose("Filter B", "guided")
    visitor.type("Particles N B", 50)
    visitor.wait_for_figures("N = 50")
    for t in (90, 33):
        visitor.go_to(t)
        for layer, options in (
            ("mean", {"particles": 100}),
            ("set_up_b", {"particles": 50, "filter": "guided"}),
        ):
            result = pf.run("growth", GROWTH.observations[: t + 1], **options)
            assert visitor.layers("state")[layer]["y"] == pytest.approx(result.mean[:, 0])
            assert f"{result.log_likelihood:.2f}" in visitor.figures
    assert all(visitor.figures.count(word) == 2 for word in ("ESS", "RMSE", "ms a step"))
    visitor.choose("Filter B", "bootstrap")
    visitor.choose("Resampler B", "residual")
    visitor.wait_for_figures(re.compile("A: systematic.*B: residual"))


def test_faults_can_be_planted(server, visitor):
    visitor.open(server, "model=linear-gaussian&steps=60&t=59")
    clean = visitor.layers("state")
    visitor.unfold("Break it on purpose")
    for label, text in ("Outlier at t", 10), ("Gap from t", 20), ("Jump at t", 40):
        visitor.type(label, text)
    expect(visitor.page).to_have_url(re.compile("jump_at=40"))
    expect(visitor.note("Weights")).to_contain_text(re.compile(r"At t = 4\d one particle took"))
    broken = visitor.layers("state")
    observed = np.array(broken["observed"]["y"], float)
    assert np.array(broken["observed"]["x"])[np.isnan(observed)].tolist() == list(range(20, 30))
    assert broken["truth"]["y"][:40] == clean["truth"]["y"][:40]
    assert broken["truth"]["y"][40] > clean["truth"]["y"][40] + 8
    assert visitor.layers("ess")["ess"]["y"][10] < 0.03
    for label in ("Outlier at t", "Gap from t", "Jump at t"):
        visitor.type(label, 0)
    visitor.type("true obs_var", 9)
    data = pf.simulate(pf.make_model("linear-gaussian", obs_var=9), 60)
    visitor.wait_for_figures(f"exact {pf.exact_filter('linear-gaussian', data).log_likelihood:.4f}")


def test_error_bars_and_the_extended_kalman_filter(server, visitor):
    visitor.open(server, "model=growth&t=40&particles=500")
    visitor.choose("Extended Kalman filter", "true")
    expect(visitor.view("State").locator(".legend")).to_contain_text("EKF")
    data = GROWTH.observations[:41]
    assert visitor.layers("state")["ekf"]["y"] == pytest.approx(
        pf.extended_kalman("growth", data).mean[:, 0]
    )
    visitor.unfold("More filter options")
    expect(visitor.field("Error bars").locator("option[value='chan-lai']")).to_be_disabled()
    expect(visitor.page.get_by_text("need multinomial resampling")).to_be_visible()
    visitor.choose("Resampler", "multinomial")
    expect(visitor.field("Error bars").locator("option[value='olsson-douc']")).to_be_enabled()
    visitor.choose("Error bars", "olsson-douc")
    expected = pf.error_bars("growth", data, particles=500).mean_se[-1, 0]
    expect(visitor.note("State")).to_contain_text(f"(s.e. {expected:.2g})")


OWN_MODEL = """
from scipy import stats
import pfengine as pf

class Drift(pf.Model):
    noise = pf.Parameter(1.0, "<b>of the sensor</b>", above=0)

    def sample_initial(self, n, rng):
        return rng.normal(size=n)

    def sample_transition(self, t, x, rng):
        return x + rng.normal(size=len(x))

    def log_likelihood(self, t, x, y):
        return stats.norm.logpdf(y, x, self.noise)
"""


@pytest.fixture
def own_files(tmp_path):
    model, data = tmp_path / "drift.py", tmp_path / "walk.csv"
    model.write_text(OWN_MODEL)
    data.write_text("day,<i>$$y$$\n" + "".join(f"2024-03-{d:02},{d % 3}\n" for d in range(1, 29)))
    return model, data


def test_panel_serve_takes_your_model_and_data(visitor, own_files):
    model, data = own_files
    with serving(PANEL_SERVE, "--args", "--model", model, "--data", data) as server:
        visitor.open(server, "t=27")
        assert "2024-03-28" in visitor.figures
        model.write_text(OWN_MODEL.replace("of the sensor", "edited"))
        visitor.unfold("Equations and parameters")
        visitor.press("Reload")
        expect(visitor.page.get_by_text("<b>edited</b>")).to_be_visible()
        assert "Traceback" not in server.log()


def test_your_own_model_and_data_with_reload(visitor, own_files):
    model, data = own_files
    with serving(PFDASH, "--model", model, "--data", data) as server:
        visitor.open(server, "t=27")
        assert "2024-03-28" in visitor.figures
        visitor.unfold("Equations and parameters")
        expect(visitor.page.get_by_text("<b>of the sensor</b>")).to_be_visible()
        first = visitor.figures
        visitor.type("noise", 3)
        expect(visitor.page.locator(".figures")).not_to_contain_text(first.split(" | ")[3])
        kept = visitor.figures
        model.write_text(OWN_MODEL.replace("return x + rng", "return x +* rng"))
        visitor.press("Reload")
        expect(visitor.notice).to_contain_text(re.compile(r"drift\.py.*12.*x \+\* rng", re.S))
        assert visitor.figures == kept
        model.write_text(OWN_MODEL.replace("return x + rng", "return 1 / (5 - t) + x + rng"))
        visitor.press("Reload")
        expect(visitor.notice).to_contain_text(re.compile(r"ZeroDivisionError"))
        expect(visitor.notice).to_contain_text("1 / (5 - t)")
        visitor.wait_for_t(4)
        expect(visitor.field("noise")).to_have_value("3")
        assert "Traceback" not in server.log()
