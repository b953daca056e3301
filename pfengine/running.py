"""Running a filter over a series, in one call (`run`) or step by step (`Run`)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypedDict

from pfengine import updating
from pfengine.adaptive import Rule, make_rule
from pfengine.core.cloud import Cloud
from pfengine.core.genealogy import Genealogy
from pfengine.core.options import DROP_OVERFLOW, ESS_THRESHOLD, PARTICLES, SEED, THREADS
from pfengine.core.parameters import look_up
from pfengine.core.quantiles import checked_levels
from pfengine.core.resampling import RESAMPLERS
from pfengine.core.seeds import Seed, resolve_seed
from pfengine.data import Data, as_data
from pfengine.data.new_rows import GrowingData, is_empty
from pfengine.errors import InputError
from pfengine.filters import Filter, as_filter
from pfengine.filters.base import Setup
from pfengine.filters.fused_loop import FusedLoop
from pfengine.history import History
from pfengine.kernels.blocks import thread_count
from pfengine.keywords import checks_keywords
from pfengine.models import AnyModel, as_engine_model
from pfengine.progress import Progress
from pfengine.result import Result
from pfengine.run_warnings import RunWarnings

_NOTHING_KEPT: dict[str, Any] = {"genealogy": False, "quantiles": ()}
_FEWEST_REPORTS = 20  # the least number of calls to a progress callback, given enough steps


@dataclass(frozen=True)
class Checkpoint:
    """The state of a run at one step, from which the run can be resumed."""

    cloud: Cloud | None
    genealogy: Genealogy | None
    next_count: int
    owner: object
    awaiting: bool  # the data had ended, so the rule for N has not seen the next observation


class Run:
    """A filter that is stepped by hand. A step that fails leaves the run at the step before.

    Parameters
    ----------
    model, data
        As in `run`. The data may be left out or empty, for `update` to supply.
    filter, particles, resampler, ess_threshold, adapt, genealogy, quantiles, seed, threads
        As in `run`.
    drop_overflow
        As in `run`.

    Attributes
    ----------
    t : int
        The latest step taken, or -1 before the first.
    cloud : Cloud or None
        The weighted particles of that step.
    genealogy : Genealogy or None
        The tree of their ancestors, if it is kept.

    Examples
    --------
    >>> import pfengine as pf
    >>> run = pf.Run("growth", pf.simulate("growth", 50))
    >>> run.step().t
    0
    >>> lowest_ess = min(cloud.ess for cloud in run)
    >>> len(run.result())
    50
    """

    @checks_keywords
    def __init__(
        self,
        model: AnyModel,
        data: Any = None,
        *,
        filter: str | Filter = "bootstrap",
        particles: int = PARTICLES.default,
        resampler: str = "systematic",
        ess_threshold: float = ESS_THRESHOLD.default,
        adapt: str | Rule | None = None,
        genealogy: bool | Genealogy = False,
        quantiles: Sequence[float] = (),
        seed: Seed = SEED.default,
        threads: int = THREADS.default,
        drop_overflow: bool = False,
    ) -> None:
        self.filter = as_filter(filter)
        self.rule = adapt if adapt is None or isinstance(adapt, Rule) else make_rule(adapt)
        self.genealogy = _empty_genealogy(genealogy, self.filter)
        self.cloud: Cloud | None = None
        self.t = -1  # the latest step taken
        self.next_count: int = PARTICLES.check("particles", particles)
        self._threads: int = THREADS.check("threads", threads)
        self._levels = tuple(checked_levels(quantiles).tolist())
        self.options: dict[str, Any] = {
            "filter": self.filter,
            "particles": self.next_count,
            "resampler": resampler,
            "ess_threshold": ESS_THRESHOLD.check("ess_threshold", ess_threshold),
            "adapt": self.rule,
            "genealogy": bool(genealogy),
            "quantiles": self._levels,
            "seed": resolve_seed(seed),
        }
        if DROP_OVERFLOW.check("drop_overflow", drop_overflow):
            self.options["drop_overflow"] = True
        self._given_model = model
        self._identity = object()  # marks this run's checkpoints
        self._furthest = -1  # the latest step reached before any `restore`
        self._finishing = False
        self._bind(data)

    def _bind(self, data: Any) -> None:
        """Attach `data` to the run, and create the model wrapper, history and warnings for them.

        This is done before the first step, and `data` may be empty. It also starts the rule that
        adapts N, if any. Raises InputError if the filter cannot run on the model.
        """
        if is_empty(data):
            self.data, self.model = updating.before_any_data(self._given_model, data)
        else:
            self.data = as_data(data)
            self.model = as_engine_model(self._given_model, self.data)
        if reason := self.filter.why_not(self.model):
            raise InputError(reason)
        options = self.options
        self.setup = Setup(
            self.model,
            self.data.observations,
            look_up("resampler", options["resampler"], RESAMPLERS),
            options["ess_threshold"],
            options["seed"],
            options.get("drop_overflow", False),
        )
        self.rank_test = self.rule and self.rule.start(self.setup, self.filter)
        self._growing = GrowingData()
        self._last = len(self.data) - 1
        self._history = History.empty(
            len(self.data), len(self.model.state_names), len(self._levels)
        )
        self._warnings = RunWarnings(self.setup, self.filter, self._history)

    @property
    def done(self) -> bool:
        """Whether every observation has been filtered."""
        return self.t == self._last

    @property
    def nbytes(self) -> int:
        """The approximate size in bytes of a checkpoint taken now."""
        cloud_bytes = self.cloud.nbytes if self.cloud else 0
        return cloud_bytes + (self.genealogy.nbytes if self.genealogy else 0)

    def step(self) -> Cloud:
        """Filter the next observation, and return the new cloud."""
        if not self._finishing:  # `finish` checks the model for edits once, not at every step
            self.model.refresh()
        if self.t == self._last:
            raise InputError(f"The data end at t = {self.t}.")
        previous, outer_threads = self.cloud, self._threads > 1 and thread_count.set(self._threads)
        try:
            cloud = self.filter.step(self.setup, previous, self.next_count)
            if self.rule and self.rank_test:
                self.next_count = self.rule.next_count(self.rank_test, previous, cloud)
            self._record(previous, cloud)
        finally:
            if outer_threads:
                thread_count.reset(outer_threads)
        self.cloud, self.t = cloud, cloud.t
        return cloud

    @checks_keywords
    def update(
        self, y: Any, *, u: Any = None, time: Any = None, dt: float | None = None, truth: Any = None
    ) -> Cloud:
        """Add one observation to the data and take it in, in a time that does not grow with t.

        The run is the one that all the data in one batch would give. Any earlier rows are taken in
        first. If this one is refused, or its step fails, it is not added.

        Parameters
        ----------
        y : float or (observed components,) array
            NaN is a missing value, and None a step with no observation.
        u : (inputs,) array or dict, optional
            This step's inputs, for a model that has `input_names`.
        time, dt : optional
            Its date or time, or else the time since the step before.
        truth : (state components,) array, optional
            The true state, if it is known.

        Returns
        -------
        Cloud

        Examples
        --------
        >>> import pfengine as pf
        >>> run = pf.Run("local-level")
        >>> [run.update(y).t for y in (1120, None, 963)]
        [0, 1, 2]
        """
        if self.t < self._furthest:
            raise InputError(
                f"This run went back to t = {self.t}, and its data go on to t = {self._last}. "
                "Take those steps again before you add another."
            )
        row = updating.checked_row(self.data, self.model, y, u, time, dt, truth)
        if not len(self.data):
            cloud = self._take_first_row(row)
        else:
            if not self.done:
                self.finish(warn=False)
            cloud = self._take_later_row(row)
        self._warnings.issue_first()
        if not self._warnings.issued_overall:
            self._warnings.issue_overall(self.t)
        return cloud

    def _take_first_row(self, row: Data) -> Cloud:
        """Filter the first online observation, and return the cloud.

        The run is set up again first, since this row determines the observation's dimension. If the
        step fails, the run goes back to having no data.
        """
        no_data = self.data
        try:
            self._bind(row)
            return self.step()
        except BaseException:
            self._bind(no_data)
            raise

    def _take_later_row(self, row: Data) -> Cloud:
        """Append a row to the data, filter it and return the cloud. On failure, remove the row."""
        before = self.data, self._last, self.next_count
        try:
            with updating.appended(self.setup, self.data, row, self._growing) as self.data:
                self._last += 1
                self._history.make_room(len(self.data))
                if self.rank_test:
                    self.rank_test.make_room(len(self.data))
                self._show_rule_new_observation()
                return self.step()
        except BaseException:
            self.data, self._last, self.next_count = before
            raise

    def _show_rule_new_observation(self) -> None:
        """Let the rule that adapts N, if any, see a newly added observation and set the next N."""
        if self.rule and self.rank_test and self.cloud:
            self.next_count = self.rule.on_arrival(self.rank_test, self.cloud, self.next_count)

    def peek(self) -> Cloud:
        """Return the cloud that the next step will give, without advancing the run."""
        self.model.refresh()
        return self.filter.step(self.setup, self.cloud, self.next_count)

    def __iter__(self) -> Iterator[Cloud]:
        while self.t < self._last:
            cloud = self.step()
            self._warnings.issue_first()
            yield cloud
        self._warnings.issue_overall(self.t)

    def finish(self, progress: Progress | None = None, *, warn: bool = True) -> Result:
        """Take all the remaining steps, in a compiled loop where nothing needs Python between them.

        Parameters
        ----------
        progress : callable, optional
            As in `run`.
        warn : bool
            If false, the warnings are only listed in the result.

        Returns
        -------
        Result
            The same, to the last bit, as stepping gives.
        """
        if not len(self.data):
            raise InputError("The data is empty: it needs at least one observation.")
        self.model.refresh()
        steps, fused_loop = self._last + 1, FusedLoop(self.filter, self.setup, self._threads)
        longest = max(steps // _FEWEST_REPORTS, 1) if progress else steps
        needs_every_cloud = self.rule or self.genealogy or self._levels
        if progress:
            progress((self.t + 1) / steps)
        while self.t < self._last:
            if needs_every_cloud or not self._take_fused_steps(fused_loop, longest):
                self._finishing = True
                try:
                    self.step()
                finally:
                    self._finishing = False
            if warn:
                self._warnings.issue_first()
            if progress:
                progress((self.t + 1) / steps)
        if warn:
            self._warnings.issue_overall(self.t)
        return self.result()

    def _take_fused_steps(self, fused_loop: FusedLoop, most_steps: int) -> bool:
        """Advance the run by up to `most_steps` steps in one call of compiled code, `fused_loop`.

        The steps are recorded in the history. Return False if none could be taken that way, as at
        the first step or when N is about to change.
        """
        if self.cloud is None or self.cloud.n_particles != self.next_count:
            return False
        history = self._history
        record = history.moments, history.ess, history.log_likelihood, history.resampled
        cloud = fused_loop.advance(self.cloud, min(self.t + most_steps, self._last), record)
        if cloud is self.cloud:
            return False
        rows = slice(self.t + 1, cloud.t + 1)
        history.n_particles[rows] = self.next_count
        history.dropped[rows] = 0
        self._warnings.check_steps(self.t + 1, cloud.t)
        self.cloud, self.t = cloud, cloud.t
        return True

    def result(self) -> Result:
        """Return the estimates and diagnostics of the steps so far."""
        rows, tree, test = slice(self.t + 1), self.genealogy, self.rank_test
        test = test if test and test.ranking else None
        history = self._history
        return Result(
            model=self.model,
            data=self.data,
            options=self.options,
            mean=history.moments[rows, 0],
            variance=history.moments[rows, 1],
            ess=history.ess[rows],
            n_particles=history.n_particles[rows],
            resampled=history.resampled[rows],
            cumulative_log_likelihood=history.log_likelihood[rows],
            quantiles=history.quantiles[rows] if self._levels else None,
            tree_nodes=history.tree_nodes[rows] if tree else None,
            coalescence_depth=history.coalescence_depth[rows] if tree else None,
            genealogy=tree,
            ranks=test.ranks[rows] if test else None,
            p_values=test.p_values[rows] if test else None,
            hellinger=test.hellinger[rows] if test else None,
            warnings=self._warnings.up_to(self.t),
            dropped=history.dropped[rows].copy() if self.setup.drop_overflow else None,
            cloud=self.cloud,
            replay=partial(Run, self.model, self.data, **self.options | _NOTHING_KEPT),
        )

    def checkpoint(self) -> Checkpoint:
        """Return a checkpoint of the current step, for `restore`."""
        tree = self.genealogy and self.genealogy.copy()
        return Checkpoint(self.cloud, tree, self.next_count, self._identity, self.done)

    def restore(self, checkpoint: Checkpoint) -> None:
        """Return to a checkpoint of this run. The steps after it come out as they did before."""
        if checkpoint.owner is not self._identity:
            raise InputError("This checkpoint was taken from another run.")
        self._furthest = max(self._furthest, self.t)
        self.cloud, self.next_count = checkpoint.cloud, checkpoint.next_count
        self.genealogy = checkpoint.genealogy and checkpoint.genealogy.copy()
        self.t = self.cloud.t if self.cloud else -1
        if checkpoint.awaiting and not self.done:
            self._show_rule_new_observation()

    def _record(self, previous: Cloud | None, cloud: Cloud) -> None:
        if self.genealogy:
            self.genealogy.add(cloud)
        self._history.record(cloud, self._levels, self.genealogy)
        fall = (previous.log_likelihood if previous else 0.0) - cloud.log_likelihood
        self._warnings.check_step(cloud.t, cloud.weighting.ess, fall)


def _empty_genealogy(genealogy: bool | Genealogy, filter: Filter) -> Genealogy | None:
    if not isinstance(genealogy, Genealogy):
        return Genealogy(filter.delay) if genealogy else None
    if genealogy.t >= 0 or genealogy.delay != filter.delay:
        raise InputError(f"This run needs an unused Genealogy with a delay of {filter.delay}.")
    return genealogy


class RunOptions(TypedDict):
    """A typed dictionary of `Run`'s keyword arguments, for functions that pass them all on."""

    filter: str | Filter
    particles: int
    resampler: str
    ess_threshold: float
    adapt: str | Rule | None
    genealogy: bool | Genealogy
    quantiles: Sequence[float]
    seed: int
    threads: int
    drop_overflow: bool


