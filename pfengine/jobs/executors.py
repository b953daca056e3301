"""Where jobs run: processes on this machine, or the workers of a Dask cluster."""

import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from pfengine.core.parameters import Parameter
from pfengine.errors import FilterWarning, InputError

CONNECT_SECONDS = 10
WORKERS = Parameter(1, "processes on this machine", at_least=1, at_most=256)


def local_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _start_worker(parent_pipe: Connection, started: Any) -> None:
    """Set up a worker process to ignore Ctrl-C, and to exit when `parent_pipe` closes.

    It also silences `FilterWarning`, and sets the shared flag `started.value` to tell the parent
    that a worker is running.
    """

    def exit_with_parent() -> None:
        wait([parent_pipe])
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # only the parent handles Ctrl-C
    warnings.simplefilter("ignore", FilterWarning)  # jobs use too few particles on purpose
    threading.Thread(target=exit_with_parent, daemon=True).start()
    started.value = True


class LocalPool(ProcessPoolExecutor):
    """A process pool whose workers exit at once when it is shut down or its owner dies.

    Threads would not do: small filters spend their time in Python, holding the GIL.
    """

    def __init__(self, workers: int) -> None:
        if getattr(multiprocessing.current_process(), "_inheriting", False):
            # This is a worker, importing a script that has no main guard. The parent reports it.
            raise SystemExit(1)
        context = multiprocessing.get_context("spawn")  # a fork of a threaded server may deadlock
        self._worker_end, self._parent_end = context.Pipe(duplex=False)
        self._started = context.RawValue("b", False)
        super().__init__(workers, context, _start_worker, (self._worker_end, self._started))

    @property
    def has_started(self) -> bool:
        """Whether any worker got past importing the main script."""
        return bool(self._started.value)

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        if not hasattr(signal, "pthread_sigmask"):
            return super().submit(function, *args, **kwargs)
        # A worker that starts now inherits the mask, so Ctrl-C cannot hit it in mid-import.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return super().submit(function, *args, **kwargs)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._parent_end.close()
        # While this end is open, a result that was cut off by the stop would be awaited for ever.
        with suppress(AttributeError):
            self._result_queue._writer.close()  # type: ignore[attr-defined]
        super().shutdown(wait)
        self._worker_end.close()


@contextmanager
def cluster(address: str, tell: Callable[[str], None]) -> Iterator[Executor]:
    """Yield an executor for the workers of a Dask scheduler. `tell` shows a message to the user.

    Dask runs a lost worker's jobs again elsewhere.
    """
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'pfengine[dask]'.") from None
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("--scheduler needs an address, such as tcp://127.0.0.1:8786.")
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, OverflowError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address!r}: {error}") from None
    with client:
        if not client.nthreads():
            tell("The scheduler has no workers yet. Waiting for one; Ctrl-C stops.")
        yield client.get_executor(pure=False)


def executor_for(
    workers: object, scheduler: str | None, tell: Callable[[str], None]
) -> AbstractContextManager[Executor | None]:
    """Return a context manager that gives the executor on which to run jobs.

    That is a Dask cluster's if `scheduler` gives its address, and otherwise a pool of `workers`
    local processes. For one worker it gives None, which means to run jobs in this process. `tell`
    shows a message to the user.
    """
    if scheduler is not None:
        return cluster(scheduler, tell)
    count = WORKERS.check("workers", workers)
    return LocalPool(count) if count > 1 else nullcontext()
