"""A run that can go to any step, by replaying from checkpoints in bounded memory."""

import time
from dataclasses import dataclass

import numpy as np

from pfengine.core.cloud import Cloud
from pfengine.running import Checkpoint, Run

_MOST_CHECKPOINTS = 64
_NEGLIGIBLE_REPLAY = 0.05  # seconds; a replay shorter than this is not worth a checkpoint's memory


@dataclass(frozen=True)
class _Saved:
    checkpoint: Checkpoint
    nbytes: int


class Checkpoints:
    def __init__(self, run: Run, checkpoint_bytes: int) -> None:
        self.run = run
        self.previous: Cloud | None = None  # the cloud at t - 1
        self.seconds = np.full(len(run.data), np.nan)  # each step's duration when first taken
        self._budget, self._interval = checkpoint_bytes, 16
        self._saved = {-1: _Saved(run.checkpoint(), 0)}

    def step_toward(self, goal: int) -> bool:
        """Take one filter step toward step `goal`, and return True if that step is a new one.

        The latest checkpoint before `goal` is restored first, unless the run is already between it
        and `goal`. A new checkpoint is saved at intervals.
        """
        # Strictly before the goal, so that the last step also yields the previous cloud.
        nearest = max(t for t in self._saved if t < goal)
        if not nearest <= self.run.t < goal:
            self.run.restore(self._saved[nearest].checkpoint)
        before, started = self.run.cloud, time.perf_counter()
        t = self.run.step().t
        self.previous = before
        if new := bool(np.isnan(self.seconds[t])):
            self.seconds[t] = time.perf_counter() - started
        due = t and t % self._interval == 0 and t not in self._saved
        if due and self.seconds[nearest + 1 : t + 1].sum() > _NEGLIGIBLE_REPLAY:
            self._save(t)
        return new

    @property
    def checkpoint_bytes(self) -> int:
        return sum(saved.nbytes for saved in self._saved.values())

    def _save(self, t: int) -> None:
        """Save the filter's state at step t as a checkpoint, if memory allows.

        While there is no room, double the interval between checkpoints and drop those that fall off
        it. Step t itself may then be skipped.
        """
        size = self.run.nbytes
        while size <= self._budget and t % self._interval == 0:
            if (
                len(self._saved) < _MOST_CHECKPOINTS
                and self.checkpoint_bytes + size <= self._budget
            ):
                self._saved[t] = _Saved(self.run.checkpoint(), size)
                return
            self._interval *= 2
            self._saved = {
                s: it for s, it in self._saved.items() if s < 0 or s % self._interval == 0
            }
