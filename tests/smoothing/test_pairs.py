import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

import pfengine as pf
from pfengine.errors import Cancelled
from pfengine.models.tracking import Tracking
from pfengine.progress import part_of
from pfengine.smoothing import smooth
from pfengine.smoothing.pairs import Pairs


class Opaque(Tracking):
    """Hides that its transition is Gaussian, and notes how much it is asked at once."""

    most = 0

    def can(self, ability):
        return ability != "transition_mean" and super().can(ability)

    def log_transition(self, t, previous, states):
        self.most = max(self.most, states.shape[1])
        return super().log_transition(t, previous, states)


@pytest.mark.parametrize("kind", [Tracking, Opaque])
@given(
    n=st.integers(1, 300),
    m=st.integers(1, 9),
    spread=st.sampled_from([0.1, 1, 100]),
    seed=st.integers(0, 99),
)
def test_sums_and_draws_match_the_full_table(kind, n, m, spread, seed):
    model, rng = kind(), np.random.default_rng(seed)
    earlier, later = spread * rng.normal(size=(4, n)), spread * rng.normal(size=(4, m))
    logs, later_logs, uniforms = 5 * rng.normal(size=n), rng.normal(size=m), rng.random(m)
    logs[1:][rng.random(n - 1) < 0.3] = -np.inf
    table = model.log_transition(1, np.tile(earlier, m), later.repeat(n, axis=1)).reshape(m, n)
    pairs, kernel = Pairs(model, 1, earlier, later, part_of(None)), softmax(table + logs, axis=1)
    assert np.ptp(pairs.log_forward_sums(logs) - logsumexp(table + logs, axis=1)) < 1e-6
    assert (
        np.ptp(pairs.log_backward_sums(later_logs) - logsumexp(table.T + later_logs, axis=1)) < 1e-6
    )
    np.testing.assert_allclose(pairs.smoothed_weights(logs, uniforms), uniforms @ kernel, atol=1e-7)
    by_inversion = (kernel.cumsum(axis=1) <= uniforms[:, None]).sum(axis=1)
    assert (pairs.sample_parents(logs, uniforms) == by_inversion).all()
    for extreme in (0.0, 1.0):
        assert np.isfinite(logs[pairs.sample_parents(logs, np.full(m, extreme))]).all()


@pytest.mark.parametrize("kind", [Tracking, Opaque])
def test_one_large_step_can_be_cancelled_and_never_holds_the_table(kind):
    model, states, seen = kind(), np.random.default_rng(0).normal(size=(4, 100_000)), []

    def cancel_soon(fraction):
        seen.append(fraction)
        if len(seen) == 3:
            raise Cancelled

    with pytest.raises(Cancelled):
        Pairs(model, 1, states, states, cancel_soon).log_forward_sums(np.zeros(100_000))
    assert 0 < seen[-1] < 1e-3
    assert getattr(model, "most", 0) <= 100_000


def test_a_state_that_no_particle_can_reach_is_reported():
    class Stuck(Opaque):
        def log_transition(self, t, previous, states):
            return np.full(states.shape[1], -np.inf)

    for method in ("backward", "backward-mcmc", "marginal", "two-filter"):
        with pytest.raises(pf.FilterError, match="Smoothing failed at t = 2"):
            smooth(Stuck(), np.zeros((3, 2)), method, particles=20)
