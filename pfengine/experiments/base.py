"""What an experiment is: replicates that give rows, and what is read off those rows."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.cloud import Cloud
from pfengine.experiments.findings import Conclusion, Summary
from pfengine.experiments.statistics import Replicates
from pfengine.plotting.charts import Chart
from pfengine.result import Result
from pfengine.running import Run

Row = dict[str, Any]  # text and numbers. Measured times are in "seconds", and nowhere else.
Size = TypeVar("Size")
_MOST_REPLICATES = 10_000  # more than any part has


@dataclass(frozen=True)
class Job:
    """One replicate of one part: `function(seed, **arguments)`, which depends on nothing else."""

    part: str
    replicate: int
    function: Callable[..., list[Row]]
    arguments: dict[str, Any]

    def needs_longer_key(self, seed: int) -> bool:
        """SeedSequence reads [low + 2**32 * high, 0] as [low, high]: another seed's replicate."""
        return self.replicate == 0 and 0 < seed >> 32 < _MOST_REPLICATES

    def rows(self, seed: int) -> list[Row]:
        """Jobs of the same replicate share a seed, so that set-ups meet the same data."""
        key = [seed, 0, 1] if self.needs_longer_key(seed) else [seed, self.replicate]
        words = np.random.SeedSequence(key).generate_state(1, np.uint64)
        with np.errstate(all="ignore"):
            rows = self.function(int(words[0]) >> 2, **self.arguments)
        labels = {"part": self.part, "replicate": self.replicate}
        return [labels | {key: _plain(value) for key, value in row.items()} for row in rows]


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def replicated(
    part: str, count: int, function: Callable[..., list[Row]], **arguments: Any
) -> Iterator[Job]:
    return (Job(part, replicate, function, arguments) for replicate in range(count))


class Demand(NamedTuple):
    """The most that any one replicate asks for, which a host may want to limit."""

    particles: int
    steps: int
    dimension: int


class Experiment(Generic[Size]):
    """A subclass's docstring is its summary. `quick` and `full` are named tuples of numbers."""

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
        return (cls.__doc__ or "").strip()

    def method(self) -> str:
        """The set-up in a few sentences, with its sizes."""
        raise NotImplementedError

    def demand(self) -> Demand:
        raise NotImplementedError

    def jobs(self) -> Iterator[Job]:
        """A new part goes last, so that the numbers of saved jobs still hold."""
        raise NotImplementedError

    def charts(self, rows: Replicates) -> Iterator[Chart]:
        raise NotImplementedError

    def conclusions(self, rows: Replicates) -> Iterator[Conclusion]:
        raise NotImplementedError

    def tables(self, rows: Replicates) -> Iterator[Summary]:
        return iter(())


def finished(run: Run, watch: Callable[[Cloud], object] | None = None) -> tuple[Result, float]:
    """Take a run to its end, with no warnings. Gives the processor time of that, too.

    `watch` is shown each cloud, off the clock.
    """
    options: dict[str, Any] = run.options | {"particles": 64}
    warm_up = Run(run.model, run.data, **options)
    for _ in range(min(len(run.data), 3)):  # loading kernels is not the filter's time
        warm_up.step()
    start = time.thread_time()
    while not run.done:
        cloud = run.step()
        if watch:
            paused = time.thread_time()
            watch(cloud)
            start += time.thread_time() - paused
    return run.result(), time.thread_time() - start


def in_blocks(values: Floats, count: int) -> Iterator[tuple[int, float]]:
    """A series as `count` stretches: the last t of each, and the mean over it."""
    for times in np.array_split(np.arange(len(values)), count):
        yield int(times[-1]), float(values[times].mean())
