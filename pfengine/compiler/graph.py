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
SHIFT = 8
_CASTS = ("float32", "wrap", "unsigned_zero")  # of a constant, they give a constant
_OUR_FOLDER = str(Path(__file__).parent)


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

    def __init__(self, given: dict[int, Floats], answers: Any = None) -> None:
        self.given = given
        self.answers = answers  # to questions about all particles: see `shortcuts`
        self.nodes: dict[int, Node] = {}
        self.tables: list[Floats] = []
        self.faults: dict[int, str] = {}  # what it means if a node fails
        self.guards: dict[int, str] = {}  # the user's line that made each
        self.mask: Any = None  # the particles that the present operation concerns, if not all
        self.follow: Any = None  # makes the copy of a function that runs among stand-ins
        self.links: list[Any] = []  # between arrays that share their numbers: see `views`
        self._numbers: dict[Node, int] = {}
        self._known: dict[int, Floats] = {}
        self._lanes = 0
        self.zero = self.constant(0.0)  # first, so that NumPy's own padding with 0 means 0
        self.one = self.constant(1.0)

    def add(self, node: Node, varying: bool = False) -> int:
        if (number := self._numbers.get(node)) is None:
            varying = varying or any(map(varies, node.operands))
            number = self._numbers[node] = (len(self.nodes) << SHIFT) + varying
            self.nodes[number] = node
        return number

    def constant(self, value: float) -> int:
        return self.add(Node("constant", (), float(value).hex()))  # as text, NaN equals NaN

    def table(self, values: Floats) -> int:
        self.tables.append(np.array(values, float).ravel())
        return self.add(Node("table", (), len(self.tables) - 1))

    def undefined(self, advice: str) -> int:
        """Return a node whose use, by a result or a guard, is refused with this advice."""
        return self.add(Node("undefined", (), (advice, users_line())))

    def at(self, space: int, offset: int) -> int:
        return self.add(Node("given", (), (space, offset)))

    def constant_of(self, number: int) -> float | None:
        node = self.nodes[number]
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
        return self._fallible(self.add(Node(operation, operands)), fault)

    def draw(self, law: str, *parameters: int, fault: str) -> int:
        rows = tuple(p if varies(p) else self.add(Node("copy", (p,)), True) for p in parameters)
        number = self.add(Node(loops.DRAW + law, rows, self._lanes), True)
        self._lanes += 1
        return self._fallible(number, fault) if parameters else number

    def _fallible(self, number: int, fault: str) -> int:
        if number not in self.faults:
            self.faults[number] = fault + users_line()
        return number

    def adopt_guards(self, other: "Graph") -> None:
        """Add the guards of another trace of the same call."""
        new: dict[int, int] = {}
        for number in other.ancestors(list(other.guards)):
            node = other.nodes[number]
            if node.operation == "table":
                new[number] = self.table(other.tables[node.detail])
            else:
                operands = tuple(new[part] for part in node.operands)
                new[number] = self.add(node._replace(operands=operands))
        for guard, line in other.guards.items():
            self.guards.setdefault(new[guard], line)

    def force(self, number: int) -> float:
        """The value that a shared node has in this call."""
        if (value := self.constant_of(number)) is None:
            value = self.value(number)
            guard = self.add(Node("same", (number, self.constant(value)), "guard"))
            if guard not in self.guards:
                self.guards[guard] = users_line()
        return value

    def value(self, number: int) -> float:
        for unknown in self.ancestors([number], self._known):
            operation, operands, detail = self.nodes[unknown]
            if operation == "constant":
                value = np.array([float.fromhex(detail)])
            elif operation == "table":
                value = self.tables[detail]
            elif operation == "given":
                value = self.given[detail[0]][detail[1] :]
            elif operation == "pack":
                value = np.array([self._known[part][0] for part in operands])
            else:
                value = loops.evaluate(operation, [self._known[part] for part in operands])
            self._known[unknown] = value
        return float(self._known[number][0])

    def ancestors(self, numbers: list[int], known: Any = ()) -> list[int]:
        """These nodes and all that they need, short of the `known`, oldest first."""
        found: set[int] = set()
        waiting = list(numbers)
        while waiting:
            if (number := waiting.pop()) not in found and number not in known:
                if self.nodes[number].operation == "undefined":
                    raise Untraceable(*self.nodes[number].detail)
                found.add(number)
                waiting += self.nodes[number].operands
        return sorted(found)

    def thresholds(self) -> set[tuple[tuple[int, int], float]]:
        """Each (space, offset) that a guard reads, with each number that it is held against."""
        found = set()
        for guard in self.guards:
            nodes = self.ancestors([self.nodes[guard].operands[0]])
            leaves = [n for n in nodes if self.nodes[n].operation in ("given", "constant")]
            for leaf in leaves:
                operation, _, detail = self.nodes[leaf]
                if operation == "given" and detail[0] != VALUES:
                    found |= {(detail, self.value(other)) for other in leaves}
        return found


tracing: ContextVar[Graph] = ContextVar("tracing")


def is_users(frame: FrameType) -> bool:
    """Return whether the frame runs a model's code, and not the compiler's or a library's."""
    in_library = str(frame.f_globals.get("__name__")).startswith(("numpy.", "scipy."))
    return not in_library and not frame.f_code.co_filename.startswith(_OUR_FOLDER)


def users_frame() -> FrameType:
    """Return the innermost frame of the model's code."""
    frame: Any = sys._getframe(1)
    while not is_users(frame):
        frame = frame.f_back
    return frame  # type: ignore[no-any-return]


def users_line() -> str:
    frame = users_frame()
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
