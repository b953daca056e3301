"""A cache of exact filter results, shared by visitors who open the same link."""

from collections import deque

from pfdash.server.draw_lock import PatientLock
from pfengine.core.cloning import changed_attributes
from pfengine.data import Data
from pfengine.exact import Answer, exact_filter
from pfengine.models import MODELS
from pfengine.models.base import EngineModel
from pfengine.progress import Progress

_SOLVING = PatientLock(patience=20)
_latest: deque[tuple[object, Answer]] = deque(maxlen=8)


def shared_exact_filter(model: EngineModel, data: Data, progress: Progress) -> Answer:
    """Return the exact filter's result, from a cache shared between visitors where possible.

    Only built-in models that are fully identified by their name and parameters are cached.
    """
    has_matrices = model.can("linear_form") or model.can("finite_form")
    described = MODELS.get(model.name) is type(model) and not has_matrices
    described = described and not changed_attributes(model)
    question = model.name, model.values, data.observations.shape, data.observations.tobytes()
    with _SOLVING.take():
        for asked, answer in list(_latest) if described else ():
            if asked == question:
                return answer
        answer = exact_filter(model, data, progress=progress)
        if described:
            _latest.append((question, answer))
        return answer
