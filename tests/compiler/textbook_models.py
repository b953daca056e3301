"""Twenty models from the field, in as many styles, written with no thought of compiling them.

Each names the work whose kind of model it is; the code and most of the numbers are our own.
"""

import math

import numpy as np
import scipy.stats
from scipy import special, stats
from scipy.special import betaln, expit, gammaln, i0e, logsumexp, xlogy
from scipy.stats import multivariate_normal, nbinom, norm, poisson

from pfengine import Model, Parameter


class BearingsOnly(Model):
    """A ship seen by its bearing from a moving observer (Gordon, Salmond and Smith 1993)."""

    state_names = ("east", "east speed", "north", "north speed")
    input_names = ("own east", "own north")
    angle_observations = (0,)
    q = Parameter(0.01, "acceleration noise", above=0)
    r = Parameter(0.05, "bearing noise", above=0)

    F = np.kron(np.eye(2), [[1, 1], [0, 1]])
    G = np.kron(np.eye(2), [[0.5], [1]])

    def sample_initial(self, n, rng):
        return np.array([3, 0.02, 5, -0.05]) + rng.standard_normal((n, 4)) * [0.5, 0.01, 0.3, 0.01]

    def sample_transition(self, t, x, rng):
        w = rng.normal(scale=self.q, size=(len(x), 2))
        return x @ self.F.T + w @ self.G.T

    def log_likelihood(self, t, x, y, u):
        error = y - np.arctan2(x[:, 2] - u[1], x[:, 0] - u[0])
        error = (error + np.pi) % (2 * np.pi) - np.pi
        return -0.5 * (error / self.r) ** 2 - np.log(self.r * np.sqrt(2 * np.pi))

    def sample_observation(self, t, x, rng, u):
        offset = x[:, ::2] - u
        return rng.normal(np.arctan2(offset[:, 1], offset[:, 0]), self.r)


class Ricker(Model):
    """A chaotic population, counted with Poisson error (Wood 2010)."""

    log_r = Parameter(3.8, "log growth rate")
    sigma = Parameter(0.3, "process noise", above=0)
    phi = Parameter(10.0, "sampling effort", above=0)

    def sample_initial(self, n, rng):
        return rng.gamma(3, 1, size=n)

    def sample_transition(self, t, N, rng):
        e = self.sigma * rng.standard_normal(N.shape)
        return math.exp(self.log_r) * N * np.exp(-N + e)

    def log_likelihood(self, t, N, y):
        return poisson.logpmf(y, self.phi * N)

    def sample_observation(self, t, N, rng):
        return rng.poisson(self.phi * N)

    def observation_cdf(self, t, N, y):
        return poisson.cdf(y, self.phi * N)


class ThetaLogistic(Model):
    """Log abundance under density dependence (Peters, Hosack and Hayes 2010), with a proposal."""

    tau0 = Parameter(0.15, "growth rate")
    tau1 = Parameter(0.12, "strength of density dependence")
    tau2 = Parameter(0.1, "its shape")
    sx = Parameter(0.47, "process noise", above=0)
    sy = Parameter(0.39, "observation noise", above=0)

    def drift(self, x):
        return x + self.tau0 - self.tau1 * np.exp(self.tau2 * x)

    def posterior(self, previous, y):
        variance = 1 / (self.sx**-2 + self.sy**-2)
        mean = variance * (self.drift(previous) / self.sx**2 + y / self.sy**2)
        return norm(loc=mean, scale=variance**0.5)

    def sample_initial(self, n, rng):
        return norm.rvs(size=n, random_state=rng)

    def log_initial(self, x):
        return norm.logpdf(x)

    def sample_transition(self, t, x, rng):
        return norm.rvs(self.drift(x), self.sx, random_state=rng)

    def log_transition(self, t, previous, x):
        return norm(self.drift(previous), self.sx).logpdf(x)

    def log_likelihood(self, t, x, y):
        return norm.logpdf(y, loc=x, scale=self.sy)

    def sample_observation(self, t, x, rng):
        return rng.normal(x, self.sy)

    def observation_cdf(self, t, x, y):
        return norm.cdf(y, x, self.sy)

    def sample_proposal(self, t, previous, y, rng):
        return self.posterior(previous, y).rvs(random_state=rng)

    def log_proposal(self, t, previous, x, y):
        return self.posterior(previous, y).logpdf(x)

    def look_ahead(self, t, previous, y):
        return norm.logpdf(y, self.drift(previous), np.hypot(self.sx, self.sy))


