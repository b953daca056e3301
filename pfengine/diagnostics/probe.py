"""A second run with more particles, which tests each observation before it takes it in.

When the latest observations are too surprising, it tries two repairs: leaving one of them out, and
letting the state jump. It goes on with the one that the next observations bear out. If nothing is
that surprising, the most doubtful steps get the same trial, in which a repair must gain far more.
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
from pfengine.diagnostics.finding import WRONG_MODEL, Finding
from pfengine.diagnostics.jumping import Jumping
from pfengine.diagnostics.periods import Periods
from pfengine.diagnostics.scoring import scored
from pfengine.diagnostics.symptoms import collapsed_start
from pfengine.diagnostics.windows import WIDTHS, Alarm, Windows
from pfengine.errors import FilterError, ZeroLikelihood
from pfengine.filters import Filter, make_filter
from pfengine.filters.base import Setup
from pfengine.models.base import EngineModel
from pfengine.progress import Progress
from pfengine.result import Result

_GROWTH, _FEWEST = 8, 4000  # particles: a multiple of the run's, and at least this many
BUDGET, _FEWEST_ON_BUDGET = 8_000_000, 500  # particles x steps x components
_LOOK_AHEAD, _LOOK_BACK = 8, 3  # steps after an alarm, and before its window, that a trial covers
_FEWEST_TRIALS, _MOST_TRIALS, _MOST_IN_A_ROW, _APART = 7, 20, 3, 8
_GAIN, _MARGIN, _SPREAD_COST, _OUTLIER_COST = 3.0, 1.0, 4.0, 3.0  # nats
_ODDS = 30  # that a repair without an alarm must win by, for each step at which it might be made
_ODD = 2.3  # a normal score
_SEED_MASK = 0x5DEECE66D  # the probe must not share the run's luck


@dataclass(frozen=True)
class Repair:
    """How an alarm was answered: by leaving out y_t, or by a jump of the state at t."""

    t: int
    alarm: Alarm
    gain: float  # nats, over no repair
    lead: float  # nats, over the other kind


@dataclass(eq=False)
class Probe:
    """What the second run saw. Arrays are over t, and NaN after a step that failed."""

    setup: Setup  # without the outliers
    particles: int
    mean: Floats
    variance: Floats
    increments: Floats  # log p(y_t | the past); NaN where y_t is missing or was left out
    scores: Floats  # y_t's place in its prediction: N(0, 1) and independent if all is well
    distances: Floats  # for an unusual y_t, robust standard deviations from its prediction; else 0
    periods: Periods
    alarms: list[Alarm] = field(default_factory=list)
    outliers: dict[int, Repair] = field(default_factory=dict)
    jumps: dict[int, Repair] = field(default_factory=dict)
    first_ess: float = np.nan  # at the first observation
    middle: Cloud | None = None  # the cloud half-way through
    last: Cloud | None = None
    failure: Finding | None = None
    extinct: bool = False  # whether the failure was that no particle could explain y
    screened: bool = False  # whether each observation was compared with its prediction

    def difference(self, means: Floats) -> Floats:
        """Return another run's means minus these, the shorter way round any circle."""
        return self.periods.shortest(
            difference(means, self.mean, self.setup.model.angle_components)
        )

    @property
    def extreme(self) -> np.ndarray:
        """The steps of each alarm that no outlier accounts for."""
        extreme = np.zeros(len(self.mean), bool)
        starts = {repair.alarm: repair.t for repair in self.jumps.values()}
        for alarm in set(self.alarms) - {repair.alarm for repair in self.outliers.values()}:
            extreme[starts.get(alarm, alarm.first) : alarm.last + 1] = True
        return extreme


