"""A user's filter that breaks the rules is stopped before compiled code trusts it."""

import numpy as np
import pytest

import pfengine as pf
from pfengine.filters import Filter, Move, selected

SERIES = pf.load_data("nile").observations[:10]


def selecting(spoil):
    class Own(Filter):
        def select(self, setup, previous, count, rng):
            return spoil(setup.resampler(previous.weighting, count, rng), -np.log(count))

    return Own()


class InPlace(Filter):
    def move(self, setup, t, previous, ancestors, count, rng):
        if previous is None:
            return super().move(setup, t, previous, ancestors, count, rng)
        states = selected(previous.states, ancestors)
        states += 40 * rng.normal(1, count)
        return Move(states, setup.log_likelihood(t, states))


@pytest.mark.parametrize(
    "filter",
    [
        selecting(lambda ancestors, logs: (ancestors[::-1].copy(), logs)),
        selecting(lambda ancestors, logs: (ancestors + 1000, logs)),
        selecting(lambda ancestors, logs: (ancestors.astype(float), logs)),
        selecting(lambda ancestors, logs: (ancestors, np.zeros(len(ancestors)))),
        InPlace(),
    ],
)
def test_a_broken_rule_stops_the_run(filter):
    with pytest.raises(pf.FilterError, match=type(filter).__name__):
        pf.run("local-level", SERIES, filter=filter, genealogy=True)


def test_a_sound_filter_runs_and_its_error_bars_come_with_a_warning():
    own = selecting(lambda ancestors, logs: (ancestors, float(logs)))
    wanted = pf.run("local-level", SERIES, ess_threshold=1).log_likelihood
    assert pf.run("local-level", SERIES, filter=own).log_likelihood == pytest.approx(wanted)
    with pytest.warns(pf.FilterWarning, match="Own"):
        pf.error_bars("local-level", SERIES, filter=own)
