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
from pfengine.filters.fused_loop import FusedLoop
from pfengine.fitting.space import Space
from pfengine.models.base import EngineModel
from pfengine.models.user import PlainModel
from pfengine.running import Run

Rng = np.random.Generator


def new_seed(rng: Rng) -> int:
    """Return a random seed for one filter run, small enough to be stored exactly as a float."""
    return int(rng.random() * 2**52)


def _no_heartbeat() -> None:
    pass


class Likelihood:
    """The log-likelihood of the data as a function of the unconstrained parameter vector z.

    An estimate equals that of `pfengine.run` with the same seed, but no history is kept. Where the
    model refuses its parameters or fails, the result is -inf, and `failure` holds the text of the
    first such error.
    """

    def __init__(self, run: Run, space: Space) -> None:
        self.model, self.filter, self.space = run.model, run.filter, space
        self._setup, self.steps = run.setup, len(run.data)
        self.seed = run.setup.seed
        self._reset(_no_heartbeat)

    def _reset(self, heartbeat: Callable[[], None]) -> None:
        """Allocate new arrays for a filter's per-step output, and forget the saved error `failure`.

        `heartbeat` will be called during each evaluation, and may raise to cancel the fit.
        """
        self._heartbeat, self.failure = heartbeat, ""
        moments = np.empty((self.steps, 2, len(self.model.state_names)))
        ess, cumulative = np.empty((2, self.steps))
        self._record = moments, ess, cumulative, np.empty(self.steps, bool)

    def for_job(self, heartbeat: Callable[[], None] = _no_heartbeat) -> "Likelihood":
        """Return a copy with its own working arrays, since jobs may run on several threads.

        The copy starts with no saved error. It calls `heartbeat` during each evaluation, which may
        report progress or raise to cancel the fit.
        """
        duplicate = copy.copy(self)
        duplicate._reset(heartbeat)
        return duplicate

    @property
    def observations(self) -> Floats:
        return self._setup.observations

    def with_observations(self, observations: Floats) -> "Likelihood":
        """Return a copy for other observations, which must have the same shape and missing rows."""
        duplicate = self.for_job(self._heartbeat)
        duplicate._setup = copy.copy(self._setup)
        duplicate._setup.observations = observations
        return duplicate

    def model_at(self, z: Floats) -> EngineModel:
        """Return a copy of the model with the parameters z, given in unconstrained coordinates."""
        values, inputs = self.space.values(z), self.model.inputs
        if isinstance(self.model, PlainModel) and not isinstance(self.model, CompiledModel):
            duplicate = copy.copy(self.model)  # skips the model's checks, which are slow
            duplicate.source = duplicate.source.with_values(**values)
            return duplicate
        model = self.model.with_values(**values)
        return model if inputs is None or model.inputs else model.with_inputs(inputs)

    def advance(
        self, z: Floats, cloud: Cloud | None, last: int, count: int, seed: int
    ) -> Cloud | None:
        """Filter with the parameters z from `cloud` to step `last`, and return the cloud there.

        If `cloud` is None, the filter starts from the initial distribution. `count` is the number
        of particles. Each step's cumulative log-likelihood is written to this object's working
        arrays. Return None if the model fails or all weights become zero.
        """
        _, ess, cumulative, _ = self._record
        cumulative[cloud.t if cloud else 0 : last + 1] = -math.inf
        with self._catching_model_errors(z):
            setup = copy.copy(self._setup)
            setup.model, setup.seed = self.model_at(z), seed
            fused_loop = FusedLoop(self.filter, setup, 1)
            cloud = cloud or self.filter.step(setup, None, count)
            while True:
                ess[cloud.t], cumulative[cloud.t] = cloud.ess, cloud.log_likelihood
                self._heartbeat()
                if cloud.t == last:
                    return cloud
                later = fused_loop.advance(cloud, last, self._record)
                cloud = self.filter.step(setup, cloud, count) if later is cloud else later
        self._heartbeat()
        return None

    def estimate(self, z: Floats, count: int, seed: int) -> float:
        """Return the log-likelihood estimate at z from one filter with `count` particles.

        z is the unconstrained parameter vector. Return -inf if the model fails or all weights
        become zero.
        """
        cloud = self.advance(z, None, self.steps - 1, count, seed)
        return cloud.log_likelihood if cloud else -math.inf

    def cumulative_estimates(self, z: Floats, count: int, seed: int, steps: int) -> Floats:
        """Return one filter's log-likelihoods of the first 0, 1, ..., `steps` observations.

        The filter has `count` particles and the unconstrained parameter vector z. The values are
        -inf from any step at which it fails.
        """
        self.advance(z, None, steps - 1, count, seed)
        return np.concatenate([[0.0], self._record[2][:steps]])

    def replicates(self, z: Floats, count: int, runs: int, rng: Rng) -> Floats:
        """Return the log-likelihood estimates at z from `runs` independent filters.

        z is the unconstrained parameter vector, and each filter has `count` particles.
        """
        return np.array([self.estimate(z, count, new_seed(rng)) for _ in range(runs)])

    def exact(self, z: Floats) -> float:
        """Return the exact log-likelihood at z, or -inf if the model fails there."""
        self._heartbeat()
        with self._catching_model_errors(z):
            return exact_log_likelihood(self.model_at(z), self._setup.observations)
        return -math.inf

    def objective(self, count: int | None, rng: Rng) -> Callable[[Floats], float]:
        """Return the function of z to maximise: the log-likelihood plus any log-prior.

        Each call runs a new filter with `count` particles, or is exact if `count` is None.
        """

        def evaluate(z: Floats) -> float:
            if (prior := self.space.log_prior(z)) == -math.inf:
                return prior
            return prior + (self.estimate(z, count, new_seed(rng)) if count else self.exact(z))

        return evaluate

    @contextmanager
    def _catching_model_errors(self, z: Floats) -> Iterator[Any]:
        """Return a context manager that suppresses the model's errors at the parameter vector z.

        The first one's text is kept in `self.failure`, with the parameter values. A filter whose
        weights all become zero is suppressed and not recorded. Failures to copy or compile the
        model are still raised.
        """
        try:
            yield
        except ZeroLikelihood:
            pass
        except CannotCopy:
            raise
        except Refusal:  # the compiler's fault, not the values': the fit must restart in Python
            raise
        except (InputError, FilterError, ArithmeticError, np.linalg.LinAlgError) as error:
            if not self.failure:
                values = ", ".join(f"{k} = {x:.4g}" for k, x in self.space.values(z).items())
                self.failure = f"With {values}: {error}"
