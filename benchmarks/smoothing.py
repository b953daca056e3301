"""The speed of the smoothers and of the grid, in processor seconds: the best of three.

    python benchmarks/smoothing.py [--peer PYTHON]

PYTHON is an interpreter that has `particles` 0.4. Exits 1 if backward sampling is not five times
as fast as that library's.
"""

import argparse
import json
import subprocess
import sys
import time
import timeit
import warnings
from collections.abc import Callable
from functools import partial

import pfengine
from pfengine.exact import exact_filter, exact_smoother
from pfengine.smoothing import SMOOTHERS, smooth

TARGET = 5
# The same model, data, N, number of paths and resampling rule. The slow method runs only once.
PEER = """
import json, sys, time
import numpy as np, particles
from particles import state_space_models as ssm

model = ssm.StochVol(mu=2 * np.log(0.5), rho=0.91, sigma=1.0)
problem = ssm.Bootstrap(ssm=model, data=np.array(json.load(sys.stdin)))

def seconds(method, **options):
    start = time.process_time()
    run = particles.SMC(fk=problem, N=1000, store_history=True)
    run.run()
    getattr(run.hist, method)(1000, **options)
    return time.process_time() - start

mcmc = min(seconds("backward_sampling_mcmc", nsteps=2) for _ in range(3))
print(json.dumps({"backward-mcmc": mcmc, "backward": seconds("backward_sampling_ON2")}))
"""


def best(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, timer=time.process_time, repeat=3, number=1))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", metavar="PYTHON")
    python = parser.parse_args().peer
    warnings.simplefilter("ignore", pfengine.FilterWarning)
    print("Exact filter and smoother, T = 200")
    for model in ("censored-linear", "stochastic-volatility", "growth", "cauchy"):
        data = pfengine.simulate(model, 200, seed=1)
        pair = [best(partial(method, model, data)) for method in (exact_filter, exact_smoother)]
        print(f"  {model:22} {pair[0]:.2f}  {pair[1]:.2f}")
    print("Filtering and smoothing stochastic-volatility, T = 100, N = 1000")
    data, peer = pfengine.simulate("stochastic-volatility", 100, seed=1), {}
    if python:
        series = json.dumps(data.observations[:, 0].tolist())
        peer = json.loads(subprocess.check_output([python, "-c", PEER], input=series, text=True))
    ours = {name: best(partial(smooth, "stochastic-volatility", data, name)) for name in SMOOTHERS}
    for name, seconds in ours.items():
        theirs = (
            f"  particles {peer[name]:.3f} ({peer[name] / seconds:.1f}x)" if name in peer else ""
        )
        print(f"  {name:22} {seconds:.3f}{theirs}")
    return int(bool(peer) and peer["backward"] < TARGET * ours["backward"])


if __name__ == "__main__":
    sys.exit(main())
