"""Iterated conditional SMC (Andrieu, Doucet and Holenstein 2010), with or without the ancestor
sampling of Lindsten, Jordan and Schön (2014)."""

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
from pfengine.smoothing.base import Estimates, Smoother, constants_in, stored_history, stream
from pfengine.smoothing.pairs import log_transition, unreachable

_WARM_UP = 0.1  # sweeps that are left out, as a share of those that are kept


class _Sweep(Filter):
    """The bootstrap filter with independent selections, in which particle 0 follows `held`.

    `held` is a path of shape (steps, components), or None for a sweep that has none yet.
    """

    def __init__(self, held: Floats | None, redraws: bool, constants: tuple[int, ...]) -> None:
        self._held, self._redraws, self._constants = held, redraws, constants

    def select(self, setup: Setup, previous: Cloud, count: int, rng: Stream) -> Selection:
        # In no order: to overwrite the first of sorted draws would bias the rest.
        ancestors = draw_many(previous.weighting, count, rng)
        if self._held is not None:
            ancestors[0] = self._parent(setup.model, previous, rng) if self._redraws else 0
        return ancestors, -math.log(count)

    def _parent(self, model: EngineModel, previous: Cloud, rng: Stream) -> int:
        """Ancestor sampling: the held path goes on from particle i with chance W_i f(x_t | i)."""
        assert self._held is not None
        t = previous.t + 1
        later = self._held[t, :, None].repeat(previous.n_particles, axis=1)
        logs = log_transition(model, t, previous.states, later, self._constants)
        chances = Weights(logs + previous.weighting.logs)
        if not chances.finite:
            raise unreachable(t)
        return int(draw_few(chances, 1, rng)[0])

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
        if self._held is not None:
            states[:, 0] = self._held[t]
        return Move(states, setup.log_likelihood(t, states))

    def draw_path(self, setup: Setup, count: int, progress: Progress) -> tuple[Floats, np.ndarray]:
        """A path, and for each step whether its state is a new one."""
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
    """A Markov chain of paths: each sweep of the filter keeps the last path, and draws the next."""

    name = "conditional"
    remedy = "Use more iterations or more particles."
    iterations = Parameter(100, "how many sweeps to keep a path from", at_least=1, at_most=10**6)
    ancestor_sampling = Parameter(True, "whether the kept path takes a new parent at each step")

    def why_not(self, model: EngineModel, filter: Filter) -> str | None:
        if self.ancestor_sampling and (missing := model.lacks("log_transition")):
            return f"The {self.name} smoother needs {missing}, unless ancestor sampling is off."
        return super().why_not(model, filter)

    def fails_on(self, constants: tuple[int, ...], run: Run) -> str | None:
        """The filter's own run must show which components never change."""
        if run.filter.bias or run.filter.delay:
            return f"the {run.filter.name} filter gives particles new values on the way"
        return None

    def estimate(self, run: Run, found: Estimates, progress: Progress, max_bytes: int) -> None:
        steps, components, kept = len(run.data), len(run.model.state_names), self.iterations
        left_out = math.ceil(_WARM_UP * kept)
        share, extra = 1 / (1 + left_out + kept), (8 * components + 1) * steps * kept
        # A sweep stores as much as this, which is let go before the first.
        constants = constants_in(
            run, stored_history(run, part_of(progress, 0, share), max_bytes, extra)
        )
        paths, renewed = np.empty((kept, steps, components)), np.empty((kept, steps), bool)
        seeds, held = stream(run, 0).generator().integers(2**62, size=left_out + kept), None
        for k, seed in enumerate(seeds.tolist()):
            sweep, report = (
                _Sweep(held, self.ancestor_sampling, constants),
                part_of(progress, (k + 1) * share, share),
            )
            held, new = sweep.draw_path(
                replace(run.setup, seed=seed), run.options["particles"], report
            )
            if k >= left_out:
                paths[k - left_out], renewed[k - left_out] = held, new
        found.paths, found.renewal = paths, renewed.mean(axis=0)
        renewed[0] = True
        for t in range(steps):
            firsts = np.flatnonzero(renewed[:, t])
            found.record(t, paths[firsts, t].T, np.diff(firsts, append=kept))
