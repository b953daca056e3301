"""Testing whether the model with one parameter changed predicts the data better than the model.

If the model is right, a perturbed model's likelihood ratio has mean at most 1, so by Markov's
inequality it exceeds c with chance under 1 / c. That holds for the perturbed model's particle
estimate too, which is unbiased, and when each step's share is capped or a run is given up early.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pfengine.arrays import Floats
from pfengine.diagnostics import thresholds
from pfengine.diagnostics.finding import WRONG_MODEL, Finding
from pfengine.diagnostics.jumping import InflatedNoise
from pfengine.diagnostics.outcome import NOT_APPLICABLE, Outcome
from pfengine.diagnostics.reference_run import BUDGET, ReferenceRun
from pfengine.diagnostics.surprises import MODEL_ADVICE
from pfengine.errors import FilterError, InputError
from pfengine.filters import Filter, make_filter
from pfengine.models.base import EngineModel
from pfengine.progress import Progress

# These shape the search and bound its cost, and were set by judgement. The test's level holds
# whatever they are.
MOST_STEPS = 300
_MOST_PARAMETERS = 12
_PARTICLES = 1000
_RATIO = 1.6  # by which a parameter is multiplied or divided
_MOST_POWER = 6  # of that ratio; powers are tried in turn while the likelihood rises
_CAP = 3.0  # nats: the most that one observation may count, so that none can decide
_DISCOURAGING = -2.0  # nats: after a lead below this, no higher power is tried
_HOPELESS = -8.0  # nats: at a lead below this, a run is given up


@dataclass(frozen=True)
class _PerturbedModel:
    """A model with one parameter or its transition noise scaled, and the filter to run it with."""

    change: str  # in words
    model: EngineModel
    filter: Filter

    def gains(self, reference: ReferenceRun, count: int = _PARTICLES) -> Floats:
        """Return this model's log-likelihood increments minus those of `reference`, by step.

        The filter runs with `count` particles, for at most MOST_STEPS steps. A run that falls
        hopelessly behind is given up: its gain is -inf at that step, and 0 afterwards.
        """
        # A change may take a particle to where the model has no numbers.
        setup = replace(reference.setup, model=self.model, drop_overflow=True)
        gains, cloud, before = np.zeros(min(len(reference.mean), MOST_STEPS)), None, 0.0
        for t in range(len(gains)):
            cloud = self.filter.step(setup, cloud, count)
            if setup.observed[t]:
                gains[t] = cloud.log_likelihood - before - reference.increments[t]
                before = cloud.log_likelihood
            if _lead(reference, gains) < _HOPELESS:
                gains[t] = -np.inf
                break
        return gains


Perturbation = Callable[[int], _PerturbedModel]  # is given the power of _RATIO


class PerturbationSearch(NamedTuple):
    """The result of testing whether a model with one change fits the data better than the model.

    `log_ratio` is the log of the mean likelihood ratio, changed model over original, across all
    possible changes. Changes that were not run count as a ratio of 0. It is NaN if none fits
    better.
    """

    outcome: Outcome
    log_ratio: float = np.nan


def search_perturbed_models(
    reference: ReferenceRun, control: Callable[[], ReferenceRun | None], progress: Progress
) -> PerturbationSearch:
    """Test whether scaling one parameter, or the transition noise, fits the data far better.

    `reference` is a run of the unchanged model. `control` returns such a run on data simulated from
    the model, or None. A change that raises the likelihood there too is passed over.
    """
    perturbations = list(_perturbations(reference.setup.model))
    tried: list[tuple[_PerturbedModel, Floats]] = []
    for number, change in enumerate(perturbations):
        progress(number / len(perturbations))
        tried += _line_search(reference, change)
    needed = np.log(len(perturbations) / thresholds.PERTURBED_LEVEL)
    underestimate = 0.0
    if any(_lead(reference, gains) > needed for _, gains in tried):
        underestimate = _reference_underestimate(reference)
    needed += underestimate
    tried.sort(key=lambda pair: -_lead(reference, pair[1]))
    winners = [pair for pair in tried if _lead(reference, pair[1]) > needed]
    if not winners:
        best = _lead(reference, tried[0][1]) if tried else -np.inf
        return PerturbationSearch(Outcome(best, needed))
    if not (simulated := control()):
        return PerturbationSearch(NOT_APPLICABLE)
    charged = ", which is charged for letting the state jump" * bool(reference.jumps)
    for rank, (candidate, gains) in enumerate(winners):
        # A likelihood that leaves out a constant, or a limit of detection, can win on any data.
        with suppress(FilterError):
            if candidate.gains(simulated).sum() > 0:
                continue
        gain = gains.sum() + _jump_penalty(reference) - underestimate
        evidence = (
            f"With {candidate.change}, the log-likelihood of steps 0 to {len(gains) - 1} is "
            f"higher by {gain:.0f} than the best estimate for the model as it is{charged}."
        )
        finding = Finding(WRONG_MODEL, 0, evidence, MODEL_ADVICE)
        outcome = Outcome(_lead(reference, gains), needed, finding)
        total = logsumexp([other_gains.sum() for _, other_gains in tried[rank:]])
        return PerturbationSearch(outcome, total - np.log(len(perturbations) * _MOST_POWER))
    return PerturbationSearch(NOT_APPLICABLE)


def _perturbations(model: EngineModel) -> Iterator[Perturbation]:
    """Yield functions that scale one parameter, or the transition noise, by a power of _RATIO.

    Each takes the exponent, and returns the changed model.
    """

    def scaled(key: str, ratio: float, power: int) -> _PerturbedModel:
        """Return the model with parameter `key` multiplied by `ratio` to the given power."""
        old, new = model.values[key], model.values[key] * ratio**power
        words = f"{key} = {new:.3g} in place of {old:.3g}"
        return _PerturbedModel(words, model.with_values(**{key: new}), make_filter("bootstrap"))

    def noisier(power: int) -> _PerturbedModel:
        """Return the model with its transition noise multiplied by _RATIO to the given power."""
        factor = _RATIO**power
        return _PerturbedModel(
            f"{factor:.2g} times the noise in the state", model, InflatedNoise(factor)
        )

    reals = [key for key, value in model.values.items() if type(value) is float and value]
    for key in reals[:_MOST_PARAMETERS]:
        yield from (partial(scaled, key, ratio) for ratio in (_RATIO, 1 / _RATIO))
    yield noisier


def _line_search(
    reference: ReferenceRun, change: Perturbation
) -> Iterator[tuple[_PerturbedModel, Floats]]:
    """Yield the models `change(1)`, `change(2)`, ... until their likelihood stops improving.

    `change(k)` scales one parameter or the noise by the k-th power of a fixed ratio. Each model
    comes with its log-likelihood increments minus those of `reference`, the unchanged model's run.
    The search also ends after a few powers, or at a model that is invalid or fails.
    """
    best = -np.inf
    with suppress(InputError, FilterError):  # the value is out of bounds, or the model fails
        for power in range(1, _MOST_POWER + 1):
            candidate = change(power)
            gains = candidate.gains(reference)
            yield candidate, gains
            lead = _lead(reference, gains)
            # Where the reference run jumps, a small change may fail and a large one succeed.
            hope = reference.jumps and gains[: min(reference.jumps)].sum() >= _DISCOURAGING
            if lead < max(best, _DISCOURAGING) and not hope:
                return
            best = max(lead, best)


def _lead(reference: ReferenceRun, gains: Floats) -> float:
    """Return a changed model's log-likelihood ratio over `reference`, the unchanged model's run.

    `gains` holds the log-ratio of each step, which is capped so that no step can decide. A penalty
    for any state jumps that `reference` was allowed is added.
    """
    return float(gains.clip(max=_CAP).sum()) + _jump_penalty(reference)


def _jump_penalty(reference: ReferenceRun) -> float:
    """Return the log-likelihood penalty for the state jumps that the run `reference` was allowed.

    Each jump in the first MOST_STEPS steps costs log(T), since its time was chosen to fit the data.
    """
    return sum(t < MOST_STEPS for t in reference.jumps) * float(np.log(len(reference.mean)))


def _reference_underestimate(reference: ReferenceRun) -> float:
    """Return how much the best other log-likelihood of the model exceeds that of `reference`, or 0.

    The others come from the user's own run, and from a bootstrap filter with up to four times the
    particles. The excess estimates how far the run `reference` understates the likelihood.
    """
    excess = 0.0
    if reference.users_increments is not None:
        differences = reference.users_increments - reference.increments
        excess = max(excess, float(np.nansum(differences[:MOST_STEPS])))
    count = int(
        np.clip(BUDGET // reference.mean.size, reference.particles, 4 * reference.particles)
    )
    with suppress(FilterError):
        gains = _PerturbedModel("", reference.setup.model, make_filter("bootstrap")).gains(
            reference, count
        )
        excess = max(excess, float(gains.sum()))
    return excess
