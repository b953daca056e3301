"""Tests such as `if mask.any():`, which ask about all particles at once.

Each is a question: does some particle have this truth value? A program sees one particle at a
time, so only two uses can be compiled, and tracing both answers tells which one it is.

- A sanity check: the answer yes leads to `raise`. The program follows no, and fails at any
  particle that would have made it yes.
- A shortcut: with no such particle, both answers give the same graph. The program follows yes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from pfengine.compiler import loops
from pfengine.compiler.graph import Graph, Untraceable, is_user_frame, leads_to_raise, varies
from pfengine.models.blame import explain, place

TESTS_ALL_PARTICLES = (
    "It asks about all particles at once, but each is compiled on its own. Drop the test, or use "
    "np.where; in place of drawing again until all are valid, draw from the truncated law."
)
_MOST_QUESTIONS = 200  # in one call; a loop that asks until the answer is no ends here
_MOST_OPEN = 40  # questions that are not sanity checks
_MOST_TRACES = 400
_MOST_COMBINED = 4  # shortcuts for which every combination of answers is traced


class AnyTest(NamedTuple):
    nodes: list[int]
    wanted: bool
    line: str
    may_skip: bool  # whether it may be a shortcut


class _Check(NamedTuple):
    fault: str
    failed: list[Graph]  # the traces that raised; the check holds only under their guards


class AssumedResults:
    """The answers of one trace, by the order of the questions: yes, unless `denied` or a check."""

    graph: Graph

    def __init__(self, denied: frozenset[int], checks: dict[int, _Check]) -> None:
        self.denied, self.checks = denied, checks
        self.questions: list[AnyTest] = []
        self.checked: list[int] = []  # the nodes that fail if a sanity check does

    def open(self, start: int = 0) -> list[int]:
        """Return the positions, from `start` on, of the questions that were answered yes."""
        closed = self.denied | self.checks.keys()
        return [k for k in range(start, len(self.questions)) if k not in closed]

    def result_of(self, graph: Graph, question: AnyTest) -> bool:
        """Return the answer to the next question, and record it if it is a sanity check."""
        self.graph, position = graph, len(self.questions)
        if position == _MOST_QUESTIONS or len(self.open()) == _MOST_OPEN:
            raise Untraceable(TESTS_ALL_PARTICLES)
        self.questions.append(question)
        if (check := self.checks.get(position)) is None:
            return position not in self.denied
        for failed in check.failed:
            graph.adopt_guards(failed)
        passing = graph.constant(not question.wanted)
        for node in question.nodes:
            self.checked.append(graph.checked("same", node, passing, fault=""))
            graph.faults[self.checked[-1]] = check.fault
        return False


class _Trace(Protocol):
    graph: Graph
    outputs: list[int]


T = TypeVar("T", bound=_Trace)


def resolve(trace: Callable[[AssumedResults], T]) -> T:
    """Return the trace that is right for every particle, or refuse if there is none."""
    remaining = iter(range(_MOST_TRACES))

    def limited(answers: AssumedResults) -> T:
        if next(remaining, None) is None:
            raise Untraceable(TESTS_ALL_PARTICLES)
        return trace(answers)

    found, answers = _with_checks(limited, frozenset(), {}, 0)
    _verify_shortcuts(limited, found, answers, 0, len(answers.open()) <= _MOST_COMBINED)
    return found


def _with_checks(
    trace: Callable[[AssumedResults], T],
    denied: frozenset[int],
    checks: dict[int, _Check],
    start: int,
) -> tuple[T, AssumedResults]:
    """Trace until nothing is raised, making a check of each question whose yes always raises."""
    while True:
        answers = AssumedResults(denied, checks)
        try:
            return trace(answers), answers
        except (Exception, Untraceable) as error:
            if not (waiting := answers.open(start)) or not (fault := _raised_by_user(error)):
                raise
        # If the later questions are checks already, this one raises whatever their answers.
        last = waiting[-1]
        failed = [graph for k in checks if k > last for graph in checks[k].failed]
        checks = {k: check for k, check in checks.items() if k < last}
        checks[last] = _Check(fault, [*failed, answers.graph])


def _raised_by_user(error: BaseException) -> str:
    """Return the report of an error that a model's `raise` or `assert` gives, and else ""."""
    entry = error.__traceback__
    while entry is not None:
        frame, line = entry.tb_frame, entry.tb_lineno
        if is_user_frame(frame) and leads_to_raise(frame.f_code, entry.tb_lasti):
            if not isinstance(error, Untraceable):
                return explain(error)
            # Only its message cannot be traced. Nothing is known of who would catch it, though.
            if not frame.f_code.co_exceptiontable:
                return "a check does not hold" + place(frame.f_code.co_filename, line)
        entry = entry.tb_next
    return ""


