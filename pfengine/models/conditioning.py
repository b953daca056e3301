"""Conditioning Gaussian states on observations, for proposals and Kalman updates."""

import math

import numpy as np
from scipy.linalg import block_diag

from pfengine.arrays import Floats
from pfengine.core.covariance import square_root, whitener
from pfengine.core.streams import Stream
from pfengine.errors import FilterError
from pfengine.kernels import linear as kernels
from pfengine.kernels.blocks import spread
from pfengine.kernels.elementary import LOG_TWO_PI
from pfengine.models.base import LinearForm, ignore_float_errors


def affine_draw(
    offset: Floats, matrix: Floats, columns: Floats, root: Floats, rng: Stream
) -> Floats:
    """Return a draw of offset + matrix @ x + root @ N(0, I) for each column x of `columns`."""
    if rng.is_quasi:
        return offset[:, None] + matrix @ columns + root @ rng.normal(root.shape[1], len(columns.T))
    out, root = np.empty((len(offset), columns.shape[1])), np.ascontiguousarray(root)
    arguments = offset, matrix, columns, root, rng.key(), out
    spread(kernels.affine_draw, out.shape[1], *arguments, cost=len(root))
    return out


class LinearBlock:
    """The distribution of consecutive states of a linear Gaussian model, given their data.

    It is also conditional on the state before the block. `forms` holds each step's matrices, and
    each row of `seen` marks that step's observed components. If `initial`, the block begins at t =
    0, and the prior mean replaces the state before it. The algebra is in square-root form, so it
    handles singular noise and vague priors.
    """

    @ignore_float_errors
    def __init__(self, forms: list[LinearForm], seen: np.ndarray, initial: bool) -> None:
        self._seen, form = seen, forms[0]
        carry, noise = _unrolled(forms, initial)
        whiteners = [whitener(form.obs_cov[np.ix_(row, row)]) for row in seen]
        whiten = block_diag(*whiteners)
        observe = whiten @ block_diag(*(form.observation[row] for row in seen))
        seen_noise = observe @ noise
        if not np.isfinite(seen_noise).all():
            raise FilterError("The model's variances overflow. Check its parameters.")
        left, singular, right = np.linalg.svd(seen_noise)
        rank, shrink = len(singular), 1 / np.hypot(1, singular)
        left[:, :rank] *= shrink
        self._root = noise @ right.T
        self._root[:, :rank] *= shrink
        self._innovation_by_y, self._innovation_by_state = (
            left.T @ whiten,
            -left.T @ observe @ carry,
        )
        gain = self._root[:, :rank] * singular
        self._mean_by_y = gain @ self._innovation_by_y[:rank]
        self._mean_by_state = carry + gain @ self._innovation_by_state[:rank]
        log_scale = np.log(np.diag(whiten)).sum() + np.log(shrink).sum()
        self._peak = float(log_scale - 0.5 * len(whiten) * LOG_TWO_PI)

    @ignore_float_errors
    def draw(self, before: Floats, ys: Floats, rng: Stream) -> Floats:
        """Return draws of consecutive states given their observations `ys`: (steps, components, N).

        Each column of `before` is one particle's state at the step before the first, and gets one
        draw.
        """
        offset = self._mean_by_y @ ys[self._seen]
        stacked = affine_draw(offset, self._mean_by_state, before, self._root, rng)
        return stacked.reshape(len(ys), *before.shape)

    @ignore_float_errors
    def log_evidence(self, before: Floats, ys: Floats) -> Floats:
        """Return log p(ys | the state before the block) for each column of `before`."""
        out, offset = np.empty(before.shape[1]), self._innovation_by_y @ ys[self._seen]
        arguments = offset, self._innovation_by_state, before, self._peak, out
        spread(kernels.affine_log_density, len(out), *arguments)
        return out


def _unrolled(forms: list[LinearForm], initial: bool) -> tuple[Floats, Floats]:
    """Return (A, B) such that consecutive states, stacked in one vector, are A x + B N(0, I).

    `forms` holds the linear Gaussian model's matrices for each of those steps. x is the state
    before the first of them, or the prior mean if `initial`, when they begin at t = 0.
    """
    form, steps, dim = forms[0], len(forms), len(forms[0].transition)
    carry, noise = np.empty((steps, dim, dim)), np.zeros((steps, dim, steps * dim))
    carry[0] = np.eye(dim) if initial else form.transition
    noise[0, :, :dim] = square_root(form.prior_cov if initial else form.state_cov)
    for s, form in enumerate(forms[1:], start=1):
        carry[s], noise[s] = form.transition @ carry[s - 1], form.transition @ noise[s - 1]
        noise[s, :, s * dim : (s + 1) * dim] = square_root(form.state_cov)
    return carry.reshape(-1, dim), noise.reshape(-1, steps * dim)


def kalman_update(
    means: Floats, variances: Floats, observed: Floats | float, obs_var: float
) -> tuple[Floats, Floats]:
    """Return the posterior mean and variance of scalar x ~ N(means, variances).

    The observation is `observed` = x + N(0, obs_var).
    """
    gain = variances / (variances + obs_var)
    return means + gain * (observed - means), gain * obs_var


def defensive_draw(
    means: Floats,
    sd: float,
    precision: Floats | float,
    information: Floats | float,
    share: float,
    rng: Stream,
) -> tuple[Floats, Floats]:
    """Draw from a defensive mixture proposal q, and return the draws and log(f / q).

    q mixes f = N(means, sd^2), with probability `share`, and f tilted by exp(information x -
    precision x^2 / 2). So f / q is at most 1 / share, however poor the tilt.
    """
    narrowing = 1 + sd * sd * precision
    shift = sd * (information - precision * means) / narrowing
    noise = rng.normal(len(means))
    steps = np.where(rng.uniform(len(means)) < share, noise, shift + noise / np.sqrt(narrowing))
    tilted = 0.5 * (np.log(narrowing) + steps * steps - narrowing * (steps - shift) ** 2)
    return means + sd * steps, -log_sum(tilted + math.log1p(-share), math.log(share))


def log_sum(first: Floats, second: Floats | float) -> Floats:
    """Return log(exp(first) + exp(second)), where the two are not both infinite.

    This is faster than `np.logaddexp`.
    """
    return np.maximum(first, second) + np.log1p(np.exp(-np.abs(first - second)))
