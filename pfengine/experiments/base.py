"""The base class of experiments: jobs that each return rows, and what is read from the rows."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.cloud import Cloud
from pfengine.experiments.findings import Conclusion, TextTable
from pfengine.experiments.statistics import Replicates
from pfengine.plotting.charts import Chart
from pfengine.result import Result
from pfengine.running import Run

# One row of results, as text and numbers. Only the column "seconds" may hold a measured time.
Row = dict[str, Any]
Size = TypeVar("Size")
_MOST_REPLICATES = 10_000  # more than any part of an experiment has
_WARM_UP_PARTICLES, _WARM_UP_STEPS = 64, 3


@dataclass(frozen=True)
class Job:
    """One replicate of one part of an experiment: the call `function(seed, **arguments)`."""

    part: str
    replicate: int
    function: Callable[..., list[Row]]
    arguments: dict[str, Any]

    def needs_longer_key(self, seed: int) -> bool:
        """Return whether SeedSequence([seed, replicate]) would repeat another seed's stream.

        NumPy reads [low + 2**32 * high, 0] as [low, high], which is the entropy of replicate `high`
        of the seed `low`. Such a job is seeded with three integers instead.
        """
        return self.replicate == 0 and 0 < seed >> 32 < _MOST_REPLICATES

    def rows(self, seed: int) -> list[Row]:
        """Run the job, and return its rows labelled with the part and the replicate.

        Jobs with the same replicate number share a seed, so that set-ups are compared on the same
        data (common random numbers).
        """
        key = [seed, 0, 1] if self.needs_longer_key(seed) else [seed, self.replicate]
        words = np.random.SeedSequence(key).generate_state(1, np.uint64)
        with np.errstate(all="ignore"):
            rows = self.function(int(words[0]) >> 2, **self.arguments)
        labels = {"part": self.part, "replicate": self.replicate}
        return [labels | {key: _as_json_value(value) for key, value in row.items()} for row in rows]


def _as_json_value(value: Any) -> Any:
    """Return a NumPy scalar as a Python value, and NaN or infinity as None.

    Any other value is returned unchanged.
    """
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def replicated(
    part: str, count: int, function: Callable[..., list[Row]], **arguments: Any
) -> Iterator[Job]:
    """Return `count` jobs that call `function(seed, **arguments)`, each with a different seed.

    `part` names the section of the experiment, and labels the rows that the jobs return.
    """
    return (Job(part, replicate, function, arguments) for replicate in range(count))


class PeakSize(NamedTuple):
    """The largest N, T and state dimension of any replicate, to check against a server's limits."""

    particles: int
    steps: int
    dimension: int


class Experiment(Generic[Size]):
    """A seeded simulation study that checks a paper's claims.

    A subclass's docstring is its summary. `quick` and `full` are named tuples of its two sizes.
    """

    name: ClassVar[str]
    source: ClassVar[str]  # whose claims it checks
    # Raise a part's revision, from 1, when its rows change meaning: saved ones are then redone.
    revisions: ClassVar[dict[str, int]] = {}
    quick: Size
    full: Size

    def __init__(self, quick: bool) -> None:
        self.is_quick, self.size = quick, self.quick if quick else self.full

    @classmethod
    def summary(cls) -> str:
        """Return the experiment's one-line description, which is its class's docstring."""
        return (cls.__doc__ or "").strip()

    def method(self) -> str:
        """Return a few sentences for the report on the models, filters and sizes that are run."""
        raise NotImplementedError

    def peak_size(self) -> PeakSize:
        """Return the largest N, T and state dimension that any one job uses."""
        raise NotImplementedError

    def jobs(self) -> Iterator[Job]:
        """Yield a `Job` for each replicate of each part of the experiment.

        Add a new part last, because saved results are found by a job's position in this sequence.
        """
        raise NotImplementedError

    def charts(self, rows: Replicates) -> Iterator[Chart]:
        """Yield the charts of the rows that the jobs returned."""
        raise NotImplementedError

    def conclusions(self, rows: Replicates) -> Iterator[Conclusion]:
        """Yield each claim with its verdict, judged from the rows that the jobs returned."""
        raise NotImplementedError

    def tables(self, rows: Replicates) -> Iterator[TextTable]:
        """Yield any tables that summarise the rows that the jobs returned."""
        return iter(())


def timed_run(run: Run, watch: Callable[[Cloud], object] | None = None) -> tuple[Result, float]:
    """Run a filter to its end without warnings, and return its result and its CPU seconds.

    `watch` is called with the cloud of each step, and its time is not counted. A few steps of a
    small copy are run first, so that loading compiled code is not timed either.
    """
    options: dict[str, Any] = run.options | {"particles": _WARM_UP_PARTICLES}
    warm_up = Run(run.model, run.data, **options)
    for _ in range(min(len(run.data), _WARM_UP_STEPS)):  # loads the kernels before the timing
        warm_up.step()
    start = time.thread_time()
    while not run.done:
        cloud = run.step()
        if watch:
            paused = time.thread_time()
            watch(cloud)
            start += time.thread_time() - paused
    return run.result(), time.thread_time() - start


def block_means(values: Floats, count: int) -> Iterator[tuple[int, float]]:
    """Split a time series into `count` blocks, and yield each block's last t and its mean."""
    for times in np.array_split(np.arange(len(values)), count):
        yield int(times[-1]), float(values[times].mean())
