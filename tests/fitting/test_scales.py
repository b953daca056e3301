"""A fit does not depend on a parameter's origin or unit, and never ends below its start."""

import math

import numpy as np
import pytest

import pfengine as pf
from pfengine.fitting.findings import STILL_RISING
from pfengine.fitting.profiles import FALL
from tests.support.fitted_models import Mean

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
HALF_WIDTH = math.sqrt(2 * FALL)  # of a 95% interval, in standard deviations


def fit_curve(log_likelihood, parameter, noise=0.0, **options):
    """Fit a model whose log-likelihood is a given function, estimated with this much noise."""

    class Curve(Mean):
        offset = parameter

        def sample_initial(self, n, rng):
            return rng.normal(-(noise**2) / 2, noise, n)

        def log_likelihood(self, t, x, y):
            return x + log_likelihood(self.offset)

    return pf.fit(
        Curve(), [0.0], ["offset"], **{"chains": 2, "particles": 1} | options, compile=False
    )


@pytest.mark.parametrize(("origin", "bounds"), [(2000.0, {}), (2_459_000.0, {"above": 0})])
def test_a_narrow_peak_on_a_plateau_is_found_from_a_start_on_its_slope(origin, bounds):
    def bump(value):
        return 30 * math.exp(-min(((value - origin) / 3) ** 2, 700))

    found = fit_curve(bump, pf.Parameter(origin + 2, **bounds), noise=0.2)
    half_width = 3 * math.sqrt(-math.log(1 - FALL / 30))
    assert found.estimate["offset"] == pytest.approx(origin, abs=0.2)
    assert np.array(found.intervals["offset"]) - origin == pytest.approx(
        [-half_width, half_width], abs=0.1
    )
    assert not {finding.code for finding in found.findings} & {"flat", "rough"}


@pytest.mark.parametrize(("peak", "sd"), [(15_000, 2000), (0, 3e5), (2e-7, 3e-8)])
def test_a_parameter_that_starts_at_zero_is_fitted_in_any_unit(peak, sd):
    found = fit_curve(lambda value: -0.5 * ((value - peak) / sd) ** 2, pf.Parameter(0.0))
    assert found.log_likelihood > -0.05
    ends = (np.array(found.intervals["offset"]) - peak) / sd
    assert ends == pytest.approx([-HALF_WIDTH, HALF_WIDTH], abs=0.2)
    assert "flat" not in {finding.code for finding in found.findings}


def test_a_fit_does_not_end_below_its_start_beside_a_wide_lower_peak():
    def spike(value):
        return max(-0.5 * (value / 500) ** 2, 10 - 0.5 * ((value - 2000) / 0.01) ** 2)

    found = fit_curve(spike, pf.Parameter(2000.0))
    assert found.log_likelihood == pytest.approx(10, abs=0.01)


def low_bump(value):
    """Return a log-likelihood with a peak of 9 at 1898, and a plateau of 0 above 1970."""
    return 12 * math.exp(-min(((value - 1898) / 4) ** 2, 700)) - 3 * (value < 1970)


@pytest.mark.parametrize("start", [1880.0, 1920.0, 1950.0])
def test_a_narrow_peak_that_the_search_steps_over_is_found(start):
    found = fit_curve(low_bump, pf.Parameter(start), noise=0.5)
    half_width = 4 * math.sqrt(-math.log(1 - FALL / 12))
    assert low_bump(found.estimate["offset"]) > 9 - 0.2
    assert np.array(found.intervals["offset"]) - 1898 == pytest.approx(
        [-half_width, half_width], abs=0.3
    )
    assert not {finding.code for finding in found.findings} & {"flat", "rough"}


def test_an_estimate_that_the_scan_still_beats_is_a_finding(monkeypatch):
    monkeypatch.setattr("pfengine.fitting.mle._PROGRESS_AFTER_ATTEMPT", (0.9,))
    found = fit_curve(low_bump, pf.Parameter(1950.0), noise=0.5)
    assert STILL_RISING in found.findings
    assert "flat" not in {finding.code for finding in found.findings}
