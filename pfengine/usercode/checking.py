"""Finding the mistakes in a user's model before they pass for a filter's."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import partial

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.streams import DIAGNOSE, Stream
from pfengine.data import Data, as_data
from pfengine.errors import FilterError, InputError
from pfengine.keywords import checks_keywords
from pfengine.models import as_engine_model
from pfengine.models.contract import CLOUDS, METHODS, METHODS_FOR, Method, Returns
from pfengine.models.inputs import Inputs
from pfengine.models.interface import Model, is_plain
from pfengine.models.user import PlainModel
from pfengine.progress import Progress
from pfengine.usercode.agreement import WRONG_CONSTANT, Density, disagreement
from pfengine.usercode.angles import Periodic, periodic_observations, periodic_states
from pfengine.usercode.draws import (
    Draw,
    HarmlessFault,
    check_randomness,
    check_separateness,
    finite,
)
from pfengine.usercode.histogram import Untestable
from pfengine.usercode.normalising import ObservationLaw, TermInYAlone, logs_at, observation_law

_PARTICLES, _MOST_STEPS = 200, 200
_EVALUATIONS, _SINGLE_EVALUATIONS = 20_000, 2400  # a likelihood takes one observation a call
_MADE_UP_DT = 2.0  # not 1, at which dt equals its own square root
_ATTRIBUTES = ("input_names", "angle_components", "angle_observations")
_PROPOSAL_DENSITIES = ("log_proposal", "log_initial_proposal")
_INTEGRATED, _WIDEST_GUESS = 8, 8  # states at which y is integrated out; components of y
_REMOTE = 1e20  # nats
SHAPES = "shapes and values"
TOTAL = "the total of log_likelihood over y"
OBSERVING = "sample_observation against log_likelihood"
Path = list[tuple[Floats | None, Floats, Floats | None]]  # the clouds at t - 1 and t, and y_t


@dataclass
class Report:
    """What `check_model` found. The keys name what was examined; the values are sentences.

    `harmless` holds what is left out or amiss at no cost to the filter's estimates. Where that
    still breaks a promise of the model, `problems` has the same key. `periodic` describes, under
    the same keys, the components that wrap round and are not declared as angles.
    """

    problems: dict[str, str] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    passed: list[str] = field(default_factory=list)
    harmless: dict[str, str] = field(default_factory=dict)
    periodic: dict[str, Periodic] = field(default_factory=dict)

    def settle(self) -> None:
        """What was examined at several times keeps only its most telling outcome."""
        self.passed = [name for name in self.passed if name not in self.problems]
        judged = {*self.problems, *self.passed}
        self.skipped = {name: why for name, why in self.skipped.items() if name not in judged}


@checks_keywords
def check_model(model: Model, data: object = None, *, progress: Progress | None = None) -> Report:
    """Call every method of a model, and test its samplers and densities against each other.

    Parameters
    ----------
    model : Model
        Your own.
    data : Data or array_like, optional
        Observations, inputs and times to call it with. By default they are made up.
    progress : callable, optional
        Is given the fraction done.

    Returns
    -------
    Report
        `problems` and `skipped` map what was examined to a sentence; `passed` lists the rest.
        `harmless` tells of faults that do not change the estimates, such as a missing constant.

    Examples
    --------
    >>> class Walk(Model):
    ...     def sample_initial(self, n, rng): return rng.normal(size=n)
    ...     def sample_transition(self, t, x, rng): return x + rng.normal()
    ...     def log_likelihood(self, t, x, y): return -0.5 * (y - x) ** 2
    >>> list(check_model(Walk()).problems)
    ['randomness of sample_transition']
    """
    if isinstance(model, PlainModel):
        model = model.source
    if not is_plain(model):
        raise InputError("Only your own model, a subclass of pfengine.Model, can be checked.")
    series = None if data is None else as_data(data)
    report = Report()
    # At 1 a variance equals a standard deviation, which would hide a mix-up of the two.
    ones = {key: 0.6 for key, value in model.values.items() if type(value) is float and value == 1}
    with np.errstate(all="ignore"):
        _Checker(model, series, report, progress).run()
        if ones and not report.problems:
            _check_variant(model, ones, series, report)
    report.settle()
    return report


def check_as_run(
    model: Model, data: Data, densities: bool, progress: Progress | None = None
) -> tuple[Report, ObservationLaw | None]:
    """A quicker check, of only what a filter calls on these data, and the law that it found.

    `densities` says whether that filter weighs by any density but the likelihood.
    """
    checker = _Checker(model, data, Report(), progress, as_run=True, densities=densities)
    with np.errstate(all="ignore"):
        checker.run()
    checker.report.settle()
    # Far from a limit of y any support fits, so the time that showed the most limits is believed.
    return checker.report, max(checker.laws, key=lambda law: law.limits, default=None)


def _check_variant(
    model: Model, changes: dict[str, float], data: Data | None, report: Report
) -> None:
    try:
        variant, found = model.with_values(**changes), Report()
    except InputError:
        return
    _Checker(variant, data, found, None).run()
    where = ", ".join(f"{key} = {value}" for key, value in changes.items())
    report.problems |= {
        name: f"With {where}, {text}"
        for name, text in found.problems.items()
        if "against" in name or name == TOTAL
    }


def _filled(y: Floats | None, seen: Floats) -> Floats:
    """y, with a value from the data in place of each that is missing."""
    if y is not None and not np.isnan(y).any():
        return y
    if np.isnan(seen).all(axis=0).any():
        raise Untestable("no whole y was found that it takes: give data")
    usual = np.nanquantile(seen, 0.5, axis=0, method="lower")
    return usual if y is None else np.where(np.isnan(y), usual, y)


def _omission(what: str) -> str:
    return (
        f"log_likelihood leaves out {what}. That cancels in the weights, so the estimates are "
        "right; but the log-likelihood is shifted, and unfit for fitting or comparing models. "
        "If nothing was meant to be left out, look at the scale of the noise."
    )


class _Checker:
    model: PlainModel

    def __init__(
        self,
        source: Model,
        data: Data | None,
        report: Report,
        progress: Progress | None,
        as_run: bool = False,
        densities: bool = True,
    ) -> None:
        self.as_run, self.densities = as_run, densities
        self.laws: list[ObservationLaw] = []  # one for each time at which one was found
        self.source, self.data, self.report = source, data, report
        self.observations = None if data is None else data.observations
        self.progress, self._streams = progress, itertools.count()

    def run(self) -> None:
        path: Path = []
        with self._examining(SHAPES):
            self.model = as_engine_model(self.source, self.data)  # type: ignore[assignment]
            if self.model.driven and self.data is None:
                self.model = self.model.with_inputs(self._made_up_inputs())
            if self.data is None and not self.model.can("sample_observation"):
                self._guess_width()
            path = list(self._walk())
        if not path:
            return
        model, states = self.model, self.model.state_names
        if not self.as_run:
            self._names()
        if all(y is None for _, _, y in path):
            self.report.skipped["log_likelihood"] = "no y was found that it takes: give data."
        self._pair(
            "sample_initial", "log_initial", 0, model.sample_initial, model.log_initial, states
        )
        if model.proposes(0) and (first := path[0][2]) is not None:
            self._pair(
                *("sample_initial_proposal", "log_initial_proposal", 0),
                lambda n, rng: model.sample_initial_proposal(n, first, rng),
                lambda x: model.log_initial_proposal(x, first),
                states,
            )
        times = sorted({min(1, len(path) - 1), len(path) // 3, len(path) - 1})
        for t in [times[len(times) // 2]] if self.as_run else times:
            self._periodic(t, path)
        for done, t in enumerate(times):
            if self.progress:
                self.progress(done / len(times))
            previous, cloud, y = path[t]
            self._totals(t, cloud, y)
            if self.as_run and done != len(times) // 2:
                continue
            if previous is not None:
                self._moves(t, previous[:, done, None], y)
                if "randomness of sample_transition" not in self.report.problems:
                    with self._examining("each particle moves by itself"):
                        check_separateness(t, partial(model.sample_transition, t), previous, states)
            self._observing(t, cloud[:, done, None], y, first=self.as_run or not done)
        self._weigh_harm()

    def _periodic(self, t: int, path: Path) -> None:
        """Look for undeclared periods, in the state at step t and in the most complete y."""
        previous, _, y = path[t]
        found: list[Periodic] = []
        if previous is not None:
            spans = np.ptp(np.hstack([cloud for _, cloud, _ in path]), axis=1)
            found += periodic_states(self.model, t, previous, y, spans)
        if seen := {step: it for step, (_, _, it) in enumerate(path) if it is not None}:
            rows = np.array(list(seen.values()))
            spans = np.fmax.reduce(rows) - np.fmin.reduce(rows)
            step = min(seen, key=lambda it: (np.isnan(seen[it]).sum(), abs(it - t)))
            found += periodic_observations(self.model, step, path[step][1], seen[step], spans)
        report = self.report
        for component in found:
            key = f"the {'angle' if component.unit else 'period of'} {component.name}"
            # The state and the observation may use the same name.
            if key in report.periodic and report.periodic[key].observed != component.observed:
                key += ", as observed"
            report.periodic[key] = component
            (report.problems if component.unit else report.harmless)[key] = component.advice

    def _guess_width(self) -> None:
        """Vectors are tried first, since a number would also pass for one by broadcasting."""
        model = self.model
        states = model.sample_initial(_PARTICLES, self._stream())
        for width in range(2, _WIDEST_GUESS + 1):
            with suppress(InputError, FilterError):
                wider = type(model)(self.source, width, model.inputs)
                wider.log_likelihood(0, states, np.ones(width))
                self.model = wider
                return

    def _made_up_observation(self, t: int, cloud: Floats) -> Floats | None:
        for value in (1.0, 0.0, 0.5, *np.median(cloud, axis=1)[:4]):
            y = np.full(len(self.model.observation_names), value)
            with suppress(FilterError):
                if np.isfinite(self.model.log_likelihood(t, cloud, y).max()):
                    return y
        return None

    def _totals(self, t: int, cloud: Floats, y: Floats | None) -> None:
        model, seen, states = self.model, self.observations, cloud[:, :_INTEGRATED]
        if seen is None and model.can("sample_observation"):
            seen = model.sample_observation(t, states.repeat(8, axis=1), self._stream()).T
        if seen is None:
            seen = np.empty((0, len(model.observation_names)))
        if TOTAL in self.report.problems:
            return
        with self._examining(TOTAL):
            y = _filled(y, seen)
            logs = np.abs(logs_at(model, t, cloud, y))
            # Far enough from a state, rounding hides every change of y.
            states = cloud[:, (logs < _REMOTE) | (logs == np.inf)][:, :_INTEGRATED]
            if states.shape[1] < _INTEGRATED:
                raise Untestable("the model's states lie too far from y")
            periods = {
                it.position: it.period for it in self.report.periodic.values() if it.observed
            }
            try:
                law = observation_law(model, t, states, seen, y, periods)
            except TermInYAlone:
                self.report.harmless[TOTAL] = _omission("a term in y alone")
                raise
            self.laws.append(law)
            if law.omission:
                self.report.harmless[TOTAL] = _omission(law.omission)

    def _weigh_harm(self) -> None:
        """A comparison at one state cannot tell a constant from a term in x, but the totals can."""
        problems, harmless = self.report.problems, self.report.harmless
        if TOTAL in problems:
            harmless.pop(TOTAL, None)
        for name, text in list(problems.items()):
            likelihood = name in (OBSERVING, "missing components")
            if likelihood and TOTAL in problems:
                del problems[name]  # it is the same fault
                self.report.passed = [other for other in self.report.passed if other != name]
            elif WRONG_CONSTANT in text:
                harmless[name] = "A constant cancels in the weights."
            elif likelihood and " term " in harmless.get(TOTAL, "") and "NaN" not in text:
                harmless[name] = "A term in y alone cancels in the weights."

    def _made_up_inputs(self) -> Inputs:
        model, steps = self.model, range(min(self.model.default_steps, _MOST_STEPS))
        u = np.ones((len(steps), len(model.input_names)))
        if model.input_names and model.can("sample_inputs"):
            u = np.array([model.sample_inputs(t, self._stream()) for t in steps])
        elif model.input_names:
            self.report.skipped["inputs"] = "every input was 1: give data, or sample_inputs."
        return Inputs(u, _MADE_UP_DT * np.sign(steps))

    def _names(self) -> None:
        """Look for a misspelt name, and for a method that is of no use without another."""
        model, known = self.model, [*METHODS, *_ATTRIBUTES]
        absent = [name for name in known if getattr(self.source, name, None) is None]
        for own in dir(self.source):
            if own not in known and not own.startswith("_"):
                for meant in get_close_matches(own, absent, n=1, cutoff=0.9):
                    self.report.problems[own] = f"Nothing calls {own}. Did you mean {meant}?"
        for what in ("proposal", "proposal for the first step"):
            if any(map(model.has, METHODS_FOR[what][:2])):
                for method in (name for name in METHODS_FOR[what] if not model.has(name)):
                    self.report.problems[what] = f"A {what} is not used without {method}."

    @contextmanager
    def _examining(self, name: str) -> Iterator[None]:
        try:
            yield
        except FilterError as error:
            self.report.problems.setdefault(name, str(error))
            if isinstance(error, HarmlessFault):
                self.report.harmless[name] = "Draws from elsewhere are as good, but do not repeat."
        except Untestable as reason:
            self.report.skipped[name] = f"{reason}."
        else:
            if name not in self.report.passed:
                self.report.passed.append(name)

    def _stream(self) -> Stream:
        return Stream(0, DIAGNOSE, next(self._streams))

    def _walk(self) -> Iterator[tuple[Floats | None, Floats, Floats | None]]:
        """Follow a cloud through time: the clouds at t - 1 and t, and y_t if there is one."""
        model, given, previous = self.model, self.observations, None
        for t in range(min(model.default_steps if given is None else len(given), _MOST_STEPS)):
            if previous is None:
                cloud = finite(
                    "sample_initial", t, model.sample_initial(_PARTICLES, self._stream())
                )
                model.sample_initial(1, self._stream())
            else:
                cloud = model.sample_transition(t, previous, self._stream())
                finite("sample_transition", t, cloud)
                if warning := model.truncation_warning(t, previous):
                    self.report.problems.setdefault("whole numbers", warning)
            for k, count in model.discrete_components.items():
                if not np.isin(cloud[k], range(count)).all():
                    raise FilterError(
                        f"At t = {t}, {model.state_names[k]} is not a whole number from 0 to "
                        f"{count - 1}, which discrete_components says that it is."
                    )
            if previous is not None and not model.lacks("transition_mean", "observation_mean"):
                finite("transition_mean", t, model.transition_mean(t, previous))
                finite("observation_mean", t, model.observation_mean(t, cloud))
                model.transition_cov(t), model.observation_cov(t)
            y = None
            if model.can("sample_observation"):
                drawn = model.sample_observation(t, cloud, self._stream())
                y = finite("sample_observation", t, drawn)[:, 0]
            elif given is None:
                y = self._made_up_observation(t, cloud)
            if given is not None:
                y = None if np.isnan(given[t]).all() else given[t]
            self._densities(t, previous, cloud, y)
            yield previous, cloud, y
            previous = cloud

    def _densities(self, t: int, previous: Floats | None, cloud: Floats, y: Floats | None) -> None:
        model = self.model
        given = {"t": t, "previous": previous, "x": cloud, "y": y}

        def call(method: Method, count: int | None = None) -> Floats:
            arguments = [
                given[name][:, :count] if name in CLOUDS else given[name]  # type: ignore[index]
                for name in method.arguments
            ]
            return getattr(model, method.name)(*arguments)  # type: ignore[no-any-return]

        for method in METHODS.values():
            is_density = method.returns is Returns.LOG_DENSITIES and self._has(method.name)
            is_due = "t" in method.arguments or t == 0
            # A proposal's density is judged at the proposal's own draws, in `_pair`.
            if not is_density or not is_due or method.name in _PROPOSAL_DENSITIES:
                continue
            if any(given[name] is None for name in method.arguments):
                continue
            logs = finite(method.name, t, call(method), zero_allowed=True)
            for count in (1, 3) if t < 3 else ():
                if not np.allclose(call(method, count), logs[:count], rtol=1e-4, atol=1e-6):
                    raise FilterError(
                        f"{method.name} gives a particle another value at t = {t} when it is "
                        "called again with fewer particles. Look for a sum, mean or maximum over "
                        "the wrong axis, or for random draws."
                    )

    def _has(self, density: str) -> bool:
        return self.model.has(density) and (self.densities or density == "log_likelihood")

    def _moves(self, t: int, start: Floats, y: Floats | None) -> None:
        model, copies = self.model, partial(start.repeat, axis=1)
        self._pair(
            *("sample_transition", "log_transition", t),
            lambda n, rng: model.sample_transition(t, copies(n), rng),
            lambda x: model.log_transition(t, copies(x.shape[1]), x),
            model.state_names,
        )
        if y is not None and model.has("sample_proposal"):
            self._pair(
                *("sample_proposal", "log_proposal", t),
                lambda n, rng: model.sample_proposal(t, copies(n), y, rng),
                lambda x: model.log_proposal(t, copies(x.shape[1]), x, y),
                model.state_names,
            )

    def _observing(self, t: int, state: Floats, y: Floats | None, first: bool) -> None:
        model, names = self.model, self.model.observation_names

        def draw(n: int, rng: Stream) -> Floats:
            return model.sample_observation(t, state.repeat(n, axis=1), rng)

        def density(seen: np.ndarray, values: Floats) -> Floats:
            rows = np.full((values.shape[1], len(names)), np.nan)
            rows[:, seen] = values.T
            return np.array([model.log_likelihood(t, state, row)[0] for row in rows])

        simulates, everything = model.can("sample_observation"), np.arange(len(names))
        if simulates:
            self._pair(
                "sample_observation", "log_likelihood", t, draw, partial(density, everything), names
            )
            if model.can("observation_cdf") and not self.as_run:
                with self._examining("observation_cdf against sample_observation"):
                    self._cdf(t, state, draw(_EVALUATIONS, self._stream()))
        if len(names) == 1 or y is None or not first or (self.data is None and not simulates):
            return
        absentees = {0, len(names) - 1}
        if self.as_run and self.observations is not None:
            gaps = np.isnan(self.observations)
            absentees = set(np.flatnonzero(gaps[~gaps.all(axis=1)].any(axis=0))[:2])
        for absent in absentees:
            seen = np.delete(everything, absent)
            with self._examining("missing components"):
                if np.isnan(density(seen, np.nan_to_num(y[seen, None]))[0]):
                    raise FilterError(
                        f"log_likelihood returns NaN when {names[absent]} is missing. Use only the "
                        "components of y that are not NaN."
                    )
                # A density that is wrong in full would only be reported twice.
                if simulates and OBSERVING not in self.report.problems:
                    self._marginal(draw, partial(density, seen), seen, names[absent])

    def _marginal(self, draw: Draw, density: Density, seen: np.ndarray, absent: str) -> None:
        names = [self.model.observation_names[k] for k in seen]
        if evidence := disagreement(
            lambda n: draw(n, self._stream())[seen], density, names, _SINGLE_EVALUATIONS
        ):
            raise FilterError(
                f"With {absent} missing, log_likelihood is not the density of the rest: {evidence}"
            )

    def _cdf(self, t: int, state: Floats, draws: Floats) -> None:
        for y in np.quantile(draws, [0.1, 0.5, 0.9], axis=1, method="lower"):
            shares, stated = (
                (draws <= y[:, None]).mean(axis=1),
                self.model.observation_cdf(t, state, y),
            )
            for k in np.flatnonzero(~(np.abs(shares - stated[:, 0]) < 3 / np.sqrt(_EVALUATIONS))):
                raise FilterError(
                    f"At t = {t}, {shares[k]:.0%} of the draws of "
                    f"{self.model.observation_names[k]} are at most {y[k]:.4g}, but "
                    f"observation_cdf gives {stated[k, 0]:.3g}."
                )

    def _pair(
        self, sampler: str, density: str, t: int, draw: Draw, logs: Density, names: Sequence[str]
    ) -> None:
        with self._examining(f"randomness of {sampler}"):
            check_randomness(sampler, t, draw, names)
        if not self._has(density) or f"randomness of {sampler}" in self.report.problems:
            return
        name = f"{sampler} against {density}"
        if name in self.report.problems:
            return
        with self._examining(name):
            evaluations = _SINGLE_EVALUATIONS if density == "log_likelihood" else _EVALUATIONS
            if evidence := disagreement(
                lambda n: finite(sampler, t, draw(n, self._stream())), logs, names, evaluations
            ):
                raise FilterError(f"{sampler} and {density} disagree at t = {t}: {evidence}")
