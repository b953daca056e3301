"""A likelihood that is periodic in y is integrated over one period, or is called untestable."""

import numpy as np
import pytest

import pfengine as pf
from pfengine.usercode import check_model
from pfengine.usercode.checking import TOTAL
from tests.support.own_models import log_normal, variant


class Ring(pf.Model):
    length = pf.Parameter(23.37)
    default_steps = 12

    def sample_initial(self, n, rng):
        return rng.uniform(0, self.length, n)

    def sample_transition(self, t, x, rng):
        return rng.normal(x + self.length / 7, self.length / 100) % self.length

    def error(self, x, y):
        return (y - x + self.length / 2) % self.length - self.length / 2

    def log_likelihood(self, t, x, y):
        return log_normal(self.error(x, y), 0, self.length / 40)


def around(length):
    return length * np.linspace(0.02, 0.95, 12)


@pytest.mark.parametrize("length", [23.37, 365.25, 10 * np.pi, 0.0731])
def test_a_ring_of_any_length_passes(length):
    report = check_model(Ring(length=length), around(length))
    assert not report.problems and TOTAL in report.passed and TOTAL not in report.harmless
    periods = [component.period for component in report.periodic.values()]
    assert periods == pytest.approx([length, length], rel=1e-9)


def test_a_missing_term_in_the_state_is_still_found_on_a_ring():
    def log_likelihood(self, t, x, y):
        return -0.5 * (self.error(x, y) / np.exp(0.7 * np.sin(2 * np.pi * x / self.length))) ** 2

    assert (
        TOTAL in check_model(variant(Ring, log_likelihood=log_likelihood), around(23.37)).problems
    )


def test_an_integral_that_does_not_converge_is_untestable():
    def two_periods(self, t, x, y):  # their ratio is irrational, so the sum never repeats
        return np.cos(y - x) + np.cos(np.sqrt(2) * (y - x))

    report = check_model(variant(Ring, log_likelihood=two_periods), around(23.37))
    assert not report.problems and TOTAL in report.skipped
