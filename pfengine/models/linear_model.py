"""Linear Gaussian models, for which the Kalman filter is exact."""

from functools import cached_property

import numpy as np
from scipy.special import ndtr

from pfengine.arrays import Floats
from pfengine.core.covariance import is_definite, square_root
from pfengine.core.streams import Stream
from pfengine.kernels import linear as kernels
from pfengine.models.base import BlockDraw, LinearForm, ignore_float_errors
from pfengine.models.block_kernels import BlockKernels
from pfengine.models.conditioning import LinearBlock, affine_draw
from pfengine.models.gaussian import (
    GaussianTransition,
    gaussian_log_density,
)

# how many `LinearBlock`s are cached, one for each pattern of missing values and dt
_MAX_CACHED_BLOCKS = 64


class LinearModel(GaussianTransition):
    """A linear Gaussian model, with every method derived from the matrices in `form`.

    A subclass that uses inputs or dt overrides `linear_form` and `linear_shifts`, which then depend
    on t.
    """

    form: LinearForm

    def linear_form(self, t: int = 1) -> LinearForm:
        return self.form

    def linear_shifts(self, t: int) -> tuple[Floats, Floats]:
        return self._no_shifts

    @cached_property
    def _no_shifts(self) -> tuple[Floats, Floats]:
        return super().linear_shifts(0)

    @cached_property
    def _roots(self) -> tuple[Floats, ...]:
        form = self.form
        return tuple(square_root(cov) for cov in (form.prior_cov, form.state_cov, form.obs_cov))

    @cached_property
    def _has_densities(self) -> bool:
        return all(is_definite(cov) for cov in (self.form.prior_cov, self.form.state_cov))

    def can(self, ability: str) -> bool:
        if ability in ("log_initial", "log_transition", "transition_mean"):
            return self._has_densities and super().can(ability)
        return super().can(ability)

    def sample_initial(self, n: int, rng: Stream) -> Floats:
        mean = self.form.prior_mean
        return mean[:, None] + self._roots[0] @ rng.normal(len(mean), n)

    def sample_transition(self, t: int, previous: Floats, rng: Stream) -> Floats:
        form = self.linear_form(t)
        root = self._roots[1] if form is self.form else square_root(form.state_cov)
        return affine_draw(self.linear_shifts(t)[0], form.transition, previous, root, rng)

    def log_likelihood(self, t: int, states: Floats, y: Floats) -> Floats:
        return self._kernels.log_likelihood(t, states, y - self.linear_shifts(t)[1])

    def block_kernels(self) -> BlockKernels | None:
        return None if self.driven else self._kernels

    @cached_property
    def _kernels(self) -> BlockKernels:
        form = self.form
        matrices = np.hstack([form.transition, self._roots[1]]), form.observation, form.obs_cov
        parameters = np.concatenate([matrix.ravel() for matrix in matrices])
        return BlockKernels(kernels.move, kernels.weigh, parameters, cost=len(form.transition))

    def sample_observation(self, t: int, states: Floats, rng: Stream) -> Floats:
        mean = self._observed_mean(t, states)
        return mean + self._roots[2] @ rng.normal(*mean.shape)

    @ignore_float_errors
    def observation_cdf(self, t: int, states: Floats, y: Floats) -> Floats:
        noise_sd = np.sqrt(np.diag(self.form.obs_cov))
        return ndtr((y[:, None] - self._observed_mean(t, states)) / noise_sd[:, None])

    def _observed_mean(self, t: int, states: Floats) -> Floats:
        return self.form.observation @ states + self.linear_shifts(t)[1][:, None]

    def log_initial(self, states: Floats) -> Floats:
        return gaussian_log_density(states - self.form.prior_mean[:, None], self.form.prior_cov)

    def transition_mean(self, t: int, previous: Floats) -> Floats:
        return self.linear_form(t).transition @ previous + self.linear_shifts(t)[0][:, None]

    def transition_cov(self, t: int = 1) -> Floats:
        return self.linear_form(t).state_cov

    def observation_beside(self, component: int) -> int | None:
        alone = np.arange(len(self.state_names)) == component
        rows = np.flatnonzero((self.form.observation == alone).all(axis=1))
        return int(rows[0]) if len(rows) else None

    def propose(
        self, t: int, previous: Floats | None, y: Floats, n: int, rng: Stream
    ) -> tuple[Floats, Floats]:
        draw = self.propose_block(previous, y[None], n, rng, t)
        return draw.states[0], draw.log_weights

    def look_ahead(self, t: int, previous: Floats, y: Floats) -> Floats:
        block, ys, _ = self._block(y[None], t, initial=False)
        return block.log_evidence(previous, ys)

    def propose_block(
        self, before: Floats | None, ys: Floats, n: int, rng: Stream, start: int = 0
    ) -> BlockDraw:
        block, unforced, forced = self._block(ys, start, initial=before is None)
        before = self._prior_means(n) if before is None else before
        states, look_ahead = block.draw(before, unforced, rng), np.zeros(n)
        if forced is not None:
            states += forced[:, :, None]
        if len(ys) > 1:
            rest, later, _ = self._block(ys[1:], start + 1, initial=False)
            look_ahead = rest.log_evidence(states[0], later)
        return BlockDraw(states, block.log_evidence(before, unforced), look_ahead)

    def _prior_means(self, n: int) -> Floats:
        return np.repeat(self.form.prior_mean[:, None], n, axis=1)

    @cached_property
    def _blocks(self) -> dict[tuple[object, ...], LinearBlock]:
        return {}

    def _block(
        self, ys: Floats, start: int, *, initial: bool
    ) -> tuple[LinearBlock, Floats, Floats | None]:
        """Return the distribution of the states given the observations `ys`, from step `start` on.

        The result is (a cached `LinearBlock`, adjusted ys, state offsets). `initial` says that the
        prior takes the place of an earlier state. The `LinearBlock` ignores control inputs, so
        their effect is subtracted from `ys`, and the caller adds the offsets to the states. The
        offsets are None without inputs.
        """
        seen, times = ~np.isnan(ys), range(start, start + len(ys))
        gaps = [self.inputs_at(t)[1] for t in times] if self.uses_dt else ()
        key = seen.tobytes(), initial, *gaps
        if (block := self._blocks.get(key)) is None:
            if len(self._blocks) >= _MAX_CACHED_BLOCKS:
                self._blocks.clear()
            forms = [self.linear_form(t) for t in times]
            block = self._blocks[key] = LinearBlock(forms, seen, initial)
        if not self.input_names:
            return block, ys, None
        forced, ys = np.zeros((len(ys), len(self.state_names))), ys.copy()
        for s, t in enumerate(times):
            if t:
                carried = self.linear_form(t).transition @ forced[s - 1] if s else 0.0
                forced[s] = carried + self.linear_shifts(t)[0]
            ys[s] -= self._observed_mean(t, forced[s, :, None])[:, 0]
        return block, ys, forced
