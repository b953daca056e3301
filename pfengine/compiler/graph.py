"""The computation graph: the scalar operations that one call of a method does for one particle."""

import dis
import math
import sys
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path
from types import CodeType, FrameType
from typing import Any, NamedTuple

import numpy as np

from pfengine.arrays import Floats
from pfengine.compiler import loops
from pfengine.kernels.machine import VALUES
from pfengine.models.blame import place

# A node's id is its position in the graph, shifted left by this many bits, plus 1 if its value
# differs between particles. A tracer uses the low bits to record which particle it belongs to.
PARTICLE_BITS = 8
_CASTS = ("float32", "wrap", "unsigned_zero")  # a cast of a constant is folded into a constant
_COMPILER_FOLDER = str(Path(__file__).parent)


class Untraceable(BaseException):
    """Raised while tracing code that cannot be compiled. The message says how to rewrite the code.

    This is a BaseException so that a model's own `except Exception` does not catch it.
    """

    def __init__(self, advice: str, line: str = "") -> None:
        super().__init__(advice)
        self.line = line  # the user's line to blame, if it is not in the traceback


class Node(NamedTuple):
    """One scalar operation in the computation graph, with the ids of its operand nodes.

    Nodes without operands keep their content in `detail`: "constant" a number, "table" the index of
    a constant array, "state" the index of a state component, and "load" the (space, offset) of a
    value that all particles share, such as t, y or a parameter.
    """

    operation: str
    operands: tuple[int, ...] = ()
    detail: Any = None


def varies(node: int) -> bool:
    """Return whether the graph node with this id has a different value for each particle."""
    return bool(node & 1)


