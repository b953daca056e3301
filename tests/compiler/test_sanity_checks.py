"""Tests of all particles at once: a check fails as in Python, and any other branch is refused.

The models here need plain `assert` statements: PYTEST_DONT_REWRITE
"""

import numpy as np
import pytest

import pfengine as pf
from tests.compiler.stepping import cloud, model_with, moved


def asserting(self, t, x, rng):
    assert np.all(x < 50)
    return 2 * x


def raising(self, t, x, rng):
    if np.isnan(x).any() or (x > 50).sum() > 0:
        raise ValueError(f"lost at {t}")
    return 2 * x


def with_a_message_about_the_cloud(self, t, x, rng):
    if not np.all(x < 50):
        raise ValueError(f"the mean is {x.mean():.3f}")
    return 2 * x


def by_extremes(self, t, x, rng):
    assert x.min() >= -50 * self.a
    if np.max(x[:, 1]) > 50:
        raise OverflowError
    return 2 * x


def only_late(self, t, x, rng):
    if (x > 50).any() and t > 5:
        raise ValueError("too late")
    return 2 * x


def within_a_mask(self, t, x, rng):
    if (high := x[:, 1] > 0).any():
        assert np.all(abs(x[high]) < 50)
        x[high] += 1
    return x


def nearly_equal(self, t, x, rng):
    assert np.allclose(x.clip(-50, 50), x)
    return 2 * x


def after_a_shortcut(self, t, x, rng):
    if (x > 50).any():
        if (low := x < 0).any():
            x[low] = 0
        raise RuntimeError("gone")
    return 2 * x


@pytest.mark.filterwarnings("error::pfengine.FilterWarning")
@pytest.mark.parametrize(
    "step",
    [
        *(asserting, raising, with_a_message_about_the_cloud, by_extremes, only_late),
        *(within_a_mask, nearly_equal, after_a_shortcut),
    ],
)
def test_a_sanity_check_fails_when_it_does_in_python(step):
    plain = model_with(sample_transition=step)
    compiled, failures = pf.compile(plain), 0
    for t in (2, 9):
        for bad in (0.0, 60.0, -60.0):
            states = cloud()
            states[1, 1300] = bad
            try:
                expected = moved(plain, t, states)
            except pf.FilterError:
                failures += 1
                with pytest.raises(pf.FilterError, match=rf"t = {t}: .*test_sanity_checks.py"):
                    moved(compiled, t, states)
            else:
                np.testing.assert_array_equal(moved(compiled, t, states), expected)
    assert failures


@pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
def test_a_check_that_fails_in_a_run_gives_its_exception_and_step():
    def step(self, t, x, rng):
        x = x + 100 + rng.normal(size=x.shape)
        if np.any(x > 750):
            raise ValueError("off the map")
        return x

    with pytest.raises(pf.FilterError, match="t = 8: ValueError: off the map"):
        pf.run(pf.compile(model_with(sample_transition=step)), np.zeros((20, 2)))


def a_branch_behind_two_tests(self, t, x, rng):
    if (x < 9).any():  # noqa: SIM114
        return x
    elif (x > -9).any():
        return x
    return -x


def both_at_once(self, t, x, rng):
    low, high = (x < 9).any(), (x > -9).any()
    return x if low or high else -x


def a_check_behind_a_test(self, t, x, rng):
    if (x[:, 0] > 9).any():
        assert np.all(x[:, 1] < 9)
    return x


def catching_a_check(self, t, x, rng):
    try:
        assert np.all(x < 9)
    except AssertionError:
        return -x
    return x


def skipping_many_times(self, t, x, rng):
    for limit in range(20):
        if (high := x > limit).any():
            x[high] -= 0.125
    return x


def test_many_tests_that_only_skip_work_compile():
    plain = model_with(sample_transition=skipping_many_times)
    np.testing.assert_array_equal(moved(pf.compile(plain)), moved(plain))


def counting_true_tests(count):
    """Return a transition that changes sign if exactly `count` of its six any() tests are true."""

    def step(self, t, x, rng):
        true = sum(bool((x > -limit).any()) for limit in range(6))
        return -x if true == count else x

    return step


def asserting_of_some(self, t, x, rng):
    assert np.isfinite(x).any()
    return x


def skipping_by_the_least(self, t, x, rng):
    if x.min() < 0:  # false if any particle is NaN
        x[x < 0] = 0
    return x


@pytest.mark.parametrize(
    "step",
    [
        *(a_branch_behind_two_tests, both_at_once, a_check_behind_a_test, catching_a_check),
        *(skipping_by_the_least, asserting_of_some),
        *map(counting_true_tests, (0, 3)),
        lambda s, t, x, rng: x - x.max(),
        lambda s, t, x, rng: np.maximum(x, x.min()),
        lambda s, t, x, rng: x * (x.max() == 9),
    ],
)
def test_any_other_test_of_all_particles_is_refused(step):
    with pytest.raises(pf.InputError, match="cannot be compiled"):
        pf.compile(model_with(sample_transition=step))
