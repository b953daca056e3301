"""Lower a graph to a program for `kernels.machine`: order the instructions and assign memory."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from pfengine.compiler import loops
from pfengine.compiler.graph import Graph, Node, varies
from pfengine.kernels import machine
from pfengine.kernels.machine import CLOUDS, CONSTANTS, FIRST_ROW, MEMORY, ROW, SPACE_BITS

_LEAVES = ("constant", "table", "load", "state")


def lower(
    graph: Graph, outputs: list[int], rows_in: int, fault_number: Callable[[str], int]
) -> np.ndarray:
    """Return the program, as an array of integers, that computes the graph nodes `outputs`.

    `rows_in` is the number of state components that the program reads. `fault_number` maps an error
    message to the status code that the program returns when it fails with that error.
    """
    order = graph.ancestors([*outputs, *graph.faults, *graph.guards])
    nodes = _with_multiply_adds(_with_known_logs(graph, order), outputs)
    writer = _ProgramWriter(graph, rows_in, fault_number)
    for node_id, node in nodes.items():
        if node.operation in _LEAVES or not varies(node_id):
            writer.place_shared(node_id, node)
    shared = len(writer.instructions)
    work = {node_id: node for node_id, node in nodes.items() if node_id not in writer.places}
    targets = {node_id: CLOUDS + rows_in + k for k, node_id in enumerate(outputs)}
    last_use = {part: node_id for node_id, node in work.items() for part in node.operands}
    free: list[int] = []
    for node_id, node in work.items():
        # Operands' rows are freed only afterwards: a loop on overlapping arrays is not vectorised.
        place = targets.get(node_id) or (free.pop() if free else writer.reserve(ROW))
        writer.emit(node_id, node, place)
        for part in {*node.operands, node_id}:
            if part in work and part not in targets and last_use.get(part, node_id) == node_id:
                free.append(writer.places[part])
    for k, node_id in enumerate(outputs):
        if writer.places[node_id] != CLOUDS + rows_in + k:
            writer.emit(None, Node("copy", (node_id,)), CLOUDS + rows_in + k)
    asks_whole = any(node.detail in _WHOLE_FLAGS for node in nodes.values() if not node.operands)
    body = np.array(writer.instructions, np.int64).ravel()
    constants = np.concatenate([np.empty(0), *writer.constants]).view(np.int64)
    length = machine.HEADER + len(body) + len(constants)
    header = [length, writer.size, shared, len(writer.instructions), asks_whole]
    return np.concatenate([header, body, constants])


# The flags that say whether each cloud holds only whole numbers.
_WHOLE_FLAGS = ((MEMORY, machine.WHOLE), (MEMORY, machine.WHOLE + 1))


def _with_known_logs(graph: Graph, order: list[int]) -> dict[int, Node]:
    """Return the graph's nodes, by id, with log(c exp(x)) rewritten as the faster x + log(c).

    `order` lists the ids of the nodes to include, in evaluation order. The pattern arises whenever
    a state is the logarithm of a density's scale or rate.
    """
    nodes: dict[int, Node] = {}
    for node_id in order:
        node = graph.nodes[node_id]
        if node.operation == "log" and (found := _as_exponential(graph, node.operands[0])):
            parts = [found[0], graph.apply("log", found[1])]
            nodes |= {part: graph.nodes[part] for part in graph.ancestors(parts, nodes)}
            node = Node(loops.KNOWN_LOG, (*node.operands, *parts))
        nodes.setdefault(node_id, node)
    return nodes


def _as_exponential(graph: Graph, node_id: int) -> tuple[int, int] | None:
    """Return the node ids (x, c) if a graph node computes c * exp(x), and otherwise None.

    x must differ between particles, and c must be shared by all. Nodes for c may be added to
    `graph`.
    """
    operation, operands, _ = graph.nodes[node_id]
    if operation == "exp" and varies(node_id):
        return operands[0], graph.one
    scaled = operation in ("multiply", "divide") and not varies(operands[1])
    if scaled and (found := _as_exponential(graph, operands[0])):
        return found[0], graph.apply(operation, found[1], operands[1])
    return None


def _with_multiply_adds(nodes: dict[int, Node], outputs: list[int]) -> dict[int, Node]:
    """Merge each a * b + c into one node, in place in the dict `nodes`, and return that dict.

    A product is merged only if it differs between particles, no other node uses it, and it is not
    among the node ids `outputs`.
    """
    uses = Counter([*outputs, *(part for node in nodes.values() for part in node.operands)])
    for node_id, node in list(nodes.items()):
        if node.operation == "add":
            for product, other in (node.operands[::-1], node.operands):
                if (
                    varies(product)
                    and nodes[product].operation == "multiply"
                    and uses[product] == 1
                ):
                    nodes[node_id] = Node("multiply_add", (*nodes.pop(product).operands, other))
                    break
    return nodes


class _ProgramWriter:
    """Collects a program's instructions and constants, and each node's place in memory."""

    def __init__(self, graph: Graph, rows_in: int, fault_number: Callable[[str], int]) -> None:
        self.graph, self.fault_number = graph, fault_number
        self.size = FIRST_ROW + rows_in * ROW
        self.places: dict[int, int] = {}
        self.instructions: list[list[int]] = []
        self.constants: list[np.ndarray] = []
        self._constant_count = 0

    def reserve(self, count: int) -> int:
        """Allocate `count` floats of the program's working memory, and return their address."""
        start = self.size + (-self.size % 8 if count == ROW else 0)
        self.size = start + count
        return (start << SPACE_BITS) + MEMORY

    def place_shared(self, node_id: int, node: Node) -> None:
        """Record in `self.places` the address of a node that needs no per-particle computation.

        That is an input, a state component, a constant or a value shared by all particles. For a
        shared value, the instructions that compute it once are appended too.
        """
        operation, operands, detail = node
        if operation == "load":
            self.places[node_id] = (detail[1] << SPACE_BITS) + detail[0]
        elif operation == "state":
            self.places[node_id] = CLOUDS + detail
        elif operation in _LEAVES:
            values = self.graph.tables[detail] if operation == "table" else [float.fromhex(detail)]
            self.places[node_id] = (self._constant_count << SPACE_BITS) + CONSTANTS
            self.constants.append(np.asarray(values))
            self._constant_count += len(values)
        elif operation == "pack":
            self.places[node_id] = self.reserve(len(operands))
            for k, part in enumerate(operands):
                place = self.places[node_id] + (k << SPACE_BITS)
                self._append(loops.loop("copy", "v"), place, (part,), 0, 0)
        else:
            self.emit(node_id, node, self.reserve(1))

    def emit(self, node_id: int | None, node: Node, place: int) -> None:
        """Append the instruction that computes `node` and stores it at the address `place`.

        That address is recorded as the location of `node_id`, the node's id in the graph. The id is
        None for an extra instruction that only copies a value to an output.
        """
        operation, operands, detail = node
        # A shared value is treated as a row of length 1, which saves compiling a scalar loop.
        shared = node_id is not None and not varies(node_id)
        operand_kinds = "".join("v" if shared or varies(part) else "s" for part in operands)
        fault = machine.UNTRACED if node_id in self.graph.guards else 0
        if node_id is not None:
            self.places[node_id] = place
            if node_id in self.graph.faults:
                fault = self.fault_number(self.graph.faults[node_id])
        stream = detail if operation.startswith(loops.DRAW) else 0
        self._append(loops.loop(operation, operand_kinds), place, operands, stream, fault)

    def _append(
        self, loop: object, place: int, operands: tuple[int, ...], stream: int, fault: int
    ) -> None:
        reads = [*(self.places[part] for part in operands), 0, 0, 0][:3]
        self.instructions.append([loop.address, place, *reads, stream, fault])  # type: ignore[attr-defined]
