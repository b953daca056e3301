"""Checking the first particles against a large sample of the model's initial distribution.

There is only one first cloud, so the tests use normal scores (ranks mapped to normal quantiles),
which have good power with few particles.
"""

from contextlib import suppress
from itertools import combinations, pairwise

import numpy as np
from scipy.special import ndtri
from scipy.stats import pearson3

from pfengine.arrays import Floats
from pfengine.core.circular import wrap
from pfengine.diagnostics.audit import mistakes
from pfengine.diagnostics.audit.bugs import START, bug, minus_log10
from pfengine.diagnostics.audit.history import (
    MAX_COMPONENTS_FOR_ALL_PAIRS,
    TIE_ROUNDING_ERRORS,
    History,
    audit_rng,
    subsample,
)
from pfengine.diagnostics.outcome import Outcome
from pfengine.errors import FilterError, InputError
from pfengine.models.base import EngineModel

# Limits on the work.
_MAX_PARTICLES, _MAX_VALUES = 2000, 30_000
_DRAWS_PER_PARTICLE, _MIN_DRAWS = 10, 2000

# Nominal, with a Bonferroni correction over all the features.
_LEVEL = 1e-3
_MOVED_FIRST_LEVEL = 0.05  # only names the mistake: the particles fit draws that were moved once

_MAX_NORMAL_SCORE = 3.5  # heuristic
# 2 exp(-2). For standard normal z, it makes sin(2z) uncorrelated with z, and cos(2z) with z².
_DECORRELATION = 0.27


def check_initial_particles(history: History, model: EngineModel) -> Outcome:
    """Test whether the first particles come from the model's initial distribution.

    The statistic is -log10 of the p-value.
    """
    first = history.steps[0]
    most = min(_MAX_PARTICLES, _MAX_VALUES // len(history.names))
    states = first.states[:, subsample(first, most)]
    draws = max(_DRAWS_PER_PARTICLE * states.shape[1], _MIN_DRAWS)
    drawn = model.sample_initial(draws, audit_rng(0))
    p_value, feature = _two_sample_test(history, states, drawn)
    measured = minus_log10(p_value), minus_log10(_LEVEL)
    if p_value > _LEVEL:
        return Outcome(*measured)
    odds = f"{1 / max(p_value, 1e-6):,.0f}"
    evidence = (
        f"In {feature} they differ from its draws more than chance would once in {odds} runs."
    )
    mistake = mistakes.OTHER_PRIOR
    with suppress(FilterError, InputError):
        if len(history.steps) > 1:
            moved = model.sample_transition(1, drawn, audit_rng(1))
            if _two_sample_test(history, states, moved)[0] > _MOVED_FIRST_LEVEL:
                mistake = mistakes.MOVED_FIRST
    return Outcome(*measured, bug(START, 0, mistake, evidence))


def _two_sample_test(history: History, states: Floats, drawn: Floats) -> tuple[float, str]:
    """Test whether recorded particles `states` and model draws `drawn` share a distribution.

    Return the Bonferroni-corrected p-value, and a phrase for where they differ most, such as "the
    spread of x".
    """
    count = states.shape[1]
    features = _features(history, _normal_scores(history, np.hstack((states, drawn))))
    table = np.array(list(features.values()))
    table -= table.mean(axis=1, keepdims=True)
    # Adding 1 keeps a few rare values from giving a large z-score.
    variance = table.var(axis=1) * count * drawn.shape[1] / table.shape[1] + 1
    z = table[:, :count].sum(axis=1) / np.sqrt(variance)
    skews = (table**3).mean(axis=1) * count / variance**1.5
    # Skew may lengthen the tail in question, but is not trusted to shorten it.
    p_values = 2 * len(table) * pearson3.sf(abs(z), (skews * np.sign(z)).clip(0))
    worst = int(np.where(p_values <= max(p_values.min(), 1e-12), abs(z), -1).argmax())
    return float(p_values.min()), list(features)[worst]


def _normal_scores(history: History, states: Floats) -> Floats:
    """Return each component's ranks as standard normal quantiles. Near ties share a rank."""
    states = np.nan_to_num(states)
    states[history.angles] = wrap(states[history.angles])
    doubled_ranks = []
    for row, tie in zip(states, TIE_ROUNDING_ERRORS * history.state_error(states), strict=True):
        ordered = np.sort(row)
        below, not_above = ordered.searchsorted(row - tie), ordered.searchsorted(row + tie, "right")
        doubled_ranks.append(below + not_above)
    scores = ndtri(np.array(doubled_ranks) / (2 * states.shape[1]))
    return scores.clip(-_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE)


def _features(history: History, z: Floats) -> dict[str, Floats]:
    """Return statistics of each particle, whose means are compared between two samples.

    `z` holds the particles' ranks as normal quantiles, with shape (components, particles). Each key
    describes what its statistic measures, such as "the spread of x".
    """
    features, names = {}, history.names
    for name, row in zip(names, z, strict=True):
        features[f"the centre of {name}"] = row
        features[f"the spread of {name}"] = row**2
        features[f"the symmetry of {name}"] = np.sin(2 * row) - _DECORRELATION * row
        features[f"the shape of {name}"] = np.cos(2 * row) + _DECORRELATION * row**2
    components = range(len(z))
    few = len(z) <= MAX_COMPONENTS_FOR_ALL_PAIRS
    for i, j in combinations(components, 2) if few else pairwise(components):
        features[f"the correlation of {names[i]} and {names[j]}"] = z[i] * z[j]
    if len(z) > 1:
        features["their spread"] = (z**2).mean(axis=0)
    return features
