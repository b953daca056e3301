"""The built-in linear Gaussian models with independent components."""

from functools import cached_property

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.parameters import Parameter
from pfengine.core.streams import Stream
from pfengine.kernels import linear as kernels
from pfengine.kernels.blocks import spread
from pfengine.kernels.gaussian import direct_log_density, move_autoregressive, weigh_direct
from pfengine.models.base import BlockDraw, LinearForm, ignore_float_errors, numbered
from pfengine.models.block_kernels import BlockKernels
from pfengine.models.gaussian import (
    DirectObservation,
    autoregress,
    normal_log_density,
    variance_parameter,
)
from pfengine.models.linear import LinearGaussian
from pfengine.models.linear_model import LinearModel


@ignore_float_errors
def _log_evidence(previous: Floats, constants: tuple[float, float, float], y: Floats) -> Floats:
    (slope, state_var, obs_var), out = constants, np.empty(previous.shape[1])
    means = previous if slope == 1 else slope * previous
    spread(direct_log_density, len(out), means, y, state_var + obs_var, out)
    return out


class IndependentComponents(DirectObservation, LinearModel):
    """A linear Gaussian model whose matrices are multiples of the identity, run by kernels."""

    def _describe(self, dim: int, slope: float, state_var: float, mean: float, var: float) -> None:
        """Set the model's matrices and component names, for `dim` independent AR(1) components.

        Each follows x_t = slope * x_{t-1} + N(0, state_var), from the prior N(mean, var).
        """
        eye = np.eye(dim)
        self.form = LinearForm(
            slope * eye, state_var * eye, eye, self.obs_var * eye, np.full(dim, mean), var * eye
        )
        self._slope, self._noise_sd = slope, state_var**0.5
        self._constants = slope, state_var, self.obs_var
        self.state_names, self.observation_names = numbered("x", dim), numbered("y", dim)

    def sample_initial(self, n: int, rng: Stream) -> Floats:
        mean, var = self.form.prior_mean, self.form.prior_cov[0, 0]
        return mean[0] + var**0.5 * rng.normal(len(mean), n)

    def sample_transition(self, t: int, previous: Floats, rng: Stream) -> Floats:
        return autoregress(previous, self._slope, self._noise_sd, rng)

    def block_kernels(self) -> BlockKernels:
        parameters = np.array([self._slope, self._noise_sd, self.obs_var])
        return BlockKernels(move_autoregressive, weigh_direct, parameters)

    def transition_mean(self, t: int, previous: Floats) -> Floats:
        return self._slope * previous

    @ignore_float_errors
    def log_transition(self, t: int, previous: Floats, states: Floats) -> Floats:
        return normal_log_density(states - self._slope * previous, self._constants[1]).sum(axis=0)

    def propose(
        self, t: int, previous: Floats | None, y: Floats, n: int, rng: Stream
    ) -> tuple[Floats, Floats]:
        constants = self._constants
        if previous is None:
            previous = self._prior_means(n)
            constants = 1.0, float(self.form.prior_cov[0, 0]), self.obs_var
        states = np.empty((len(y), n))
        spread(kernels.independent_posterior, n, previous, constants, y, rng.key(), states)
        return states, _log_evidence(previous, constants, y)

    def look_ahead(self, t: int, previous: Floats, y: Floats) -> Floats:
        return _log_evidence(previous, self._constants, y)

    def propose_block(
        self, before: Floats | None, ys: Floats, n: int, rng: Stream, start: int = 0
    ) -> BlockDraw:
        """Return n draws of consecutive states given their observations `ys`, for block sampling.

        `before` holds the states one step earlier, or is None at t = 0. Each component is drawn
        separately, so the cost is linear in the dimension.
        """
        parts = [
            self._component.propose_block(
                None if before is None else before[k : k + 1], ys[:, k : k + 1], n, rng
            )
            for k in range(ys.shape[1])
        ]
        return BlockDraw(
            np.concatenate([part.states for part in parts], axis=1),
            np.sum([part.log_weights for part in parts], axis=0),
            np.sum([part.look_ahead for part in parts], axis=0),
        )

    @cached_property
    def _component(self) -> LinearModel:
        return LinearGaussian(**{name: item.flat[0] for name, item in vars(self.form).items()})


class LocalLevel(IndependentComponents):
    """A random walk seen through noise."""

    name = "local-level"
    equations = (
        r"x_0 \sim \mathcal N(\text{prior\_mean}, \text{prior\_var})",
        r"x_t = x_{t-1} + \mathcal N(0, \text{level\_var})",
        r"y_t = x_t + \mathcal N(0, \text{obs\_var})",
    )
    level_var = variance_parameter(1469.1, "variance of the level's step")
    obs_var = variance_parameter(15099.0, "variance of the observation noise")
    prior_mean = Parameter(0.0, "mean of the first level")
    prior_var = variance_parameter(1e7, "variance of the first level")

    def __init__(self, /, **values: object) -> None:
        super().__init__(**values)
        self._describe(1, 1.0, self.level_var, self.prior_mean, self.prior_var)
        self.state_names = ("level",)


class Autoregressive(IndependentComponents):
    """Independent AR(1) components, each seen through noise."""

    name = "linear-gaussian"
    equations = (
        r"x_0 \sim \mathcal N(0, \text{prior\_var}\, I)",
        r"x_t = \rho\, x_{t-1} + \mathcal N(0, \text{state\_var}\, I)",
        r"y_t = x_t + \mathcal N(0, \text{obs\_var}\, I)",
    )
    dim = Parameter(1, "number of components", at_least=1, at_most=1000)
    rho = Parameter(0.9, "autoregressive coefficient")
    state_var = variance_parameter(1.0, "variance of the state noise")
    obs_var = variance_parameter(1.0, "variance of the observation noise")
    prior_var = variance_parameter(1.0, "variance of the first state")

    def __init__(self, /, **values: object) -> None:
        super().__init__(**values)
        self._describe(self.dim, self.rho, self.state_var, 0.0, self.prior_var)
