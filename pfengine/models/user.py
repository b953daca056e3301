"""The wrapper through which the engine calls a user's `Model`, and checks what it returns."""

import copy
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.options import PARTICLES, STEPS
from pfengine.core.parameters import Parameter
from pfengine.core.streams import MOVE, Stream
from pfengine.errors import FilterError, InputError, Message
from pfengine.models import attributes
from pfengine.models.base import EngineModel
from pfengine.models.blame import USER_FAULTS, explain
from pfengine.models.contract import (
    CLOUDS,
    FROM_DATA,
    METHODS,
    METHODS_FOR,
    REQUIRED_METHODS,
    Method,
    Returns,
)
from pfengine.models.inputs import Inputs
from pfengine.models.interface import Model
from pfengine.models.measuring import found_measures
from pfengine.models.rows import also_taking_rows

__all__ = ["Model", "ModelDescription", "PlainModel"]

_TRIAL_PARTICLES = 11  # chosen so that it is unlikely to equal the state's dimension


@dataclass(frozen=True)
class ModelDescription:
    """What is inferred about a user's model from its signatures and a few test calls.

    That is its components' names, which methods take u or dt, whether its states are scalars or
    integers, and any warning about the model.
    """

    input_names: tuple[str, ...]
    data_arguments: dict[str, tuple[str, ...]]  # for each method, which of u and dt it takes
    state_names: tuple[str, ...] = ("x",)
    observation_names: tuple[str, ...] = ("y",)
    observation_width_is_known: bool = False
    has_scalar_states: bool = False  # of shape (n,) and not (n, 1)
    has_integer_states: bool = False
    caveat: str = ""


