"""The models and the planted faults of benchmarks/diagnosis.py.

Thresholds were chosen on the built-in models, the twenty textbook ones and ten that are no longer
here. Those of diagnosis_models.py are kept for measuring.
"""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks import diagnosis_models as held_out
from pfengine.diagnostics import finding
from pfengine.models import MODELS
from pfengine.models.interface import is_plain
from pfengine.usercode import load_model_class
from tests.compiler import textbook_models as textbook

HEALTHY, BUG = "healthy", "model bug"
EXAMPLES = Path(__file__).parents[1] / "assets" / "models"
SETS = {
    "built-in": [*MODELS, "counts.py", "pendulum.py"],
    "tuning": [kind.__name__ for kind in textbook.MODELS],
    "held-out": [kind.__name__ for kind in held_out.MODELS],
}
OUTLIER_SIZE, JUMP_SIZE, VAGUE = 8, 10, 1000

# What the data are simulated with: a noise twice the assumed size, or a comparable error.
WRONG: dict[str, dict[str, float]] = {
    "local-level": {"obs_var": 60_000},
    "linear-gaussian": {"state_var": 4},
    "stochastic-volatility": {"alpha": 0.0, "sigma": 3},
    "growth": {"omega": 1.2},
    "tracking": {"accel_var": 10},
    "lorenz63": {"r": 35},
    "finite-hmm": {"obs_var": 1.5},
    "plankton": {"obs_sd": 0.5},
    "counts.py": {"sigma": 0.6, "rho": 0.7},
    "pendulum.py": {"noise": 0.4},
    "BearingsOnly": {"r": 0.1},
    "Ricker": {"sigma": 0.6},
    "ThetaLogistic": {"sx": 0.94},
    "SEIR": {"k": 2.0},
    "Leverage": {"mu": 0.4},
    "Jumps": {"theta": 3.2},
    "Regimes": {"spread": 2.0},
    "Terrain": {"drift": 0.4},
    "LotkaVolterra": {"error": 0.5},
    "Pendulum": {"r": 0.4},
    "Pharmacokinetics": {"cv": 0.3},
    "PlaceCells": {"peak": 8.0},
    "Growth": {"tau": 1.0},
    "Lorenz": {"noise": 2.0},
    "AnimalTrack": {"kappa": 2.0},
    "Survey": {"arrivals": 12.0},
    "Polls": {"precision": 50.0},
    "Rainfall": {"shape": 1.4},
    "Manoeuvres": {"turn": 0.3},
    "Wear": {"rate": 1.6},
    "Reactor": {"error": 1.0},
    "Drifter": {"stir": 0.5},
    "Clock": {"wander": 0.06},
    "Learner": {"haste": 0.6},
    "Wind": {"gust": 1.0},
    "Ward": {"admissions": 8.0},
    "Claims": {"drift": 0.24},
    "Currencies": {"second": 1.4},
    "Wall": {"draught": 0.3},
    "Floods": {"scale": 0.8},
}
# Values that leave a component of the state with next to no noise.
FROZEN: dict[str, dict[str, float]] = {
    "local-level": {"level_var": 1e-3, "obs_var": 1000},
    "linear-gaussian": {"dim": 3, "rho": 1, "state_var": 1e-8},
    "tracking": {"accel_var": 1e-8},
    "BearingsOnly": {"q": 1e-5},
    "Polls": {"drift": 1e-5},
    "Terrain": {"drift": 1e-3},
    "Pendulum": {"q": 1e-7},
    "Lorenz": {"noise": 1e-3},
    "Drifter": {"stir": 1e-4},
    "Clock": {"wander": 1e-5},
    "Floods": {"drift": 1e-5},
}
# Models whose first state may be spread a thousand times wider and still be a state.
UNBOUNDED = ("ThetaLogistic", "Growth", "Manoeuvres", "Terrain", "PlaceCells", "Clock", "Wall")

