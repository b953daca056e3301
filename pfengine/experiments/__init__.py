"""Experiments that check the papers' claims. A new one is a file and an entry in `EXPERIMENTS`."""

from typing import Any

from pfengine.core.parameters import look_up
from pfengine.experiments.adaptive_n import AdaptiveN
from pfengine.experiments.base import Experiment
from pfengine.experiments.branching import BranchingExperiment
from pfengine.experiments.convergence import Convergence
from pfengine.experiments.degeneracy import Degeneracy
from pfengine.experiments.dimension import Dimension
from pfengine.experiments.path_storage import PathStorage
from pfengine.experiments.resampling import Resampling
from pfengine.experiments.smoothing import Smoothing
from pfengine.experiments.sqmc import QuasiConvergence

_CLASSES: tuple[type[Experiment[Any]], ...] = (
    Degeneracy,
    Convergence,
    QuasiConvergence,
    Dimension,
    Resampling,
    PathStorage,
    Smoothing,
    BranchingExperiment,
    AdaptiveN,
)
EXPERIMENTS = {kind.name: kind for kind in _CLASSES}


def make_experiment(name: str, quick: bool = False) -> Experiment[Any]:
    """Return the experiment of that name, at its quick or its full size."""
    return look_up("experiment", name, EXPERIMENTS)(quick)
