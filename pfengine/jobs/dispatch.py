"""Running jobs in this process or on an executor, with a clear error for each kind of failure."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from itertools import islice
from typing import Any, TypeVar

from pfengine.errors import FilterError, InputError
from pfengine.jobs.code_version import CODE_VERSION
from pfengine.jobs.executors import LocalPool

Key = TypeVar("Key")
_BETWEEN_REPORTS = 0.1  # seconds


def run_jobs(
    jobs: Mapping[Key, Callable[[], Any]],
    executor: Executor | None,
    report: Callable[[], None],
    at_once: int | None = None,
) -> Iterator[tuple[Key, Any]]:
    """Run the jobs, and yield each one's key and result as it finishes.

    `jobs` maps keys to functions without arguments. They run in this process if `executor` is None.
    `report` is called often, and may raise to cancel. `at_once` limits the jobs that are submitted
    at a time, which lets several callers share an executor.
    """
    if executor is None:
        for key, job in jobs.items():
            report()
            yield key, job()
        return
    waiting, left = iter(jobs), len(jobs)
    running: dict[Future[Any], Key] = {}
    try:
        while left:
            report()
            for key in islice(waiting, at_once and at_once - len(running)):
                running[executor.submit(_run_on_worker, jobs[key], CODE_VERSION)] = key
            for future in wait(running, _BETWEEN_REPORTS, FIRST_COMPLETED).done:
                left -= 1
                yield running.pop(future), _result_of(future)
    except BrokenExecutor:
        if isinstance(executor, LocalPool) and not executor.has_started:
            raise FilterError(
                "The worker processes could not start. Each one imports your script, so it must be "
                'a file that keeps its work under `if __name__ == "__main__":`. Or use workers=1.'
            ) from None
        raise FilterError("A worker process was stopped, perhaps for want of memory.") from None


def _run_on_worker(job: Callable[[], Any], wanted_version: str) -> Any:
    """Call `job` and return its result, if this worker runs the same pfengine code as the caller.

    Raise `InputError` if the worker's `CODE_VERSION` is not `wanted_version`.
    """
    if wanted_version != CODE_VERSION:
        raise InputError(f"A worker has pfengine {CODE_VERSION}, and this is {wanted_version}.")
    return job()


def _result_of(future: Future[Any]) -> Any:
    """Return a future's result, or raise its error, converting an unexpected one to `FilterError`.

    `InputError`, `FilterError`, `MemoryError` and `BrokenExecutor` propagate unchanged.
    """
    try:
        return future.result()
    except (InputError, FilterError, MemoryError, BrokenExecutor):
        raise
    except Exception as error:  # a cluster has many ways to fail, and an exception for each
        cause = f"{type(error).__name__}: {error}".splitlines()[0].rstrip(": ")
        raise FilterError(f"A job was lost on its worker or scheduler ({cause}).") from error
