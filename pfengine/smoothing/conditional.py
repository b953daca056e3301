"""Iterated conditional SMC, with or without ancestor sampling (CPF-AS).

See Andrieu, Doucet and Holenstein (2010), and Lindsten, Jordan and Schön (2014).
"""

import math
from dataclasses import replace

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.core.cloud import Cloud
from pfengine.core.parameters import Parameter
from pfengine.core.resampling import draw_few, draw_many
from pfengine.core.streams import SMOOTH, Stream
from pfengine.core.weights import Weights
from pfengine.filters.base import Filter, Move, Selection, Setup, selected
from pfengine.models.base import EngineModel
from pfengine.progress import Progress, part_of
from pfengine.running import Run
from pfengine.smoothing.base import (
    Estimates,
    Smoother,
    backward_stream,
    confirmed_constants,
    stored_history,
)
from pfengine.smoothing.pairs import log_transition, zero_density_error

_BURN_IN = 0.1  # the sweeps that are discarded, as a share of those that are kept


class _ConditionalFilter(Filter):
    """A bootstrap filter with multinomial resampling, in which particle 0 follows a given path.

    `reference` is that path, of shape (steps, components). It is None in the first sweep of
    conditional SMC, which is an ordinary filter.
    """

    def __init__(
        self, reference: Floats | None, ancestor_sampling: bool, constants: tuple[int, ...]
    ) -> None:
        self._reference = reference
        self._ancestor_sampling = ancestor_sampling
        self._constants = constants

    def select(self, setup: Setup, previous: Cloud, count: int, rng: Stream) -> Selection:
        # The draws are unsorted, because overwriting the first of sorted draws biases the rest.
        ancestors = draw_many(previous.weighting, count, rng)
        if self._reference is not None:
            ancestors[0] = (
                self._sample_ancestor(setup.model, previous, rng) if self._ancestor_sampling else 0
            )
        return ancestors, -math.log(count)

    def _sample_ancestor(self, model: EngineModel, previous: Cloud, rng: Stream) -> int:
        """Return a new ancestor for the reference path's state x_t, by ancestor sampling.

        Particle i of `previous` is drawn with probability proportional to W_i f(x_t | x_{t-1}^i).
        """
        assert self._reference is not None
        t = previous.t + 1
        later = self._reference[t, :, None].repeat(previous.n_particles, axis=1)
        logs = log_transition(model, t, previous.states, later, self._constants)
        backward_weights = Weights(logs + previous.weighting.logs)
        if not backward_weights.finite:
            raise zero_density_error(t)
        return int(draw_few(backward_weights, 1, rng)[0])

    def move(
        self,
        setup: Setup,
        t: int,
        previous: Cloud | None,
        ancestors: Indices | None,
        count: int,
        rng: Stream,
    ) -> Move:
        if previous is None:
            states = setup.model.sample_initial(count, rng)
        else:
            states = setup.model.sample_transition(t, selected(previous.states, ancestors), rng)
        if self._reference is not None:
            states[:, 0] = self._reference[t]
        return Move(states, setup.log_likelihood(t, states))

    def draw_path(self, setup: Setup, count: int, progress: Progress) -> tuple[Floats, np.ndarray]:
        """Run the conditional filter with `count` particles, and draw one path from its genealogy.

        Return the path, and a mask of the steps at which it leaves the reference path.
        """
        steps, cloud, history = len(setup.observations), None, []
        for t in range(steps):
            progress(t / steps)
            cloud = self.step(setup, cloud, count)
            history.append((cloud.states, cloud.ancestors))
        assert cloud is not None
        path, renewed = np.empty((steps, len(cloud.states))), np.empty(steps, bool)
        particle = draw_few(cloud.weighting, 1, Stream(setup.seed, SMOOTH, 0))[0]
        for t in reversed(range(steps)):
            states, ancestors = history.pop()
            path[t], renewed[t] = states[:, particle], particle != 0
            particle = particle if ancestors is None else ancestors[particle]
        return path, renewed


class Conditional(Smoother):
    """Conditional SMC (CPF-AS by default): a Markov chain whose sweeps each draw a whole path."""

    name = "conditional"
    remedy = "Use more iterations or more particles."
    iterations = Parameter(100, "how many sweeps follow the burn-in", at_least=1, at_most=10**6)
    ancestor_sampling = Parameter(True, "whether to redraw the reference path's ancestors")

    def why_not(self, model: EngineModel, filter: Filter) -> str | None:
        if self.ancestor_sampling and (missing := model.lacks("log_transition")):
            return f"The {self.name} smoother needs {missing}, unless ancestor sampling is off."
        return super().why_not(model, filter)

    def why_not_with_constants(self, constants: tuple[int, ...], run: Run) -> str | None:
        """Return why conditional SMC cannot estimate static state components, or None if it can.

        The ordinary filter's run confirms which components are static, so it must not alter them.
        """
        if run.filter.bias or run.filter.delay:
            return f"the {run.filter.name} filter gives particles new values on the way"
        return None

    def estimate(self, run: Run, estimates: Estimates, progress: Progress, max_bytes: int) -> None:
        steps, components, kept = len(run.data), len(run.model.state_names), self.iterations
        burn_in = math.ceil(_BURN_IN * kept)
        share = 1 / (1 + burn_in + kept)  # of the progress bar, for the filter or one sweep
        extra = (8 * components + 1) * steps * kept  # the bytes of `paths` and `renewed`
        # The filter's history is as large as a sweep's, so storing it also checks max_bytes.
        constants = confirmed_constants(
            run, stored_history(run, part_of(progress, 0, share), max_bytes, extra)
        )
        paths, renewed = np.empty((kept, steps, components)), np.empty((kept, steps), bool)
        seeds = backward_stream(run, 0).generator().integers(2**62, size=burn_in + kept)
        reference = None
        for k, seed in enumerate(seeds.tolist()):
            sweep = _ConditionalFilter(reference, self.ancestor_sampling, constants)
            report = part_of(progress, (k + 1) * share, share)
            reference, new = sweep.draw_path(
                replace(run.setup, seed=seed), run.options["particles"], report
            )
            if k >= burn_in:
                paths[k - burn_in], renewed[k - burn_in] = reference, new
        estimates.paths, estimates.renewal = paths, renewed.mean(axis=0)
        # Consecutive sweeps with the same state make one particle, weighted by their number.
        renewed[0] = True
        for t in range(steps):
            firsts = np.flatnonzero(renewed[:, t])
            estimates.record(t, paths[firsts, t].T, np.diff(firsts, append=kept))