# Slips of the pen: (the text as it should be, the text as typed), in the three required methods.
BUGS: dict[str, list[tuple[str, str]]] = {
    "BearingsOnly": [
        ("return -0.5 * (error", "return 0.5 * (error"),
        ("(error / self.r) ** 2", "error**2 / self.r"),
        ("size=(len(x), 2))", "size=(1, 2))"),
        ("(x[:, 2] - u[1], x[:, 0] - u[0])", "(x[:, 0] - u[0], x[:, 2] - u[1])"),
    ],
    "Ricker": [
        ("poisson.logpmf(y, self.phi * N)", "xlogy(y, self.phi * N) - gammaln(y + 1)"),
        ("poisson.logpmf(", "poisson.pmf("),
        ("self.sigma * rng", "self.sigma**2 * rng"),
        ("math.exp(self.log_r)", "self.log_r"),
    ],
    "ThetaLogistic": [
        ("return norm.logpdf(y, loc=x", "return -norm.logpdf(y, loc=x"),
        ("scale=self.sy)", "scale=self.sy**2)"),
        ("norm.logpdf(y, loc=x", "norm.pdf(y, loc=x"),
        ("norm.rvs(self.drift(x), self.sx,", "norm.rvs(self.drift(x), self.sx**2,"),
    ],
    "SEIR": [
        ("return nbinom.logpmf", "return -nbinom.logpmf"),
        ("logpmf(y, self.k, self.success(x))", "logpmf(y, self.k, 1 - self.success(x))"),
        ("self.reporting * x[:, -1]", "self.reporting * x[:, 2]"),
        ("cases += onset", "cases = onset"),
    ],
    "Leverage": [
        ("eta = rng.normal(size=x.shape[0])", "eta = np.full(len(x), rng.normal())"),
        (
            "stats.t.logpdf(y, df=self.nu, loc=loc, scale=scale)",
            "stats.t.logpdf((y - loc) / scale, self.nu)",
        ),
        ("np.exp(x[:, 0] / 2)", "np.exp(x[:, 0])"),
        ("self.phi * (x[:, 0] - self.mu)", "self.phi * x[:, 0]"),
    ],
    "Jumps": [
        ("norm.logpdf(y, 0, np.sqrt(v))", "-0.5 * y**2 / v - 0.5 * np.log(2 * np.pi)"),
        ("norm.logpdf(y, 0, np.sqrt(v))", "norm.logpdf(y, 0, v)"),
        ("np.logaddexp(calm, jump)", "calm + jump"),
        ("rng.standard_normal(n)", "rng.standard_normal()"),
    ],
    "Regimes": [
        (
            "norm.logpdf(y, self.means[s], self.spread * self.sds[s])",
            "-0.5 * ((y - self.means[s]) / self.sds[s]) ** 2",
        ),
        ("self.spread * self.sds[s])", "self.spread * self.sds[s] ** 2)"),
        ("rng.random(len(s))[:, None]", "rng.random()"),
        ("> cumulative", "< cumulative"),
    ],
    "Terrain": [
        ("return logsumexp(parts, axis=1)", "return parts.sum(axis=1)"),
        ("x += u\n", "x -= u\n"),
        ("rng.normal(0, self.drift, x.shape)", "rng.normal(0, self.drift, 2)"),
        ("scale=[2, 5]", "scale=[4, 25]"),
    ],
    "LotkaVolterra": [
        ("total += stats", "total -= stats"),
        ("s=self.error,", "s=self.error**2,"),
        ("scale=x[:, k]", "scale=x[:, 0]"),
        ("x, 1 / self.substeps)", "x, 1)"),
    ],
    "Pendulum": [
        ("np.sin(x[:, 0]), np.sqrt(self.r))", "np.sin(x[:, 0]), self.r)"),
        ("return np.log((1 - self.clutter)", "return ((1 - self.clutter)"),
        ("x[:, 1] - 9.81", "x[:, 1] + 9.81"),
        ("self.Q(), size=len(x))", "self.Q())"),
    ],
    "Pharmacokinetics": [
        ("norm.logpdf(y, concentration, sd)", "-0.5 * ((y - concentration) / sd) ** 2"),
        ("x[:, 1] / self.volume", "x[:, 1] * self.volume"),
        ("np.exp(-ke * dt)", "np.exp(-ke)"),
        ("norm.logpdf(y, concentration, sd)", "norm.logpdf(y, concentration, np.sqrt(sd))"),
    ],
    "PlaceCells": [
        ("xlogy(y, rate) - rate", "xlogy(y, rate) + rate"),
        ("np.exp(-distance2", "np.exp(distance2"),
        ("(2 * self.width**2)", "(2 * self.width)"),
        ("rng.laplace(0, 0.07, x.shape)", "np.random.default_rng(0).laplace(0, 0.07, x.shape)"),
    ],
    "Growth": [
        ("scipy.stats.laplace.logpdf(y - np.power(x, 2) / 20)", "np.abs(y - x**2 / 20)"),
        ("math.cos(1.2 * t)", "math.cos(1.2 * (t - 1))"),
        ("np.power(x, 2) / 20", "x * 2 / 20"),
        ("25 * x / (1 + x * x)", "25 * x / (1 + x) ** 2"),
    ],
    "Lorenz": [
        ("return -0.5 * (distance", "return 0.5 * (distance"),
        ("np.linalg.inv(R)", "R"),
        ("h**0.5 * rng", "h * rng"),
        ("10 * (y - x)", "10 * (x - y)"),
    ],
    "AnimalTrack": [
        ("out + self.kappa * (np.cos", "out - self.kappa * (np.cos"),
        ("np.linalg.norm(x[:, :2], axis=1)", "np.linalg.norm(x[:, :2])"),
        ("np.cos(compass - x[:, 2])", "np.cos(compass + x[:, 2])"),
        ("np.array([0.1, 1.0])[mode]", "np.array([0.01, 0.1])[mode]"),
    ],
    "Survey": [
        ("stats.binom.logpmf(", "stats.binom.pmf("),
        ("rng.binomial(x, self.survival)", "rng.binomial(x, 1 - self.survival)"),
        (", size=x.shape)", ")"),
        (
            "stats.binom.logpmf(int(y), x, self.detection)",
            "stats.binom.logpmf(int(y), x, self.detection) - x * np.log(1 - self.detection)",
        ),
    ],
    "Polls": [
        (" - betaln(a, b)", ""),
        ("self.drift * np.sqrt(dt)", "self.drift**2 * np.sqrt(dt)"),
        (", size=x.shape)", ")"),
        ("return ways + betaln(y + a, n - y + b) -", "return ways - betaln(y + a, n - y + b) +"),
    ],
    "Rainfall": [
        ("np.log(wet) + stats", "stats"),
        ("return np.log1p(-wet)", "return np.log(wet)"),
        ("scale=scale)", "scale=1 / scale)"),
        ("np.roll(x, 1, axis=1)", "np.roll(x, 1, axis=0)"),
    ],
    "Manoeuvres": [
        ("scale=self.noise[seen])", "scale=self.noise[seen] ** 2)"),
        ("self.matrix(omega).T", "self.matrix(omega)"),
        ("np.arctan2(x[:, 1], x[:, 0])", "np.arctan2(x[:, 0], x[:, 1])"),
        ("return norm.logpdf(error", "return norm.pdf(error"),
    ],
    "Wear": [
        ("return sum(term for", "return -sum(term for"),
        ("logpdf(y[0], gauge, 0.1)", "logpdf(y[0], gauge, 0.01)"),
        ("self.rate * dt", "self.rate"),
        ("logpmf(y[1], alarm)", "logpmf(y[1], 1 - alarm)"),
    ],
    "Reactor": [
        ("return -0.5 * ((y", "return 0.5 * ((y"),
        ("(heat - u[0])", "(heat + u[0])"),
        ("self.upset], x.shape)", "self.upset])"),
        ("+ 20 * burnt", "- 20 * burnt"),
    ],
    "Drifter": [
        ("[[c, s], [-s, c]]", "[[c, -s], [s, c]]"),
        ("self.stir * rng", "self.stir**2 * rng"),
        ("laplace.logpdf(", "laplace.pdf("),
        ("x[:, None] - self.moorings", "x[:, None] + self.moorings"),
    ],
    "Clock": [
        ("np.sqrt(dt) * rng", "dt * rng"),
        ("+ dt * x[:, 1]", "+ x[:, 1]"),
        ("x[:, 0], self.jitter)", "x[:, 0], self.jitter**2)"),
        ("return stats.logistic", "return -stats.logistic"),
    ],
    "Learner": [
        ("12, special.expit(x))", "12, special.expit(-x))"),
        ("binom.logpmf(", "binom.pmf("),
        ("self.change, len(x))", "self.change)"),
        ("y[1], self.haste,", "y[1], self.haste**2,"),
    ],
    "Wind": [
        ("np.arctan2(x[:, 1], x[:, 0])", "np.arctan2(x[:, 0], x[:, 1])"),
        ("scale=speed / 30", "scale=30 / speed"),
        ("x + 0.06 * (", "x - 0.06 * ("),
        ("rng.normal(0, self.gust,", "np.random.default_rng(2).normal(0, self.gust,"),
    ],
    "Ward": [
        (" - rate - ", " - "),
        ("(x, self.staying)", "(x, 1 - self.staying)"),
        ("self.admissions, len(x))", "self.admissions)"),
        ("y * np.log(rate)", "y * np.log10(rate)"),
    ],
    "Claims": [
        ("self.dispersion, self.chance(t, x))", "self.dispersion, 1 - self.chance(t, x))"),
        ("np.pi * t / 6", "np.pi * t / 12"),
        ("0.95 * (x - 2.5)", "0.95 * x"),
        ("self.drift * rng", "self.drift**2 * rng"),
    ],
    "Currencies": [
        ("np.exp(x / 2)", "np.exp(x)"),
        ("norm.logpdf(y, 0, self.spreads(x))", "-0.5 * (y / self.spreads(x)) ** 2"),
        ("return np.nansum(", "return -np.nansum("),
        ("size=len(x))", ")"),
    ],
    "Wall": [
        ("self.flow.T", "self.flow"),
        ("x[:, ::2], np.sqrt(self.variance))", "x[:, ::2], self.variance)"),
        ("y, x[:, ::2]", "y, x[:, :2]"),
        ("self.draught, x.shape)", "self.draught, 3)"),
    ],
    "Floods": [
        ("z = (y - x)", "z = (x - y)"),
        (" - np.exp(-z)", ""),
        ("self.drift * rng", "self.drift**2 * rng"),
        ("(y - x) / self.scale", "(y - x) * self.scale"),
    ],
}
_OPTIONAL = (
    *("sample_observation", "observation_cdf", "log_initial", "log_transition"),
    *("sample_proposal", "log_proposal", "look_ahead"),
)


