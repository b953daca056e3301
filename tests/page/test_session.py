"""The page's logic, without a browser."""

import json
from urllib.parse import parse_qsl

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pfdash.live.frames import FrameWriter
from pfdash.live.snapshot import Snapshot
from pfdash.live.views import make_views
from pfdash.playback.playhead import Playhead
from pfdash.server.host import Host
from pfdash.server.limits import MEGABYTE, Limits
from pfdash.state.session_builder import Change, SessionBuilder
from pfdash.state.settings import Settings
from pfengine.errors import InputError
from pfengine.filters import FILTERS
from pfengine.models import MODELS

VIEWS = make_views()


def ignore(_):
    pass


def opened(query, **limits):
    session, _, complaints = SessionBuilder(Host(limits=Limits(**limits))).open(
        dict(parse_qsl(query)), ignore
    )
    assert not complaints
    return session


def go(session, t):
    while not session.is_at(t):
        session.step_toward(t)
    return session


def frame(session):
    message = FrameWriter(VIEWS).write(Snapshot(session))
    return json.loads(message["frame"]), message["buffer"]


KEYS = (
    "model data filter adapt particles b.particles b.filter steps speed lag rho true.rho level_var"
)
VALUES = (
    "growth nile us-gdp local-level linear-gaussian block chi-square max 1 100 0.5 1469.1 -1 nan"
)


@given(
    st.lists(
        st.tuples(
            st.sampled_from(KEYS.split()) | st.text(max_size=8),
            st.sampled_from(VALUES.split()) | st.text(max_size=8),
        ),
        max_size=25,
    )
)
def test_any_settings_survive_their_url(changes):
    settings = Settings()
    for key, value in changes:
        settings = settings.tolerating({key: value})[0]
    restored = Settings().changed(dict(parse_qsl(settings.query())))
    assert restored.data_key() == settings.data_key()
    assert all(restored[key] == settings[key] for key in settings.chosen() | restored.chosen())


def test_a_data_set_brings_its_model_and_a_model_forgets_the_old_parameters():
    settings = Settings().changed({"model": "linear-gaussian", "obs_var": 3, "true.rho": 0.1})
    gdp = settings.changed({"data": "us-gdp"})
    assert (gdp["model"], gdp["model.obs_var"]) == ("local-level", 9.286)
    assert settings.changed({"model": "lorenz63"})["model.obs_var"] == 0.5
    with pytest.raises(InputError, match="without a model of your own"):
        settings.changed({"model": "own"})
    with pytest.raises(InputError, match="Unknown model"):
        settings.changed({"model": "/etc/model.py"})


def test_a_refused_change_does_not_take_good_ones_with_it():
    builder = SessionBuilder(Host())
    session = go(opened("model=linear-gaussian"), 9)
    batch = [
        Change({"particles": "31"}),
        Change({"filter": "rao-blackwell"}),
        Change({"seed": "2"}),
    ]
    changed, t, (complaint,) = builder.apply(session, 9, batch, ignore)
    assert "rao-blackwell" in complaint and t == 9
    assert [changed.settings[key] for key in ("particles", "filter", "seed")] == [
        31,
        "bootstrap",
        2,
    ]


@pytest.mark.parametrize("model", MODELS)
def test_every_pair_draws_and_going_back_gives_the_same_frame(model):
    """Each component, with gaps, changing N, set-up B, a picked particle, and in stages."""
    builder = SessionBuilder(Host())
    session = opened(f"model={model}&steps=40&gap_at=20&gap_length=2&compare=true&b.filter=sis")
    for index, (name, kind) in enumerate(FILTERS.items()):
        if kind().why_not(session.problem.model):
            continue
        view = {"component": index % 4, "tree": ("state", "untangled")[index % 2], "colour_lag": 3}
        values = view | {
            "filter": name,
            "adapt": "chi-square",
            "window": 6,
            "stages": index % 3 == 1,
        }
        session, _, complaints = builder.apply(session, 0, [Change(values)], ignore)
        assert not complaints
        session.picked = 21, 0
        first = {t: frame(go(session, t)) for t in (0, 21, 39)}
        for t in (21, 0, 39):
            assert frame(go(session, t)) == first[t], (name, t)


