"""The built-in models. A new one is a file in this package and an entry in `MODELS`."""

from __future__ import annotations

from pfengine.core.parameters import by_name, look_up
from pfengine.data.series import Data
from pfengine.errors import InputError
from pfengine.models.attributes import texts
from pfengine.models.base import EngineModel
from pfengine.models.censored import CensoredLinear
from pfengine.models.finite import FiniteHMM
from pfengine.models.growth import Growth
from pfengine.models.heavy_tails import Cauchy, RangeOnly
from pfengine.models.independent import Autoregressive, LocalLevel
from pfengine.models.inputs import Inputs
from pfengine.models.interface import is_plain
from pfengine.models.lorenz import Lorenz63
from pfengine.models.plankton import Plankton
from pfengine.models.robot import Robot
from pfengine.models.sir import SIR
from pfengine.models.switching import SwitchingLinear
from pfengine.models.templates import built_in
from pfengine.models.tracking import Tracking
from pfengine.models.user import Model, PlainModel
from pfengine.models.volatility import StochasticVolatility

AnyModel = str | Model
BuiltInRobot, BuiltInSIR = built_in(Robot, cost=300), built_in(SIR, cost=1600)

MODELS: dict[str, type[EngineModel]] = by_name(
    LocalLevel,
    Autoregressive,
    StochasticVolatility,
    Growth,
    Lorenz63,
    Tracking,
    FiniteHMM,
    SwitchingLinear,
    CensoredLinear,
    Cauchy,
    RangeOnly,
    Plankton,
    BuiltInRobot,
    BuiltInSIR,
)


def make_model(name: str, /, **parameters: object) -> EngineModel:
    """A built-in model, with other than its default parameters.

    Parameters
    ----------
    name : str
        `pfengine list` shows the names, and the parameters of each.
    **parameters
        Their values. One that is unknown or out of bounds is refused.

    Returns
    -------
    model
        For any function that takes a model.

    Examples
    --------
    >>> import pfengine as pf
    >>> pf.make_model("stochastic-volatility", alpha=0.98).values["alpha"]
    0.98
    """
    return look_up("model", name, MODELS)(**parameters)


def as_engine_model(model: AnyModel, data: Data | int | None = None) -> EngineModel:
    """Return the `EngineModel` that filters call, for a model's name or instance.

    A user's model is wrapped. InputError is raised if the model observes another number of values
    than `data` has columns. `data` may also be that number alone, or None for no check. A model
    that reads control inputs or times is returned as a copy that holds those of `data`.
    """
    observed = data.observations.shape[1] if isinstance(data, Data) else data
    if isinstance(model, str):
        model = make_model(model)
    if is_plain(model):
        names, name = texts(model, "input_names"), model.name or type(model).__name__
        inputs = Inputs.of(data, names, name) if isinstance(data, Data) else None
        model = (model._compilation or PlainModel)(model, observed, inputs)
    elif isinstance(model, EngineModel):
        model.refresh()
    if not isinstance(model, EngineModel):
        raise InputError(
            f"A model is a built-in model's name or an instance of pfengine.Model, not {model!r}."
        )
    if observed not in (None, len(model.observation_names)):
        raise InputError(
            f"{model.name} observes {len(model.observation_names)} value(s) a step, but the data "
            f"have {observed} column(s). Choose the columns to use."
        )
    if model.driven and isinstance(data, Data):
        return model.with_inputs(Inputs.of(data, model.input_names, model.name))
    return model
