"""Stochastic volatility in `cuthbert` and as a JAX scan: float64, jitted, the likelihood only."""

import json
import sys
import time
from functools import partial

import cuthbert
import jax
import jax.numpy as jnp
from cuthbert.smc import particle_filter
from cuthbertlib.resampling import systematic

jax.config.update("jax_enable_x64", True)
ALPHA, SIGMA, BETA = 0.91, 1.0, 0.5
START_SD = SIGMA / (1 - ALPHA**2) ** 0.5


def log_likelihood(x: jax.Array, y: jax.Array) -> jax.Array:
    return -0.5 * (jnp.log(2 * jnp.pi * BETA**2) + x + (y / BETA) ** 2 * jnp.exp(-x))


@partial(jax.jit, static_argnums=1)
def scan(ys: jax.Array, count: int) -> jax.Array:
    def step(x: jax.Array, inputs: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        select, move = jax.random.split(inputs[1])
        logs = log_likelihood(x, inputs[0])
        weights = jnp.exp(logs - logs.max())
        running = jnp.cumsum(weights)
        # Counting offspring is several times as fast here as a binary search for each.
        ends = (running * (count / running[-1]) + jax.random.uniform(select)).astype(jnp.int32)
        ancestors = jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends[:-1]].add(1, mode="drop"))
        moved = ALPHA * x[ancestors] + SIGMA * jax.random.normal(move, (count,))
        return moved, logs.max() + jnp.log(running[-1] / count)

    keys = jax.random.split(jax.random.key(0), len(ys) + 1)
    first = START_SD * jax.random.normal(keys[0], (count,))
    return jax.lax.scan(step, first, (ys, keys[1:]))[1].sum()


@partial(jax.jit, static_argnums=1)
def with_cuthbert(ys: jax.Array, count: int) -> jax.Array:
    method = particle_filter.build_filter(
        lambda key: START_SD * jax.random.normal(key),
        lambda key, x, y: ALPHA * x + SIGMA * jax.random.normal(key),
        lambda before, x, y: log_likelihood(x, y),
        count,
        systematic.resampling,
    )
    first = method.init_prepare(key=jax.random.key(0))
    return cuthbert.filter(method, ys, first, key=jax.random.key(1)).log_normalizing_constant[-1]


for line in sys.stdin:
    name, arguments = json.loads(line)
    data, start = jnp.array(arguments["y"]), time.perf_counter()
    estimate = float({"scan": scan, "cuthbert": with_cuthbert}[name](data, arguments["count"]))
    print(json.dumps({"seconds": time.perf_counter() - start, "estimate": estimate}), flush=True)
