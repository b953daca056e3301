"""Decide which calls of a compiled method are compared with the Python method."""

from collections import defaultdict

_STEP_METHODS = "sample_transition", "log_likelihood"


class Schedule:
    """Spaces out the checks against Python, so that their number grows as the log of the work.

    Runs 1, 2, 4, 8, ... check the first call of each method. In run r the next check comes r calls
    later, and each gap is twice the one before, continuing through the runs in between. So the
    first run checks calls 1, 2, 4, 8, ...

    Threads share a schedule without a lock, since a race only moves a check.
    """

    def __init__(self) -> None:
        self._runs = 0
        self._restart(1)

    def _restart(self, gap: int) -> None:
        self._unchecked: dict[str, int] = defaultdict(int)  # calls left before the next check
        self._gaps: dict[str, int] = defaultdict(lambda: gap)

    def begin_run(self) -> None:
        self._runs += 1
        if self._runs.bit_count() == 1:
            self._restart(self._runs)

    def count_call(self, method: str) -> bool:
        """Count a call of a compiled method, and return whether to compare it with Python."""
        if self._unchecked[method] > 0:
            self._unchecked[method] -= 1
            return False
        self._unchecked[method] = self._gaps[method] - 1
        self._gaps[method] *= 2
        return True

    def unchecked_steps(self) -> int:
        """Return how many filter steps may run before the next comparison with Python is due."""
        move, weigh = _STEP_METHODS
        return min(self._unchecked[move], self._unchecked[weigh])

    def count_steps(self, steps: int) -> None:
        """Deduct `steps` filter steps from those allowed before the next comparison with Python.

        This is for steps that ran wholly in compiled code, and so never reached `count_call`.
        """
        for method in _STEP_METHODS:
            self._unchecked[method] -= steps
