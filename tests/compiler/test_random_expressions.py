"""Randomly generated models must compile, and agree with NumPy on new values.

Steps, remainders and comparisons would magnify a last-place difference, so they are applied only
to what is exact in both. A function that rounds in its own way comes last.
"""

import linecache

import numpy as np
import pytest
from hypothesis import event, given
from hypothesis import strategies as st
from scipy import special, stats

import pfengine
from pfengine.compiler.refusal import Refusal
from pfengine.models import as_engine_model

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

SOURCE = """\
class Random(pfengine.Model):
    a = pfengine.Parameter(0.7)
    k = pfengine.Parameter(2)

    def sample_initial(self, n, rng):
        return rng.normal(size=(n, 3))

    def sample_transition(self, t, x, rng):
        return x

    def sample_observation(self, t, x, rng):
        return x[:, :2]

    def log_likelihood(self, t, x, y):
        v, m = x[:, 0].copy(), x.copy()
        i = np.floor(x[:, 2].clip(-3, 3)).astype(int)
        {statements}
        return np.zeros(len(x)) + ({expression})
"""
TABLE = np.array([0.5, -2.0, 0.0, 7.0, 1.25])
# For each kind of value, its leaves and then its forms, in which {kind} is a smaller value.
GRAMMAR = {
    "number": (
        "self.a; y[0]; y[-1]; 0.5; -3.0; 0.0; t; self.k; TABLE[t % 5]",
        "{number} + {number}; {number} * {number}; -{number}; abs({number}); np.floor({number});"
        "max({number}, {number}); {number} if {number} > {number} else {number};"
        "{number} if np.isnan(y[1]) else {number}; np.nansum(y)",
    ),
    "row": (
        "v; x[:, 1]; m[:, 0]; m.T[1]; m[..., -1]",
        "{row} + {row}; {number} - {row}; {row} * {number}; {row} / {row}; {row} ** 2; -{row};"
        "{whole} * {row}; {whole} / 2; {truth} * {row}; abs({row}); np.floor({row}); {row} % 1.5;"
        "np.sqrt({row}); np.sign({row}); np.minimum({row}, {row}); np.maximum({number}, {row});"
        "np.clip({row}, -1, {number}); np.where({truth}, {row}, {number}); TABLE[{whole} % 5];"
        "{row} // 0.1; np.nanmax({matrix}, axis=1); {matrix}.sum(axis=1, where={matrix} > 0);"
        "np.select([{truth}, {truth}], [{row}, {row}], 2.0); np.nan_to_num({row});"
        "{matrix}[:, 1]; {matrix}.sum(axis=1); {matrix}.max(axis=-1); np.prod({matrix}, axis=1);"
        "{matrix}[np.arange(len(x)), {whole} % 3]; {row} if t > self.k else {row}",
    ),
    "whole": (
        "i",
        "{whole} + t; {whole} - {whole}; {whole} * self.k; {whole} // 2; {whole} % 3; abs({whole});"
        "{truth}.astype(int); {truth} + {whole}; np.where({truth}, {whole}, -1);"
        "np.argmax({matrix}, axis=1); ({matrix} > 0).sum(axis=1); np.searchsorted([0, 2], {row})",
    ),
    "truth": (
        "v > 0; i == 1",
        "{row} < {row}; {row} >= {number}; {whole} != {whole}; {truth} & {truth}; ~{truth};"
        "{truth} | {truth}; {truth} + {truth}; np.isnan({row}); np.isfinite({row});"
        "({matrix} < 0).any(axis=1); np.all({matrix} > -1, axis=1)",
    ),
    "matrix": (
        "x; m",
        "{matrix} + {matrix}; {matrix} * TABLE[1:4]; {matrix} - {row}[:, None]; {matrix}[:, ::-1];"
        "{matrix}[:, [2, 0, 0]]; np.column_stack([{row}, {whole}, {row}]); ({matrix}.T * {row}).T;"
        "np.hstack([{matrix}[:, 1:], {row}.reshape(-1, 1)]); np.cumsum({matrix}, axis=1);"
        "np.roll({matrix}, 1, axis=1); np.sort({matrix}, axis=1);"
        "np.where({truth}[:, None], {matrix}, {number})",
    ),
    "statement": (
        "pass; v = m[:, 1]; m = x",  # views and aliases, through which later updates show
        "v += {row}; m *= {number}; m[:, 0] = {row}; m[:, 1:] -= {matrix}[:, :2]; i += {whole};"
        "v[{truth}] = {number}; m[{truth}, 2] += 1; m[{matrix} < 0] = 0; i[{truth}] *= 2;"
        "m[:, 0], m[:, 1] = m[:, 1], m[:, 0]; np.add(v, {number}, out=v); v = {row} * 1.0",
    ),
    # What follows may be refused, or raise.
    "view": (
        "m[:, t % 3]; x[:, self.k % 3]; np.take(m, 1, axis=1); m.T[t % 2]; v; m[:, [0]][:, 0]",
        "np.ascontiguousarray({view}); {view}.ravel(); {view}.reshape(-1); {view}.copy();"
        "np.asarray({view}); {view}.astype(float, copy=False); {view}[:]; {view}[:, None][:, 0]",
    ),
    "test": (
        "t > 5; np.isnan(v).any(); (v > 7).any(); np.all(i < 9); len(x) > 280",
        "np.any({truth}); np.all({truth}); ({truth}).sum() > 0; {row}.min() < {number};"
        "{row}.max() <= 50; not {test}; {test} and {test}; {test} or {test}; {number} > {number}",
    ),
    "risk": (
        "v = m[:, t % 3]; v[v > 7] = 0; m[np.isnan(m)] = 1; v[280:] = 0; v += len(x) // 280",
        "v = {view}; {view}[{truth}] = {number}; {view}[...] += {row}; v[v > 7] = {number};"
        "k = {truth}\nv[k] = {row}[k]; k = {truth}\nm[k] += {matrix}[k]; v[v < 99] = {row};"
        "k = {truth}\nif k.any(): v[k] = {number}; assert {test}; if {test}: raise ValueError(t);"
        "if {test}: v += 1; if {test}: m[{truth}] = 0\nelse: v = {view}; v += TABLE[{whole}];"
        "v += 1 / (t - 3); v += TABLE[t]; v += 2 ** {whole}; v += TABLE.astype('f4')[{whole} % 5];"
        "try: v += TABLE[{whole}]\nexcept IndexError: v += 1;"
        "try: v += 1 / (t - 3)\nexcept ZeroDivisionError: v -= 1;"
        "try: assert {test}\nexcept AssertionError: v *= 2",
    ),
    "result": (
        "v",
        "{row}; {whole}; {truth}; {matrix}[:, 0]; np.exp({row}); np.log({row}); np.log1p({row});"
        "np.expm1({row}); np.cos({row}.clip(-1e9, 1e9)); np.arctan2({row}, {row}); {row} ** 3;"
        "{row} ** self.a; special.gammaln({row}); special.xlogy({whole}, {row});"
        "special.logsumexp({matrix}, axis=1); stats.norm.logpdf({number}, {row}, {row});"
        "stats.poisson.logpmf({whole}, {row}); np.linalg.norm({matrix}, axis=1)",
    ),
}


