"""The likelihood as a function of a point in the search space."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.compiler.model import CompiledModel
from pfengine.compiler.programs import Refusal
from pfengine.core.cloning import CannotCopy
from pfengine.core.cloud import Cloud
from pfengine.errors import FilterError, InputError, ZeroLikelihood
from pfengine.exact import exact_log_likelihood
from pfengine.filters.stretches import Stretches
from pfengine.fitting.space import Space
from pfengine.models.base import EngineModel
from pfengine.models.user import PlainModel
from pfengine.running import Run

Rng = np.random.Generator


def new_seed(rng: Rng) -> int:
    return int(rng.random() * 2**52)  # a float holds it whole


def _nothing() -> None:
    pass


class Likelihood:
    """Where the model refuses its parameters or fails, the likelihood is 0 and the fit goes on.

    It takes the steps of `run` without keeping a record of them, and gives the same number.
    """

    def __init__(self, run: Run, space: Space) -> None:
        self.model, self.filter, self.space = run.model, run.filter, space
        self._setup, self.steps = run.setup, len(run.data)
        self.seed = run.setup.seed
        self.renew(_nothing)

    def renew(self, heartbeat: Callable[[], None]) -> None:
        """Start a job. `heartbeat` is called at each evaluation, and may raise to stop it."""
        self._heartbeat, self.failure = heartbeat, ""
        moments = np.empty((self.steps, 2, len(self.model.state_names)))
        ess, so_far = np.empty((2, self.steps))
        self._record = moments, ess, so_far, np.empty(self.steps, bool)

    def for_job(self, heartbeat: Callable[[], None] = _nothing) -> "Likelihood":
        """A copy with its own working arrays, since a worker may run jobs on several threads."""
        twin = copy.copy(self)
        twin.renew(heartbeat)
        return twin

    @property
    def observations(self) -> Floats:
        return self._setup.observations

    def with_observations(self, observations: Floats) -> "Likelihood":
        """Return a copy for other observations, which must have the same shape and gaps."""
        twin = self.for_job(self._heartbeat)
        twin._setup = copy.copy(self._setup)
        twin._setup.observations = observations
        return twin

    def model_at(self, z: Floats) -> EngineModel:
        values, inputs = self.space.values(z), self.model.inputs
        if isinstance(self.model, PlainModel) and not isinstance(self.model, CompiledModel):
            twin = copy.copy(self.model)  # trying a model out again takes longer than a filter
            twin.source = twin.source.with_values(**values)
            return twin
        model = self.model.with_values(**values)
        return model if inputs is None or model.inputs else model.with_inputs(inputs)

    def advance(
        self, z: Floats, cloud: Cloud | None, last: int, count: int, seed: int
    ) -> Cloud | None:
        """Filter from `cloud`, or from the beginning, to step `last`. None if that fails."""
        _, ess, so_far, _ = self._record
        so_far[cloud.t if cloud else 0 : last + 1] = -math.inf
        with self._rejecting(z):
            setup = copy.copy(self._setup)
            setup.model, setup.seed = self.model_at(z), seed
            stretches = Stretches(self.filter, setup, 1)
            cloud = cloud or self.filter.step(setup, None, count)
            while True:
                ess[cloud.t], so_far[cloud.t] = cloud.ess, cloud.log_likelihood
                self._heartbeat()
                if cloud.t == last:
                    return cloud
                later = stretches.take(cloud, last, self._record)
                cloud = self.filter.step(setup, cloud, count) if later is cloud else later
        self._heartbeat()
        return None

    def estimate(self, z: Floats, count: int, seed: int) -> float:
        cloud = self.advance(z, None, self.steps - 1, count, seed)
        return cloud.log_likelihood if cloud else -math.inf

    def curve(self, z: Floats, count: int, seed: int, steps: int) -> Floats:
        """The estimates for the first 0, 1, ..., `steps` observations."""
        self.advance(z, None, steps - 1, count, seed)
        return np.concatenate([[0.0], self._record[2][:steps]])

    def replicates(self, z: Floats, count: int, runs: int, rng: Rng) -> Floats:
        return np.array([self.estimate(z, count, new_seed(rng)) for _ in range(runs)])

    def exact(self, z: Floats) -> float:
        self._heartbeat()
        with self._rejecting(z):
            return exact_log_likelihood(self.model_at(z), self._setup.observations)
        return -math.inf

    def target(self, count: int | None, rng: Rng) -> Callable[[Floats], float]:
        """What is maximised: with the prior, if there is one; and exact, if `count` is None."""

        def height(z: Floats) -> float:
            if (prior := self.space.log_prior(z)) == -math.inf:
                return prior
            return prior + (self.estimate(z, count, new_seed(rng)) if count else self.exact(z))

        return height

    @contextmanager
    def _rejecting(self, z: Floats) -> Iterator[Any]:
        try:
            yield
        except ZeroLikelihood:
            pass
        except CannotCopy:
            raise
        except Refusal:  # an InputError, but no fault of these values: the fit must go on in Python
            raise
        except (InputError, FilterError, ArithmeticError, np.linalg.LinAlgError) as error:
            if not self.failure:
                values = ", ".join(f"{k} = {x:.4g}" for k, x in self.space.values(z).items())
                self.failure = f"With {values}: {error}"