class SEIR(Model):
    """An epidemic with noisy transmission and overdispersed reports (Bretó et al. 2009)."""

    state_names = ("S", "E", "I", "new cases")
    population = Parameter(50_000, "people", at_least=100)
    beta = Parameter(0.9, "transmission rate", above=0)
    noise = Parameter(0.1, "its noise", above=0)
    reporting = Parameter(0.4, "share of cases reported", above=0, at_most=1)
    k = Parameter(8.0, "dispersion", above=0)
    lockdown = Parameter(25, "day on which contacts halve", at_least=0)

    def sample_initial(self, n, rng):
        x = np.zeros((n, 4), dtype=int)
        x[:, 1] = rng.poisson(20, n)
        x[:, 2] = 10
        x[:, 0] = self.population - x[:, 1] - x[:, 2]
        return x

    def sample_transition(self, t, x, rng):
        S, E, infectious, _ = x.T
        cases = np.zeros_like(S)
        beta = self.beta if t < self.lockdown else self.beta / 2
        h = 1 / 4
        for _ in range(4):
            dW = rng.gamma(h / self.noise**2, self.noise**2, size=S.shape)
            exposed = rng.binomial(S, -np.expm1(-beta * infectious / self.population * dW))
            onset = rng.binomial(E, 1 - np.exp(-h / 3))
            removed = rng.binomial(infectious, 1 - np.exp(-h / 4))
            S -= exposed
            E += exposed - onset
            infectious += onset - removed
            cases += onset
        return np.stack([S, E, infectious, cases], axis=-1)

    def success(self, x):
        return self.k / (self.k + self.reporting * x[:, -1] + 0.01)

    def log_likelihood(self, t, x, y):
        return nbinom.logpmf(y, self.k, self.success(x))

    def sample_observation(self, t, x, rng):
        return rng.negative_binomial(self.k, self.success(x))


class Leverage(Model):
    """Volatility that rises after a fall, with heavy tails (Jacquier, Polson and Rossi 2004)."""

    state_names = ("log variance", "shock")
    mu = Parameter(-1.0, "mean log variance")
    phi = Parameter(0.95, "persistence", above=-1, below=1)
    sigma = Parameter(0.2, "volatility of volatility", above=0)
    rho = Parameter(-0.5, "leverage", above=-1, below=1)
    nu = Parameter(7.0, "degrees of freedom", above=2)

    @property
    def stationary_sd(self):
        return self.sigma / math.sqrt(1 - self.phi**2)

    def sample_initial(self, n, rng):
        return np.c_[rng.normal(self.mu, self.stationary_sd, n), rng.normal(size=n)]

    def sample_transition(self, t, x, rng):
        eta = rng.normal(size=x.shape[0])
        h = self.mu + self.phi * (x[:, 0] - self.mu) + self.sigma * eta
        return np.c_[h, eta]

    def moments(self, x):
        vol = np.exp(x[:, 0] / 2)
        return self.rho * vol * x[:, 1], vol * np.sqrt(1 - self.rho**2)

    def log_likelihood(self, t, x, y):
        loc, scale = self.moments(x)
        return stats.t.logpdf(y, df=self.nu, loc=loc, scale=scale)

    def sample_observation(self, t, x, rng):
        loc, scale = self.moments(x)
        return loc + scale * rng.standard_t(self.nu, len(x))


