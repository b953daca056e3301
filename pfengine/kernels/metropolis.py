"""Metropolis chains whose proposals do not depend on where they stand."""

from pfengine.arrays import Floats, Indices
from pfengine.kernels.elementary import log
from pfengine.kernels.jit import lean_kernel
from pfengine.kernels.random import Key, key_words, uniform_at


@lean_kernel
def accept_in_turn(offers: Indices, logs: Floats, key: Key) -> None:
    """Each column is a chain. Row 0 is its state, which the later rows replace or not, in turn."""
    chosen, current = offers[0], logs[0]
    for row in range(1, len(offers)):
        words, offered, offered_logs = key_words(key, row), offers[row], logs[row]
        for j in range(len(chosen)):
            # All is read before the choice, or the loop would branch and not vectorise.
            old, new, old_log, new_log = chosen[j], offered[j], current[j], offered_logs[j]
            accepted = log(uniform_at(words, j)) + old_log < new_log
            chosen[j], current[j] = new if accepted else old, new_log if accepted else old_log
