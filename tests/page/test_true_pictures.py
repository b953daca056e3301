"""What the views draw, against the engine's own numbers."""

from urllib.parse import parse_qsl

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pfengine as pf
from pfdash.live.readout import figure_rows
from pfdash.live.snapshot import Snapshot
from pfdash.live.views import make_views
from pfdash.live.views.ticks import time_ticks
from pfdash.server.host import Host
from pfdash.state.filter_run import PREDICTION_DRAWS
from pfdash.state.problem import FAN_LEVELS
from pfdash.state.session_builder import SessionBuilder
from pfengine.core.circular import wrap
from pfengine.models.maps import Landmark, Map
from pfengine.models.robot import LANDMARKS

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
VIEWS = make_views()
ROBOT = "model=robot&seed=20&particles=800&steps=60"


class Seen:
    """The page at an address: `seen["state"]` is a plot's drawing, or None if it is hidden."""

    def __init__(self, query, t, stage=0, **host):
        builder = SessionBuilder(Host(**host))
        self.session, *_, complaints = builder.open(dict(parse_qsl(query)), lambda _: None)
        assert not complaints
        while not self.session.is_at(t):
            self.session.step_toward(t)
        self.session.show_stage(stage)
        self.snapshot, self.plots, self.notes = Snapshot(self.session), {}, {}
        self.run, self.data = self.session.runs[0], self.session.problem.data
        for view in VIEWS:
            picture = view.draw(self.snapshot)
            self.notes[view.name] = picture.note
            self.plots |= {p.name: it for p, it in zip(view.plots, picture.drawings, strict=True)}

    def __getitem__(self, plot):
        return self.plots[plot]

    def column(self, plot, layer, key):
        return np.asarray(self[plot].layers[layer][key], float)

    def points(self, layer):
        """Of the cloud's plot, as complex numbers."""
        points = self.column("cloud", layer, "x") + 1j * self.column("cloud", layer, "y")
        return points[np.isfinite(points)]


def edges(seen, plot, layer):
    """The lower and the upper edge of a band."""
    low, high = np.split(seen.column(plot, layer, "y"), 2)
    return np.column_stack((low, high[::-1]))


def in_proportion(sizes, weights):
    return np.allclose(sizes**2 / (sizes**2).sum(), weights / weights.sum())


@pytest.mark.parametrize("query", ["model=sir&data=flu", "model=stochastic-volatility&steps=30"])
def test_an_observation_stands_beside_its_prediction_and_not_on_another_axis(query):
    seen = Seen(f"{query}&focus=state", 13)
    expected = pf.predictions(seen.run, quantiles=FAN_LEVELS, draws=PREDICTION_DRAWS)
    assert "observed" not in seen["state"].layers
    assert seen.column("observation", "observed", "y") == pytest.approx(
        seen.data.observations[:14, 0]
    )
    assert edges(seen, "observation", "outer") == pytest.approx(expected.quantiles[:, ::4, 0])
    assert seen.column("residuals", "observed", "y") == pytest.approx(expected.standardised[:, 0])
    ranks = expected.rank[:, 0]
    assert (seen.column("shares", "ranks", "count") == np.histogram(ranks, 10, (0, 1))[0]).all()
    y, (low, high) = seen.data.observations[:14, 0], edges(seen, "observation", "outer").T
    assert f"{((low <= y) & (y <= high)).sum()} of 14 y" in seen.notes["state"]


def test_an_observation_that_measures_the_component_shares_its_axis():
    seen = Seen("model=sir&data=flu&component=1", 5)
    assert seen["observation"] is None
    assert seen.column("state", "observed", "y") == pytest.approx(seen.data.observations[:6, 0])
    assert Seen("model=sir&data=flu&component=1&observation=0", 5)["observation"]
    assert Seen("model=sir&data=flu&observation=off", 5)["observation"] is None


def test_the_forecast_fan_is_that_of_the_kalman_filter():
    seen = Seen("model=linear-gaussian&particles=3000&steps=10&forecast=6", 9)
    values = seen.session.problem.model.values
    mean, variance = (
        seen.snapshot.problem.exact.mean[9, 0],
        seen.snapshot.problem.exact.variance[9, 0],
    )
    assert seen["state"].x.high > 15
    for h in range(1, 7):
        mean, variance = values["rho"] * mean, values["rho"] ** 2 * variance + values["state_var"]
        for plot, noise in ("state", 0), ("observation", values["obs_var"]):
            sd = (variance + noise) ** 0.5
            # A 5% quantile of n draws has a standard error of 2.1 sd / sqrt(n).
            expected = pytest.approx(mean + 1.645 * sd * np.array([-1, 1]), abs=4 * 0.07 * sd)
            assert edges(seen, plot, "forecast_outer")[h] == expected
            assert seen.column(plot, "forecast", "x")[h] == 9 + h