class Jumps(Model):
    """Square-root variance with jumps in it and in returns (Eraker, Johannes and Polson 2003)."""

    kappa = Parameter(0.05, "mean reversion", above=0)
    theta = Parameter(0.8, "long-run variance", above=0)
    xi = Parameter(0.1, "volatility of variance", above=0)
    intensity = Parameter(0.03, "chance of a jump", at_least=0, below=1)

    def sample_initial(self, n, rng):
        return self.theta * rng.chisquare(10, n) / 10

    def sample_transition(self, t, v, rng):
        n = v.size
        v += self.kappa * (self.theta - v) + self.xi * np.sqrt(v) * rng.standard_normal(n)
        if self.intensity > 0:
            jumped = rng.random(n) < self.intensity
            v += jumped * rng.exponential(1.5, n)
        v[v < 1e-4] = 1e-4
        return v

    def log_likelihood(self, t, v, y):
        calm = np.log1p(-self.intensity) + norm.logpdf(y, 0, np.sqrt(v))
        jump = np.log(self.intensity) + norm.logpdf(y, -2, np.sqrt(v + 9))
        return np.logaddexp(calm, jump)

    def sample_observation(self, t, v, rng):
        jumps = rng.binomial(1, self.intensity, v.shape) * rng.normal(-2, 3, v.shape)
        return np.sqrt(v) * rng.normal(size=v.shape) + jumps


class Regimes(Model):
    """Growth that switches between three hidden regimes (Hamilton 1989)."""

    discrete_components = {0: 3}  # noqa: RUF012
    spread = Parameter(1.0, "scale of every regime's noise", above=0)

    P = np.array([[0.9, 0.08, 0.02], [0.1, 0.8, 0.1], [0.05, 0.25, 0.7]])
    means = np.array([1.2, 0.2, -1.5])
    sds = np.array([0.5, 0.7, 1.4])

    def sample_initial(self, n, rng):
        return rng.choice(3, size=n, p=[0.5, 0.3, 0.2])

    def sample_transition(self, t, s, rng):
        cumulative = np.cumsum(self.P, axis=1)[s]
        return (rng.random(len(s))[:, None] > cumulative[:, :-1]).sum(axis=1)

    def log_transition(self, t, previous, s):
        return np.log(self.P[previous, s])

    def log_likelihood(self, t, s, y):
        return norm.logpdf(y, self.means[s], self.spread * self.sds[s])

    def sample_observation(self, t, s, rng):
        return rng.normal(self.means[s], self.spread * self.sds[s])


_EAST, _NORTH = np.meshgrid(np.arange(64), np.arange(48), indexing="ij")
HEIGHTS = 40 * np.sin(_EAST / 5) * np.cos(_NORTH / 7) + 0.02 * _EAST * _NORTH


def ground(position):
    """Bilinear interpolation in the map."""
    inside = np.clip(position, 0, np.array(HEIGHTS.shape) - 1.001)
    cell = np.floor(inside).astype(int)
    i, j = cell[:, 0], cell[:, 1]
    a, b = (inside - cell).T
    south = (1 - a) * HEIGHTS[i, j] + a * HEIGHTS[i + 1, j]
    north = (1 - a) * HEIGHTS[i, j + 1] + a * HEIGHTS[i + 1, j + 1]
    return (1 - b) * south + b * north


class Terrain(Model):
    """An aircraft finds itself on a map by a radar that sometimes sees treetops (Bergman 1999)."""

    input_names = ("step east", "step north")
    drift = Parameter(0.2, "error of dead reckoning", above=0)

    def sample_initial(self, n, rng):
        return rng.uniform([5, 5], [25, 20], size=(n, 2))

    def sample_transition(self, t, x, rng, u):
        x += u
        x += rng.normal(0, self.drift, x.shape)
        return x

    def log_likelihood(self, t, x, y):
        error = (y - ground(x))[:, np.newaxis]
        parts = norm.logpdf(error, loc=[0, 12], scale=[2, 5]) + np.log([0.8, 0.2])
        return logsumexp(parts, axis=1)

    def sample_observation(self, t, x, rng):
        n = len(x)
        trees = rng.uniform(size=n) < 0.2
        return ground(x) + np.where(trees, rng.normal(12, 5, n), rng.normal(0, 2, n))


