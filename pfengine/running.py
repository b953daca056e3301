"""A filter on its way through a series."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pfengine import updating
from pfengine.adaptive import Rule, make_rule
from pfengine.arrays import Integers, with_room
from pfengine.core.cloud import Cloud
from pfengine.core.genealogy import Genealogy
from pfengine.core.options import DROP_OVERFLOW, ESS_THRESHOLD, PARTICLES, SEED, THREADS
from pfengine.core.parameters import look_up
from pfengine.core.quantiles import checked_levels
from pfengine.core.resampling import RESAMPLERS
from pfengine.data import Data, as_data
from pfengine.data.arrivals import GrowingData, is_empty
from pfengine.errors import InputError, Message, warn_user
from pfengine.filters import Filter, as_filter, overflow
from pfengine.filters.base import Setup, observation_text
from pfengine.filters.stretches import Stretches
from pfengine.kernels.blocks import thread_count
from pfengine.keywords import checks_keywords
from pfengine.models import AnyModel, as_engine_model
from pfengine.progress import Progress
from pfengine.result import Result

# The arrays of a `Run` that have a row for each step.
_RECORDS = (
    "_moments",
    "_quantiles",
    "_ess",
    "_log_likelihood",
    "_depth",
    "_counts",
    "_nodes",
    "_resampled",
)
_NOTHING_KEPT: dict[str, Any] = {"genealogy": False, "quantiles": ()}
_FEWEST_REPORTS = 20  # to a progress callback, if there are as many steps


@dataclass(frozen=True)
class Checkpoint:
    """All that a run needs to go on from one step."""

    cloud: Cloud | None
    genealogy: Genealogy | None
    next_count: int
    owner: object
    awaiting: bool  # the data had ended, so the rule has yet to see the next observation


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
        seed: int = SEED.default,
        threads: int = THREADS.default,
        drop_overflow: bool = False,
    ) -> None:
        if is_empty(data):
            self.data, self.model = updating.before_any_data(model, data)
        else:
            self.data = as_data(data)
            self.model = as_engine_model(model, self.data)
        self._given_model, self._growing, self._identity = model, GrowingData(), object()
        self.filter = as_filter(filter)
        if reason := self.filter.why_not(self.model):
            raise InputError(reason)
        self.rule = adapt if adapt is None or isinstance(adapt, Rule) else make_rule(adapt)
        self.setup = Setup(
            self.model,
            self.data.observations,
            look_up("resampler", resampler, RESAMPLERS),
            ESS_THRESHOLD.check("ess_threshold", ess_threshold),
            SEED.check("seed", seed),
            DROP_OVERFLOW.check("drop_overflow", drop_overflow),
        )
        self.rank_test = self.rule and self.rule.start(self.setup, self.filter)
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
            "ess_threshold": self.setup.ess_threshold,
            "adapt": self.rule,
            "genealogy": bool(genealogy),
            "quantiles": self._levels,
            "seed": self.setup.seed,
        }
        if self.setup.drop_overflow:
            self.options["drop_overflow"] = True
        self._dropped: dict[int, int] = {}
        steps, components = len(self.data), len(self.model.state_names)
        self._last, self._furthest = steps - 1, -1
        self._moments = np.empty((steps, 2, components))
        self._quantiles = np.empty((steps, len(self._levels), components))
        self._ess, self._log_likelihood, self._depth = np.empty((3, steps))
        self._counts, self._nodes = np.empty((2, steps), np.int64)
        self._resampled = np.empty(steps, bool)
        self._warnings: dict[int, str] = {-1: self.model.caveat} if self.model.caveat else {}
        # About 40 standard deviations, with room for the ordinary loss in each component.
        self._greatest_surprise = 800 + 50 * self.data.observations.shape[1]
        self._warned = self._reserved = self._finishing = False

    @property
    def done(self) -> bool:
        """Whether every observation has been taken in."""
        return self.t == self._last

    @property
    def nbytes(self) -> int:
        """Roughly the size of a checkpoint taken now."""
        cloud_bytes = self.cloud.nbytes if self.cloud else 0
        return cloud_bytes + (self.genealogy.nbytes if self.genealogy else 0)

    def step(self) -> Cloud:
        """Take in the next observation."""
        if not self._finishing:  # `finish` looks for edits once, which is faster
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
            cloud = self._begin_with(row)
        else:
            if not self.done:
                self.finish(warn=False)
            cloud = self._go_on_with(row)
        if self._warnings:
            self._warn_once()
        if not self._reserved:
            for text in self._reservations():
                self._reserved = True
                warn_user(text)
        return cloud

    def _begin_with(self, row: Data) -> Cloud:
        """Only data settle how many values a user's model observes, so the run is made afresh."""
        options = self.options.copy()
        options.update(genealogy=self.genealogy or False, threads=self._threads)
        fresh = Run(self._given_model, row, **options)
        fresh.next_count, fresh._identity = self.next_count, self._identity
        cloud = fresh.step()
        vars(self).update(vars(fresh))
        return cloud

    def _go_on_with(self, row: Data) -> Cloud:
        before = self.data, self._last, self.next_count
        try:
            with updating.appended(self.setup, self.data, row, self._growing) as self.data:
                self._last += 1
                self._make_room(len(self.data))
                self._show_rule_the_arrival()
                return self.step()
        except BaseException:
            self.data, self._last, self.next_count = before
            raise

    def _make_room(self, steps: int) -> None:
        if steps > len(self._ess):
            for name in _RECORDS:
                setattr(self, name, with_room(getattr(self, name), steps))
        if self.rank_test:
            self.rank_test.make_room(steps)

    def _show_rule_the_arrival(self) -> None:
        if self.rule and self.rank_test and self.cloud:
            self.next_count = self.rule.on_arrival(self.rank_test, self.cloud, self.next_count)

    def peek(self) -> Cloud:
        """The cloud that the next step will give, without taking that step."""
        self.model.refresh()
        return self.filter.step(self.setup, self.cloud, self.next_count)

    def __iter__(self) -> Iterator[Cloud]:
        while self.t < self._last:
            cloud = self.step()
            if self._warnings:
                self._warn_once()
            yield cloud
        for text in self._reservations():
            warn_user(text)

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
        steps, stretches = self._last + 1, Stretches(self.filter, self.setup, self._threads)
        longest = max(steps // _FEWEST_REPORTS, 1) if progress else steps
        needs_every_cloud = self.rule or self.genealogy or self._levels
        if progress:
            progress((self.t + 1) / steps)
        while self.t < self._last:
            if needs_every_cloud or not self._take_stretch(stretches, longest):
                self._finishing = True
                try:
                    self.step()
                finally:
                    self._finishing = False
            if self._warnings and warn:
                self._warn_once()
            if progress:
                progress((self.t + 1) / steps)
        for text in self._reservations() if warn else ():
            warn_user(text)
        return self.result()

    def _take_stretch(self, stretches: Stretches, longest: int) -> bool:
        if self.cloud is None or self.cloud.n_particles != self.next_count:
            return False
        record = self._moments, self._ess, self._log_likelihood, self._resampled
        cloud = stretches.take(self.cloud, min(self.t + longest, self._last), record)
        if cloud is self.cloud:
            return False
        rows = slice(self.t + 1, cloud.t + 1)
        self._counts[rows] = self.next_count
        surprises = self._log_likelihood[self.t : cloud.t] - self._log_likelihood[rows]
        for k in ((self._ess[rows] < 1.5) | (surprises > self._greatest_surprise)).nonzero()[0]:
            self._warn_of_shock(rows.start + int(k), surprises[k])
        self.cloud, self.t = cloud, cloud.t
        return True

    def _warn_once(self) -> None:
        if not self._warned:
            self._warned = True
            warn_user(next(iter(self._warnings.values())))

    def result(self) -> Result:
        """The steps so far."""
        rows, tree, test = slice(self.t + 1), self.genealogy, self.rank_test
        test = test if test and test.ranking else None
        return Result(
            model=self.model,
            data=self.data,
            options=self.options,
            mean=self._moments[rows, 0],
            variance=self._moments[rows, 1],
            ess=self._ess[rows],
            n_particles=self._counts[rows],
            resampled=self._resampled[rows],
            cumulative_log_likelihood=self._log_likelihood[rows],
            quantiles=self._quantiles[rows] if self._levels else None,
            tree_nodes=self._nodes[rows] if tree else None,
            coalescence_depth=self._depth[rows] if tree else None,
            genealogy=tree,
            ranks=test.ranks[rows] if test else None,
            p_values=test.p_values[rows] if test else None,
            hellinger=test.hellinger[rows] if test else None,
            warnings=(
                *self._reservations(),
                *(text for t, text in self._warnings.items() if t <= self.t),
            ),
            dropped=self._dropped_so_far() if self.setup.drop_overflow else None,
            cloud=self.cloud,
            replay=partial(Run, self.model, self.data, **self.options | _NOTHING_KEPT),
        )

    def _dropped_so_far(self) -> Integers:
        return np.array([self._dropped.get(t, 0) for t in range(self.t + 1)], np.int64)

    def _reservations(self) -> Iterator[str]:
        """The warnings that are about the whole run."""
        if self.filter.bias:
            yield self.filter.bias
        if self._dropped and (dropped := self._dropped_so_far()).any():
            yield overflow.report(dropped)

    def checkpoint(self) -> Checkpoint:
        """The present step, for `restore` to return to."""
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
            self._show_rule_the_arrival()

    def _record(self, previous: Cloud | None, cloud: Cloud) -> None:
        t, weights = cloud.t, cloud.weighting
        self._moments[t] = cloud.moments
        self._ess[t], self._log_likelihood[t] = weights.ess, cloud.log_likelihood
        self._counts[t], self._resampled[t] = len(weights.logs), cloud.ancestors is not None
        if cloud.dropped:
            self._dropped[t] = cloud.dropped
        if self._levels:
            self._quantiles[t] = cloud.quantiles(self._levels)
        if tree := self.genealogy:
            tree.add(cloud)
            depth = tree.coalescence_depth
            self._nodes[t], self._depth[t] = tree.nodes, np.nan if depth is None else depth
        surprise = (previous.log_likelihood if previous else 0.0) - cloud.log_likelihood
        if weights.ess < 1.5 or surprise > self._greatest_surprise:
            self._warn_of_shock(t, surprise)

    def _warn_of_shock(self, t: int, surprise: float) -> None:
        """Not of the slow decay of weights that are never resampled."""
        evened_out = self._resampled[t] and self.filter.uses_resampler  # branching may not
        ess_before = self._ess[t - 1] if t and not evened_out else self._counts[t]
        if self._ess[t] < 1.5 and ess_before >= 20:
            what = "one particle took nearly all the weight"
            figures = f"ESS {self._ess[t]:.2f} of {self._counts[t]}"
        elif surprise > self._greatest_surprise:  # a filter that looks ahead keeps its ESS
            what = "the data were all but impossible"
            figures = f"the log-likelihood fell by {surprise:.3g}"
        else:
            return
        y = observation_text(self.data.observations[t])
        self._warnings[t] = Message(
            f"At t = {t} {what} ({figures}): the observation {y} is far from nearly every "
            "prediction.",
            short=f"At t = {t} {what}.",
        )


def _empty_genealogy(genealogy: bool | Genealogy, filter: Filter) -> Genealogy | None:
    if not isinstance(genealogy, Genealogy):
        return Genealogy(filter.delay) if genealogy else None
    if genealogy.t >= 0 or genealogy.delay != filter.delay:
        raise InputError(f"This run needs an unused Genealogy with a delay of {filter.delay}.")
    return genealogy


RUN_KEYWORDS = tuple(inspect.signature(Run).parameters)[2:]


def run_keywords(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Picks the keywords of `Run` from the `locals()` of a function that offers them all."""
    return {name: arguments[name] for name in RUN_KEYWORDS}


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
    seed: int = SEED.default,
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
    seed : int
        The same seed gives the same run, whichever diagnostics are on.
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
    options = run_keywords(locals())
    return Run(model, data, **options).finish(progress)
