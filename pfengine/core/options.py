"""The options of every run, described once for Python, the command line and the dashboard."""

from pfengine.core.parameters import Parameter

PARTICLES = Parameter(1000, "number of particles, N", at_least=1, at_most=10**9)
ESS_THRESHOLD = Parameter(
    0.5, "resample when ESS / N falls below this; 1 always, 0 never", at_least=0, at_most=1
)
SEED = Parameter(0, "names the run: the same seed gives the same run", at_least=0, below=2**63)
STEPS = Parameter(200, "length of the simulated series, T", at_least=1, at_most=10**8)
DROP_OVERFLOW = Parameter(False, "give weight 0 to particles that overflow, and go on")
THREADS = Parameter(1, "threads for large clouds; the result is the same", at_least=1, at_most=256)