def runge_kutta(f, z, h):
    k1 = f(z)
    k2 = f(z + h / 2 * k1)
    k3 = f(z + h / 2 * k2)
    k4 = f(z + h * k3)
    return z + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


class LotkaVolterra(Model):
    """Hares and lynxes (Lotka 1925; Volterra 1926), of which either count may be missing."""

    state_names = observation_names = ("hares", "lynxes")
    alpha = Parameter(0.55, "hares' birth rate", above=0)
    beta = Parameter(0.028, "predation", above=0)
    gamma = Parameter(0.8, "lynxes' death rate", above=0)
    delta = Parameter(0.024, "lynxes' gain", above=0)
    error = Parameter(0.25, "log error of a count", above=0)
    substeps = Parameter(3, "Runge-Kutta steps a year", at_least=1)

    def rates(self, z):
        dz = np.empty_like(z)
        dz[..., 0] = z[..., 0] * (self.alpha - self.beta * z[..., 1])
        dz[..., 1] = z[..., 1] * (self.delta * z[..., 0] - self.gamma)
        return dz

    def sample_initial(self, n, rng):
        return rng.lognormal(np.log([33, 6]), 0.2, (n, 2))

    def sample_transition(self, t, x, rng):
        for _ in range(self.substeps):
            x = runge_kutta(self.rates, x, 1 / self.substeps)
        return np.maximum(x, 1e-3) * rng.lognormal(0, 0.05, x.shape)

    def log_likelihood(self, t, x, y):
        total = np.zeros(len(x))
        for k, count in enumerate(y):
            if not np.isnan(count):
                total += stats.lognorm.logpdf(count, s=self.error, scale=x[:, k])
        return total

    def sample_observation(self, t, x, rng):
        return x * np.exp(self.error * rng.standard_normal(x.shape))


class Pendulum(Model):
    """A pendulum driven by white noise and seen through clutter (Särkkä 2013)."""

    angle_components = (0,)
    q = Parameter(0.1, "spectral density of the noise", above=0)
    r = Parameter(0.1, "variance of a true reading", above=0)
    clutter = Parameter(0.2, "share of false readings", at_least=0, below=1)
    step = 0.05

    def Q(self):
        h = self.step
        return self.q * np.array([[h**3 / 3, h**2 / 2], [h**2 / 2, h]])

    def f(self, x):
        return np.array(
            [x[:, 0] + self.step * x[:, 1], x[:, 1] - 9.81 * self.step * np.sin(x[:, 0])]
        ).T

    def sample_initial(self, n, rng):
        return rng.multivariate_normal([1.5, 0], 0.1 * np.eye(2), size=n)

    def sample_transition(self, t, x, rng):
        return self.f(x) + rng.multivariate_normal(np.zeros(2), self.Q(), size=len(x))

    def log_transition(self, t, previous, x):
        return multivariate_normal.logpdf(x - self.f(previous), cov=self.Q())

    def log_likelihood(self, t, x, y):
        true = norm.pdf(y, np.sin(x[:, 0]), np.sqrt(self.r))
        return np.log((1 - self.clutter) * true + self.clutter * stats.uniform.pdf(y, -2, 4))

    def sample_observation(self, t, x, rng):
        y = rng.normal(np.sin(x[:, 0]), np.sqrt(self.r))
        false = rng.random(len(x)) < self.clutter
        y[false] = rng.uniform(-2, 2, false.sum())
        return y


