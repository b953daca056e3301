"""The reference run: the user's filter with more particles, which scores each observation first.

When the latest observations are too surprising, it raises an alarm and tries two repairs: leaving
one of them out, and letting the state jump. It goes on with the repair that predicts the next
observations better. If there is no alarm, the most surprising steps get the same trial, in which a
repair must gain far more.
"""

import copy
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.circular import difference
from pfengine.core.cloud import Cloud
from pfengine.core.resampling import systematic
from pfengine.core.seeds import replicate_seed
from pfengine.diagnostics import thresholds
from pfengine.diagnostics.finding import WRONG_MODEL, Finding
from pfengine.diagnostics.jumping import JumpStep
from pfengine.diagnostics.periods import Periods
from pfengine.diagnostics.scoring import score_observation
from pfengine.diagnostics.symptoms import check_collapsed_start, increments
from pfengine.diagnostics.windows import WIDTHS, Alarm, ScoreWindows
from pfengine.errors import FilterError, ZeroLikelihood
from pfengine.filters import Filter, make_filter
from pfengine.filters.base import Setup
from pfengine.models.base import EngineModel
from pfengine.progress import Progress
from pfengine.result import Result

# These bound the cost. The thresholds of the decisions are in thresholds.py.
BUDGET = 8_000_000  # particles x steps x components
_GROWTH = 8  # the reference run's particles, over the run's
_FEWEST = 4000  # particles, if the budget allows; the trial of a repair has at most this many
_FEWEST_ON_BUDGET = 500  # particles, whatever the budget
_JUMP_GROWTH = 4  # a step with a jump has this many times a trial's particles
_LOOK_AHEAD = 8  # observations after an alarm that a trial covers
_LOOK_BACK = thresholds.LEAD_STEPS  # steps before an alarm's window at which a jump may start
_STEPS_PER_TRIAL, _FEWEST_TRIALS, _MOST_TRIALS = 20, 7, 20
# After this many alarms within this many steps, the run is lost and no repair is tried.
_LOST_ALARMS, _LOST_STEPS = 3, 8
# A jump may be this many times the state's noise, or times the surprise if that is larger.
REACH, _REACH_PER_DISTANCE = 30.0, 4
_FEWEST_STEPS_FOR_ODDS = 100
_LEAST_ESS_THRESHOLD = 0.5  # the reference run resamples at least this readily
_START_BUDGET = BUDGET // 10  # for the first steps, under a vague prior
_SEED_MASK = 0x5DEECE66D  # the reference run must not share the run's random numbers

Clouds = dict[int, Cloud | None]  # by step; None before step 0


@dataclass(frozen=True)
class Repair:
    """An adjustment that explains unlikely observations: leaving out y_t, or a state jump at t.

    `alarm` is the window of unlikely observations that prompted the adjustment.
    """

    t: int
    alarm: Alarm
    gain: float  # in log-likelihood, over the best estimate with no repair
    lead: float  # in log-likelihood, over the other kind of repair


@dataclass(eq=False)
class ReferenceRun:
    """The record of a reference run, which repeats the user's filter run with more particles.

    Arrays are indexed by step. If the run stopped with an error, its later estimates are NaN.
    """

    setup: Setup  # without the outliers
    particles: int
    mean: Floats
    variance: Floats
    increments: Floats  # log p(y_t | the past); NaN where y_t is missing or was left out
    scores: Floats  # normal quantile of y_t's PIT: independent N(0, 1) if all is well
    distances: Floats  # for an unusual y_t, robust standard deviations from its prediction; else 0
    periods: Periods
    alarms: list[Alarm] = field(default_factory=list)
    outliers: dict[int, Repair] = field(default_factory=dict)
    jumps: dict[int, Repair] = field(default_factory=dict)
    first_ess: float = np.nan  # at the first observation
    middle: Cloud | None = None  # the cloud half-way through
    last: Cloud | None = None
    failure: Finding | None = None
    zero_likelihood: bool = False  # whether the failure was that no particle could explain y
    screened: bool = False  # whether each observation was compared with its prediction
    users_increments: Floats | None = None  # of the user's own run, if that had the same data

    def difference(self, means: Floats) -> Floats:
        """Return another run's means minus this run's, the shorter way round for angles."""
        return self.periods.shortest(
            difference(means, self.mean, self.setup.model.angle_components)
        )

    @property
    def extreme(self) -> np.ndarray:
        """A mask of the steps whose observations were very unlikely under their predictions.

        These are the windows of steps that raised an alarm, except windows that were resolved by
        leaving out one observation as an outlier. A window resolved by letting the state jump is
        marked from the step of the jump.
        """
        extreme = np.zeros(len(self.mean), bool)
        starts = {repair.alarm: repair.t for repair in self.jumps.values()}
        for alarm in set(self.alarms) - {repair.alarm for repair in self.outliers.values()}:
            extreme[starts.get(alarm, alarm.first) : alarm.last + 1] = True
        return extreme


