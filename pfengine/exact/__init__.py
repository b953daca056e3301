"""Exact answers, for the models that have one."""

from typing import Any

from pfengine.data import as_data
from pfengine.errors import InputError
from pfengine.exact.answer import Answer
from pfengine.exact.kalman import kalman_filter
from pfengine.models import AnyModel, as_engine_model
from pfengine.models.base import EngineModel


def has_exact_filter(model: EngineModel) -> bool:
    return model.can("linear_form")


def exact_filter(model: AnyModel, data: Any) -> Answer:
    """The filtering distributions and likelihood, with no Monte Carlo error."""
    observations = as_data(data).observations
    engine = as_engine_model(model, observations.shape[1])
    if not has_exact_filter(engine):
        raise InputError(f"{engine.name} has no exact filter.")
    return kalman_filter(engine.linear_form(), observations)