@checks_keywords
def run(
    model: AnyModel,
    data: Any,
    *,
    filter: str | Filter = "bootstrap",
    particles: int = PARTICLES.default,
    resampler: str = "systematic",
    ess_threshold: float = ESS_THRESHOLD.default,
    adapt: str | Rule | None = None,
    genealogy: bool | Genealogy = False,
    quantiles: Sequence[float] = (),
    seed: Seed = SEED.default,
    threads: int = THREADS.default,
    drop_overflow: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Filter a whole series.

    Parameters
    ----------
    model : str or Model
        A built-in model's name, what `make_model` returns, or an instance of your own `Model`.
    data : Data or array_like
        One row of observations for each step. NaN is a missing value.
    filter : str or Filter
        A filter's name, or what `make_filter` returns.
    particles : int
        The number of particles, N. With `adapt`, the number to start from.
    resampler : str
        The resampling scheme; `pfengine list` shows the names.
    ess_threshold : float
        Resample when ESS / N is below this: 1 is always, and 0 is never.
    adapt : str or Rule, optional
        A rule that tests the filter's predictions and may change N, by name or from `make_rule`.
    genealogy : bool or Genealogy
        Whether to keep the tree of ancestors, or an unused tree to keep it in.
    quantiles : sequence of float
        Levels between 0 and 1 to record at each step.
    seed : int, numpy.random.Generator or None
        The same number gives the same run, whichever diagnostics are on. With a Generator the
        number is drawn from it, and with None at random. `Result.seed` holds the one used.
    threads : int
        Threads for large clouds. The result is the same to the last bit.
    drop_overflow : bool
        Give weight 0 to a particle whose state overflows or whose weight is NaN, with a warning
        and a count in `Result.dropped`. Otherwise such a particle stops the run.
    progress : callable, optional
        Called with the fraction done. It stops the run by raising `pfengine.errors.Cancelled`.

    Returns
    -------
    Result
        The estimates and diagnostics of every step.

    Raises
    ------
    InputError
        If a setting, the model or the data is refused.
    FilterError
        If a step fails, as when every weight is zero.

    Examples
    --------
    >>> import pfengine as pf
    >>> result = pf.run("local-level", pf.load_data("nile"), particles=10_000)
    >>> round(result.log_likelihood)
    -642
    """
    options = RunOptions(
        filter=filter,
        particles=particles,
        resampler=resampler,
        ess_threshold=ess_threshold,
        adapt=adapt,
        genealogy=genealogy,
        quantiles=quantiles,
        seed=resolve_seed(seed),
        threads=threads,
        drop_overflow=drop_overflow,
    )
    return Run(model, data, **options).finish(progress)
