"""Estimate how much rounding error alone can change a compiled program's results.

Two correct forms of one formula differ in the last bits, and chaos, cancellation or a threshold can
make that difference large. Running the program with each operation's result moved by a few bits,
up or down at random, measures it. The method is known as stochastic arithmetic.
"""

import numpy as np

from pfengine.arrays import Floats
from pfengine.compiler import loops
from pfengine.compiler.graph import Graph, varies
from pfengine.kernels.machine import VALUES

# 16 units in the last place: our functions and NumPy's differ by a few.
_RELATIVE_ERROR = 2.0**-48
_TRIALS = 4  # each is run with both signs, so that a tie falls both ways
# These operations return an operand's value without rounding it.
_EXACT = {"copy", "pack", "lookup", "where", "minimum", "maximum", "negative", "absolute"}


def perturbed(graph: Graph, nodes: list[int], first: int) -> tuple[Graph, list[int], list[Floats]]:
    """Return a copy of the graph that simulates rounding error, with what is needed to run it.

    The result is (copy, the copy's ids for the node ids `nodes`, trials). The copy multiplies each
    inexact result by a factor close to 1. It reads these factors after the model's floats, from
    position `first` on. Each trial is an array of random factors for one run of the copy.
    """
    noisy, count = Graph({}), 0
    new: dict[int, int] = {}
    noisy.tables = graph.tables
    for node_id in graph.ancestors(nodes):
        node = graph.nodes[node_id]
        operands = tuple(new[part] for part in node.operands)
        new[node_id] = value = noisy.add(node._replace(operands=operands), varies(node_id))
        if operands and node.operation not in _EXACT and not node.operation.startswith(loops.DRAW):
            # Counts, indices and truth values are whole, and have no error.
            is_whole = noisy.apply("equal", noisy.apply("trunc", value), value)
            moved = noisy.apply("multiply", value, noisy.load(VALUES, first + count))
            new[node_id], count = noisy.apply("where", is_whole, value, moved), count + 1
    errors = np.random.default_rng(0).uniform(-1, 1, (_TRIALS, count))
    errors = _RELATIVE_ERROR * (errors + np.sign(errors)) / 2
    return noisy, [new[node] for node in nodes], [*(1 + errors), *(1 - errors)]
