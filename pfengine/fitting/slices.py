"""The likelihood along one parameter, with the others held at their estimates."""

from typing import NamedTuple

import numpy as np

from pfengine.arrays import Floats
from pfengine.exact import has_closed_form
from pfengine.fitting.result import Fit
from pfengine.progress import Progress, part_of

_POINTS, _RUNS = 21, 4


class Slice(NamedTuple):
    """Log-likelihood estimates, and exact values if there are any, along one parameter."""

    values: Floats
    runs: Floats  # (values, runs): each is one filter's log-likelihood
    exact: Floats | None


def likelihood_slice(fit: Fit, name: str, particles: int, progress: Progress | None) -> Slice:
    """Return the log-likelihood across one parameter's interval, with the others at the estimate.

    Several filters of `particles` particles are run at each of 21 values of the parameter `name`,
    and exact values are added if the model has a closed form. In unconstrained coordinates, the
    values reach 30% past each end of the 95% interval, but at most 2 from the estimate.
    """
    report, done = part_of(progress), 0
    likelihood = fit.likelihood.for_job(lambda: report(done / _POINTS))
    space, rng = likelihood.space, np.random.default_rng(0)
    k = space.names.index(name)
    transform, z = space.transforms[k], space.point(fit.estimate)
    low, high = fit.intervals.get(name, (transform.low, transform.high))
    reach = [
        min(1.3 * abs(transform.position(end) - z[k]), 2)
        if transform.low < end < transform.high
        else 2
        for end in (low, high)
    ]
    points = np.tile(z, (_POINTS, 1))
    points[:, k] += np.linspace(-reach[0], reach[1], _POINTS)
    runs = np.empty((_POINTS, _RUNS))
    with np.errstate(all="ignore"):
        for done, point in enumerate(points):
            runs[done] = likelihood.replicates(point, particles, _RUNS, rng)
        is_exact = has_closed_form(likelihood.model)
        exact = np.array([likelihood.exact(point) for point in points]) if is_exact else None
    return Slice(space.table(points)[name], runs, exact)