def reference_size(result: Result) -> int:
    """Return the number of particles with which to rerun the filter of `result` as a reference.

    It is several times the run's N, and at least a few thousand. A cap on the cost may make it
    smaller, even below N.
    """
    affordable = max(BUDGET // result.mean.size, _FEWEST_ON_BUDGET)
    return min(max(_GROWTH * int(np.median(result.n_particles)), _FEWEST), affordable)


def _empty_reference(setup: Setup, particles: int, periods: Periods) -> ReferenceRun:
    """Return a ReferenceRun with its per-step arrays allocated, and NaN for every estimate."""
    steps, observed = setup.observations.shape
    mean, variance = np.full((2, steps, len(setup.model.state_names)), np.nan)
    logs, scores = np.full(steps, np.nan), np.full((steps, observed), np.nan)
    return ReferenceRun(setup, particles, mean, variance, logs, scores, np.zeros(steps), periods)


class ReferenceRunner:
    """Makes a reference run: a rerun of the filter of `result`, usually with more particles.

    The rerun uses systematic resampling. Each observation is ranked among predicted ones, which
    `simulator` draws. If observations are very unlikely, the runner tries leaving one out or
    letting the state jump. Without a simulator it only filters.
    """

    def __init__(
        self,
        result: Result,
        observations: Floats,
        particles: int,
        simulator: EngineModel | None,
        periods: Periods | None = None,
    ) -> None:
        options, self.count, self.simulator = result.options, particles, simulator
        self._users_filter: Filter = options["filter"]
        if self._users_filter.name == "sis":
            self._users_filter = make_filter("bootstrap")
        threshold = max(options["ess_threshold"], _LEAST_ESS_THRESHOLD)
        seed = options["seed"] ^ _SEED_MASK
        drops = result.dropped is not None
        self.setup = Setup(result.model, observations, systematic, threshold, seed, drops)
        steps, observed = observations.shape
        self.reference = _empty_reference(self.setup, particles, periods or Periods())
        self.reference.screened = simulator is not None
        if np.array_equal(observations, result.data.observations[: len(result)], equal_nan=True):
            self.reference.users_increments = increments(result)
        self._clouds: Clouds = {-1: None}  # the latest few
        self._jumps: dict[int, JumpStep] = {}
        self._first, self._first_count = int(np.argmax(self.setup.observed)), particles
        if check_collapsed_start(result).failed:  # a vague prior takes many particles, once
            room = _START_BUDGET // (self._first + 1) // result.mean.shape[1]
            self._first_count = max(particles, room)
        self._windows = ScoreWindows(steps, observed)
        self._sizes = np.zeros(steps)
        self._doubt: tuple[Alarm, Clouds] | None = None  # the worst near-alarm, and its clouds
        self._trials_left = min(max(steps // _STEPS_PER_TRIAL, _FEWEST_TRIALS), _MOST_TRIALS)

    def run(self, progress: Progress) -> ReferenceRun:
        """Filter all the observations, and return the record of that run.

        An error of the filter ends the run early, and is stored in the record's `failure`.
        """
        self._filter_from(0, -1, progress)
        return self.reference

    def replicate(self, progress: Progress) -> ReferenceRun:
        """Return a repeat of the finished run with another seed.

        The repeat leaves out the same outliers and lets the state jump at the same steps. It does
        not test the observations against their predictions.
        """
        other = copy.copy(self)
        other.setup = replace(self.setup, seed=replicate_seed(self.setup.seed, 1))
        other.reference = _empty_reference(other.setup, self.count, self.reference.periods)
        other.simulator, other._clouds = None, {-1: None}
        return other.run(progress)

    def reconsider(self, progress: Progress) -> None:
        """Look for a missed outlier or state jump, after a run that flagged no observation.

        Both are tried at the least likely stretch of observations. If one raises the log-likelihood
        by a wide margin, `self.reference` is recomputed from that step with it.
        """
        if self.reference.alarms or self.reference.failure or not self._doubt:
            return
        alarm, self._clouds = self._doubt
        needed = float(
            np.log(thresholds.ODDS_PER_STEP * max(len(self._sizes), _FEWEST_STEPS_FOR_ODDS))
        )
        if (start := self._repair(alarm, needed, needed)) is not None:
            self.reference.alarms.append(alarm)
            self._windows.clear()
            self._filter_from(start, alarm.last, progress)

    def _filter_from(self, start: int, screened: int, progress: Progress) -> None:
        """Filter from step `start` to the end, and write the results into `self.reference`.

        Observations after step `screened` are first tested against their predictions. A FilterError
        ends the run, and is stored in `self.reference.failure`.
        """
        steps = len(self.setup.observations)
        for t in range(start, steps):
            progress(t / steps)
            try:
                for step in range(self._score_and_repair(t) if t > screened else t, t + 1):
                    self._assimilate(step)
            except FilterError as error:
                evidence = f"A second run, with {self.count:,} particles, stopped. {error}"
                advice = "The model must give numbers for every state that it can reach."
                self.reference.failure = Finding(WRONG_MODEL, t, evidence, advice)
                self.reference.zero_likelihood = isinstance(error, ZeroLikelihood)
                break
            self._clouds.pop(t - WIDTHS[-1] - _LOOK_BACK - 1, None)
        self.reference.setup, self.reference.last = self.setup, self._clouds.get(steps - 1)

    def _filter_after(self, previous: Cloud | None) -> Filter:
        """Return the filter that takes the step after the cloud `previous`.

        That is the user's filter, unless a jump has left a cloud without the extra state that it
        needs. Then it is the bootstrap filter.
        """
        plain = previous and previous.trail is None and previous.variances is None
        if plain and (self._users_filter.delay or self._users_filter.name == "rao-blackwell"):
            return make_filter("bootstrap")
        return self._users_filter

    def _step(
        self, setup: Setup, previous: Cloud | None, count: int, jump: JumpStep | None
    ) -> Cloud:
        """Return the cloud after one filter step, in which the state jumps if `jump` is given.

        The step has `count` particles, or more if it is a jump. `jump` is a filter that adds a
        large random shift to the transition.
        """
        if jump:
            return jump.step(setup, previous, max(count, _JUMP_GROWTH * min(count, _FEWEST)))
        return self._filter_after(previous).step(setup, previous, count)

    def _assimilate(self, t: int) -> None:
        """Take filter step t, and store its mean, variance and likelihood in `self.reference`.

        The new cloud is kept for the next step.
        """
        reference, previous = self.reference, self._clouds[t - 1]
        count = self._first_count if t <= self._first else self.count
        cloud = self._clouds[t] = self._step(self.setup, previous, count, self._jumps.get(t))
        if t == self._first:
            reference.first_ess = cloud.ess
        reference.mean[t], reference.variance[t] = reference.periods.moments(cloud)
        reference.increments[t] = _increment(previous, cloud) if self.setup.observed[t] else np.nan
        if t <= len(reference.mean) // 2:
            reference.middle = cloud

    def _score_and_repair(self, t: int) -> int:
        """Test y_t against its prediction, and try an outlier or a state jump if it fails.

        The test also pools y_t with the latest observations. Return the step from which filtering
        must resume: that of the outlier or jump if one is adopted, and otherwise t.
        """
        if not (self.simulator and self.setup.observed[t]):
            return t
        reference, previous = self.reference, self._clouds[t - 1]
        recent = reference.alarms[-_LOST_ALARMS:]
        lost = len(recent) == _LOST_ALARMS and recent[0].last >= t - _LOST_STEPS
        reference.scores[t], extended, self._sizes[t], reference.distances[t] = score_observation(
            self.setup,
            self._filter_after(previous),
            self.simulator,
            previous,
            not lost,
            reference.periods,
        )
        alarm, start = self._windows.add(t, extended, self._sizes[t]), None
        if alarm.size > self._windows.level:
            if self._trials_left and not lost:
                self._trials_left -= 1
                gain = thresholds.REPAIR_GAIN
                # An observation that is alarming by itself is left out unless that does harm.
                start = self._repair(alarm, gain, -gain if alarm.alone else gain)
            reference.alarms.append(alarm)
        elif alarm.size > (self._doubt[0].size if self._doubt else self._windows.doubt):
            self._doubt = alarm, self._clouds.copy()
        return t if start is None else start

    def _repair(self, alarm: Alarm, jump_gain: float, outlier_gain: float) -> int | None:
        """Explain the unlikely observations of `alarm` by a state jump or an outlier, if one fits.

        Short trial runs compare the two. To be adopted for the rest of the run, a jump must raise
        the log-likelihood by `jump_gain`, and leaving out an observation by `outlier_gain`. Return
        the step of the adopted jump or outlier, or None if neither is adopted.
        """
        reference, t = self.reference, alarm.last
        earliest = max([min(self._clouds) + 1, *(earlier.last + 1 for earlier in reference.alarms)])
        peak = max(alarm.peak, earliest)
        later = t + 1 + np.flatnonzero(self.setup.observed[t + 1 :])[:_LOOK_AHEAD]
        last = int(later[-1]) if len(later) else t
        # An outlier drags the cloud away, so the observation after it may be the greater surprise.
        dragged = (
            peak > earliest
            and (np.abs(reference.scores[peak - 1]) > thresholds.UNUSUAL_SCORE).any()
        )
        suspects = {peak, peak - 1} if dragged else {peak}
        # A jump may take a particle to where the model has no numbers.
        lenient = replace(self.setup, drop_overflow=True)
        starts = {max(alarm.first - back, earliest) for back in (0, 1, _LOOK_BACK)} | suspects
        jumps = {
            start: self._trial_with_jump(lenient, start, last, peak) for start in sorted(starts)
        }
        unrepaired = self._trial(self.setup, min(suspects), last)
        start = max(jumps, key=lambda start: _log_likelihood_at(jumps[start][1], last))
        with_jump = _log_likelihood_at(jumps[start][1], last)
        # A trial can collapse by chance, and any repair would then seem to gain much.
        plain = max(_log_likelihood_at(unrepaired, last), self._users_estimate(min(starts), last))

        def without_observation(step: int) -> tuple[float, int, Setup, Clouds]:
            """Return the log-likelihood, step, setup and clouds of a trial that omits one y."""
            observations = self.setup.observations.copy()
            observations[step] = np.nan
            without = replace(self.setup, observations=observations)
            skipping = self._trial(without, step, last)
            # The outlier gets its best density under any trial, so later observations decide.
            runs = [(step, unrepaired), *((first, run) for first, (_, run) in jumps.items())]
            densities = [
                _increment(run[step - 1], run[step]) - thresholds.EARLIER_JUMP_COST * (first < step)
                for first, run in runs
                if step in run and first <= step
            ]
            total = _log_likelihood_at(skipping, last) + max(densities, default=0.0)
            return total, step, without, skipping

        omissions = map(without_observation, suspects)
        with_outlier, peak, without, skipping = max(omissions, key=lambda trial: trial[0])
        if len(later) and with_jump > max(with_outlier + thresholds.JUMP_MARGIN, plain + jump_gain):
            self.setup, self._jumps[start] = lenient, jumps[start][0]
            reference.jumps[start] = Repair(
                start, alarm, with_jump - plain, with_jump - with_outlier
            )
            return start
        if peak in unrepaired:
            # Some outliers fit no state, even after a jump. Against no repair, such a one gets the
            # density of an ordinary observation, less a fixed cost.
            usual = _increment(unrepaired[peak - 1], unrepaired[peak]) + self._sizes[peak] ** 2 / 2
            with_outlier = max(
                with_outlier, _log_likelihood_at(skipping, last) + usual - thresholds.OUTLIER_COST
            )
        if with_outlier > plain + outlier_gain and self._predicts_next(skipping, later):
            self.setup, reference.scores[peak] = without, np.nan
            reference.outliers[peak] = Repair(
                peak, alarm, with_outlier - plain, with_outlier - with_jump
            )
            return peak
        return None

    def _users_estimate(self, first: int, last: int) -> float:
        """Return the log-likelihood at step `last`, with the user's own increments from `first` on.

        Earlier steps count as in the reference run. Return -inf if the user's run had other data.
        """
        own = self.reference.users_increments
        if own is None:
            return -np.inf
        return _increment(None, self._clouds[first - 1]) + float(np.nansum(own[first : last + 1]))

    def _predicts_next(self, run: Clouds, later: np.ndarray) -> bool:
        """Return whether a trial run's prediction makes y at step `later[0]` plausible.

        `run` holds the trial run's particle clouds by step. The answer is True if `later` is empty
        or the model cannot simulate observations.
        """
        if not (len(later) and self.simulator):
            return True
        previous = run[later[0] - 1]
        filter, periods = self._filter_after(previous), self.reference.periods
        extended = score_observation(
            self.setup, filter, self.simulator, previous, True, periods
        ).extended
        return not (np.abs(extended) > self._windows.level).any()

    def _trial_with_jump(
        self, setup: Setup, start: int, last: int, peak: int
    ) -> tuple[JumpStep, Clouds]:
        """Filter from `start` to `last`, letting the state jump at `start`.

        Return the filter step that makes the jump, and the clouds by step. The further the
        observation at step `peak` is from its prediction, the larger the jump may be. If the filter
        fails, it is run again with non-negative components reflected at 0.
        """
        reach = max(REACH, _REACH_PER_DISTANCE * self.reference.distances[peak])
        for reflect in (False, True):
            jump = JumpStep(self._filter_after(self._clouds[start - 1]), reach, reflect)
            if last in (run := self._trial(setup, start, last, jump)):
                break
        return jump, run

    def _trial(self, setup: Setup, start: int, last: int, jump: JumpStep | None = None) -> Clouds:
        """Filter from `start` to `last` without altering this run, and return the clouds by step.

        They include the cloud at `start` - 1, and end early if the filter fails. `jump`, if given,
        takes step `start` in place of the filter.
        """
        clouds, count = {start - 1: self._clouds[start - 1]}, min(self.count, _FEWEST)
        with suppress(FilterError):
            for t in range(start, last + 1):
                clouds[t] = self._step(setup, clouds[t - 1], count, jump if t == start else None)
        return clouds


def _increment(previous: Cloud | None, cloud: Cloud | None) -> float:
    """Return the cumulative log-likelihood of `cloud` minus that of `previous` (0 if None)."""
    return (cloud.log_likelihood if cloud else 0.0) - (previous.log_likelihood if previous else 0.0)


def _log_likelihood_at(run: Clouds, last: int) -> float:
    """Return a trial run's log-likelihood at step `last`, or -inf if it failed before."""
    return _increment(None, run[last]) if last in run else -np.inf
