"""Particle filters written as a user would write them, correct and with one planted bug each."""

import io

import numpy as np
from scipy.special import logsumexp

from pfengine.core.streams import MOVE, Stream
from pfengine.diagnostics.audit import History, audit_filter
from pfengine.diagnostics.finding import Diagnosis
from pfengine.files import open_run
from pfengine.models import as_engine_model


class Loop:
    """A correct bootstrap filter that shares no code with ours. Clouds are (components, N)."""

    kind = None  # what its recording says it is
    stage = None  # where its bug is
    says = ""  # words that the audit should have for the bug

    def __init__(self, model, data, n=300, seed=0, threshold=0.5, scheme="systematic"):
        self.model, self.data, self.y = as_engine_model(model, data), data, data.observations
        self.n, self.seed, self.threshold, self.scheme = n, seed, threshold, scheme
        self.rng = np.random.default_rng(seed)

    def noise(self, t):
        return Stream(self.seed + 1000, MOVE, t)

    def g(self, t, x, y=None):
        y = self.y[t] if y is None else y
        if np.isnan(y).all():
            return np.zeros(x.shape[1])
        return self.model.log_likelihood(t, np.array(x, float, order="C"), y)

    def start(self):
        return self.model.sample_initial(self.n, self.noise(0))

    def move(self, t, parents):
        return self.model.sample_transition(t, np.array(parents, float, order="C"), self.noise(t))

    def gain(self, t, parents, x):
        return self.g(t, x)

    def weight(self, carried, gained):
        return carried + gained

    def draw(self, w):
        n, rng = self.n, self.rng
        if self.scheme == "multinomial":
            return rng.choice(len(w), n, p=w / w.sum())
        if self.scheme == "residual":
            whole = np.repeat(np.arange(len(w)), (n * w).astype(int))
            rest = n * w % 1 + 1e-300
            return np.append(whole, rng.choice(len(w), n - len(whole), p=rest / rest.sum()))
        u = rng.random(n if self.scheme == "stratified" else 1)
        return w.cumsum().searchsorted((np.arange(n) + u) / n).clip(max=len(w) - 1)

    def select(self, t, x, logs):
        """Return the ancestors of step t, and the log-weights that the particles carry into it."""
        w = np.exp(logs)
        if self.threshold < 1 and 1 / (w @ w) >= self.threshold * self.n:
            return np.arange(len(w)), self.keep(logs)
        a = self.draw(w)
        return a, self.reset(logs, a)

    def keep(self, logs):
        return logs

    def reset(self, logs, a):
        return np.full(len(a), -np.log(self.n))

    def copy(self, x, a):
        return x[:, a]

    def estimate(self, x, w):
        mean, angles = x @ w, list(self.model.angle_components)
        mean[angles] = np.angle(np.exp(1j * x[angles]) @ w)
        return mean

    def increment(self, carried, gained):
        return logsumexp(carried + gained)

    def stored(self, values):
        return values

    def extras(self):
        return {}

    def arrays(self):
        steps, total = [], 0.0
        a, carried, parents, x = np.arange(self.n), np.full(self.n, -np.log(self.n)), None, None
        for t in range(len(self.y)):
            x = self.stored(self.move(t, parents) if t else self.start())
            gained = self.gain(t, parents, x)
            logs = self.weight(carried, gained)
            logs = logs - logsumexp(logs)
            if not np.isfinite(np.exp(logs)).all() or not (np.abs(x) < 1e100).all():
                break
            total += self.increment(carried, gained)
            steps.append((x.T, np.exp(logs), a, self.estimate(x, np.exp(logs)), total))
            if t + 1 < len(self.y):
                a, carried = self.select(t + 1, x, logs)
                parents = self.copy(x, a)
        particles, weights, ancestors, estimates, totals = zip(*steps, strict=True)
        data, rows = self.data, slice(len(steps))
        arrays = {
            "counts": list(map(len, weights)),
            "particles": np.concatenate(particles),
            "weights": self.stored(np.concatenate(weights)),
            "ancestors": np.concatenate(ancestors),
            "estimates": self.stored(np.array(estimates)),
            "log_likelihood": self.stored(np.array(totals)),
            "observations": self.y[rows],
            "inputs": None if data.inputs is None else data.inputs[rows],
            "times": None if data.times is None else data.times[rows],
            "angle_components": self.model.angle_components or None,
            "filter": self.kind,
        }
        return {name: it for name, it in (arrays | self.extras()).items() if it is not None}

    def recording(self):
        np.savez(packed := io.BytesIO(), **self.arrays())
        return open_run(packed.getvalue())


def audit(recording, model=None):
    """Return the audit's report, without the runs of our own filter that `diagnose` adds."""
    recording, report = recording.with_model(model) if model else recording, Diagnosis()
    with np.errstate(all="ignore"):
        history = History(recording, len(recording))
        result = audit_filter(history, recording.audited_model, report, lambda _: None)
    report.extend(result.bugs)
    return report


def same_run(first, second):
    """Return whether two recordings agree, as they do when a planted bug never acted."""
    pairs = (
        (it.particles, it.estimates, it.log_likelihood, np.exp(it.log_weights))
        for it in (first, second)
    )
    return all(a.shape == b.shape and np.allclose(a, b) for a, b in zip(*pairs, strict=True))


def loop(name, stage=None, says="", base=Loop, **methods):
    return type(name, (base,), {"stage": stage, "says": says} | methods)


class Guided(Loop):
    """A correct guided filter with the model's proposal, whose recording declares no kind."""

    def move(self, t, parents):
        parents = np.array(parents, order="C")
        if np.isnan(self.y[t]).all():
            self.gained = np.zeros(parents.shape[1])
            return super().move(t, parents)
        x, self.gained = self.model.propose(t, parents, self.y[t], parents.shape[1], self.noise(t))
        return x

    def gain(self, t, parents, x):
        return self.gained if t else self.g(t, x)


