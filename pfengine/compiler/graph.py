"""What one call of a method computed for one particle, as a graph of operations on numbers."""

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

# A node's number is its position shifted by this much, plus 1 if it differs between particles.
PARTICLE_BITS = 8
_CASTS = ("float32", "wrap", "unsigned_zero")  # of a constant, they give a constant
_COMPILER_FOLDER = str(Path(__file__).parent)


class Untraceable(BaseException):
    """What cannot be compiled, and how to rewrite it. A model's `except Exception` lets it by."""

    def __init__(self, advice: str, line: str = "") -> None:
        super().__init__(advice)
        self.line = line  # if it is not the one that raises this


class Node(NamedTuple):
    """The leaves are constant, table (of constants), given (at a place) and row (of a cloud)."""

    operation: str
    operands: tuple[int, ...] = ()
    detail: Any = None


def varies(node: int) -> bool:
    return bool(node & 1)


class Graph:
    """`given` holds this call's t, y, inputs and model numbers, by the machine's spaces.

    They stay unknowns in the graph. Where Python insists on a value, as `if` and `range` do, it
    gets this call's, and the graph gains a guard: it holds only while the value is the same.
    """

    def __init__(self, spaces: dict[int, Floats], assumed: Any = None) -> None:
        self.spaces = spaces
        self.assumed = assumed  # to questions about all particles: see `shortcuts`
        self.nodes: dict[int, Node] = {}
        self.tables: list[Floats] = []
        self.faults: dict[int, str] = {}  # what it means if a node fails
        self.guards: dict[int, str] = {}  # the user's line that made each
        self.mask: Any = None  # the particles that the present operation concerns, if not all
        self.proxy_function: Any = None  # makes the copy of a function that runs among stand-ins
        self.links: list[Any] = []  # between arrays that share their numbers: see `views`
        self._ids: dict[Node, int] = {}
        self._values: dict[int, Floats] = {}
        self._draw_count = 0
        self.zero = self.constant(0.0)  # first, so that NumPy's own padding with 0 means 0
        self.one = self.constant(1.0)

    def add(self, node: Node, varying: bool = False) -> int:
        if (node_id := self._ids.get(node)) is None:
            varying = varying or any(map(varies, node.operands))
            node_id = self._ids[node] = (len(self.nodes) << PARTICLE_BITS) + varying
            self.nodes[node_id] = node
        return node_id

    def constant(self, value: float) -> int:
        return self.add(Node("constant", (), float(value).hex()))  # as text, NaN equals NaN

    def table(self, values: Floats) -> int:
        self.tables.append(np.array(values, float).ravel())
        return self.add(Node("table", (), len(self.tables) - 1))

    def undefined(self, advice: str) -> int:
        """Return a node whose use, by a result or a guard, is refused with this advice."""
        return self.add(Node("undefined", (), (advice, user_line())))

    def load(self, space: int, offset: int) -> int:
        return self.add(Node("load", (), (space, offset)))

    def constant_of(self, node_id: int) -> float | None:
        node = self.nodes[node_id]
        return float.fromhex(node.detail) if node.operation == "constant" else None

    def apply(self, operation: str, *operands: int) -> int:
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
            operands = first, operands[1], other  # as when a view and then its array is written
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
            operands = last, first  # one loop serves both orders
        return self.add(Node(operation, operands))

    def checked(self, operation: str, *operands: int, fault: str) -> int:
        return self._mark_fallible(self.add(Node(operation, operands)), fault)

    def draw(self, distribution: str, *parameters: int, fault: str) -> int:
        rows = tuple(p if varies(p) else self.add(Node("copy", (p,)), True) for p in parameters)
        node_id = self.add(Node(loops.DRAW + distribution, rows, self._draw_count), True)
        self._draw_count += 1
        return self._mark_fallible(node_id, fault) if parameters else node_id

    def _mark_fallible(self, node_id: int, fault: str) -> int:
        if node_id not in self.faults:
            self.faults[node_id] = fault + user_line()
        return node_id

    def adopt_guards(self, other: "Graph") -> None:
        """Add the guards of another trace of the same call."""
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
        """The value that a shared node has in this call."""
        if (value := self.constant_of(node_id)) is None:
            value = self.value(node_id)
            guard = self.add(Node("same", (node_id, self.constant(value)), "guard"))
            if guard not in self.guards:
                self.guards[guard] = user_line()
        return value

    def value(self, node_id: int) -> float:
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
        """These nodes and all that they need, short of the `known`, oldest first."""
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
        """Each (space, offset) that a guard reads, with each number that it is held against."""
        found = set()
        for guard in self.guards:
            nodes = self.ancestors([self.nodes[guard].operands[0]])
            leaves = [n for n in nodes if self.nodes[n].operation in ("load", "constant")]
            for leaf in leaves:
                operation, _, detail = self.nodes[leaf]
                if operation == "load" and detail[0] != VALUES:
                    found |= {(detail, self.value(other)) for other in leaves}
        return found


tracing: ContextVar[Graph] = ContextVar("tracing")


def is_user_frame(frame: FrameType) -> bool:
    """Return whether the frame runs a model's code, and not the compiler's or a library's."""
    in_library = str(frame.f_globals.get("__name__")).startswith(("numpy.", "scipy."))
    return not in_library and not frame.f_code.co_filename.startswith(_COMPILER_FOLDER)


def user_frame() -> FrameType:
    """Return the innermost frame of the model's code."""
    frame: Any = sys._getframe(1)
    while not is_user_frame(frame):
        frame = frame.f_back
    return frame  # type: ignore[no-any-return]


def user_line() -> str:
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
