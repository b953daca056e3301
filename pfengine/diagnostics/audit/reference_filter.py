"""Our bootstrap filter on a recording's model and data, for comparison with the recorded one."""

import numpy as np

from pfengine.core.circular import difference
from pfengine.data.series import take_rows
from pfengine.models.base import EngineModel
from pfengine.progress import Progress
from pfengine.result import Result
from pfengine.running import Run

_BUDGET_NS = 3e9  # for one run
_MIN_PARTICLES = 500  # however slow the model is


def run_bootstrap(
    recorded: Result, model: EngineModel, particles: int, seed: int, progress: Progress
) -> Result:
    """Return a run of pfengine's bootstrap filter with `model` on the data of `recorded`.

    It uses fewer particles than `particles` if that many would be slow.
    """
    affordable = max(int(_BUDGET_NS / model.cost / len(recorded)), _MIN_PARTICLES)
    data = take_rows(recorded.data, slice(len(recorded)))
    run = Run(model, data, particles=min(particles, affordable), seed=seed)
    return run.finish(progress, warn=False)


def describe_errors(recorded: Result, same_size: Result, reference: Result) -> str:
    """Return sentences on how far the recorded run and `same_size` are from `reference`.

    `same_size` is our run with the recording's N, and `reference` is ours with more particles.
    """

    def distance(result: Result) -> float:
        errors = difference(result.mean, reference.mean, reference.model.angle_components)
        # The median is a floor, since a cloud that collapses for a step has almost no variance.
        scale = np.maximum(reference.variance, np.median(reference.variance, axis=0))
        return float(np.sqrt(np.mean(errors**2 / np.where(scale > 0, scale, np.inf))))

    text = (
        f"Beside our bootstrap filter with {reference.n_particles[0]:,} particles, the recorded "
        f"means are off by {distance(recorded):.2g} posterior standard deviations (root mean "
        f"square), and those of ours with {same_size.n_particles[0]:,} by "
        f"{distance(same_size):.2g}."
    )
    if np.isfinite(recorded.log_likelihood):
        text += (
            f" The log-likelihood is {recorded.log_likelihood:.1f} as recorded, and "
            f"{reference.log_likelihood:.1f} in ours."
        )
    return text
