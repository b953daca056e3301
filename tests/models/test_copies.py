"""A model keeps its constructor's arguments and its attributes wherever it is copied."""

import copy
import functools
import pickle
import sys

import cloudpickle
import numpy as np
import pytest
from scipy import sparse, stats

import pfengine as pf
from pfengine.core.cloning import CannotCopy
from pfengine.files import snippet
from pfengine.fitting.fingerprint import fingerprint
from pfengine.models import MODELS, as_engine_model
from pfengine.usercode import load_model_class

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
SERIES = np.array([4.1, 5.3, 4.8, 5.9, 5.2, 4.4])


class Scaled(pf.Model):
    sd = pf.Parameter(1.0, above=0)

    def __init__(self, level=0.0, *, gain=1.0, **values):
        super().__init__(**values)
        self.level, self.gain = level, gain
        self.variance = self.sd**2
        self.offsets = np.zeros(len(SERIES))
        self.options = {"pull": 0.5}

    def sample_initial(self, n, rng):
        return rng.normal(self.level, 1, n)

    def sample_transition(self, t, x, rng):
        return rng.normal(self.level + self.options["pull"] * (x - self.level), 0.3)

    def log_likelihood(self, t, x, y):
        squares = (y - self.gain * x - self.offsets[t]) ** 2
        return -0.5 * (squares / self.variance + np.log(self.variance))


class Caching(Scaled):
    def __init__(self, **values):
        super().__init__(**values)
        self.by_step, self._spread = {}, None

    @property
    def spread(self):
        if self._spread is None:
            self._spread = 2 * self.sd
        return self._spread

    @functools.cached_property
    def shift(self):
        return self.sd

    @functools.cache  # noqa: B019
    def pull(self):
        return 1 / (1 + self.sd)

    def _noise(self, t):
        if t not in self.by_step:
            self.by_step[t] = self.sd * t
        return self.by_step[t]

    def sample_transition(self, t, x, rng):
        if not hasattr(self, "drift"):
            self.drift = self.sd / 3
        return rng.normal(self.pull() * x + self.drift + self.shift, self.spread + self._noise(t))


def score(model):
    return pf.run(model, SERIES, particles=50).log_likelihood


def assign(model):
    model.gain = 1.1


def write_into_array(model):
    model.offsets[4] = 0.7


def write_into_dictionary(model):
    model.options["pull"] = 0.9


EDITS = [assign, write_into_array, write_into_dictionary]


@pytest.mark.parametrize("edit", EDITS)
def test_copies_and_assignments_keep_arguments_and_edits(edit):
    given, wanted = Scaled(5.0, gain=0.9), Scaled(5.0, gain=0.9, sd=0.4)
    unedited = score(wanted)
    edit(given)
    edit(wanted)
    assert score(wanted) != unedited
    for twin in (given, copy.copy(given), copy.deepcopy(given), pickle.loads(pickle.dumps(given))):
        assert score(twin.with_values(sd=2).with_values(sd=0.4)) == score(wanted)
    assert score(pf.compile(given).with_values(sd=0.4)) == score(pf.compile(wanted))
    given.sd = 0.4
    assert score(given) == score(wanted)


def test_a_constructors_own_argument_can_be_changed_too():
    assert score(Scaled(1.0, gain=0.9).with_values(level=5.0)) == score(Scaled(5.0, gain=0.9))


def test_what_a_run_cached_is_computed_again():
    used = Caching()
    score(used)
    assert score(used.with_values(sd=0.4)) == score(Caching(sd=0.4))

    def log_likelihood(sd):  # named as a model's method is
        used.sd = sd
        return score(used)

    assert log_likelihood(0.4) == score(Caching(sd=0.4))


@pytest.mark.parametrize("name", MODELS)
def test_assigning_a_built_in_models_parameter_gives_the_model_made_with_it(name):
    model = pf.make_model(name)
    data = pf.simulate(model, 4)
    pf.run(model, data, particles=500)
    changes = {key: 0.97 * value for key, value in model.values.items() if type(value) is float}
    for key, value in changes.items():
        setattr(model, key, value)
    made = pf.make_model(name, **changes)
    assert model.values == made.values
    np.testing.assert_array_equal(pf.run(model, data).mean, pf.run(made, data).mean)


def test_a_refused_assignment_changes_nothing():
    rule = pf.make_rule("chi-square")
    for part, name, value in ((Scaled(), "sd", -1), (rule, "p_low", 0.999)):
        before = part.values
        with pytest.raises(pf.InputError):
            setattr(part, name, value)
        assert part.values == before