def test_no_line_of_an_angle_cuts_across_the_plot():
    seen = Seen(f"{ROBOT}&component=2&tree=state&observation=1&compare=true&forecast=5", 50)
    truth, line = seen.data.truth[:51, 2], seen.column("state", "truth", "y")
    assert np.abs(np.diff(truth)).max() > 5  # it does cross the seam
    assert line[np.abs(line) < np.pi] == pytest.approx(truth)
    assert np.nanmax(np.abs(np.diff(line))) < 1
    for plot, layer in (
        ("state", "mean"),
        ("state", "set_up_b"),
        ("genealogy", "crown"),
        ("observation", "median"),
    ):
        assert np.nanmax(np.abs(np.diff(seen.column(plot, layer, "y")))) <= np.pi
    x, y = (seen.column("state", "outer", key) for key in "xy")
    expected = seen.run.result().quantiles[45, ::4, 2]
    assert np.abs(wrap(y[x == 45, None] - expected)).min(axis=0).max() < 1e-9


def test_the_map_shows_the_robot_its_readings_and_its_past():
    seen = Seen(ROBOT, 40)
    cloud, truth, y = seen.run.cloud, seen.data.truth, seen.data.observations[40]
    here, flat = complex(*truth[40, :2]), [1, 1j]
    assert seen["cloud"].equal
    assert seen.points("particles") == pytest.approx(cloud.particles[:, :2] @ flat)
    assert seen.column("cloud", "particles", "angle") == pytest.approx(cloud.particles[:, 2])
    assert seen.points("true_path") == pytest.approx(truth[:41, :2] @ flat)
    assert seen.points("trail")[-5:] == pytest.approx(seen.run.result().mean[-5:, :2] @ flat)
    assert seen.points("landmarks") == pytest.approx(np.vstack([*LANDMARKS.values()]) @ flat)
    readings = here + y[::2] * np.exp(1j * (truth[40, 2] + y[1::2]))
    assert seen.points("reading") == pytest.approx(readings)
    assert seen.points("rays") == pytest.approx([here, readings[0], here, readings[1]])
    errors = np.abs((seen.run.result().mean - truth[:41])[:, :2] @ flat)
    assert f"error {errors[-1]:.3g}, median so far {np.median(errors):.3g}." in seen.notes["cloud"]
    paths = seen.run.genealogy.paths()[:, :, :2] @ flat
    drawn = seen.points("ancestry")
    assert np.isin(drawn, paths).all() and np.isin(paths[:, 0], drawn).any()


def test_a_hidden_truth_is_in_no_view():
    shown, hidden = Seen(ROBOT, 10), Seen(f"{ROBOT}&truth=false", 10)
    named = [
        {name for it in seen.plots.values() if it for name in it.layers} for seen in (shown, hidden)
    ]
    assert named[0] - named[1] == {"truth", "true_path"}
    assert "error" not in hidden.notes["cloud"]
    assert hidden.points("rays")[0] in hidden.points("particles")
    assert "truth" in str(figure_rows(shown.snapshot)) and "truth" not in str(
        figure_rows(hidden.snapshot)
    )
    assert "truth_line" not in Seen("model=growth&truth=false", 3)["cloud"].layers


def test_planes_have_equal_axes_and_the_observation():
    for query in "model=tracking&against=1", "model=tracking", "model=linear-gaussian&dim=2":
        seen = Seen(f"{query}&particles=50&steps=9", 4)
        assert seen["cloud"].equal and seen.points("reading") == [
            complex(*seen.data.observations[4])
        ]
    assert not Seen("model=tracking&against=2&particles=50", 4)["cloud"].equal
    ring = Seen("model=range-only&particles=50", 4)
    assert np.abs(ring.points("rings")) == pytest.approx(ring.data.observations[4, 0])


def test_lorenz_runs_on_the_attractor_that_is_drawn():
    seen = Seen("model=lorenz63&particles=50&steps=40", 3)
    misses = np.abs(
        seen.data.truth[10:, ::2, None].transpose(0, 2, 1) @ [1, 1j] - seen.points("scenery")
    )
    assert np.median(misses.min(axis=1)) < 0.5


