"""Flags and progress reports for commands that run long jobs on several cores or on Dask."""

import logging
import sys
import time
from argparse import ArgumentParser, Namespace
from contextlib import AbstractContextManager, nullcontext

from pfengine.cli.arguments import tell
from pfengine.cli.output import meter
from pfengine.jobs.executors import WORKERS, local_cores
from pfengine.progress import Progress


def add_job_arguments(parser: ArgumentParser, jobs: str) -> None:
    where = parser.add_argument_group(f"where {jobs} run").add_mutually_exclusive_group()
    where.add_argument("--workers", metavar="K", help=f"{WORKERS.meaning} (default: one a core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler")


def read_workers(arguments: Namespace, useful: int = 256) -> int:
    """Return the value of `--workers`, or by default the smaller of `useful` and the core count.

    With `--scheduler`, this also disables Dask's "distributed" logger.
    """
    # pfengine reports scheduler errors itself
    logging.getLogger("distributed").disabled |= arguments.scheduler is not None
    if arguments.workers is None:
        return min(local_cores(), useful)
    return int(WORKERS.check("workers", arguments.workers))


def batch_meter(name: str, quiet_seconds: float = 0) -> AbstractContextManager[Progress]:
    """Return a context manager that yields a callback, to be called with the fraction done.

    On a terminal it draws a progress bar labelled `name`. Otherwise it prints a line to standard
    error at 25%, 50% and 75%, but not within the first `quiet_seconds`.
    """
    quarters, heard_from = 0, time.monotonic() + quiet_seconds

    def log(fraction: float) -> None:
        nonlocal quarters
        if quarters < int(4 * fraction) < 4 and time.monotonic() >= heard_from:
            quarters = int(4 * fraction)
            tell(f"{name}: {int(100 * fraction)}%")

    return meter(name) if sys.stderr.isatty() else nullcontext(log)