class PlainModel(EngineModel):
    """The wrapper that gives a user's NumPy `Model` the interface of an `EngineModel`.

    `observed` is the data's number of columns, if there are data. A `description` from another
    copy of the same model saves the trial calls, which take longer than a small run.
    """

    has_gaussian_transition = False  # a user's transition_cov gives only the noise's variance

    def __init__(
        self,
        source: Model,
        observed: int | None = None,
        inputs: Inputs | None = None,
        description: ModelDescription | None = None,
    ) -> None:
        self.source, self._observed = source, observed
        self.name = str(source.name or type(source).__name__)  # type: ignore[misc]
        self.parameters = source.parameters  # type: ignore[misc]
        if description is None:
            self._describe_by_trial(inputs)
        else:
            self._set_description(description)
        self._read_declared_attributes()
        self.inputs = inputs if self.driven else None

    def _set_description(self, description: ModelDescription) -> None:
        self.description = description
        self.input_names = description.input_names
        self.uses_dt = any("dt" in names for names in description.data_arguments.values())
        self.state_names = description.state_names
        self.observation_names = description.observation_names
        self.caveat = description.caveat

    def _describe_by_trial(self, inputs: Inputs | None) -> None:
        for method in REQUIRED_METHODS:
            if not self.has(method):
                raise InputError(f"The model {self.name} has no method {method}.")
        self._set_description(self._read_signatures())
        # Trial calls need some u and dt, even before there are data.
        self.inputs = Inputs(np.ones((2, len(self.input_names))), np.arange(2.0))
        if inputs is not None:
            self.inputs = inputs.extended(self.inputs.u, np.ones(2), 2)
        self._set_description(self._find_shapes())
        self._set_description(replace(self.description, caveat=self._find_caveat()))

    def _read_signatures(self) -> ModelDescription:
        """Return a description with the model's `input_names`, and which methods take `u` or `dt`.

        Those arguments are the control inputs and the elapsed time. Other fields keep their
        defaults. Raises InputError if a method takes `u` and the model names no inputs.
        """
        input_names = attributes.texts(self.source, "input_names")
        data_arguments = {
            name: attributes.data_arguments(getattr(self.source, name), len(method.arguments))
            for name, method in METHODS.items()
            if self.has(name) and method.returns is not Returns.INPUTS
        }
        for name, wanted in data_arguments.items():
            if "u" in wanted and not input_names:
                raise InputError(f"{name} takes u, so {self.name} must list its input_names.")
        return ModelDescription(input_names, data_arguments)

    def _find_shapes(self) -> ModelDescription:
        """Return the model's description with its state and observation components filled in.

        Test calls of `sample_initial` and `sample_observation` show how many components there are,
        and whether the states are scalars or integers.
        """
        source, rng = self.source, Stream(0, MOVE, 0).generator()
        first = self._call_source("sample_initial", 0, _TRIAL_PARTICLES, rng)
        state_names = attributes.names(source, "state_names", "x", _width("sample_initial", first))
        width = self._observed
        if self.has("sample_observation"):
            # With data at hand a broken sampler need not stop the filter, which may never call it.
            with suppress(FilterError) if self._observed else nullcontext():
                sample = self._call_source("sample_observation", 0, 0, first.copy(), rng)
                width = _width("sample_observation", sample)
        return replace(
            self.description,
            state_names=state_names,
            observation_names=attributes.names(source, "observation_names", "y", width),
            observation_width_is_known=bool(width or attributes.texts(source, "observation_names")),
            has_scalar_states=first.ndim < 2,
            has_integer_states=first.dtype.kind != "f",
        )

    def _find_caveat(self) -> str:
        """Return a warning about the model that applies to any data, or an empty string.

        Test draws of two steps look for two faults: random numbers that do not come from the `rng`
        argument, and a transition whose results are truncated because the state array holds
        integers.
        """
        try:
            first, second = self._draw_two_steps()
            is_repeatable = np.array_equal(second, self._draw_two_steps()[1], equal_nan=True)
        except FilterError:  # a run will report the error at the step where it occurs
            return ""
        if is_repeatable:
            return self.truncation_warning(1, first)
        return (
            f"{self.name} draws random numbers from elsewhere than its rng argument, so the "
            "same seed will not give the same run."
        )

    def _draw_two_steps(self) -> tuple[Floats, Floats]:
        first = PlainModel.sample_initial(self, _TRIAL_PARTICLES, Stream(0, MOVE, 0))
        return first, PlainModel.sample_transition(self, 1, first, Stream(0, MOVE, 1))

    def truncation_warning(self, t: int, previous: Floats) -> str:
        """Return a warning if the transition loses fractions because its states are integers.

        The transition to step t from `previous` is tried with integer states and with floats.
        Return an empty string if nothing is lost.
        """
        if not self.description.has_integer_states:
            return ""
        in_floats = copy.copy(self)
        in_floats.description = replace(self.description, has_integer_states=False)
        try:
            given, meant = (
                PlainModel.sample_transition(model, t, previous, Stream(0, MOVE, t))
                for model in (self, in_floats)
            )
        except FilterError:  # the model needs integer states, as counts or as indices
            return ""
        lost = (given == given.round()) & (np.abs(meant - meant.round()) > 1e-6)
        if not lost.any():
            return ""
        k, i = np.argwhere(lost)[0]
        what = (
            f"At t = {t} sample_transition cuts {self.state_names[k]} short, from "
            f"{meant[k, i]:.6g} to {given[k, i]:.0f}"
        )
        return Message(
            f"{what}: sample_initial returns integers, and an array of integers drops the "
            "fraction of what is stored in it. Start from floats, or round on purpose.",
            short=f"{what}.",
        )

    @property
    def values(self) -> dict[str, Any]:
        return self.source.values

    def with_values(self, /, **changes: object) -> Self:
        return type(self)(self.source.with_values(**changes), self._observed, self.inputs)

    def has(self, method: str) -> bool:
        """Return whether the user's model defines this method."""
        return callable(getattr(self.source, method, None))

    def can(self, ability: str) -> bool:
        if ability == "propose":
            return self.proposes(0) or self.proposes(1)
        return ability in METHODS and all(map(self.has, METHODS_FOR.get(ability, (ability,))))

    def proposes(self, t: int) -> bool:
        """Return whether the user's model defines a proposal for step t."""
        return all(map(self.has, METHODS_FOR["proposal" if t else "proposal for the first step"]))

    def observation_beside(self, component: int) -> int | None:
        return next((j for j, k in sorted(self._measures.items()) if k == component), None)

    @cached_property
    def _measures(self) -> dict[int, int]:
        if self._declared_measures is not None:
            return self._declared_measures
        return found_measures(self, self.default_steps if self.inputs is None else len(self.inputs))

    def propose(
        self, t: int, previous: Floats | None, y: Floats, n: int, rng: Stream
    ) -> tuple[Floats, Floats]:
        if previous is None:
            states = self.sample_initial_proposal(n, y, rng)
            target = self.log_initial(states) + self.log_likelihood(t, states, y)
            return states, target - self.log_initial_proposal(states, y)
        states = self.sample_proposal(t, previous, y, rng)
        target = self.log_transition(t, previous, states) + self.log_likelihood(t, states, y)
        return states, target - self.log_proposal(t, previous, states, y)

    def call_in_python(self, method: Method, *arguments: Any) -> Any:
        """Call the user's uncompiled version of `method`, and return its shape-checked result.

        The arguments and the result have a column for each particle. They are transposed for the
        user's code, which has a row for each, and a `Stream` becomes a NumPy Generator.
        """
        t, count, observed = 0, 1, len(self.observation_names)
        converted = []
        for name, value in zip(method.arguments, arguments, strict=True):
            if name in CLOUDS:
                count, value = value.shape[1], self._rows(value)
            elif name == "t":
                t = value
            elif name == "rng":
                value = value.generator()
            elif name == "n":
                count = value
            elif name == "y":
                observed, value = len(value), value[0] if len(value) == 1 else value.copy()
            elif name == "ys":
                observed, value = len(value), (value[0] if len(value) == 1 else value.T).copy()
            converted.append(value)
        values = self._call_source(method.name, t, *converted)
        match method.returns:
            case Returns.STATES:
                return _columns(values, len(self.state_names), count, method.name, t)
            case Returns.LOG_DENSITIES:
                return _columns(values, 1, count, method.name, t)[0]
            case Returns.OBSERVATIONS:
                return _columns(values, observed, count, method.name, t)
            case Returns.MASK:
                return _columns(values, observed, count, method.name, t) != 0
            case Returns.ONE_OBSERVATION:
                return _columns(values, observed, 1, method.name, t)[:, 0]
            case Returns.INPUTS:
                return _columns(values, len(self.input_names), 1, method.name, t)[:, 0]
            case Returns.STATE_COVARIANCE:
                return _covariance(values, len(self.state_names), method.name, t)
            case Returns.OBSERVATION_COVARIANCE:
                return _covariance(values, observed, method.name, t)

    def canonical_observation(self, t: int, y: Floats) -> Any:
        if not self.has("canonical_observation"):
            return y
        return self.call_in_python(METHODS["canonical_observation"], t, y)

    def transition_cov(self, t: int = 1) -> Any:
        return self.call_in_python(METHODS["transition_cov"], t)

    def observation_cov(self, t: int = 0) -> Any:
        return self.call_in_python(METHODS["observation_cov"], t)

    def _read_declared_attributes(self) -> None:
        """Copy the user's optional attributes, such as `angle_components`, after validating them.

        They may depend on the parameters, so they are read for every copy of the model.
        """
        source, states = self.source, self.state_names
        observed = self.observation_names if self.description.observation_width_is_known else None
        self.equations = attributes.texts(source, "equations")
        steps = getattr(source, "default_steps", self.default_steps)
        self.default_steps = STEPS.check("default_steps", steps)
        count = getattr(source, "default_particles", self.default_particles)
        self.default_particles = PARTICLES.check("default_particles", count)
        if (clip := getattr(source, "error_clip", None)) is not None:
            self.error_clip = Parameter(1.0, above=0).check("error_clip", clip)
        self.discrete_components = attributes.discrete_components(source, len(states))
        self.angle_components = attributes.positions(source, "angle_components", states)
        self.angle_observations = attributes.positions(source, "angle_observations", observed)
        self._declared_measures = attributes.measures(source, observed, states)
        self.world_map = attributes.world_map(source, observed, states)

    def _rows(self, states: Floats) -> np.ndarray:
        """Return a copy of `states` with a row for each particle, to pass to a user's method.

        It is flat if the model's state is a scalar, and of integers if the model's states are
        integers.
        """
        rows = states[0] if self.description.has_scalar_states else states.T
        if self.description.has_integer_states and _are_integers(rows):
            return rows.astype(np.int64, order="C")  # they may be used as indices
        return rows.copy()

    def _call_source(self, method: str, t: int, *arguments: object) -> np.ndarray:
        """Call the user's model method of this name, and return its result as an array.

        Step t's control inputs u and time step dt are added if the method takes them. Raises
        FilterError if the method fails or does not return real numbers.
        """
        keywords = {}
        if wanted := self.description.data_arguments.get(method):
            from_data = dict(zip(FROM_DATA, self.inputs_at(t), strict=True))
            keywords = {name: from_data[name] for name in wanted}
        try:
            returned = getattr(self.source, method)(*arguments, **keywords)
        except MemoryError:
            raise
        except USER_FAULTS as error:
            raise FilterError(f"{method} failed at t = {t}: {explain(error)}") from error
        if returned is None:
            raise FilterError(f"{method} returned None at t = {t}. Is a return missing?")
        if np.ma.is_masked(returned):
            raise FilterError(f"{method} returned masked values at t = {t}.")
        try:
            values = np.asarray(returned)
        except (ValueError, TypeError):
            raise FilterError(f"{method} returned rows of unequal length at t = {t}.") from None
        if values.dtype.kind not in "fiub":
            kinds = {"c": "complex numbers", "U": "text", "S": "text"}
            what = kinds.get(values.dtype.kind, f"a {type(returned).__name__} of {values.dtype}")
            raise FilterError(f"{method} returned {what} at t = {t}; expected real numbers.")
        return values