@dataclass(frozen=True)
class Case:
    """Unless `options` says otherwise, N is 500 or 1,000, by the seed, and T is 100."""

    cause: str
    model: str
    assumed: dict[str, Any] = field(default_factory=dict)  # parameters of the filter's model
    true: dict[str, Any] = field(default_factory=dict)  # where the simulation differs from it
    options: dict[str, Any] = field(default_factory=dict)
    plant: str = ""  # "outlier", "jump" or "gap" at a random step, or a "vague start"
    bare: bool = False  # whether the filter's model has only the three required methods
    bug: tuple[str, str] | None = None

    def __str__(self) -> str:
        true = {f"true {key}": value for key, value in self.true.items()}
        details = [f"{key}={value}" for key, value in (self.assumed | true | self.options).items()]
        bug = " -> ".join(map(repr, self.bug or ()))
        return " ".join(filter(None, [self.model, *details, self.plant, "bare" * self.bare, bug]))

    def right_model(self) -> Any:
        kind = MODELS.get(self.model) or (vars(textbook) | vars(held_out)).get(self.model)
        return (kind or load_model_class(EXAMPLES / self.model))(**self.assumed)

    def filters_model(self) -> Any:
        model = self.right_model()
        if not is_plain(model):
            return model
        kind = mistyped(type(model), *self.bug) if self.bug else type(model)
        body: dict[str, Any] = dict.fromkeys(_OPTIONAL) if self.bare else {}
        if self.plant == "vague start":
            body["sample_initial"] = _widened
        return type(kind.__name__, (kind,), body)(**self.assumed)


