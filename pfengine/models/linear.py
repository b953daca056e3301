"""A linear Gaussian model from a user's matrices, which may take inputs and depend on dt."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pfengine.arrays import Floats
from pfengine.core.covariance import is_covariance, is_definite
from pfengine.core.parameters import Parameter
from pfengine.errors import InputError
from pfengine.keywords import checks_keywords
from pfengine.models.attributes import texts
from pfengine.models.base import LinearForm, numbered
from pfengine.models.blame import USER_FAULTS, explain
from pfengine.models.inputs import Inputs
from pfengine.models.linear_model import LinearModel

_MAX_CACHED_DTS = 4096  # how many values of dt have their matrices cached
_FORM = tuple(field.name for field in fields(LinearForm))


class LinearGaussian(LinearModel):
    """A linear Gaussian model with any matrices, for which the Kalman filter is exact.

    x_t = transition x_{t-1} + state_input u_t + N(0, state_cov), and
    y_t = observation x_t + obs_input u_t + N(0, obs_cov).
    There are d states, m observations and k inputs.

    Parameters
    ----------
    transition, state_cov : (d, d) array, or a function of dt that returns one
        `state_cov` may be singular.
    observation : (m, d) array
    obs_cov : (m, m) array
    prior_mean : (d,) array
    prior_cov : (d, d) array
        With `prior_mean`, the distribution of x_0. It may be singular.
    state_input : (d, k) array, or a function of dt that returns one, optional
    obs_input : (m, k) array, optional
    input_names : sequence of str, optional
        The columns that make up u. By default they are u, or u1, u2, and so on.

    Examples
    --------
    >>> import pfengine as pf
    >>> cart = pf.LinearGaussian(
    ...     transition=1, state_cov=lambda dt: 0.1 * dt, state_input=lambda dt: dt,
    ...     observation=1, obs_cov=1, prior_mean=0, prior_cov=1, input_names=["speed"],
    ... )
    >>> data = pf.Data([0.0, 6.0], times=[0, 3], inputs=[0, 2])
    >>> pf.exact_filter(cart, data).mean[:, 0]
    array([0., 6.])
    """

    name = "linear-gaussian"
    equations = (r"x_t = F x_{t-1} + \mathcal N(0, Q)", r"y_t = H x_t + \mathcal N(0, R)")

    _assignable_arguments = (*_FORM, "state_input", "obs_input")

    @checks_keywords
    def __init__(
        self,
        *,
        transition: ArrayLike | Callable[[float], ArrayLike],
        state_cov: ArrayLike | Callable[[float], ArrayLike],
        observation: ArrayLike,
        obs_cov: ArrayLike,
        prior_mean: ArrayLike,
        prior_cov: ArrayLike,
        state_input: ArrayLike | Callable[[float], ArrayLike] | None = None,
        obs_input: ArrayLike | None = None,
        input_names: Sequence[str] = (),
    ) -> None:
        if any(isinstance(value, Parameter) for value in self.values.values()):
            raise InputError(
                f"{type(self).__name__} is a LinearGaussian, which cannot have a Parameter. "
                "Write it as a pfengine.Model."
            )
        observed, dim = _matrix("observation", observation).shape
        given = {"transition": transition, "state_cov": state_cov, "state_input": state_input}
        self.functions = {name: item for name, item in given.items() if callable(item)}
        self.uses_dt = bool(self.functions)
        given |= {name: self._call(name, 1.0) for name in self.functions}
        self.form = LinearForm(  # at dt = 1
            transition=_matrix("transition", given["transition"], (dim, dim)),
            state_cov=_covariance("state_cov", given["state_cov"], dim),
            observation=_matrix("observation", observation),
            obs_cov=_covariance("obs_cov", obs_cov, observed),
            prior_mean=_matrix("prior_mean", prior_mean, (1, dim))[0],
            prior_cov=_covariance("prior_cov", prior_cov, dim),
        )
        if not is_definite(self.form.obs_cov):
            raise InputError("obs_cov must be positive definite: a weight needs a density.")
        self.state_names, self.observation_names = numbered("x", dim), numbered("y", observed)
        self.input_names = input_names  # type: ignore[assignment]
        self._take_inputs(given["state_input"], obs_input)
        for name in _FORM:
            # Read-only, since an edit in place would not reach what is computed from it.
            matrix = getattr(self.form, name).view()
            matrix.flags.writeable = False
            setattr(self, name, self.functions.get(name, matrix))
        self._matrices_by_dt: dict[float, tuple[LinearForm, Floats]] = {}

    def _take_inputs(self, state_input: Any, obs_input: Any) -> None:
        names, (observed, dim) = texts(self, "input_names"), self.form.observation.shape
        given = {"state_input": (state_input, dim), "obs_input": (obs_input, observed)}
        gains = {
            name: _input_matrix(name, *item) for name, item in given.items() if item[0] is not None
        }
        if names and not gains:
            raise InputError("input_names goes with state_input or obs_input.")
        count = len(names) or max((gain.shape[1] for gain in gains.values()), default=0)
        self.input_names = names or numbered("u", count)
        self.state_input, self.obs_input = (
            _matrix(name, gains[name], (rows, count)) if name in gains else np.zeros((rows, count))
            for name, (_, rows) in given.items()
        )
        if count:
            self.equations = (
                r"x_t = F x_{t-1} + B u_t + \mathcal N(0, Q)",
                r"y_t = H x_t + D u_t + \mathcal N(0, R)",
            )

    def with_inputs(self, inputs: Inputs) -> Self:
        bound = super().with_inputs(inputs)
        vars(bound).pop("_has_densities", None)  # it depends on the values of dt
        return bound

    @cached_property
    def _has_densities(self) -> bool:
        gaps = np.unique(self.inputs.dt[1:]).tolist() if self.inputs and self.uses_dt else [1.0]
        noises = (self.over(dt)[0].state_cov for dt in gaps)
        return is_definite(self.form.prior_cov) and all(map(is_definite, noises))

    def observation_beside(self, component: int) -> int | None:
        row = super().observation_beside(component)
        return None if row is None or self.obs_input[row].any() else row

    def linear_form(self, t: int = 1) -> LinearForm:
        return self.over(self.inputs_at(t)[1])[0] if t and self.uses_dt else self.form

    def linear_shifts(self, t: int) -> tuple[Floats, Floats]:
        if not self.input_names:
            return self._no_shifts
        u, dt = self.inputs_at(t)
        return self.over(dt)[1] @ u if t else self._no_shifts[0], self.obs_input @ u

    def over(self, dt: float) -> tuple[LinearForm, Floats]:
        """Return the model's matrices for a step of length dt, and B of the input term B u_t."""
        if not self.uses_dt:
            return self.form, self.state_input
        if (found := self._matrices_by_dt.get(dt)) is None:
            if len(self._matrices_by_dt) >= _MAX_CACHED_DTS:
                self._matrices_by_dt.clear()
            found = self._matrices_by_dt[dt] = self._evaluate(dt)
        return found

    def _evaluate(self, dt: float) -> tuple[LinearForm, Floats]:
        form, gain, dim = self.form, self.state_input, len(self.state_names)
        for name in self.functions:
            label, values = f"{name}({dt:g})", self._call(name, dt)
            if name == "transition":
                form = replace(form, transition=_matrix(label, values, (dim, dim)))
            elif name == "state_cov":
                form = replace(form, state_cov=_covariance(label, values, dim))
            else:
                gain = _matrix(label, _input_matrix(label, values, dim), gain.shape)
        return form, gain

    def _call(self, name: str, dt: float) -> Any:
        try:
            return self.functions[name](dt)
        except USER_FAULTS as error:
            raise InputError(f"{name} failed at dt = {dt:g}: {explain(error)}") from error


def _matrix(name: str, values: Any, shape: tuple[int, ...] | None = None) -> Floats:
    try:
        matrix = np.array(values, dtype=float, ndmin=2, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers.") from None
    if matrix.ndim != 2 or matrix.size == 0 or matrix.shape != (shape or matrix.shape):
        raise InputError(f"{name} has shape {matrix.shape}; expected {shape or 'a matrix'}.")
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds NaN or infinity.")
    return matrix


def _input_matrix(name: str, values: Any, rows: int) -> Floats:
    """Return `values` as the matrix that multiplies the control inputs, a column for each input.

    A flat list of length `rows` is taken as a single input's column. `name` is the parameter's
    name, for error messages.
    """
    matrix = _matrix(name, values)
    return matrix.T.copy() if matrix.shape == (1, rows) else matrix


def _covariance(name: str, values: Any, size: int) -> Floats:
    matrix = _matrix(name, values, (size, size))
    if not is_covariance(matrix):
        raise InputError(f"{name} must be symmetric and positive semi-definite.")
    return matrix