def test_an_attribute_that_would_be_stale_is_refused():
    class Prepared(Scaled):
        def prepare(self):
            self.precision = 1 / self.sd

    overridden, prepared = Scaled(), Prepared()
    overridden.variance = 9.0
    prepared.prepare()
    for model, name in ((overridden, "variance"), (prepared, "precision")):
        assert getattr(model.with_values(), name) == getattr(model, name)
        with pytest.raises(pf.InputError, match=name):
            model.with_values(sd=0.4)
        with pytest.raises(pf.InputError, match=name):
            pf.fit(model, SERIES)


def test_a_constructor_that_drops_its_values_is_refused_but_can_be_assigned_to():
    class Deaf(Scaled):
        def __init__(self, **values):
            super().__init__()

    with pytest.raises(pf.InputError, match="sd"):
        Deaf().with_values(sd=0.4)
    model = Deaf()
    with pytest.warns(pf.FilterWarning):
        model.sd = 0.4
    assert model.sd == 0.4


def test_what_the_constructor_drew_at_random_is_kept():
    class Scattered(Scaled):
        def __init__(self, **values):
            super().__init__(**values)
            self.offsets = np.random.default_rng().normal(size=len(SERIES))

    model = Scattered()
    with pytest.warns(pf.FilterWarning, match="offsets"):
        np.testing.assert_array_equal(model.with_values(sd=2).offsets, model.offsets)


def test_a_fit_estimates_the_model_that_it_was_given():
    given = Scaled(5.0)
    given.offsets[:] = 3
    found = pf.fit(given, SERIES + 3, particles=200, chains=2)
    assert found.estimate["sd"] < 1 and found.model.level == 5
    assert (found.model.offsets == 3).all()


@pytest.mark.parametrize("prepare", [lambda model: model, pf.compile])
def test_a_script_gives_the_edited_model_or_is_refused(prepare):
    model = Scaled(np.float32(5), gain=0.9)
    for edit in EDITS:
        edit(model)
    result, names = pf.run(prepare(model), SERIES, particles=50), {}
    exec(snippet(result), names)
    assert names["result"].log_likelihood == result.log_likelihood
    model.noise = stats.t(3)
    with pytest.raises(pf.InputError, match="noise"):
        snippet(pf.run(model, SERIES))


class Settings:
    def __init__(self, owner=None):
        self.owner, self.gain = owner, 1.0


class Shifted(pf.Model):
    """Its only random part is negligible, so a run gives the likelihood of `shift()`."""

    a = pf.Parameter(1.0)

    def sample_initial(self, n, rng):
        return rng.normal(0, 1e-9, n)

    def sample_transition(self, t, x, rng):
        return x

    def log_likelihood(self, t, x, y):
        return -0.5 * (y - x - self.shift()) ** 2


class WritesToArguments(Shifted):
    def __init__(self, table, settings, **values):
        super().__init__(**values)
        table *= self.a
        settings.gain = self.a
        self.table, self.settings = table, settings

    def shift(self):
        return self.table[0] + self.settings.gain


class Helped(Shifted):
    __slots__ = ("slot",)

    def __init__(self, **values):
        super().__init__(**values)
        self.helper, self.matrix, self.slot = Settings(self), sparse.eye(2, format="csr"), 1.0
        self.bonus, self._lazy = 1.0, None

    def lazy(self):
        if self._lazy is None:
            self._lazy = self.a
        return self._lazy

    def shift(self):
        gain = self.helper.gain * self.matrix[0, 0] * self.slot
        return gain * self.helper.owner.a + self.lazy() + getattr(self, "bonus", 0)


def test_copies_do_not_share_what_the_constructor_writes_to():
    model = WritesToArguments(np.ones(1), Settings())
    copies = [model.with_values(a=a) for a in (2, 3)]
    assert [it.shift() for it in (model, *copies)] == [2, 4, 6]


