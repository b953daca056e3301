"""One server and many visitors, on loopback: python -m benchmarks.load [SECTION]..."""

import asyncio
import sys
import time
from pathlib import Path

from benchmarks.contest import report, run_sections
from tests.support.browser import PFDASH, Server, serving
from tests.support.watched import WATCHED_PFDASH, threads_left
from tests.support.wire import WireVisitor

_PLAYING = "particles=1000&steps=200&t=0&speed=max"


def _status(server: Server, field: str) -> float:
    lines = Path(f"/proc/{server.process.pid}/status").read_text().splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith(field))


async def _steps_a_second(visitors: list[WireVisitor], steps: int) -> float:
    start = time.perf_counter()
    await asyncio.gather(*(it.play_to(it.frame["t"] + steps) for it in visitors))
    return steps / (time.perf_counter() - start)


def classroom() -> None:
    """thirty visitors at N = 1,000, each with a seed of their own, all at once"""

    async def lesson(server: Server) -> None:
        first = await WireVisitor().open(server, _PLAYING)
        report("one alone", await _steps_a_second([first], 199), "fps")
        start = time.perf_counter()
        for visitor in await asyncio.gather(*(WireVisitor().open(server) for _ in range(30))):
            visitor.close()
        report("until thirty on one link have a picture", time.perf_counter() - start, "s")
        await asyncio.sleep(40)  # for the server to drop them
        start = time.perf_counter()
        joining = (WireVisitor().open(server, f"{_PLAYING}&seed={seed}") for seed in range(30))
        visitors = await asyncio.gather(*joining)
        report("until thirty with data of their own have one", time.perf_counter() - start, "s")
        report("each of the thirty", await _steps_a_second(visitors, 100), "fps")
        report("the server's memory", _status(server, "VmRSS") / 1024, "MB")

    with serving(PFDASH) as server:
        asyncio.run(lesson(server))


def neighbour() -> None:
    """a visitor's steps, while another plays at N = 1,000,000"""

    async def both(server: Server) -> None:
        light = await WireVisitor().open(server, _PLAYING)
        heavy = await WireVisitor().open(server, "particles=1000000&steps=1000&t=0&speed=max")
        playing, waits = asyncio.create_task(heavy.play_to(300)), []
        for t in range(1, 200):
            start = time.perf_counter()
            light.command("step")
            await light.until(lambda t=t: light.frame["t"] == t)
            waits.append(1e3 * (time.perf_counter() - start))
        assert not playing.done(), "the heavy visitor was meant to be playing throughout"
        await playing
        report("the slowest of 199", max(waits), "ms", most=250)
        report("the server's peak memory", _status(server, "VmHWM") / 1024, "MB")

    with serving(PFDASH) as server:
        asyncio.run(both(server))


def tabs() -> None:
    """a hundred tabs opened, played at N = 10,000 and closed, in four rounds"""

    async def come_and_go(server: Server) -> None:
        for _ in range(25):
            visitor = await WireVisitor().open(
                server, "model=local-level&particles=10000&speed=max"
            )
            await visitor.play_to(120)
            visitor.close()

    with serving(WATCHED_PFDASH) as server:
        sizes = []
        for done in range(25, 101, 25):
            asyncio.run(come_and_go(server))
            time.sleep(40)  # Bokeh drops a session within 32 s of its last connection
            sizes.append(_status(server, "VmRSS") / 1024)
            report(f"memory after {done}", sizes[-1], "MB")
        report("growth over the last fifty", 100 * (sizes[3] / sizes[1] - 1), "%", most=10)
        report("threads left", len(threads_left(server)), "", most=0)


if __name__ == "__main__":
    sys.exit(run_sections([classroom, neighbour, tabs]))