class Pharmacokinetics(Model):
    """Oral doses and uneven samples (Donnet and Samson 2013), some below the assay's limit."""

    state_names = ("gut", "plasma", "log elimination")
    input_names = ("dose",)
    ka = Parameter(1.5, "absorption rate", above=0)
    volume = Parameter(0.5, "volume of distribution", above=0)
    cv = Parameter(0.15, "proportional error", above=0)
    limit = Parameter(0.5, "lowest concentration that is measured", at_least=0)

    def sample_initial(self, n, rng):
        return np.column_stack((np.full(n, 4.0), np.zeros(n), rng.normal(-2.5, 0.3, n)))

    def sample_transition(self, t, x, rng, u, dt):
        gut, plasma, log_ke = x[:, 0], x[:, 1], x[:, 2]
        (dose,) = u
        if dose > 0:
            gut = gut + dose * rng.beta(18, 2, len(x))
        ke = np.exp(log_ke)
        absorbed, kept = np.exp(-self.ka * dt), np.exp(-ke * dt)
        new = x.copy()
        new[:, 0] = gut * absorbed
        new[:, 1] = plasma * kept + gut * self.ka / (self.ka - ke) * (kept - absorbed)
        new[:, 2] += 0.03 * math.sqrt(dt) * rng.standard_normal(len(x))
        return new

    def log_likelihood(self, t, x, y):
        concentration = x[:, 1] / self.volume
        sd = 0.1 + self.cv * concentration
        if y <= self.limit:
            return special.log_ndtr((self.limit - concentration) / sd)
        return norm.logpdf(y, concentration, sd)

    def sample_observation(self, t, x, rng):
        concentration = x[:, 1] / self.volume
        return rng.normal(concentration, 0.1 + self.cv * concentration).clip(min=self.limit)


class PlaceCells(Model):
    """A rat's position, decoded from the spike counts of six cells (Brown et al. 1998)."""

    peak = Parameter(4.0, "spikes a bin at a field's centre", above=0)
    width = Parameter(0.6, "size of a field", above=0)

    def __init__(self, **values):
        super().__init__(**values)
        angles = np.linspace(0, 2 * np.pi, 6, endpoint=False)
        self.centres = 0.7 * np.vstack([np.cos(angles), np.sin(angles)]).T

    def intensity(self, x):
        distance2 = np.sum(np.square(x[:, None, :] - self.centres[None, :, :]), axis=2)
        return 0.05 + self.peak * np.exp(-distance2 / (2 * self.width**2))

    def sample_initial(self, n, rng):
        return 2 * rng.random((n, 2)) - 1

    def sample_transition(self, t, x, rng):
        return np.clip(0.98 * x + rng.laplace(0, 0.07, x.shape), -1, 1)

    def log_likelihood(self, t, x, y):
        rate = self.intensity(x)
        return np.nansum(xlogy(y, rate) - rate - gammaln(y + 1), axis=1)

    def sample_observation(self, t, x, rng):
        return rng.poisson(self.intensity(x))


class Growth(Model):
    """The nonlinear benchmark, with Cauchy noise in the state (Kitagawa 1996)."""

    error_clip = 50.0
    tau = Parameter(0.5, "scale of the state's noise", above=0)
    tails = Parameter("cauchy", "distribution of the state's noise", choices=("cauchy", "normal"))

    def sample_initial(self, n, rng):
        return np.sqrt(5) * rng.standard_normal(n)

    def sample_transition(self, t, x, rng):
        draw = rng.standard_cauchy if self.tails == "cauchy" else rng.standard_normal
        return x / 2 + 25 * x / (1 + x * x) + 8 * math.cos(1.2 * t) + self.tau * draw(x.shape)

    def log_transition(self, t, previous, x):
        mean = previous / 2 + 25 * previous / (1 + previous**2) + 8 * np.cos(1.2 * t)
        distribution = {"cauchy": scipy.stats.cauchy, "normal": scipy.stats.norm}[self.tails]
        return distribution.logpdf(x, mean, self.tau)

    def log_likelihood(self, t, x, y):
        return scipy.stats.laplace.logpdf(y - np.power(x, 2) / 20)

    def sample_observation(self, t, x, rng):
        return x**2 / 20 + rng.laplace(size=x.shape)