@st.composite
def texts(draw, kind, depth):
    leaves, forms = (part.split(";") for part in GRAMMAR[kind])
    text = draw(st.sampled_from(forms + leaves if depth else leaves)).strip()
    head, *holes = text.split("{")
    for hole in holes:
        inner, rest = hole.split("}")
        head += f"({draw(texts(inner, depth - 1))}){rest}"
    return head


def model_of(statements, expression):
    body = "\n".join(statements).replace("\n", "\n        ")
    source = SOURCE.format(statements=body, expression=expression)
    linecache.cache["<random>"] = 0, None, source.splitlines(keepends=True), "<random>"
    names = {"np": np, "special": special, "stats": stats, "pfengine": pfengine, "TABLE": TABLE}
    names["__name__"] = "random_model"
    exec(compile(source, "<random>", "exec"), names)
    return names["Random"]()


def awkward_cloud():
    """Return more particles than one block holds, with ties, zeros, infinities and NaN."""
    rng = np.random.default_rng(1)
    cloud = rng.normal(0, 2, (3, 300))
    cloud[:, :150] = rng.choice([0.0, 1.0, -1.0, 0.5, 3.0], (3, 150))
    cloud[:2, :30] = rng.choice([np.inf, -np.inf, np.nan, 1e-30, 1.0], (2, 30))
    return cloud


@given(st.lists(texts("statement", 2), max_size=3), texts("result", 3))
def test_a_random_model_agrees_with_numpy_on_values_that_it_was_not_checked_on(lines, expression):
    plain, cloud = model_of(lines, expression), awkward_cloud()
    compiled = pfengine.compile(plain)
    for values, t, y in [
        ({}, 1, [0.25, -1.0]),
        ({"a": -1.5}, 8, [2.0, np.nan]),
        ({"a": 3.0, "k": 5}, 3, [0.0, 4.5]),
    ]:
        found, exact = (
            as_engine_model(model.with_values(**values), 2).log_likelihood(t, cloud, np.array(y))
            for model in (compiled, plain)
        )
        np.testing.assert_allclose(found, exact, rtol=1e-12, atol=1e-12)


def outcome(model, t, cloud):
    """Return the log-likelihoods, or None if the method raises."""
    try:
        return as_engine_model(model, 2).log_likelihood(t, cloud, np.array([0.25, -1.0]))
    except pfengine.FilterError:
        return None


@given(st.lists(texts("risk", 2), min_size=1, max_size=4))
def test_views_masks_branches_and_exceptions_equal_python_or_are_refused(lines):
    plain = model_of(lines, "np.nan_to_num(np.c_[v, m, x]).clip(-99, 99) @ np.arange(1.0, 8)")
    calm = np.random.default_rng(2).uniform(0, 1, (3, 300))
    try:
        compiled = pfengine.compile(plain)
        for t, cloud in [(1, calm), (3, calm), (8, calm), (1, awkward_cloud()), (8, 9 * calm)]:
            found, exact = (outcome(model, t, cloud) for model in (compiled, plain))
            assert (found is None) == (exact is None)
            event("raises" if exact is None else "returns")
            if exact is not None:
                np.testing.assert_allclose(found, exact, rtol=1e-12, atol=1e-12)
    except Refusal:
        event("refused")
