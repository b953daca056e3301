"""A model with replaceable methods, and helpers that call one method, compiled or plain."""

import numpy as np

import pfengine as pf
from pfengine.compiler.rules.generator import FormulaGenerator
from pfengine.core.streams import MOVE, Stream
from pfengine.kernels.random import key_words
from pfengine.kernels.variates import LAWS, LONGEST
from pfengine.models import as_engine_model


class Stepper(pf.Model):
    a = pf.Parameter(0.7)
    k = pf.Parameter(3)
    observation_names = ("y1", "y2")

    def __init__(self, **values):
        super().__init__(**values)
        self.cov = np.array([[1 + self.a**2, self.a, 0], [self.a, 2, 0.3], [0, 0.3, 1]])
        self.rates = {"up": 2 * self.a, "levels": [self.a, 1.5, 2.5]}

    @property
    def double(self):
        return 2 * self.a

    def sample_initial(self, n, rng):
        return rng.normal(size=(n, 3))

    def sample_transition(self, t, x, rng):
        return x

    def log_likelihood(self, t, x, y):
        return -(x[:, 0] ** 2)


def model_with(**methods):
    """Return a `Stepper` model in which these methods are replaced."""
    return type(Stepper)("Example", (Stepper,), methods)()


def cloud(n=1500):
    return np.random.default_rng(5).normal(size=(3, n))


def moved(model, t=1, states=None, seed=0):
    """Return the particles after one call of the model's transition."""
    states = cloud() if states is None else states
    return as_engine_model(model, 2).sample_transition(t, states, Stream(seed, 0, t))


def weighed(model, y, t=1):
    """Return the model's log-likelihoods of `y`, for the particles of `cloud()`."""
    return as_engine_model(model, 2).log_likelihood(t, cloud(), np.array(y, float))


class KernelGenerator(FormulaGenerator):
    """An `rng` that runs the compiler's formulas on its sampling kernels, without tracing."""

    def __init__(self, seed=0):
        super().__init__()
        self._stream = Stream(seed, MOVE, 0)

    def draw(self, distribution, shape, *parameters):
        if distribution not in LAWS:
            return getattr(self._stream, distribution)(*shape)[()]
        fill, complaint = LAWS[distribution]
        words = tuple(map(np.uint64, key_words(self._stream.key(), 0)))
        columns = [np.broadcast_to(given, shape).astype(float).ravel() for given in parameters]
        out = np.empty(shape)
        for start in range(0, out.size, LONGEST):
            parts = [column[start : start + LONGEST] for column in (*columns, out.reshape(-1))]
            if not fill(words, start, *parts):
                raise ValueError(complaint)
        return out[()]