class Lorenz(Model):
    """Convection (Lorenz 1963) by Euler-Maruyama steps, seen in two correlated components."""

    rho = Parameter(28.0, "Rayleigh number", above=0)
    noise = Parameter(0.5, "diffusion", above=0)

    H = np.array([[1.0, 0, 0], [0, 0, 1.0]])
    R = np.array([[2.0, 0.5], [0.5, 1.0]])

    def sample_initial(self, n, rng):
        return np.tile([1.5, -1.5, 25.0], (n, 1)) + rng.normal(size=(n, 3))

    def sample_transition(self, t, state, rng):
        h = 0.01
        for _ in range(5):
            x, y, z = np.hsplit(state, 3)
            velocity = np.hstack([10 * (y - x), x * (self.rho - z) - y, x * y - 8 / 3 * z])
            state += h * velocity + self.noise * h**0.5 * rng.standard_normal(state.shape)
        return state

    def log_likelihood(self, t, state, y):
        seen = np.isfinite(y)
        R = self.R[np.ix_(seen, seen)]
        innovation = y[seen] - state.dot(self.H[seen].T)
        distance = np.einsum("ni,ij,nj->n", innovation, np.linalg.inv(R), innovation)
        return -0.5 * (distance + np.log(np.linalg.det(2 * np.pi * R)))

    def sample_observation(self, t, state, rng):
        root = np.linalg.cholesky(self.R)
        return (self.H @ state.T + root @ rng.standard_normal((2, len(state)))).T


class AnimalTrack(Model):
    """An animal that rests or travels (Morales et al. 2004), with a compass and a rough fix."""

    state_names = ("east", "north", "heading", "travelling")
    angle_components = (2,)
    angle_observations = (1,)
    discrete_components = {3: 2}  # noqa: RUF012
    stay = Parameter(0.9, "chance of keeping a behaviour", above=0, below=1)
    kappa = Parameter(8.0, "concentration of the compass", above=0)

    def sample_initial(self, n, rng):
        place = rng.normal([4, 3], 1, (n, 2))
        heading = rng.uniform(-np.pi, np.pi, (n, 1))
        return np.concatenate([place, heading, rng.integers(0, 2, (n, 1))], axis=1)

    def sample_transition(self, t, x, rng):
        n = x.shape[0]
        mode = np.where(rng.random(n) < self.stay, x[:, 3], 1 - x[:, 3]).astype(int)
        turn = np.take([1.0, 0.1], mode) * rng.standard_cauchy(n)
        heading = np.mod(x[:, 2] + turn + np.pi, 2 * np.pi) - np.pi
        length = np.array([0.1, 1.0])[mode] * rng.weibull(2.0, n)
        x[:, :2] += length[:, None] * np.stack((np.cos(heading), np.sin(heading)), axis=1)
        x[:, 2], x[:, 3] = heading, mode
        return x

    def log_likelihood(self, t, x, y):
        distance, compass = y
        out = 0
        if not math.isnan(distance):
            out = out + stats.t(4).logpdf(distance - np.linalg.norm(x[:, :2], axis=1))
        if not math.isnan(compass):
            out = out + self.kappa * (np.cos(compass - x[:, 2]) - 1)
            out -= np.log(2 * np.pi * i0e(self.kappa))
        return out

    def sample_observation(self, t, x, rng):
        distance = np.hypot(x[:, 0], x[:, 1]) + rng.standard_t(4, len(x))
        return np.column_stack([distance, rng.vonmises(x[:, 2], self.kappa)])


