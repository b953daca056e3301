"""Compiling the dashboard's kernels in advance: `python -m pfdash.warming`.

A server does this in a process of its own, which fills the cache on disk. A thread would hold
Numba's lock and the GIL against the visitors, and could not be given the lowest priority.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from zlib import crc32

import numba
import numpy as np

import pfengine as pf
from pfengine.adaptive import RULES
from pfengine.core.resampling import RESAMPLERS
from pfengine.errors import FilterError, InputError
from pfengine.filters import FILTERS
from pfengine.kernels.jit import CACHE_FOLDER
from pfengine.models import MODELS
from pfengine.smoothing import SMOOTHERS

_SHORT = {"steps": "25", "particles": "40", "ess_threshold": "1", "exact": "on"}


def _warm_marker_path() -> Path | None:
    """Return the path of the file whose existence says that the Numba kernels are precompiled.

    Return None if there is no cache folder. The name depends on the Python and Numba versions and
    the install location, as Numba's cache does.
    """
    name = f"warm-{crc32(repr((sys.version, numba.__version__, pf.__file__)).encode()):x}"
    return Path(CACHE_FOLDER, name) if CACHE_FOLDER else None


def start_warming() -> subprocess.Popen[bytes] | None:
    """Start a low-priority process that compiles the kernels, and return it.

    Return None if the cache is already warm, if there is no cache folder, or if PFDASH_WARM is 0.
    """
    mark = _warm_marker_path()
    if not mark or mark.exists() or os.environ.get("PFDASH_WARM") == "0":
        return None
    path = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    process = subprocess.Popen(
        [sys.executable, "-m", "pfdash.warming", str(os.getpid())],
        env=os.environ | {"PYTHONPATH": path},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        creationflags=getattr(subprocess, "IDLE_PRIORITY_CLASS", 0),
    )
    if sys.platform != "win32":
        os.setpriority(os.PRIO_PROCESS, process.pid, 19)
    return process


def _links() -> Iterator[dict[str, str]]:
    """Yield dashboard settings, as URL queries, whose runs make Numba compile the filters' code.

    They cover each built-in model, filter, resampler and adaptive-N rule, the most used first.
    """
    for model in dict.fromkeys(("robot", *MODELS)):
        yield {"model": model}
    plain = {"model": "linear-gaussian"}
    yield plain | {"tree": "state", "colour_lag": "2", "error_bars": "olsson-douc"}
    yield from (plain | {"resampler": name} for name in RESAMPLERS)
    yield from (plain | {"adapt": name} for name in RULES)
    for model in MODELS:
        yield from ({"model": model, "filter": name, "exact": "off"} for name in FILTERS)


def warm() -> Iterator[str]:
    """Fill Numba's cache by running a few steps of many dashboard configurations and smoothers.

    Yield the name of each once it is done.
    """
    from pfdash.live.frames import FrameWriter
    from pfdash.live.snapshot import Snapshot
    from pfdash.live.views import make_views
    from pfdash.server.host import Host
    from pfdash.state.session_builder import SessionBuilder

    builder, frames = SessionBuilder(Host()), FrameWriter(make_views())
    for link in _links():
        session, _, refused = builder.open(_SHORT | link, lambda _: None)
        with suppress(FilterError):  # a few particles may well lose the state
            while not refused and session.t < session.last:
                session.advance()
                for stage in range(3 if session.t == 2 else session.t == session.last):
                    session.show_stage(stage)
                    frames.write(Snapshot(session))
        yield " ".join(link.values())
    data = pf.simulate("linear-gaussian", 5)
    for name in SMOOTHERS:
        with suppress(InputError):
            pf.smooth("linear-gaussian", data, name, particles=40)
        yield name


def main(server: int | None = None) -> None:
    """Fill Numba's cache of compiled kernels, then create the file that marks it as complete.

    If `server`, the parent's process id, is given, stop early once that process has exited (except
    on Windows).
    """
    with np.errstate(all="ignore"):
        for name in warm():
            print(name, flush=True)
            if server and os.getppid() != server and sys.platform != "win32":
                return
    if mark := _warm_marker_path():
        mark.touch()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