@pytest.mark.parametrize("filter", ["sis", "bootstrap", "branching-combined", "auxiliary"])
def test_the_selected_copies_have_the_weights_that_they_carry(filter):
    seen = Seen(f"model=linear-gaussian&filter={filter}&particles=20&stages=true", 8, stage=1)
    before, after, model = seen.run.cloud, seen.session.upcoming, seen.run.model
    y = seen.data.observations[9]
    if filter == "auxiliary":  # its proposal is exact, so the look-ahead is the whole increment
        logs = model.look_ahead(9, before.states, y)[after.ancestor_indices]
    else:
        logs = model.log_likelihood(9, after.states, y)
    assert in_proportion(seen.column("cloud", "copies", "size") * np.exp(logs / 2), after.weights)


@pytest.mark.parametrize("query", ["filter=sis&particles=20", "filter=sis&particles=900&dim=2"])
def test_area_is_in_proportion_to_weight_however_unequal(query):
    seen = Seen(f"model=linear-gaussian&{query}&compare=true&b.filter=bootstrap", 8)
    assert seen.run.cloud.weights.max() > 0.3
    for layer, run in zip(("particles", "set_up_b"), seen.session.runs, strict=True):
        sizes = seen.column("cloud", layer, "size")
        assert in_proportion(sizes, run.cloud.weights) and sizes.max() < 30


@pytest.mark.parametrize(
    "query", ["model=linear-gaussian&obs_var=0.01", "model=cauchy", "filter=sis"]
)
def test_the_note_counts_the_particles_that_are_off_the_axes(query):
    for t in 3, 20:
        seen = Seen(f"{query}&particles=100&steps=30&exact=off", t)
        x, values = seen["cloud"].x, seen.run.cloud.particles[:, 0]
        off = ((values < x.low) | (values > x.high)).sum()
        assert (f"({off} off the axes)" if off else "All 100") in seen.notes["cloud"]
        assert off < 10


def test_one_set_up_s_spike_does_not_flatten_the_other():
    for pair in "filter=sis&b.filter=bootstrap", "b.filter=sis":
        seen = Seen(f"model=linear-gaussian&obs_var=0.1&compare=true&{pair}", 30)
        peaks = [seen.column("cloud", it, "y").max() for it in ("density_edge", "set_up_b_density")]
        assert max(peaks) > 2 and min(peaks) > 0.3


def test_a_rao_blackwellised_particle_shows_its_spread():
    query = "model=switching-linear&filter=rao-blackwell&particles=30"
    seen = Seen(f"{query}&against=0", 9)
    left, right, _ = seen.column("cloud", "particles_spread", "x").reshape(-1, 3).T
    assert (right - left) / 2 == pytest.approx(seen.run.cloud.variances[0] ** 0.5)
    assert len(Seen(query, 9).points("particles_spread")) == 4 * 30


def test_counts_get_no_negative_axis_and_bars_for_a_density():
    for t in 0, 13:
        seen = Seen("model=sir&data=flu&component=1&against=1&forecast=3&tree=state", t)
        for axis in seen["state"].y, seen["observation"].y, seen["genealogy"].y:
            assert axis.low >= -0.031 * axis.high
        # The bar at 0 has a width.
        assert seen["cloud"].x.low >= -0.5 and min(seen["cloud"].x.ticks)[0] >= 0
    seen = Seen("model=sir&data=flu&component=1&against=1", 0)
    values, cloud = seen.column("cloud", "chance", "left") + 0.35, seen.run.cloud
    expected = [cloud.weights[cloud.particles[:, 1] == round(value)].sum() for value in values]
    assert (
        seen.column("cloud", "chance", "value") == pytest.approx(expected) and sum(expected) > 0.99
    )


def test_particles_at_one_whole_number_stand_apart_and_round_back_to_it():
    seen = Seen("model=sir&data=flu&particles=300", 13)
    dots, states = seen.points("particles"), seen.run.cloud.particles[:, :2] @ [1, 1j]
    assert len(set(dots)) == 300 > len(set(states)) and (dots.round() == states).all()
    assert "All 300" in seen.notes["cloud"]


def test_a_discrete_state_s_observations_are_shown():
    seen = Seen("model=finite-hmm&steps=9", 8)
    assert seen.column("observation", "observed", "y") == pytest.approx(
        seen.data.observations[:, 0]
    )


