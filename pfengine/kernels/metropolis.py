"""The accept-reject loop of independence Metropolis-Hastings chains."""

from pfengine.arrays import Floats, Indices
from pfengine.kernels.elementary import log
from pfengine.kernels.jit import lean_kernel
from pfengine.kernels.random import Key, key_words, uniform_at


@lean_kernel
def accept_in_turn(proposals: Indices, logs: Floats, key: Key) -> None:
    """Run an independence Metropolis chain down each column, and leave its final state in row 0.

    Row 0 of `proposals` is the initial state, and later rows are the proposals, all as particle
    indices. `logs` holds their log target-to-proposal ratios, and its row 0 is updated too. `key`
    seeds the draws.
    """
    chosen, current = proposals[0], logs[0]
    for row in range(1, len(proposals)):
        words, proposed, proposed_logs = key_words(key, row), proposals[row], logs[row]
        for j in range(len(chosen)):
            # All is read before the choice, or the loop would branch and not vectorise.
            old, new, old_log, new_log = chosen[j], proposed[j], current[j], proposed_logs[j]
            accepted = log(uniform_at(words, j)) + old_log < new_log
            chosen[j], current[j] = new if accepted else old, new_log if accepted else old_log
