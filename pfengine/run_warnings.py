"""The reasons to distrust a run: collapsed weights, all but impossible data, and known biases."""

from pfengine.errors import Message, warn_user
from pfengine.filters import Filter, overflow
from pfengine.filters.base import Setup, observation_text
from pfengine.history import History

_COLLAPSED_ESS = 1.5
_HEALTHY_ESS = 20  # a drop from below this ESS is gradual degeneracy, not a collapse
# A drop in the log-likelihood of 800 is an observation 40 standard deviations out. The limit is
# raised for each observed component, since each lowers the log-likelihood at an ordinary step.
_IMPOSSIBLE_FALL = 800
_FALL_PER_COMPONENT = 50


class RunWarnings:
    """Collects a run's warnings of weight collapse, near-impossible data, bias and overflow.

    Its `issue_` methods emit them as Python warnings.
    """

    def __init__(self, setup: Setup, filter: Filter, history: History) -> None:
        self._setup, self._filter, self._history = setup, filter, history
        self._greatest_fall = _IMPOSSIBLE_FALL + _FALL_PER_COMPONENT * setup.observations.shape[1]
        # The model's own caveat comes before step 0.
        self._by_step: dict[int, str] = {-1: setup.model.caveat} if setup.model.caveat else {}
        self._issued_first = False
        self.issued_overall = False

    def check_step(self, t: int, ess: float, fall: float) -> None:
        """Record a warning if the weights collapsed at step t, or its data were nearly impossible.

        `fall` is the decrease in the log-likelihood at that step.
        """
        if ess >= _COLLAPSED_ESS and fall <= self._greatest_fall:
            return
        history = self._history
        count = history.n_particles[t]
        # A branching filter may leave the weights uneven when it selects.
        was_evened_out = history.resampled[t] and self._filter.uses_resampler
        ess_before = history.ess[t - 1] if t and not was_evened_out else count
        if ess < _COLLAPSED_ESS and ess_before >= _HEALTHY_ESS:
            what = "one particle took nearly all the weight"
            figures = f"ESS {ess:.2f} of {count}"
        elif fall > self._greatest_fall:  # an auxiliary filter (APF) keeps its ESS even then
            what = "the data were all but impossible"
            figures = f"the log-likelihood fell by {fall:.3g}"
        else:
            return
        y = observation_text(self._setup.observations[t])
        self._by_step[t] = Message(
            f"At t = {t} {what} ({figures}): the observation {y} is far from nearly every "
            "prediction.",
            short=f"At t = {t} {what}.",
        )

    def check_steps(self, first: int, last: int) -> None:
        """Record warnings of weight collapse or near-impossible data at steps `first` to `last`.

        Both ends are included, and `first` must be at least 1. The ESS and log-likelihoods are read
        from the run's history.
        """
        ess, totals = self._history.ess[first : last + 1], self._history.log_likelihood
        falls = totals[first - 1 : last] - totals[first : last + 1]
        for k in ((ess < _COLLAPSED_ESS) | (falls > self._greatest_fall)).nonzero()[0]:
            self.check_step(first + int(k), ess[k], falls[k])

    def overall(self, t: int) -> list[str]:
        """Return the warnings, if any, that the filter is biased or dropped overflowing particles.

        Dropped particles are counted up to step t.
        """
        texts = [self._filter.bias] if self._filter.bias else []
        if self._setup.drop_overflow and (dropped := self._history.dropped[: t + 1]).any():
            texts.append(overflow.report(dropped))
        return texts

    def up_to(self, t: int) -> tuple[str, ...]:
        """Return all warnings up to step t: those on the whole run, then those on single steps."""
        return (*self.overall(t), *(text for step, text in self._by_step.items() if step <= t))

    def issue_first(self) -> None:
        """Issue the earliest recorded warning about a single step, unless that was already done.

        A warning about the model itself counts as the earliest. Later ones are not issued, and
        appear only in `Result.warnings`.
        """
        if self._by_step and not self._issued_first:
            self._issued_first = True
            warn_user(next(iter(self._by_step.values())))

    def issue_overall(self, t: int) -> None:
        """Emit Python warnings if the filter is biased, or dropped overflowing particles by step t.

        `issued_overall` is set if any was emitted.
        """
        for text in self.overall(t):
            self.issued_overall = True
            warn_user(text)