@pytest.mark.parametrize(
    "query",
    [
        "model=linear-gaussian&particles=1&steps=1",
        "model=linear-gaussian&particles=2&steps=9&gap_at=1&dim=3&rho=0",
        "model=local-level&steps=9&prior_mean=1e12&level_var=1e-20&obs_var=1e-20&prior_var=1e-20",
        "model=cauchy&steps=9&gap_at=2&gap_length=3&outlier_at=7&outlier_size=1e9",
    ],
)
def test_odd_runs_still_draw(query):
    session = opened(query)
    for t in range(session.last + 1):
        with np.errstate(all="ignore"):
            header, _ = frame(go(session, t))
        for plot in header["plots"].values():
            assert plot["hidden"] or all(plot[side][1] < plot[side][2] for side in "xy")


@pytest.mark.parametrize(
    "query", ["particles=100000&steps=40", "particles=100&steps=6000&span=all&data=simulated"]
)
def test_a_frame_is_small_whatever_n_and_t(query):
    session = opened(f"model=linear-gaussian&{query}")
    assert len(frame(go(session, session.last))[1]) < 150_000


@pytest.mark.parametrize("filter", ["sis", "bootstrap", "branching-dynamic"])
def test_the_tree_and_the_checkpoints_stay_within_the_memory_limit(filter):
    query = f"model=linear-gaussian&particles=5000&steps=600&filter={filter}"
    session = opened(query, max_memory_mb=16)
    (filter_run,) = session.filter_runs
    for t in (*range(0, 600, 50), 599, 20):
        frame(go(session, t))
        assert (
            2 * filter_run.run.genealogy.nbytes + filter_run.checkpoints.checkpoint_bytes
            < 16 * MEGABYTE
        )
    assert getattr(filter_run.run.filter, "max_growth", 1) < 10


def test_a_true_value_equal_to_the_default_survives_the_url():
    settings = Settings().changed({"true.sigma": 1}).changed({"model.sigma": 3})
    assert Settings().changed(dict(parse_qsl(settings.query())))["true.sigma"] == 1


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("model=lorenz63&filter=resample-move&lag=50&sweeps=100", "--max-step-ms"),
        ("model=linear-gaussian&true.dim=1000&steps=100000", "same components"),
    ],
)
def test_a_link_cannot_ask_for_endless_work(query, words):
    assert words in SessionBuilder(Host()).open(dict(parse_qsl(query)), ignore)[2][0]


def test_a_slow_exact_answer_waits_to_be_asked_for():
    assert "slow" in opened("steps=2000").problem.why_no_exact
    assert opened("steps=20").problem.exact and not opened("steps=20&exact=off").problem.exact


def test_a_rule_keeps_within_a_low_limit_by_itself():
    session = opened("model=linear-gaussian&adapt=chi-square", max_particles=500)
    assert session.runs[0].rule.max_particles == 500


def test_any_failure_of_one_run_leaves_both_at_the_last_good_step(monkeypatch):
    session = go(opened("model=linear-gaussian&compare=true"), 5)

    def fail():
        raise MemoryError

    monkeypatch.setattr(session.runs[1], "step", fail)
    with pytest.raises(MemoryError):
        session.step_toward(6)
    assert session.is_at(5)


def test_a_faster_speed_does_not_wait_out_the_old_interval():
    playhead = Playhead(opened("model=linear-gaussian&speed=0.01"))
    playhead.play()
    playhead.play_on()
    assert playhead.seconds_until_due() > 10
    playhead.session.settings = playhead.session.settings.changed({"speed": "max"})
    assert playhead.seconds_until_due() == 0
