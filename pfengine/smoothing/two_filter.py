"""The generalised two-filter smoother (Briers, Doucet and Maskell 2010)."""

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.circular import unwrapped
from pfengine.core.parameters import Parameter
from pfengine.core.streams import Stream
from pfengine.errors import FilterError
from pfengine.exact.answer import checked_log_density
from pfengine.models.base import EngineModel
from pfengine.progress import Progress, part_of
from pfengine.running import Run
from pfengine.smoothing.backward import FILTER_SHARE, step_progress
from pfengine.smoothing.base import (
    Estimates,
    Smoother,
    StoredCloud,
    backward_stream,
    confirmed_constants,
    stored_history,
)
from pfengine.smoothing.pairs import Pairs

_DEGREES_OF_FREEDOM = 3  # of the Student t artificial prior
_UNIFORM_SHARE = 0.2  # the weight of the uniform part in a discrete component's artificial prior


class TwoFilter(Smoother):
    """Two-filter smoother: combines the forward filter with a backward filter. O(N^2).

    The backward filter targets gamma_t(x_t) p(y_t, ..., y_{T-1} | x_t), where the artificial prior
    gamma_t is a Student t distribution fitted to the forward cloud. That filter draws from gamma_t,
    and sums each weight over all later particles, so it needs no reversed transition. The smoothed
    weight is the forward prediction times the backward weight, divided by gamma_t.
    """

    name = "two-filter"
    needs = ("log_initial", "log_transition")
    widen = Parameter(
        1.0, "scale of the artificial prior, over that of the forward cloud", above=0, at_most=100
    )

    def why_not_with_constants(self, constants: tuple[int, ...], run: Run) -> str | None:
        if set(constants) - set(run.model.discrete_components):
            return "it draws states afresh, and none would have the values that a particle has"
        return super().why_not_with_constants(constants, run)

    def estimate(self, run: Run, estimates: Estimates, progress: Progress, max_bytes: int) -> None:
        history = stored_history(run, part_of(progress, 0, FILTER_SHARE), max_bytes)
        model, steps, constants = run.model, len(history), confirmed_constants(run, history)
        # The backward filter's cloud at t + 1, with its weights divided by the artificial prior.
        later: StoredCloud | None = None
        for t in reversed(range(steps)):
            report = step_progress(progress, t, steps)
            states, log_prior = self._sample_artificial_prior(
                model, history.pop(), backward_stream(run, t)
            )
            if history:
                pairs = Pairs(
                    model, t, history[-1].states, states, part_of(report, 0, 0.5), constants
                )
                forward = pairs.log_forward_sums(history[-1].log_weights)
            else:
                forward = checked_log_density("log_initial", 0, model.log_initial(states))
            # Unreachable states are dropped, since the model may be undefined there.
            possible = _require_possible_particle(forward, t) > -np.inf
            states, backward = states.compress(possible, 1), -log_prior[possible]
            if run.setup.observed[t]:
                log_likelihoods = model.log_likelihood(t, states, run.data.observations[t])
                backward += checked_log_density("log_likelihood", t, log_likelihoods)
            if later:
                pairs = Pairs(
                    model, t + 1, states, later.states, part_of(report, 0.5, 0.5), constants
                )
                backward += pairs.log_backward_sums(later.log_weights)
            logs = _require_possible_particle(forward[possible] + backward, t)
            estimates.record(t, states, np.exp(logs - logs.max()))
            later = StoredCloud(states, backward, None)

    def _sample_artificial_prior(
        self, model: EngineModel, cloud: StoredCloud, rng: Stream
    ) -> tuple[Floats, Floats]:
        """Return draws from the backward filter's artificial prior, and their log-densities.

        The prior is fitted to the forward filter's `cloud`: a Student t for continuous components,
        and a categorical distribution for discrete ones. Draws with an angle over pi from its mean
        are dropped. The log-densities omit a constant.
        """
        weights = np.exp(cloud.log_weights)
        wrapping = [k for k in model.angle_components if np.ptp(cloud.states[k]) > np.pi]
        states = unwrapped(cloud.states, weights, wrapping).copy()
        angles = list(model.angle_components)
        middle = states[angles] @ weights[:, None]
        count, generator = len(weights), rng.generator()
        log_prior = np.zeros(count)
        for k, values in model.discrete_components.items():
            seen = np.bincount(states[k].astype(int), weights, values)
            probabilities = (1 - _UNIFORM_SHARE) * seen / seen.sum() + _UNIFORM_SHARE / len(seen)
            states[k] = drawn = generator.choice(len(seen), count, p=probabilities)
            log_prior += np.log(probabilities)[drawn]
        if rest := [k for k in range(len(states)) if k not in model.discrete_components]:
            centre, root = _location_and_scale(states[rest], weights)
            df = _DEGREES_OF_FREEDOM
            noise = rng.normal(len(rest), count) / np.sqrt(generator.chisquare(df, count) / df)
            states[rest] = centre + self.widen * root @ noise
            log_prior -= (df + len(rest)) / 2 * np.log1p((noise**2).sum(axis=0) / df)
        # Angles drawn over pi from the mean are dropped, so that no direction is covered twice.
        in_range = (np.abs(states[angles] - middle) < np.pi).all(axis=0)
        low = cloud.states[wrapping].min(axis=1, keepdims=True)  # the start of the angles' range
        states[wrapping] = low + (states[wrapping] - low) % (2 * np.pi)
        return states.compress(in_range, 1), log_prior[in_range]


def _location_and_scale(states: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the weighted mean of the particles, and a Cholesky factor of their covariance.

    The covariance is slightly inflated, to stay positive definite even if one particle has all the
    weight.
    """
    centre = states @ weights[:, None]
    offsets = states - centre
    # When one particle has nearly all the weight, the others must still give a scale.
    cov = offsets * (weights + (weights @ weights) ** 2 / len(weights)) @ offsets.T
    # A small addition to the diagonal keeps the matrix positive definite at any scale.
    floor = 1e-6 * cov.diagonal() + (1e-12 * centre[:, 0]) ** 2 + 1e-300
    return centre, np.linalg.cholesky(cov + np.diag(floor)).astype(float)


def _require_possible_particle(logs: Floats, t: int) -> Floats:
    """Return the log-weights unchanged, or raise a FilterError if their maximum is not finite."""
    if not np.isfinite(logs.max()):
        raise FilterError(
            f"Smoothing failed at t = {t}: every particle of the backward filter is impossible. "
            "Use more particles; and if states are whole numbers, give discrete_components."
        )
    return logs