def mistyped(kind: type, right: str, wrong: str) -> type:
    source, names = inspect.getsource(kind), dict(vars(inspect.getmodule(kind)))
    assert right in source, right
    exec(source.replace(right, wrong, 1), names)
    return names[kind.__name__]


def _widened(self: Any, n: int, rng: Any) -> Any:
    x = super(type(self), self).sample_initial(n, rng)
    return x.mean(axis=0) + VAGUE * (x - x.mean(axis=0))


def cases(models: list[str]) -> Iterator[Case]:
    few_paths = {"resampler": "multinomial", "ess_threshold": 1, "particles": 150, "steps": 1500}
    for model in models:
        yield Case(HEALTHY, model)
        yield Case(HEALTHY, model, plant="gap")
        if model in BUGS:
            yield Case(HEALTHY, model, bare=True)
        yield Case(finding.OUTLIER, model, plant="outlier")
        if model not in ("finite-hmm", "Regimes"):
            yield Case(finding.LOST_TRACK, model, plant="jump")
        yield Case(finding.DEGENERACY, model, options={"filter": "sis"})
        yield Case(finding.TOO_FEW, model, options={"particles": 20})
        if model in UNBOUNDED:
            yield Case(finding.DEGENERACY, model, plant="vague start")
        if model in FROZEN:
            yield Case(finding.IMPOVERISHMENT, model, FROZEN[model], options={"particles": 200})
        if model in ("local-level", "linear-gaussian", "Regimes", "Survey", "Ward"):
            yield Case(finding.PATH_COLLAPSE, model, options=few_paths)
        if model in WRONG:
            yield Case(finding.WRONG_MODEL, model, true=WRONG[model])
        yield from (Case(BUG, model, bare=True, bug=bug) for bug in BUGS.get(model, ()))
    if "linear-gaussian" in models:
        for name in ("guided", "auxiliary", "resample-move", "block", "branching-combined"):
            for cause, plant in ((HEALTHY, ""), (finding.LOST_TRACK, "jump")):
                yield Case(cause, "linear-gaussian", options={"filter": name}, plant=plant)
        yield Case(HEALTHY, "switching-linear", options={"filter": "rao-blackwell"})
        yield Case(finding.DEGENERACY, "linear-gaussian", {"dim": 30})
        yield Case(finding.DEGENERACY, "linear-gaussian", {"obs_var": 1e-5})