class WithDensities(Guided):
    """A correct guided filter that records the log density of its proposal."""

    def gain(self, t, parents, x):
        if not t:
            self.densities = [np.full(self.n, np.nan)]
            return self.g(t, x)
        self.prior = self.model.log_transition(t, np.array(parents, order="C"), x)
        self.densities.append(self.g(t, x) + self.prior - self.gained)
        return self.corrected(self.g(t, x), self.prior, self.densities[-1])

    def corrected(self, g, f, q):
        return g + f - q

    def extras(self):
        return {"log_proposal": np.concatenate(self.densities)}


class Auxiliary(Loop):
    """A correct auxiliary filter, whose look-ahead is the flattened likelihood of a trial move."""

    def select(self, t, x, logs):
        trial = self.model.sample_transition(t, np.array(x, order="C"), self.noise(t + 10_000))
        ahead = self.g(t, trial)
        ahead = np.logaddexp(0.5 * (ahead - ahead.max()), -3)
        share = logsumexp(logs + ahead)
        a = self.draw(np.exp(logs + ahead - share))
        return a, self.undo(share - ahead[a]) - np.log(self.n)

    def undo(self, logs):
        return logs


class Branching(Loop):
    def select(self, t, x, logs):
        due = self.n * np.exp(logs)
        kept = (due > 0.4) & (due < 2.5)
        counts = np.where(kept, 1, (due + self.rng.random(len(due))).astype(int))
        a = np.repeat(np.arange(len(due)), counts)
        return a, np.where(kept, logs, -np.log(self.n))[a]


CORRECT = [
    Loop,
    loop("Declared", kind="bootstrap"),
    loop("Float32", stored=lambda self, values: values.astype(np.float32).astype(float)),
    Auxiliary,
    loop("DeclaredAuxiliary", base=Auxiliary, kind="auxiliary"),
    Branching,
    Guided,
    loop("DeclaredGuided", base=Guided, kind="guided"),
    WithDensities,
]


def _in_place(self, x, a):
    x = x.copy()
    for i, parent in enumerate(a):
        x[:, i] = x[:, parent]
    return x


def _one_draw(self, t, parents):
    """Return children that all got the same random numbers, as if one draw were shared."""
    distinct, which = np.unique(parents, axis=1, return_inverse=True)
    return np.hstack([Loop.move(self, t, it[:, None]) for it in distinct.T])[:, which]


def scaled_noise(factor):
    def move(self, t, parents):
        many = self.model.sample_transition(t, np.tile(parents, 30), self.noise(t + 10_000))
        centre = many.reshape(len(parents), 30, -1).mean(axis=1)
        return centre + factor * (Loop.move(self, t, parents) - centre)

    return move


def _underflow(self, carried, gained):
    w = np.exp(carried + gained)
    return np.log(w) if w.sum() > 0 else np.zeros(len(w))


def _wrong_residuals(self, w):
    whole = np.repeat(np.arange(self.n), (self.n * w).astype(int))
    return np.append(whole, self.rng.choice(self.n, self.n - len(whole), p=w))


def _no_offset(self, w):
    return w.cumsum().searchsorted(np.arange(self.n) / self.n).clip(max=self.n - 1)


BUGS = [
    loop("NotReset", "weight", "not reset", reset=lambda s, logs, a: logs[a] - logsumexp(logs[a])),
    loop("NotCarried", "weight", "not carried", keep=lambda s, logs: s.reset(logs, logs)),
    loop("Underflow", "weight", "underflows", weight=_underflow),
    loop("EarlierY", "weight", "before", gain=lambda s, t, p, x: s.g(t, x, s.y[max(t - 1, 0)])),
    loop("MissingHalf", "weight", "multiplied by 2", gain=lambda s, t, p, x: 2 * s.g(t, x)),
    loop("BeforeMoving", "weight", "before the", gain=lambda s, t, p, x: s.g(t, p if t else x)),
    loop("InPlace", "resample", "in place", copy=_in_place),
    loop("NotApplied", "resample", "not applied", copy=lambda s, x, a: x),
    loop("OffByOne", "resample", "off by one", draw=lambda s, w: (Loop.draw(s, w) - 1) % s.n),
    loop("WrongResiduals", "resample", "heavy particles", draw=_wrong_residuals),
    loop("NoOffset", "resample", "first or last", draw=_no_offset),
    loop("Shuffled", "resample", "only reorders", draw=lambda s, w: s.rng.permutation(s.n)),
    loop("OneDraw", "move", "noise", move=_one_draw),
    loop("Reseeded", "move", "same noise", noise=lambda s, t: Loop.noise(s, min(t, 1))),
    loop("WideNoise", "move", "times the model's", move=scaled_noise(1.3)),
    loop("Unweighted", "estimate", "ignores the weights", estimate=lambda s, x, w: x.mean(axis=1)),
    loop(
        "PlainMean", "likelihood", "carried", increment=lambda s, c, g: logsumexp(g) - np.log(s.n)
    ),
    loop(
        "Summed", "likelihood", "summed", increment=lambda s, c, g: logsumexp(c + g) + np.log(s.n)
    ),
    loop("LookAheadKept", "resample", "", Auxiliary, undo=lambda s, logs: 0 * logs),
    loop("Uncorrected", "move", "toward", Guided, gain=lambda s, t, p, x: s.g(t, x)),
    loop("NotDivided", "weight", "not divided", WithDensities, corrected=lambda s, g, f, q: g + f),
]