class Graph:
    """The computation graph that is recorded while one call of a model's method is traced.

    `spaces` holds the call's values of t, y, the inputs and the model's floats, keyed by the memory
    spaces of `kernels.machine`. The graph refers to these by position, so it serves other values
    too. Where Python needs a concrete value, as `if` and `range` do, it gets this call's value, and
    the graph gains a guard: a run-time test that the value is still the same.
    """

    def __init__(self, spaces: dict[int, Floats], assumed: Any = None) -> None:
        self.spaces = spaces
        self.assumed = assumed  # the results to give to any() and all(): see `any_all`
        self.nodes: dict[int, Node] = {}
        self.tables: list[Floats] = []
        self.faults: dict[int, str] = {}  # the error message of each node that can fail
        self.guards: dict[int, str] = {}  # the user's line that caused each guard node
        self.mask: Any = None  # the mask of the current operation, if it is on x[mask]
        self.proxy_function: Any = None  # set by `proxies`: makes a Python function traceable
        self.links: list[Any] = []  # pairs of an array and its simulated view: see `views`
        self._ids: dict[Node, int] = {}
        self._values: dict[int, Floats] = {}
        self._draw_count = 0
        # Zero must get the id 0, so that NumPy's padding of an array of ids stands for 0.0.
        self.zero = self.constant(0.0)
        self.one = self.constant(1.0)

    def add(self, node: Node, varying: bool = False) -> int:
        """Add a node to the graph, unless an equal node is there already, and return its id.

        A new node is marked as differing between particles if `varying` is true or an operand
        differs.
        """
        if (node_id := self._ids.get(node)) is None:
            varying = varying or any(map(varies, node.operands))
            node_id = self._ids[node] = (len(self.nodes) << PARTICLE_BITS) + varying
            self.nodes[node_id] = node
        return node_id

    def constant(self, value: float) -> int:
        """Return the id of the graph node for a constant."""
        # Stored as text, so that NaN equals NaN.
        return self.add(Node("constant", (), float(value).hex()))

    def table(self, values: Floats) -> int:
        """Store an array of constants for look-ups by index, and return the id of its node."""
        self.tables.append(np.array(values, float).ravel())
        return self.add(Node("table", (), len(self.tables) - 1))

    def undefined(self, advice: str) -> int:
        """Return the id of a node that stands for a value that tracing cannot know.

        If a result or a branch condition depends on it, compiling raises Untraceable with the
        message `advice`.
        """
        return self.add(Node("undefined", (), (advice, user_line())))

    def load(self, space: int, offset: int) -> int:
        """Return the id of the node that reads a shared value, such as t, y[k] or a parameter.

        `space` is the `kernels.machine` code of the array that holds the value, such as
        OBSERVATION, and `offset` is the value's index in that array.
        """
        return self.add(Node("load", (), (space, offset)))

    def constant_of(self, node_id: int) -> float | None:
        """Return the value of a constant node, or None if the node is not a constant."""
        node = self.nodes[node_id]
        return float.fromhex(node.detail) if node.operation == "constant" else None

    def apply(self, operation: str, *operands: int) -> int:
        """Return the id of the node for `operation(*operands)`, simplifying cases such as x * 1."""
        first, last = operands[0], operands[-1]
        if operation in ("multiply", "divide") and last == self.one:
            return first
        if operation == "multiply" and first == self.one:
            return last
        if operation in ("add", "subtract") and last == self.zero:
            return first
        if operation == "add" and first == self.zero:
            return last
        if operation == "divide" and math.frexp(divisor := self.constant_of(last) or 0)[0] == 0.5:
            return self.apply("multiply", first, self.constant(1 / divisor))  # exact, and faster
        if operation == "where" and (chosen := self.constant_of(first)) is not None:
            return operands[1] if chosen else last
        if operation == "where" and (inner := self.nodes[last]).operation == "where":
            other = inner.operands[2] if inner.operands[0] == first else last
            operands = first, operands[1], other  # where(c, a, where(c, b, d)) is where(c, a, d)
        if operation in _CASTS and self.constant_of(first) is not None:
            return self.constant(self.value(self.add(Node(operation, operands))))
        if operation in ("power", "whole_power"):
            exponent = self.constant_of(last)
            if exponent == 0.5:
                return self.apply("sqrt", first)
            if exponent == -1:
                return self.apply("divide", self.one, first)
            if exponent in (1, 2, 3, 4):
                lower = self.apply(operation, first, self.constant(exponent - 1))
                return first if exponent == 1 else self.apply("multiply", lower, first)
        if operation in ("add", "multiply") and varies(last) and not varies(first):
            operands = last, first  # these commute, so one loop serves both orders
        return self.add(Node(operation, operands))

    def checked(self, operation: str, *operands: int, fault: str) -> int:
        """Add a node for `operation(*operands)` that can fail at run time, and return its id.

        `operands` are node ids. If it fails, the error is `fault` and the model's source line.
        """
        return self._mark_fallible(self.add(Node(operation, operands)), fault)

    def draw(self, distribution: str, *parameters: int, fault: str) -> int:
        """Add a random draw, with a random stream of its own, and return the id of its node.

        `parameters` are node ids, and `fault` is the error message if they are invalid at run time.
        """
        rows = tuple(p if varies(p) else self.add(Node("copy", (p,)), True) for p in parameters)
        node_id = self.add(Node(loops.DRAW + distribution, rows, self._draw_count), True)
        self._draw_count += 1
        return self._mark_fallible(node_id, fault) if parameters else node_id

    def _mark_fallible(self, node_id: int, fault: str) -> int:
        """Record `fault` as the message to give if this node fails at run time. Return `node_id`.

        The model's current source line is appended. A message that the node already has is kept.
        """
        if node_id not in self.faults:
            self.faults[node_id] = fault + user_line()
        return node_id

    def adopt_guards(self, other: "Graph") -> None:
        """Copy another graph's guards (run-time tests of branch conditions) into this graph."""
        new: dict[int, int] = {}
        for node_id in other.ancestors(list(other.guards)):
            node = other.nodes[node_id]
            if node.operation == "table":
                new[node_id] = self.table(other.tables[node.detail])
            else:
                operands = tuple(new[part] for part in node.operands)
                new[node_id] = self.add(node._replace(operands=operands))
        for guard, line in other.guards.items():
            self.guards.setdefault(new[guard], line)

    def concretize(self, node_id: int) -> float:
        """Return the value, in the call being traced, of a node that all particles share.

        This adds a guard, so that the compiled program is used only while the node has that value.
        """
        if (value := self.constant_of(node_id)) is None:
            value = self.value(node_id)
            guard = self.add(Node("same", (node_id, self.constant(value)), "guard"))
            if guard not in self.guards:
                self.guards[guard] = user_line()
        return value

    def value(self, node_id: int) -> float:
        """Return the value, in the call being traced, of a node that all particles share.

        Unlike `concretize`, this does not restrict the compiled program to calls with that value.
        """
        for ancestor in self.ancestors([node_id], self._values):
            operation, operands, detail = self.nodes[ancestor]
            if operation == "constant":
                value = np.array([float.fromhex(detail)])
            elif operation == "table":
                value = self.tables[detail]
            elif operation == "load":
                value = self.spaces[detail[0]][detail[1] :]
            elif operation == "pack":
                value = np.array([self._values[part][0] for part in operands])
            else:
                value = loops.evaluate(operation, [self._values[part] for part in operands])
            self._values[ancestor] = value
        return float(self._values[node_id][0])

    def ancestors(self, node_ids: list[int], known: Any = ()) -> list[int]:
        """Return the ids of these nodes and of all that they depend on, in evaluation order.

        The search leaves out the nodes in `known`, and does not go past them. Raise Untraceable if
        it reaches a node whose value tracing cannot know.
        """
        found: set[int] = set()
        waiting = list(node_ids)
        while waiting:
            if (node_id := waiting.pop()) not in found and node_id not in known:
                if self.nodes[node_id].operation == "undefined":
                    raise Untraceable(*self.nodes[node_id].detail)
                found.add(node_id)
                waiting += self.nodes[node_id].operands
        return sorted(found)

    def thresholds(self) -> set[tuple[tuple[int, int], float]]:
        """Return the values of t, y, u and dt at which the traced method may take another branch.

        Each item is ((space, offset), value). The pair is the address, in `kernels.machine`, of a
        variable that a branch condition reads. The value is a number that appears in that
        condition.
        """
        found = set()
        for guard in self.guards:
            nodes = self.ancestors([self.nodes[guard].operands[0]])
            leaves = [n for n in nodes if self.nodes[n].operation in ("load", "constant")]
            for leaf in leaves:
                operation, _, detail = self.nodes[leaf]
                if operation == "load" and detail[0] != VALUES:
                    found |= {(detail, self.value(other)) for other in leaves}
        return found