def _verify_shortcuts(
    trace: Callable[[AssumedResults], T],
    taken: T,
    answers: AssumedResults,
    start: int,
    combine: bool,
) -> None:
    """Refuse unless each open question from `start` on is a shortcut.

    With `combine`, every combination of answers is traced. Otherwise each question is denied in
    turn, and the search goes deeper only where that brings up other questions.
    """
    for k in answers.open(start):
        question = answers.questions[k]
        earlier = {j: check for j, check in answers.checks.items() if j < k}
        try:
            skipped, others = _with_checks(trace, answers.denied | {k}, earlier, k + 1)
        except Exception as error:  # as in `assert mask.any()`, which no one particle can fail
            raise Untraceable(TESTS_ALL_PARTICLES, question.line) from error
        names: dict[Any, int] = {}
        ours = _with_nobody_picked(taken, answers, k, names)
        theirs = _with_nobody_picked(skipped, others, k, names)
        if not (question.may_skip and ours[:2] == theirs[:2] and theirs[2] <= ours[2]):
            raise Untraceable(TESTS_ALL_PARTICLES, question.line)
        later, now_later = ([a.questions[j].line for j in a.open(k + 1)] for a in (answers, others))
        if combine or now_later != later[len(later) - len(now_later) :]:
            _verify_shortcuts(trace, skipped, others, k + 1, combine)


def _with_nobody_picked(
    trace: _Trace, answers: AssumedResults, position: int, names: dict[Any, int]
) -> tuple[list[int], set[int], set[int]]:
    """Return the outputs, checks and guards, numbered so that equal formulas get equal numbers."""
    graph, simple, question = trace.graph, Graph({}), answers.questions[position]
    new = dict.fromkeys(question.nodes, simple.constant(not question.wanted))
    roots = [*trace.outputs, *answers.checked, *graph.guards]
    for number in graph.ancestors(roots, new):
        operation, operands, detail = node = graph.nodes[number]
        operands = tuple(new[part] for part in operands)
        if operation == "multiply" and simple.zero in operands:
            new[number] = simple.zero
        elif operation == "unsigned_zero":
            new[number] = operands[0]
        elif operation == "equal" and {*operands} <= {simple.zero, simple.one}:
            new[number] = simple.constant(operands[0] == operands[1])
        elif operands and detail is None:
            new[number] = simple.apply(operation, *operands)
        else:
            detail = graph.tables[detail].tobytes() if operation == "table" else detail
            new[number] = simple.add(
                node._replace(operands=operands, detail=detail), varies(number)
            )
    named: dict[int, int] = {}
    draws = 0
    for number in simple.ancestors([new[part] for part in roots]):
        operation, operands, detail = simple.nodes[number]
        if operation.startswith(loops.DRAW):  # the skipped branch may have used up some lanes
            detail = draws = draws + 1
        formula = operation, *(named[part] for part in operands), detail
        named[number] = names.setdefault(formula, len(names))
    checks = [new[part] for part in answers.checked]
    return (
        [named[new[part]] for part in trace.outputs],
        {named[check] for check in checks if len(set(simple.nodes[check].operands)) > 1},
        {named[new[part]] for part in graph.guards},
    )
