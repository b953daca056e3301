"""One moment of a session, with the statistics that the views draw."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfdash.state.filter_run import FilterRun
from pfdash.state.problem import FAN_LEVELS
from pfdash.state.session import STAGES, Session
from pfengine.adaptive.ranks import NO_RANK
from pfengine.analysis.forecasting import Forecast, fan
from pfengine.arrays import Floats, Integers
from pfengine.core.cloud import Cloud
from pfengine.core.genealogy import Genealogy
from pfengine.result import Result, squared_error
from pfengine.running import Run
from pfengine.summaries.observations import Predictions
from pfengine.summaries.series import angle_extent, extent, round_up

WHOLE_SERIES = 120  # longer series are shown in a window that advances in jumps
_PAGE = 50


@dataclass(frozen=True)
class RunSnapshot:
    """One filter run's results so far, with its current weighted particles and their genealogy."""

    filter_run: FilterRun
    result: Result
    cloud: Cloud
    tree: Genealogy

    @staticmethod
    def of(filter_run: FilterRun) -> "RunSnapshot":
        run = filter_run.run
        assert run.cloud and run.genealogy, "a session starts at t = 0"
        return RunSnapshot(filter_run, run.result(), run.cloud, run.genealogy)

    @property
    def run(self) -> Run:
        return self.filter_run.run

    @property
    def ess_share(self) -> Floats:
        return self.result.ess / self.result.n_particles

    @property
    def seconds_per_step(self) -> float:
        """The median time of a step. Unlike the mean, it is unaffected by compilation delays."""
        return float(np.median(self.filter_run.checkpoints.seconds[: len(self.result)]))