def _wrapper(method: Method) -> Callable[..., Any]:
    def call(model: PlainModel, *arguments: Any) -> Any:
        return model.call_in_python(method, *arguments)

    return also_taking_rows(method, call)


for _method in METHODS.values():
    if _method.name not in vars(PlainModel):
        setattr(PlainModel, _method.name, _wrapper(_method))


def _are_integers(values: Floats) -> bool:
    return bool(np.isfinite(values).all() and (values == values.round()).all())


def _columns(values: np.ndarray, width: int, count: int, method: str, t: int) -> Floats:
    """Return a user's result `values`, of shape (count, width), transposed to (width, count).

    An axis of length 1 may be missing. Any other shape raises a FilterError that names the model's
    `method` and the step t.
    """
    # An axis of length 1 may be left out, as SciPy's distributions do.
    is_squeezed = 1 in (width, count) and values.ndim < 2 and values.size == count * width
    if values.shape != (count, width) and not is_squeezed:
        expected = (count,) if width == 1 else (count, width)
        raise FilterError(
            f"{method} returned shape {values.shape} at t = {t}; expected {expected}."
        )
    return np.array(values.reshape(count, width).T, dtype=float, order="C")


def _covariance(values: np.ndarray, size: int, method: str, t: int) -> Floats:
    """Return a covariance matrix from a user's matrix, vector of variances or single variance.

    The matrix is `size` by `size`. A wrong shape, or a negative or NaN variance, raises a
    FilterError that names the model's `method` and the step t.
    """
    if values.shape not in ((), (size,), (size, size)):
        raise FilterError(
            f"{method} returned shape {values.shape} at t = {t}; expected {(size, size)}."
        )
    matrix = values.astype(float) if values.ndim == 2 else values * np.eye(size)
    if not (matrix.diagonal() >= 0).all():
        raise FilterError(f"{method} returned a negative variance or NaN at t = {t}.")
    return matrix


def _width(method: str, trial: np.ndarray) -> int:
    """Return the number of components for each particle in `trial`, a result of the user's model.

    `trial` comes from a test call of the method named `method`. Raises FilterError unless it has
    one value or row for each test particle.
    """
    count = _TRIAL_PARTICLES
    if trial.ndim not in (1, 2) or len(trial) != count or not trial.size:
        raise FilterError(
            f"{method} returned shape {trial.shape} at t = 0 for {count} particles; "
            f"expected ({count},) or ({count}, components)."
        )
    return trial.size // count
