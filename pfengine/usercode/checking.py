"""Finding the mistakes in a user's model, before they are taken for faults of the filter."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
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
from pfengine.usercode.agreement import Density, disagreement
from pfengine.usercode.angles import Periodic, periodic_observations, periodic_states
from pfengine.usercode.draws import (
    Draw,
    check_independence,
    check_randomness,
    require_finite,
)
from pfengine.usercode.normalising import (
    LikelihoodForm,
    TermInYAlone,
    integrate_likelihood,
    log_likelihood_at,
)
from pfengine.usercode.report import Code, ModelFault, Report, Untestable

_PARTICLES = 200
_MOST_STEPS = 200
_FEWEST_TABLE_ROWS = 10  # by judgement: a lookup that fails earlier is taken for a mistake
_EVALUATIONS = 20_000  # of a density, to compare it with its sampler
_SINGLE_EVALUATIONS = 2400  # fewer for the likelihood, which takes one observation a call
_MADE_UP_DT = 2.0  # not 1, at which dt equals its own square root
_ATTRIBUTES = ("input_names", "angle_components", "angle_observations")
_PROPOSAL_DENSITIES = ("log_proposal", "log_initial_proposal")
_INTEGRATED = 8  # states at which the likelihood is integrated over y
_WIDEST_GUESS = 8  # the most components that y is guessed to have
_REMOTE = 1e20  # a log-likelihood this large is too coarsely rounded to integrate
_IN_PLACE_OF_ONE = 0.6  # the other value at which a parameter equal to 1 is tried
# Subjects of the report that are referred to more than once.
_MISSING = "missing components"
_LATER_STEPS = "later steps"
SHAPES = "shapes and values"
TOTAL = "the total of log_likelihood over y"
_OBSERVATION_PAIR = "sample_observation against log_likelihood"
Steps = list[tuple[Floats | None, Floats, Floats | None]]  # the clouds at t - 1 and t, and y_t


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
        `findings` lists what is wrong, each with a `code` and a `message`.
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
    ones = {
        key: _IN_PLACE_OF_ONE
        for key, value in model.values.items()
        if type(value) is float and value == 1
    }
    with np.errstate(all="ignore"):
        _Checker(model, series, report, progress).run()
        if ones and not report.problems:
            _check_variant(model, ones, series, report)
    report.settle()
    return report


def check_as_run(
    model: Model, data: Data, densities: bool, progress: Progress | None = None
) -> tuple[Report, LikelihoodForm | None]:
    """Test a user's model for mistakes, in only the methods that a filter calls on these data.

    That is quicker than `check_model`. Return the report, and the likelihood's support and integral
    over y, or None if it could not be integrated. `densities` says whether the filter uses any
    density besides the likelihood.
    """
    checker = _Checker(model, data, Report(), progress, as_run=True, densities=densities)
    with np.errstate(all="ignore"):
        checker.run()
    checker.report.settle()
    # Far from a limit of y any support fits, so the step that showed the most limits is used.
    return checker.report, max(checker.forms, key=lambda form: form.limits, default=None)


def _check_variant(
    model: Model, changes: dict[str, float], data: Data | None, report: Report
) -> None:
    """Check the model again with the parameter values in `changes`, and extend `report`.

    Only failed comparisons of distributions, such as a sampler against its density, are added, and
    only if `report` has no problem for that check yet.
    """
    try:
        variant, found = model.with_values(**changes), Report()
    except InputError:
        return
    checker = _Checker(variant, data, found, None)
    checker.run()
    where = ", ".join(f"{key} = {value}" for key, value in changes.items())
    for subject, text in found.problems.items():
        if subject in checker.comparisons:
            report.add_problem(subject, found.codes[subject], f"With {where}, {text}")


def _fill_missing(y: Floats | None, seen: Floats) -> Floats:
    """Return y with each missing component replaced by its median in the data `seen`.

    If y is None, every component is missing. Raise Untestable if y is incomplete and `seen` has no
    value at all of some component.
    """
    if y is not None and not np.isnan(y).any():
        return y
    if np.isnan(seen).all(axis=0).any():
        raise Untestable("no whole y was found that it takes: give data")
    usual = np.nanquantile(seen, 0.5, axis=0, method="lower")
    return usual if y is None else np.where(np.isnan(y), usual, y)


class _Checker:
    """Runs the checks on one model, and writes their outcomes into a Report.

    With `as_run`, checks that cannot affect a filter's run on the given data are left out.
    """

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
        self.forms: list[LikelihoodForm] = []  # one for each time at which one was found
        self.comparisons = {TOTAL}  # the subjects that test a distribution, not just the code
        self.source, self.data, self.report = source, data, report
        self.observations = None if data is None else data.observations
        self.progress, self._streams = progress, itertools.count()

    def run(self) -> None:
        """Test the user's model for mistakes, and write the results into `self.report`.

        The model is simulated once. Its samplers and densities are then compared with each other at
        up to three steps of that simulation.
        """
        path: Steps = []
        with self._examining(SHAPES):
            self.model = as_engine_model(self.source, self.data)  # type: ignore[assignment]
            if self.model.driven and self.data is None:
                self.model = self.model.with_inputs(self._made_up_inputs())
            if self.data is None and not self.model.can("sample_observation"):
                self._guess_width()
            path = list(self._simulate())
        if not path:
            return
        model, states = self.model, self.model.state_names
        if not self.as_run:
            self._check_names()
        if all(y is None for _, _, y in path):
            self.report.skipped["log_likelihood"] = "no y was found that it takes: give data."
        self._check_sampler(
            "sample_initial", "log_initial", 0, model.sample_initial, model.log_initial, states
        )
        if model.proposes(0) and (first := path[0][2]) is not None:
            self._check_sampler(
                "sample_initial_proposal",
                "log_initial_proposal",
                0,
                lambda n, rng: model.sample_initial_proposal(n, first, rng),
                lambda x: model.log_initial_proposal(x, first),
                states,
            )
        times = sorted({min(1, len(path) - 1), len(path) // 3, len(path) - 1})
        for t in [times[len(times) // 2]] if self.as_run else times:
            self._check_periods(t, path)
        for done, t in enumerate(times):
            if self.progress:
                self.progress(done / len(times))
            previous, cloud, y = path[t]
            self._check_likelihood_integral(t, cloud, y)
            if self.as_run and done != len(times) // 2:
                continue
            if previous is not None:
                self._check_transition(t, previous[:, done, None], y)
                if "randomness of sample_transition" not in self.report.problems:
                    with self._examining("each particle moves by itself"):
                        check_independence(t, partial(model.sample_transition, t), previous, states)
            self._check_observation(t, cloud[:, done, None], y, first=self.as_run or not done)
        self._mark_harmless()

    def _check_periods(self, t: int, path: Steps) -> None:
        """Add to the report any periodic component that the model does not declare as an angle.

        The state and the observation are probed near step t of `path`, which holds (previous
        particles, particles, y) for each simulated step. A period of 2 pi or 360 is a problem, and
        any other is recorded as harmless.
        """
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
            if component.unit:
                report.add_problem(key, Code.UNDECLARED_ANGLE, component.advice)
            else:
                report.add_harmless(key, Code.UNDECLARED_PERIOD, component.advice)

    def _guess_width(self) -> None:
        """Find a length of y, from 2 up, that the likelihood accepts, and adopt it.

        `self.model` is replaced by a wrapper for that length, or left as it is if there is none.
        Vectors are preferred to a scalar, since broadcasting lets a scalar pass for a vector.
        """
        model = self.model
        states = model.sample_initial(_PARTICLES, self._stream())
        for width in range(2, _WIDEST_GUESS + 1):
            with suppress(InputError, FilterError):
                wider = type(model)(self.source, width, model.inputs)
                wider.log_likelihood(0, states, np.ones(width))
                self.model = wider
                return

    def _made_up_observation(self, t: int, cloud: Floats) -> Floats | None:
        """Return a y with equal components that has positive likelihood under a particle, or None.

        It stands in for data when the model cannot simulate any. The values tried are 1, 0, 0.5 and
        the medians of the first components of `cloud`.
        """
        for value in (1.0, 0.0, 0.5, *np.median(cloud, axis=1)[:4]):
            y = np.full(len(self.model.observation_names), value)
            with suppress(FilterError):
                if np.isfinite(self.model.log_likelihood(t, cloud, y).max()):
                    return y
        return None

    def _check_likelihood_integral(self, t: int, cloud: Floats, y: Floats | None) -> None:
        """Test whether the likelihood has the same integral over y at several particles.

        The result goes into the report, where a left-out term that is free of the state is marked
        harmless. The support and integral that were found are appended to `self.forms`. The
        observation `y`, if given, shows where to start integrating.
        """
        model, seen, states = self.model, self.observations, cloud[:, :_INTEGRATED]
        if seen is None and model.can("sample_observation"):
            seen = model.sample_observation(t, states.repeat(8, axis=1), self._stream()).T
        if seen is None:
            seen = np.empty((0, len(model.observation_names)))
        if TOTAL in self.report.problems:
            return
        with self._examining(TOTAL):
            y = _fill_missing(y, seen)
            logs = np.abs(log_likelihood_at(model, t, cloud, y))
            # Far enough from a state, rounding hides every change of y.
            states = cloud[:, (logs < _REMOTE) | (logs == np.inf)][:, :_INTEGRATED]
            if states.shape[1] < _INTEGRATED:
                raise Untestable("the model's states lie too far from y")
            periods = {
                it.position: it.period for it in self.report.periodic.values() if it.observed
            }
            try:
                form = integrate_likelihood(model, t, states, seen, y, periods)
            except TermInYAlone:
                self._note_omission(Code.OMITTED_OBSERVATION_TERM, "a term in y alone")
                raise
            self.forms.append(form)
            if form.omission:
                self._note_omission(*form.omission)

    def _note_omission(self, code: Code, what: str) -> None:
        """Report as harmless that the log-likelihood omits a term that is free of the state.

        `what` describes the term to the user, and `code` is the finding's identifier.
        """
        message = (
            f"log_likelihood leaves out {what}. That cancels in the weights, so the estimates are "
            "right; but the log-likelihood is shifted, and unfit for fitting or comparing models. "
            "If nothing was meant to be left out, look at the scale of the noise."
        )
        self.report.add_harmless(TOTAL, code, message)

    def _mark_harmless(self) -> None:
        """Mark as harmless each mismatch of a sampler and its density that cancels in the weights.

        Those are a wrong constant, and a term in y alone that the likelihood leaves out. If the
        likelihood's integral over y is itself a problem, the other problems with the likelihood are
        removed as duplicates.
        """
        report = self.report
        if TOTAL in report.problems:
            report.harmless.pop(TOTAL, None)
        omits_term_in_y = report.codes.get(TOTAL) == Code.OMITTED_OBSERVATION_TERM
        for subject in list(report.problems):
            code = report.codes[subject]
            of_likelihood = subject in (_OBSERVATION_PAIR, _MISSING)
            if of_likelihood and TOTAL in report.problems:
                del report.problems[subject], report.codes[subject]  # it is the same fault
                report.passed = [other for other in report.passed if other != subject]
            elif code == Code.WRONG_CONSTANT:
                report.add_harmless(subject, code, "A constant cancels in the weights.")
            elif of_likelihood and omits_term_in_y and code == Code.DENSITY_MISMATCH:
                report.add_harmless(subject, code, "A term in y alone cancels in the weights.")

    def _made_up_inputs(self) -> Inputs:
        """Return control inputs and time increments for checking a model that was given no data.

        The inputs come from the model's `sample_inputs`. Without that they are all 1, which the
        report notes.
        """
        model, steps = self.model, range(min(self.model.default_steps, _MOST_STEPS))
        u = np.ones((len(steps), len(model.input_names)))
        if model.input_names and model.can("sample_inputs"):
            u = np.array([model.sample_inputs(t, self._stream()) for t in steps])
        elif model.input_names:
            self.report.skipped["inputs"] = "every input was 1: give data, or sample_inputs."
        return Inputs(u, _MADE_UP_DT * np.sign(steps))

    def _check_names(self) -> None:
        """Add problems to the report for misspelt method names and for half-defined proposals.

        A proposal is half-defined if the model has its sampler or its density, but not every method
        that it needs.
        """
        model, known = self.model, [*METHODS, *_ATTRIBUTES]
        absent = [name for name in known if getattr(self.source, name, None) is None]
        for own in dir(self.source):
            if own not in known and not own.startswith("_"):
                for meant in get_close_matches(own, absent, n=1, cutoff=0.9):
                    message = f"Nothing calls {own}. Did you mean {meant}?"
                    self.report.add_problem(own, Code.MISSPELT_NAME, message)
        for what in ("proposal", "proposal for the first step"):
            if any(map(model.has, METHODS_FOR[what][:2])):
                for method in (name for name in METHODS_FOR[what] if not model.has(name)):
                    message = f"A {what} is not used without {method}."
                    self.report.add_problem(what, Code.INCOMPLETE_PROPOSAL, message)

    @contextmanager
    def _examining(self, name: str) -> Iterator[None]:
        """Record the check inside the `with` block in the report, under `name`.

        A FilterError is caught and recorded as a problem, and Untestable as a skipped check. If
        neither is raised, the check is recorded as passed.
        """
        try:
            yield
        except FilterError as error:
            code = error.code if isinstance(error, ModelFault) else Code.METHOD_FAILS
            self.report.add_problem(name, code, str(error))
            if code == Code.OTHER_GENERATOR:
                message = "Draws from elsewhere are as good, but do not repeat."
                self.report.add_harmless(name, code, message)
        except Untestable as reason:
            self.report.skipped[name] = f"{reason}."
        else:
            if name not in self.report.passed:
                self.report.passed.append(name)

    def _stream(self) -> Stream:
        """Return a new random stream, independent of the earlier ones."""
        return Stream(0, DIAGNOSE, next(self._streams))

    def _simulate(self) -> Iterator[tuple[Floats | None, Floats, Floats | None]]:
        """Simulate particles without weighting, and yield (particles at t - 1, at t, y_t) by step.

        The first is None at t = 0, and y_t is None if there is no observation. Raise a ModelFault
        if a method's output is unusable, such as NaN or a discrete state out of range.
        """
        given, previous = self.observations, None
        for t in range(min(self.model.default_steps if given is None else len(given), _MOST_STEPS)):
            try:
                cloud, y = self._step(t, previous)
            except FilterError as error:
                if given is not None or t < _FEWEST_TABLE_ROWS or not self._is_past_table(t, error):
                    raise
                self.report.skipped[_LATER_STEPS] = (
                    f"the model seems to hold a table that ends at t = {t - 1}: give data to check "
                    f"the steps that you need. {error}"
                )
                return
            yield previous, cloud, y
            previous = cloud

    def _is_past_table(self, t: int, error: FilterError) -> bool:
        """Return whether `error` at step t comes from looking t up in a table that has ended.

        The step must also fail from the initial states. Otherwise the index at fault is a state.
        """
        if not isinstance(error.__cause__, LookupError):
            return False
        try:
            self._step(t, self.model.sample_initial(_PARTICLES, self._stream()))
        except FilterError as again:
            return isinstance(again.__cause__, LookupError)
        return False

    def _step(self, t: int, previous: Floats | None) -> tuple[Floats, Floats | None]:
        """Return the particles at step t, and y_t if there is one, and check every output."""
        model, given = self.model, self.observations
        if previous is None:
            cloud = require_finite(
                "sample_initial", t, model.sample_initial(_PARTICLES, self._stream())
            )
            model.sample_initial(1, self._stream())
        else:
            cloud = model.sample_transition(t, previous, self._stream())
            require_finite("sample_transition", t, cloud)
            if warning := model.truncation_warning(t, previous):
                self.report.add_problem("whole numbers", Code.TRUNCATED_STATE, warning)
        for k, count in model.discrete_components.items():
            if not np.isin(cloud[k], range(count)).all():
                raise ModelFault(
                    Code.NOT_DISCRETE,
                    f"At t = {t}, {model.state_names[k]} is not a whole number from 0 to "
                    f"{count - 1}, which discrete_components says that it is.",
                )
        if previous is not None and not model.lacks("transition_mean", "observation_mean"):
            require_finite("transition_mean", t, model.transition_mean(t, previous))
            require_finite("observation_mean", t, model.observation_mean(t, cloud))
            model.transition_cov(t), model.observation_cov(t)
        y = None
        if model.can("sample_observation"):
            drawn = model.sample_observation(t, cloud, self._stream())
            y = require_finite("sample_observation", t, drawn)[:, 0]
        elif given is None:
            y = self._made_up_observation(t, cloud)
        if given is not None:
            y = None if np.isnan(given[t]).all() else given[t]
        self._check_densities(t, previous, cloud, y)
        return cloud, y

    def _check_densities(
        self, t: int, previous: Floats | None, cloud: Floats, y: Floats | None
    ) -> None:
        """Raise a ModelFault if one of the model's log-densities is NaN or +inf at step t.

        At the first few steps, also raise it if a particle's value changes when fewer particles are
        passed. `previous` and `cloud` hold the particles at t - 1 and t. Proposal densities are not
        tested here.
        """
        model = self.model
        given = {"t": t, "previous": previous, "x": cloud, "y": y}

        def call(method: Method, count: int | None = None) -> Floats:
            arguments = [
                given[name][:, :count] if name in CLOUDS else given[name]  # type: ignore[index]
                for name in method.arguments
            ]
            return getattr(model, method.name)(*arguments)  # type: ignore[no-any-return]

        for method in METHODS.values():
            is_density = method.returns is Returns.LOG_DENSITIES and self._uses_density(method.name)
            is_due = "t" in method.arguments or t == 0
            # A proposal's density is checked at its own draws, in `_check_sampler`.
            if not is_density or not is_due or method.name in _PROPOSAL_DENSITIES:
                continue
            if any(given[name] is None for name in method.arguments):
                continue
            logs = require_finite(method.name, t, call(method), zero_allowed=True)
            for count in (1, 3) if t < 3 else ():
                if not np.allclose(call(method, count), logs[:count], rtol=1e-4, atol=1e-6):
                    raise ModelFault(
                        Code.COUPLED_PARTICLES,
                        f"{method.name} gives a particle another value at t = {t} when it is "
                        "called again with fewer particles. Look for a sum, mean or maximum over "
                        "the wrong axis, or for random draws.",
                    )

    def _uses_density(self, density: str) -> bool:
        """Return whether the model has the log-density method of this name, and it is tested.

        If `self.densities` is False, only "log_likelihood" is tested.
        """
        return self.model.has(density) and (self.densities or density == "log_likelihood")

    def _check_transition(self, t: int, start: Floats, y: Floats | None) -> None:
        """Test `sample_transition` and any `sample_proposal`, and add the results to the report.

        Each draws from copies of the single state `start`. It must use `rng` separately for each
        particle, and agree with its log-density if that is in use. The proposal is skipped if y is
        None.
        """
        model, copies = self.model, partial(start.repeat, axis=1)
        self._check_sampler(
            "sample_transition",
            "log_transition",
            t,
            lambda n, rng: model.sample_transition(t, copies(n), rng),
            lambda x: model.log_transition(t, copies(x.shape[1]), x),
            model.state_names,
        )
        if y is not None and model.has("sample_proposal"):
            self._check_sampler(
                "sample_proposal",
                "log_proposal",
                t,
                lambda n, rng: model.sample_proposal(t, copies(n), y, rng),
                lambda x: model.log_proposal(t, copies(x.shape[1]), x, y),
                model.state_names,
            )

    def _check_observation(self, t: int, state: Floats, y: Floats | None, first: bool) -> None:
        """Test whether `sample_observation` agrees with `log_likelihood` and `observation_cdf`.

        They are compared at the single particle `state`, and the results go into the report. If
        `first`, the likelihood of y with one component missing is tested too.
        """
        model, names = self.model, self.model.observation_names

        def draw(n: int, rng: Stream) -> Floats:
            return model.sample_observation(t, state.repeat(n, axis=1), rng)

        def density(seen: np.ndarray, values: Floats) -> Floats:
            rows = np.full((values.shape[1], len(names)), np.nan)
            rows[:, seen] = values.T
            return np.array([model.log_likelihood(t, state, row)[0] for row in rows])

        simulates, everything = model.can("sample_observation"), np.arange(len(names))
        if simulates:
            self._check_sampler(
                "sample_observation", "log_likelihood", t, draw, partial(density, everything), names
            )
            if model.can("observation_cdf") and not self.as_run:
                subject = "observation_cdf against sample_observation"
                self.comparisons.add(subject)
                with self._examining(subject):
                    self._check_cdf(t, state, draw(_EVALUATIONS, self._stream()))
        if len(names) == 1 or y is None or not first or (self.data is None and not simulates):
            return
        left_out = {0, len(names) - 1}
        if self.as_run and self.observations is not None:
            gaps = np.isnan(self.observations)
            left_out = set(np.flatnonzero(gaps[~gaps.all(axis=1)].any(axis=0))[:2])
        for absent in left_out:
            seen = np.delete(everything, absent)
            with self._examining(_MISSING):
                if np.isnan(density(seen, np.nan_to_num(y[seen, None]))[0]):
                    raise ModelFault(
                        Code.NOT_A_NUMBER,
                        f"log_likelihood returns NaN when {names[absent]} is missing. Use only the "
                        "components of y that are not NaN.",
                    )
                # A density that is wrong in full would only be reported twice.
                if simulates and _OBSERVATION_PAIR not in self.report.problems:
                    self._check_marginal(draw, partial(density, seen), seen, names[absent])

    def _check_marginal(self, draw: Draw, density: Density, seen: np.ndarray, absent: str) -> None:
        """Check that with one component of y missing, the likelihood is the others' marginal.

        `seen` holds the indices of the other components, and `absent` names the missing one. `draw`
        samples whole observations, and `density` is the log-likelihood of the `seen` components.
        Raise a ModelFault if they disagree.
        """
        names = [self.model.observation_names[k] for k in seen]
        if found := disagreement(
            lambda n: draw(n, self._stream())[seen], density, names, _SINGLE_EVALUATIONS
        ):
            raise ModelFault(
                found.code,
                f"With {absent} missing, log_likelihood is not the density of the rest: "
                f"{found.evidence}",
            )

    def _check_cdf(self, t: int, state: Floats, draws: Floats) -> None:
        """Raise a ModelFault if `observation_cdf` differs from the empirical CDF of `draws`.

        `draws` holds observations simulated at the single particle `state`. The two are compared at
        the 10%, 50% and 90% quantiles.
        """
        for y in np.quantile(draws, [0.1, 0.5, 0.9], axis=1, method="lower"):
            shares, stated = (
                (draws <= y[:, None]).mean(axis=1),
                self.model.observation_cdf(t, state, y),
            )
            for k in np.flatnonzero(~(np.abs(shares - stated[:, 0]) < 3 / np.sqrt(_EVALUATIONS))):
                raise ModelFault(
                    Code.CDF_MISMATCH,
                    f"At t = {t}, {shares[k]:.0%} of the draws of "
                    f"{self.model.observation_names[k]} are at most {y[k]:.4g}, but "
                    f"observation_cdf gives {stated[k, 0]:.3g}.",
                )

    def _check_sampler(
        self, sampler: str, density: str, t: int, draw: Draw, logs: Density, names: Sequence[str]
    ) -> None:
        """Check a sampler's use of random numbers, and its agreement with its log-density.

        `sampler` and `density` are the names of the model's two methods, which `draw` and `logs`
        call at step t. `names` labels the drawn components. The results go into the report.
        """
        with self._examining(f"randomness of {sampler}"):
            check_randomness(sampler, t, draw, names)
        if not self._uses_density(density) or f"randomness of {sampler}" in self.report.problems:
            return
        name = f"{sampler} against {density}"
        if name in self.report.problems:
            return
        self.comparisons.add(name)
        with self._examining(name):
            evaluations = _SINGLE_EVALUATIONS if density == "log_likelihood" else _EVALUATIONS
            if found := disagreement(
                lambda n: require_finite(sampler, t, draw(n, self._stream())),
                logs,
                names,
                evaluations,
            ):
                raise ModelFault(
                    found.code, f"{sampler} and {density} disagree at t = {t}: {found.evidence}"
                )