class Snapshot:
    """The filter runs, data and settings of a dashboard session at one step, for drawing.

    It refers to the runs' own arrays, so it is invalid once the session goes to another step.
    """

    def __init__(self, session: Session) -> None:
        self.problem, self.settings, self.t = session.problem, session.settings, session.t
        self.model, self.last = session.problem.model, session.last
        self.main, *others = self.set_ups = [
            RunSnapshot.of(filter_run) for filter_run in session.filter_runs
        ]
        self.set_up_b = others[0] if others else None
        self.stage, self.upcoming = STAGES[session.stage], session.upcoming
        when, particle = session.picked or (None, 0)
        self.picked = (
            particle if when == self.t and particle < self.main.cloud.n_particles else None
        )
        components = len(self.model.state_names)
        self.component: int = min(self.settings["component"], components - 1)
        self.against: int = min(self.settings["against"], components - 1)
        world = None if "against" in self.settings.chosen() else self.model.world_map
        self.shows_map = world is not None
        self.plane = (world.x, world.y) if world else (self.component, self.against)
        # The true states that the views draw: None if the user has hidden them.
        self.truth = self.problem.truth if self.settings["truth"] else None
        self._extents: dict[int, tuple[float, float]] = {}

    @cached_property
    def window(self) -> tuple[int, int]:
        """The (first, last) time steps on the axis of the plots of recent history.

        They span the whole series if it is short or the `span` setting is "all", and otherwise 100
        steps around the current one.
        """
        if self.settings["span"] == "all" or self.last < WHOLE_SERIES:
            return 0, self.last
        start = min(max(self.t // _PAGE - 1, 0) * _PAGE, self.last - 2 * _PAGE)
        return start, start + 2 * _PAGE

    @cached_property
    def horizon(self) -> int:
        """The last time step on the axis of the plots that start at t = 0.

        It is a round number at or after the current step, so that it seldom changes, or else the
        data's last step.
        """
        horizon = round_up(max(self.t, 250))
        return self.last if self.last < 1.5 * horizon else horizon

    def state_extent(self, component: int) -> tuple[float, float]:
        """Return the (low, high) range of a state component over the time window, for an axis.

        It includes future true states and exact quantiles, so that it seldom changes.
        """
        if component not in self._extents:
            self._extents[component] = self._state_extent(component)
        return self._extents[component]

    def _state_extent(self, k: int) -> tuple[float, float]:
        if values := self.model.discrete_components.get(k):
            return -0.5, values - 0.5
        start, end = self.window
        rows = slice(start, end + 1, 1 + (end - start) // 1000)
        fans = [part.result.quantiles for part in self.set_ups] + [self.problem.exact_fan]
        parts = [levels[rows, ::4, k] for levels in fans if levels is not None]
        paths = self.main.result.mean, self.problem.truth
        parts += [path[rows, k] for path in paths if path is not None]
        if k in self.model.angle_components:
            return angle_extent(*parts)
        spans = [extent(part, trim=0.03 if part.ndim > 1 else 0.02) for part in parts]
        return min(span[0] for span in spans), max(span[1] for span in spans)

    @property
    def observed_column(self) -> int | None:
        return self.model.observation_beside(self.component)

    def measured(self, component: int) -> float | None:
        """Return the value in y_t that directly measures the state component with this index.

        Return None if the model observes that component only indirectly, or the value is missing.
        """
        column = self.model.observation_beside(component)
        y = np.nan if column is None else self.problem.data.observations[self.t, column]
        return None if np.isnan(y) else float(y)

    @property
    def direct_observation(self) -> float | None:
        return self.measured(self.component)

    @property
    def observation_names(self) -> tuple[str, ...]:
        return self.problem.data.columns or self.model.observation_names

    @cached_property
    def _times_seen(self) -> Integers:
        """The number of non-missing values of each observed component in the plotted time window.

        Only the window's first 1000 steps are counted.
        """
        start, end = self.window
        return np.isfinite(self.problem.data.observations[start : end + 1][:1000]).sum(axis=0)

    @cached_property
    def observation(self) -> int:
        """The index of the observed component whose predictions and ranks are shown."""
        if (chosen := self.settings["observation"]).isdecimal():
            return min(int(chosen), len(self.observation_names) - 1)
        column = self.observed_column
        return int(self._times_seen.argmax()) if column is None else column

    @cached_property
    def shows_observation(self) -> bool:
        """Whether the State view draws the observations in a plot of their own, below the state's.

        The `observation` setting decides. On "auto", it does if there are observations and the
        plotted state component is discrete or not directly observed, or a forecast is on.
        """
        if self.settings["observation"] != "auto":
            return bool(self.settings["observation"] != "off")
        discrete = self.component in self.model.discrete_components
        apart = self.observed_column is None or discrete or self.settings["forecast"] > 0
        return apart and bool(np.isfinite(self.problem.data.observations[:1000]).any())

    @cached_property
    def predictions(self) -> Predictions | None:
        predictor = self.main.filter_run.predictor
        return predictor.result(self.t + 1) if predictor else None

    @cached_property
    def forecast(self) -> Forecast | None:
        return fan(self.main.run, self.settings["forecast"], FAN_LEVELS)

    @property
    def reference(self) -> tuple[str, Floats] | None:
        """The (name, states at each step) from which the filtering mean's error is measured.

        They are the true states ("truth"), or the exact filter's means ("exact") if the user chose
        those or the truth is unknown. It is None if neither is known.
        """
        truth, exact = self.problem.truth, self.problem.exact
        if exact and (truth is None or self.settings["error_against"] == "exact"):
            return "exact", exact.mean
        return None if truth is None else ("truth", truth)

    def errors(self, set_up: RunSnapshot, start: int = 0) -> Floats | None:
        """Return the error of the filter run `set_up` at each step from `start` to the current one.

        The error is the distance from its filtering mean to the true state or the exact mean, as
        `reference` chooses. Return None if neither is known.
        """
        if not self.reference:
            return None
        rows = slice(start, self.t + 1)
        return np.sqrt(squared_error(self.model, set_up.result.mean[rows], self.reference[1][rows]))

    def rms_error(self, set_up: RunSnapshot) -> float | None:
        errors = self.errors(set_up)
        if errors is None or np.isnan(errors).all():  # a file's true states can have gaps
            return None
        return float(np.sqrt(np.nanmean(errors**2)))

    def rank_counts(self) -> Integers | None:
        """Return how often each rank has occurred so far, or None if the run has no rank test.

        A rank places y_t among draws from the filter's predictive distribution, and is uniform if
        the filter is calibrated. Only the plotted observed component is counted.
        """
        ranks, rule = self.main.result.ranks, self.main.run.rank_test
        if ranks is None or rule is None:
            return None
        column = ranks[:, self.observation]
        return np.bincount(column[column != NO_RANK], minlength=rule.draws + 1)

    def picked_cdf(self) -> float | None:
        """Return P(Y_t <= y_t given x) for the plotted observation, at the selected particle x.

        Return None if the user has selected no particle, y_t is missing, or the model has no
        `observation_cdf`.
        """
        y = self.problem.data.observations[self.t]
        if self.picked is None or not self.model.can("observation_cdf") or np.isnan(y).all():
            return None
        state = self.main.cloud.states[:, [self.picked]].copy()
        return float(self.model.observation_cdf(self.t, state, y)[self.observation, 0])

    @cached_property
    def families(self) -> Integers | None:
        lag = self.settings["colour_lag"]
        return self.main.tree.families(lag) if lag else None