@pytest.mark.parametrize(
    ("times", "end", "ticks"),
    [
        (np.arange(1871, 1971), 99, {29: "1900", 49: "1920", 89: "1960"}),
        (np.arange(1871, 1971), 139, {29: "1900", 129: "2000"}),
        (np.array([0.13, 0.5, 1.5, 2.25, 4.25]), 4, {1.5: "1", 3.375: "3"}),
        (np.arange("1978-01-22", "1978-02-05", dtype="M8[D]"), 13, {0: "1978-01-22"}),
        (np.arange("1999-11", "2004-01", dtype="M8[M]"), 49, {2: "2000", 26: "2002"}),
        (np.arange("2020-01-01T09:50", "2020-01-01T12:30", dtype="M8[m]"), 159, {70: "11:00"}),
    ],
)
def test_ticks_stand_where_their_round_times_fall(times, end, ticks):
    found = {round(at, 6): name for at, name in time_ticks(times, 0, end)}
    assert ticks.items() <= found.items() and 2 <= len(found) <= 6


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(0, 10**5), min_size=1, max_size=30),
    st.sampled_from(["f8", "i8", "M8[ns]", "M8[ms]", "M8[s]", "M8[D]"]),
    st.integers(0, 20),
)
def test_any_times_get_a_few_ticks_in_order_on_the_axis(gaps, kind, ahead):
    end = len(gaps) - 1 + ahead
    places = [at for at, _ in time_ticks(np.cumsum(gaps).astype(kind), 0, end)]
    assert places == sorted(set(places)) and all(0 <= at <= end for at in places)
    assert len(places) <= 13


class Boat(pf.Model):
    """Seen by a radar. It has no sample_observation, and its position does not come first."""

    state_names = ("drift", "east", "north")
    world_map = Map("east", "north", landmarks=[Landmark((1, 2), range=0, bearing=1, station=True)])

    def sample_initial(self, n, rng):
        return rng.normal(4, 1, (n, 3))

    def sample_transition(self, t, x, rng):
        return rng.normal(x, 0.1)

    def log_likelihood(self, t, x, y):
        return -(np.abs(x[:, 1] + 1j * x[:, 2] - (1 + 2j) - y[0] * np.exp(1j * y[1])) ** 2)


def test_a_user_s_map_with_true_states_from_a_file(tmp_path):
    file = tmp_path / "boat.csv"
    file.write_text("r,b,d,e,n\n4,0.5,0,4,4\n4,0.6,,,\n3,0.7,0,3,5\n3,0.8,,,\n")
    data = pf.load_data(file, ["r", "b"], truth=["d", "e", "n"])
    seen = Seen("component=1", 3, model=Boat, data=data)
    assert seen.points("particles") == pytest.approx(seen.run.cloud.particles[:, 1:] @ [1, 1j])
    assert seen.points("rays") == pytest.approx([1 + 2j, 1 + 2j + 3 * np.exp(0.8j)])
    assert seen.points("true_path") == pytest.approx([4 + 4j, 3 + 5j])
    assert seen.column("state", "lone_truth", "y")[::2] == pytest.approx([4, 3])
    assert "needs sample_observation" in seen.notes["state"]


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: Map("east", "up"), "world_map holds 'up'"),
        (lambda: Map(1, 1), "two different"),
        (lambda: Map(1, 2, heading=(0, 1, 2)), "one angle"),
        (lambda: Map(1, 2, landmarks=[(0, 0)]), "list of pfengine.Landmark"),
        (lambda: Map(1, 2, landmarks=[Landmark((0, 0), range=2)]), "world_map holds 2"),
        (lambda: Map(1, 2, landmarks=[Landmark((0, np.nan))]), "finite numbers"),
        (lambda: Map(1, 2, scenery=[(0, 0), (1, 1)]), "list of lines"),
        (lambda: Map(1, 2, headings=0), "Did you mean 'heading'"),
    ],
)
def test_a_mistake_in_a_map_is_named(declare, words):
    with pytest.raises(pf.InputError, match=words):
        pf.run(type("Wrong", (Boat,), {"world_map": declare()})(), [[4, 0.5]])


def test_a_model_may_keep_something_else_under_that_name():
    grid = type("Grid", (Boat,), {"world_map": np.zeros((4, 4))})
    assert pf.run(grid(), [[4, 0.5]]).model.world_map is None