# The graph that is being recorded in this thread.
tracing: ContextVar[Graph] = ContextVar("tracing")


def is_user_frame(frame: FrameType) -> bool:
    """Return whether a stack frame runs code from outside the compiler, NumPy and SciPy."""
    in_library = str(frame.f_globals.get("__name__")).startswith(("numpy.", "scipy."))
    return not in_library and not frame.f_code.co_filename.startswith(_COMPILER_FOLDER)


def user_frame() -> FrameType:
    """Return the innermost stack frame that is outside the compiler, NumPy and SciPy.

    While tracing, that frame runs the user's model.
    """
    frame: Any = sys._getframe(1)
    while not is_user_frame(frame):
        frame = frame.f_back
    return frame  # type: ignore[no-any-return]


def user_line() -> str:
    """Return the file, number and text of the model's line that is running, for a message."""
    frame = user_frame()
    return place(frame.f_code.co_filename, frame.f_lineno)


@lru_cache(maxsize=256)
def leads_to_raise(code: CodeType, offset: int) -> bool:
    """Return whether the bytecode from `offset` on reaches `raise` with no branch on the way."""
    for instruction in dis.get_instructions(code):
        if instruction.offset >= offset:
            if instruction.opname == "RAISE_VARARGS":
                return True
            if instruction.opcode in dis.hasjrel or instruction.opname.startswith("RETURN"):
                return False
    return False