class Survey(Model):
    """Animals that survive, arrive and are counted imperfectly (Dail and Madsen 2011)."""

    survival = Parameter(0.8, "chance of surviving a year", above=0, below=1)
    arrivals = Parameter(6.0, "mean number of recruits", above=0)
    detection = Parameter(0.5, "chance of being seen", above=0, below=1)

    def sample_initial(self, n, rng):
        return rng.negative_binomial(10, 0.25, n)

    def sample_transition(self, t, x, rng):
        good_year = t % 4 == 0
        recruits = rng.poisson(self.arrivals * (2 if good_year else 1), size=x.shape)
        return rng.binomial(x, self.survival) + recruits

    def log_likelihood(self, t, x, y):
        return stats.binom.logpmf(int(y), x, self.detection)

    def sample_observation(self, t, x, rng):
        return stats.binom.rvs(x, self.detection, random_state=rng)


class Polls(Model):
    """Support that drifts on the logit scale (after Jackman 2005), in beta-binomial polls."""

    input_names = ("asked",)
    drift = Parameter(0.05, "daily change", above=0)
    precision = Parameter(300.0, "agreement between pollsters", above=0)

    def sample_initial(self, n, rng):
        return special.logit(rng.beta(20, 20, n))

    def log_initial(self, x):
        p = expit(x)
        return stats.beta.logpdf(p, 20, 20) + np.log(p * (1 - p))

    def sample_transition(self, t, x, rng, dt):
        return x + self.drift * np.sqrt(dt) * rng.standard_t(5, size=x.shape)

    def shapes(self, x):
        return self.precision * expit(x), self.precision * expit(-x)

    def log_likelihood(self, t, x, y, u):
        a, b = self.shapes(x)
        n = u[0]
        ways = math.lgamma(n + 1) - math.lgamma(y + 1) - math.lgamma(n - y + 1)
        return ways + betaln(y + a, n - y + b) - betaln(a, b)

    def sample_observation(self, t, x, rng, u):
        return rng.binomial(int(u[0]), rng.beta(*self.shapes(x)))


class Rainfall(Model):
    """Dry days and gamma amounts under a seasonal latent wetness (after Stern and Coe 1984)."""

    shape = Parameter(0.7, "shape of a wet day's amount", above=0)
    season = (0.6, 0.5, 0.2, 0.0, -0.3, -0.6, -0.8, -0.6, -0.2, 0.1, 0.4, 0.6)
    lags = np.array([0.5, 0.2, 0.1])

    def sample_initial(self, n, rng):
        return np.repeat(rng.normal(0, 0.6, (n, 1)), 3, axis=1)

    def sample_transition(self, t, x, rng):
        newest = x @ self.lags + rng.normal(0, 0.4, len(x))
        x = np.roll(x, 1, axis=1)
        x[:, 0] = newest
        return x

    def chance_and_scale(self, t, x):
        wetness = x[:, 0] + self.season[t % 12]
        return special.ndtr(wetness), 5 * np.exp(np.tanh(x.mean(axis=1)))

    def log_likelihood(self, t, x, y):
        wet, scale = self.chance_and_scale(t, x)
        if y == 0:
            return np.log1p(-wet)
        else:
            return np.log(wet) + stats.gamma.logpdf(y, a=self.shape, scale=scale)

    def sample_observation(self, t, x, rng):
        wet, scale = self.chance_and_scale(t, x)
        return (rng.random(wet.shape) < wet) * rng.gamma(self.shape, scale)