def probe_size(result: Result) -> int:
    affordable = max(BUDGET // result.mean.size, _FEWEST_ON_BUDGET)
    return min(max(_GROWTH * int(np.median(result.n_particles)), _FEWEST), affordable)


def _blank_probe(setup: Setup, particles: int, periods: Periods) -> Probe:
    steps, observed = setup.observations.shape
    mean, variance = np.full((2, steps, len(setup.model.state_names)), np.nan)
    increments, scores = np.full(steps, np.nan), np.full((steps, observed), np.nan)
    return Probe(setup, particles, mean, variance, increments, scores, np.zeros(steps), periods)


class Prober:
    """Runs the result's filter, resampling soundly, on the given observations.

    `observer` draws the observations that each is compared with. Without one, none is tested.
    """

    def __init__(
        self,
        result: Result,
        observations: Floats,
        particles: int,
        observer: EngineModel | None,
        periods: Periods | None = None,
    ) -> None:
        options, self.count, self.observer = result.options, particles, observer
        self._own: Filter = options["filter"]
        if self._own.name == "sis":
            self._own = make_filter("bootstrap")
        threshold, seed = max(options["ess_threshold"], 0.5), options["seed"] ^ _SEED_MASK
        drops = result.dropped is not None
        self.setup = Setup(result.model, observations, systematic, threshold, seed, drops)
        steps, observed = observations.shape
        self.probe = _blank_probe(self.setup, particles, periods or Periods())
        self.probe.screened = observer is not None
        self._clouds: dict[int, Cloud | None] = {-1: None}  # the latest few
        self._jumps: dict[int, Jumping] = {}
        self._first, self._first_count = int(np.argmax(self.setup.observed)), particles
        if collapsed_start(result):  # a vague prior takes many particles, but only once
            room = BUDGET // 10 // (self._first + 1) // result.mean.shape[1]
            self._first_count = max(particles, room)
        self._windows = Windows(steps, observed)
        self._sizes = np.zeros(steps)
        self._doubt: tuple[Alarm, dict[int, Cloud | None]] | None = None  # with the clouds then
        self._trials_left = min(max(steps // 20, _FEWEST_TRIALS), _MOST_TRIALS)

    def run(self, progress: Progress) -> Probe:
        self._go_on(0, -1, progress)
        return self.probe

    def replicate(self, progress: Progress) -> Probe:
        """Return a run with another seed, which makes the same repairs and tests nothing."""
        other = copy.copy(self)
        other.setup = replace(self.setup, seed=replicate_seed(self.setup.seed, 1))
        other.probe = _blank_probe(other.setup, self.count, self.probe.periods)
        other.observer, other._clouds = None, {-1: None}
        return other.run(progress)

    def reconsider(self, progress: Progress) -> None:
        """After a run without alarms, try its most doubtful steps, and go back if a repair wins."""
        if self.probe.alarms or self.probe.failure or not self._doubt:
            return
        alarm, self._clouds = self._doubt
        needed = float(np.log(_ODDS * max(len(self._sizes), 100)))
        if (start := self._repair(alarm, needed, needed)) is not None:
            self.probe.alarms.append(alarm)
            self._windows.clear()
            self._go_on(start, alarm.last, progress)

    def _go_on(self, start: int, screened: int, progress: Progress) -> None:
        steps = len(self.setup.observations)
        for t in range(start, steps):
            progress(t / steps)
            try:
                for step in range(self._screen(t) if t > screened else t, t + 1):
                    self._take(step)
            except FilterError as error:
                evidence = f"A second run, with {self.count:,} particles, stopped. {error}"
                advice = "The model must give numbers for every state that it can reach."
                self.probe.failure = Finding(WRONG_MODEL, t, evidence, advice)
                self.probe.extinct = isinstance(error, ZeroLikelihood)
                break
            self._clouds.pop(t - WIDTHS[-1] - _LOOK_BACK - 1, None)
        self.probe.setup, self.probe.last = self.setup, self._clouds.get(steps - 1)

    def _filter(self, previous: Cloud | None) -> Filter:
        """A jump leaves a plain cloud, from which a filter that needs more cannot go on."""
        plain = previous and previous.trail is None and previous.variances is None
        if plain and (self._own.delay or self._own.name == "rao-blackwell"):
            return make_filter("bootstrap")
        return self._own

    def _step(
        self, setup: Setup, previous: Cloud | None, count: int, jump: Jumping | None
    ) -> Cloud:
        if jump:
            return jump.step(setup, previous, max(count, 4 * min(count, _FEWEST)))
        return self._filter(previous).step(setup, previous, count)

    def _take(self, t: int) -> None:
        probe, previous = self.probe, self._clouds[t - 1]
        count = self._first_count if t <= self._first else self.count
        cloud = self._clouds[t] = self._step(self.setup, previous, count, self._jumps.get(t))
        if t == self._first:
            probe.first_ess = cloud.ess
        probe.mean[t], probe.variance[t] = probe.periods.moments(cloud)
        probe.increments[t] = _increment(previous, cloud) if self.setup.observed[t] else np.nan
        if t <= len(probe.mean) // 2:
            probe.middle = cloud

    def _screen(self, t: int) -> int:
        """Score y_t, and repair the run if need be. Returns the step to go on from."""
        if not (self.observer and self.setup.observed[t]):
            return t
        probe, previous = self.probe, self._clouds[t - 1]
        recent = probe.alarms[-_MOST_IN_A_ROW:]
        lost = len(recent) == _MOST_IN_A_ROW and recent[0].last >= t - _APART
        probe.scores[t], deep, self._sizes[t], probe.distances[t] = scored(
            self.setup, self._filter(previous), self.observer, previous, not lost, probe.periods
        )
        alarm, start = self._windows.add(t, deep, self._sizes[t]), None
        if alarm.size > self._windows.level:
            if self._trials_left and not lost:
                self._trials_left -= 1
                start = self._repair(alarm, _GAIN, -_GAIN if alarm.alone else _GAIN)
            probe.alarms.append(alarm)
        elif alarm.size > (self._doubt[0].size if self._doubt else self._windows.doubt):
            self._doubt = alarm, self._clouds.copy()
        return t if start is None else start

    def _repair(self, alarm: Alarm, for_jump: float, for_outlier: float) -> int | None:
        """Make the better repair if it gains that many nats, and return the step that it alters."""
        probe, t = self.probe, alarm.last
        earliest = max([min(self._clouds) + 1, *(earlier.last + 1 for earlier in probe.alarms)])
        peak = max(alarm.peak, earliest)
        later = t + 1 + np.flatnonzero(self.setup.observed[t + 1 :])[:_LOOK_AHEAD]
        last = int(later[-1]) if len(later) else t
        # An outlier drags the cloud away, so the observation after it may be the greater surprise.
        dragged = peak > earliest and (np.abs(probe.scores[peak - 1]) > _ODD).any()
        suspects = {peak, peak - 1} if dragged else {peak}
        # A jump may take a particle to where the model has no numbers.
        lenient = replace(self.setup, drop_overflow=True)
        starts = {max(alarm.first - back, earliest) for back in (0, 1, _LOOK_BACK)} | suspects
        jumps = {start: self._jumped(lenient, start, last, peak) for start in sorted(starts)}
        believing = self._ahead(self.setup, min(suspects), last)
        start = max(jumps, key=lambda start: _total(jumps[start][1], last))
        jumping, plain = _total(jumps[start][1], last), _total(believing, last)

        def left_out(step: int) -> tuple[float, int, Setup, dict[int, Cloud | None]]:
            observations = self.setup.observations.copy()
            observations[step] = np.nan
            without = replace(self.setup, observations=observations)
            ignoring = self._ahead(without, step, last)
            # An outlier is held to be as likely as a jump would make it, so the others decide.
            runs = [(step, believing), *((first, run) for first, (_, run) in jumps.items())]
            densities = [
                _increment(run[step - 1], run[step]) - _SPREAD_COST * (first < step)
                for first, run in runs
                if step in run and first <= step
            ]
            return _total(ignoring, last) + max(densities, default=0.0), step, without, ignoring

        outlying, peak, without, ignoring = max(map(left_out, suspects), key=lambda it: it[0])
        if len(later) and jumping > max(outlying + _MARGIN, plain + for_jump):
            self.setup, self._jumps[start] = lenient, jumps[start][0]
            probe.jumps[start] = Repair(start, alarm, jumping - plain, jumping - outlying)
            return start
        if peak in believing:
            # Some outliers suit no state at all. Against no repair, their rarity may speak instead.
            usual = _increment(believing[peak - 1], believing[peak]) + self._sizes[peak] ** 2 / 2
            outlying = max(outlying, _total(ignoring, last) + usual - _OUTLIER_COST)
        if outlying > plain + for_outlier and self._calm(ignoring, later):
            self.setup, probe.scores[peak] = without, np.nan
            probe.outliers[peak] = Repair(peak, alarm, outlying - plain, outlying - jumping)
            return peak
        return None

    def _calm(self, run: dict[int, Cloud | None], later: np.ndarray) -> bool:
        """Whether the next observation is an ordinary one to this run."""
        if not (len(later) and self.observer):
            return True
        previous = run[later[0] - 1]
        filter, periods = self._filter(previous), self.probe.periods
        deep = scored(self.setup, filter, self.observer, previous, True, periods).deep
        return not (np.abs(deep) > self._windows.level).any()

    def _jumped(
        self, setup: Setup, start: int, last: int, peak: int
    ) -> tuple[Jumping, dict[int, Cloud | None]]:
        reach = max(30.0, 4 * self.probe.distances[peak])
        for reflect in (False, True):
            jump = Jumping(self._filter(self._clouds[start - 1]), reach, reflect)
            if last in (run := self._ahead(setup, start, last, jump)):
                break
        return jump, run

    def _ahead(
        self, setup: Setup, start: int, last: int, jump: Jumping | None = None
    ) -> dict[int, Cloud | None]:
        """The clouds from before `start` to `last`, or as far as the filter gets."""
        clouds, count = {start - 1: self._clouds[start - 1]}, min(self.count, _FEWEST)
        with suppress(FilterError):
            for t in range(start, last + 1):
                clouds[t] = self._step(setup, clouds[t - 1], count, jump if t == start else None)
        return clouds


def _increment(previous: Cloud | None, cloud: Cloud | None) -> float:
    return (cloud.log_likelihood if cloud else 0.0) - (previous.log_likelihood if previous else 0.0)


def _total(run: dict[int, Cloud | None], last: int) -> float:
    return _increment(None, run[last]) if last in run else -np.inf