@pytest.mark.parametrize(
    "edit",
    [
        lambda model: setattr(model.helper, "gain", 2.0),
        lambda model: model.matrix.__setitem__((0, 0), 2.0),
        lambda model: setattr(model, "slot", 2.0),
        lambda model: delattr(model, "bonus"),
        lambda model: model.lazy(),
        lambda model: setattr(model, "shift", lambda: 3 * model.a),
        lambda model: setattr(model, "shift", model.lazy),
        lambda model: setattr(model, "shift", functools.partial(Helped.lazy, model)),
    ],
)
def test_an_edited_models_copy_is_the_model_made_with_those_values_and_edited(edit):
    given, wanted = Helped(), Helped(a=1.5)
    edit(given)
    edit(wanted)
    assert copy.copy(given).with_values(a=1.5).shift() == wanted.shift()
    given.a = 1.5
    assert given.shift() == wanted.shift()


def test_a_fit_and_a_script_refuse_an_edit_that_a_copy_would_lose():
    model = Tabled()
    model.table[0] = 2
    with pytest.raises(CannotCopy):
        pf.fit(model, SERIES)
    with pytest.raises(pf.InputError, match="t = 0"):
        snippet(pf.run(model, SERIES))


class Tabled(Shifted):
    @functools.cached_property
    def table(self):
        return np.ones(1)

    def shift(self):
        return self.a * self.table[0]


def test_a_result_whose_model_has_changed_is_not_replayed():
    model = pf.make_model("local-level")
    result = pf.run(model, SERIES)
    model.obs_var = 100
    for replay in (snippet, pf.predictions):
        with pytest.raises(pf.InputError, match="differs"):
            replay(result)


MATRICES = dict.fromkeys(
    ["transition", "state_cov", "observation", "obs_cov", "prior_mean", "prior_cov"], 1.0
)


@pytest.mark.parametrize("name", MATRICES)
def test_a_linear_gaussian_models_matrix_can_be_assigned(name):
    model, wanted = pf.LinearGaussian(**MATRICES), pf.LinearGaussian(**MATRICES | {name: 0.5})
    setattr(model, name, 0.5)
    assert score(model) == score(wanted)


def test_a_subclass_of_a_built_in_model_loses_the_exact_answers_that_it_outdates():
    with pytest.warns(pf.FilterWarning, match="Drifting"):

        class Drifting(MODELS["local-level"]):
            def sample_transition(self, t, previous, rng):
                return super().sample_transition(t, previous, rng) - 20

    with pytest.raises(pf.InputError):
        pf.exact_filter(Drifting(), SERIES)

    class WithDensity(Drifting):
        def log_transition(self, t, previous, states):
            return super().log_transition(t, previous, states + 20)

    nile = pf.load_data("nile").observations[:20]
    right = pf.exact_filter("local-level", nile + 20 * np.arange(20)[:, None]).log_likelihood
    assert pf.exact_filter(WithDensity(), nile).log_likelihood == pytest.approx(right, abs=1e-3)


WALK = """
import helpers
from pfengine import Model, Parameter
from scipy import stats
TABLE, CALLS = [1.0, 2.0], []
class Walk(Model):
    sd = Parameter(1.0, above=0)
    noise = stats.t(4)
    def sample_initial(self, n, rng):
        CALLS.append(n)
        return rng.normal(TABLE[0], 1, n)
    def sample_transition(self, t, x, rng):
        return rng.normal(helpers.pull(x), self.sd)
    def log_likelihood(self, t, x, y):
        return self.noise.logpdf(y - x)
"""
HELPERS = "SLOPE = 0.9\ndef pull(x):\n    return SLOPE * x\n"


def walk(folder, old="", new=""):
    (folder / "walk.py").write_text(WALK.replace(old, new))
    (folder / "helpers.py").write_text(HELPERS.replace(old, new))
    return load_model_class(folder / "walk.py")()


def test_a_fingerprint_follows_code_and_data_and_nothing_else(tmp_path):
    first = fingerprint(as_engine_model(model := walk(tmp_path)))
    score(model)
    assert fingerprint(as_engine_model(model)) == first
    assert fingerprint(as_engine_model(walk(tmp_path, "    def ", "    # note\n    def "))) == first
    for old, new in (("0.9", "0.8"), ("SLOPE * x", "SLOPE + x"), ("2.0", "3.0"), ("t(4)", "t(5)")):
        assert fingerprint(as_engine_model(walk(tmp_path, old, new))) != first
    assert len({fingerprint(as_engine_model(Scaled(level))) for level in (1.0, 1.0, 2.0)}) == 2


def test_a_model_takes_its_neighbouring_file_to_a_worker(tmp_path):
    model = walk(tmp_path)
    packed = cloudpickle.dumps(model)
    del sys.modules["helpers"]  # as on a worker
    assert score(pickle.loads(packed)) == score(model)