class Manoeuvres(Model):
    """A target that flies straight or turns (McGinnity and Irwin 2000), seen by radar."""

    state_names = ("x", "y", "vx", "vy", "mode")
    angle_observations = (1,)
    discrete_components = {4: 3}  # noqa: RUF012
    turn = Parameter(0.15, "turn rate", above=0)
    noise = np.array([1.0, 0.02])

    def matrix(self, omega):
        if omega == 0:
            return np.block([[np.eye(2), np.eye(2)], [np.zeros((2, 2)), np.eye(2)]])
        s, c = np.sin(omega), np.cos(omega)
        return np.array(
            [
                [1, 0, s / omega, (c - 1) / omega],
                [0, 1, (1 - c) / omega, s / omega],
                [0, 0, c, -s],
                [0, 0, s, c],
            ]
        )

    def sample_initial(self, n, rng):
        x = np.zeros((n, 5))
        x[:, :4] = rng.normal([100, 80, 2, 0], [3, 3, 0.3, 0.3], (n, 4))
        return x

    def sample_transition(self, t, x, rng):
        n = len(x)
        x[:, 4] = np.where(rng.random(n) < 0.1, rng.choice([0, 1, 2], n), x[:, 4])
        for mode, omega in enumerate([0, self.turn, -self.turn]):
            chosen = x[:, 4] == mode
            x[chosen, :4] = x[chosen, :4] @ self.matrix(omega).T
        x[:, 2:4] += 0.05 * rng.standard_normal((n, 2))
        return x

    def radar(self, x):
        return np.array([np.sqrt((x[:, :2] ** 2).sum(1)), np.arctan2(x[:, 1], x[:, 0])]).T

    def log_likelihood(self, t, x, y):
        error = y - self.radar(x)
        error[:, 1] = np.arctan2(np.sin(error[:, 1]), np.cos(error[:, 1]))
        seen = ~np.isnan(y)
        return norm.logpdf(error[:, seen], scale=self.noise[seen]).sum(-1)

    def sample_observation(self, t, x, rng):
        return rng.normal(self.radar(x), self.noise)


class Wear(Model):
    """Damage as a gamma process (van Noortwijk 2009), seen by a gauge and an alarm."""

    observation_names = ("gauge", "alarm")
    rate = Parameter(0.8, "shape gained in unit time", above=0)
    service = Parameter(20, "steps between repairs", at_least=1)

    wear = np.array([0.0, 1.0, 2.0, 4.0, 8.0])
    reading = np.array([0.0, 0.6, 1.6, 3.0, 4.0])

    def sample_initial(self, n, rng):
        return rng.exponential(0.2, size=n)

    def log_initial(self, x):
        return stats.expon(scale=0.2).logpdf(x)

    def sample_transition(self, t, x, rng, dt):
        if t % self.service == 0:
            x *= rng.uniform(0.1, 0.3, x.shape)
        return x + 0.25 * rng.standard_gamma(self.rate * dt, x.shape)

    def sensors(self, x):
        return np.interp(x, self.wear, self.reading), 0.5 * (1 + special.erf((x - 3) / 2))

    def log_likelihood(self, t, x, y):
        gauge, alarm = self.sensors(x)
        terms = [stats.logistic.logpdf(y[0], gauge, 0.1), stats.bernoulli.logpmf(y[1], alarm)]
        return sum(term for term, value in zip(terms, y, strict=True) if not np.isnan(value))

    def sample_observation(self, t, x, rng):
        gauge, alarm = self.sensors(x)
        return np.stack([rng.logistic(gauge, 0.1), rng.random(x.shape) < alarm]).T


MODELS = (
    *(BearingsOnly, Ricker, ThetaLogistic, SEIR, Leverage, Jumps, Regimes, Terrain),
    *(LotkaVolterra, Pendulum, Pharmacokinetics, PlaceCells, Growth, Lorenz, AnimalTrack),
    *(Survey, Polls, Rainfall, Manoeuvres, Wear),
)


def inputs_for(model, steps):
    """Plausible inputs, (steps, len(input_names)), or None for a model that has none."""
    t = np.arange(steps)
    columns = {
        BearingsOnly: [np.sin(t / 8), 0.05 * t],
        Terrain: [np.full(steps, 0.5), 0.4 * np.cos(t / 10)],
        Pharmacokinetics: [4.0 * (t % 12 == 11)],
        Polls: [500.0 + 250 * (t % 5)],
    }.get(model if isinstance(model, type) else type(model))
    return None if columns is None else np.column_stack(columns)


def uneven_times(steps):
    """Times for the models that take `dt`."""
    return np.cumsum(np.resize([0.5, 0.25, 1.0, 2.0, 3.5], steps))
