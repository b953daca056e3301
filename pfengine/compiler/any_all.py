"""Compile tests on the whole cloud, such as `if mask.any():` and `assert np.all(x > 0)`.

Each has the form "does any particle have this truth value?", since `all(a)` is `not any(~a)`. A
compiled program sees one particle at a time, so only two uses can be compiled. Tracing the method
with the test assumed true, and again with it assumed false, tells which one it is.

- A sanity check: a true result leads to `raise`. The program takes the false branch, and fails at
  any particle that would have made the test true.
- A shortcut, which only skips work: if no particle has the truth value, both branches give the
  same graph. The program takes the true branch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from pfengine.compiler import loops
from pfengine.compiler.graph import Graph, Untraceable, is_user_frame, leads_to_raise, varies
from pfengine.models.blame import explain, place

TESTS_ALL_PARTICLES = (
    "It asks about all particles at once, but each is compiled on its own. Drop the test, or use "
    "np.where; in place of drawing again until all are valid, draw from the truncated distribution."
)
# These three bound the time spent on a method. A loop such as `while mask.any():` ends at them.
_MAX_TESTS = 200  # any() and all() tests in one call
_MAX_SHORTCUTS = 40  # those of them that are not sanity checks
_MAX_TRACES = 800
# With up to this many shortcuts (any() tests that skip work), every combination is traced.
_MAX_EXHAUSTIVE = 4


class AnyTest(NamedTuple):
    """One any() or all() test over the particles, such as `if mask.any():`, in a traced method.

    It asks whether, for some particle, one of the boolean graph `nodes` equals `value_sought`. That
    is True for any(), and False for all(), since `all(a)` is `not any(~a)`.
    """

    nodes: list[int]
    value_sought: bool
    line: str
    may_skip: bool  # False if the test can only be a sanity check


class _SanityCheck(NamedTuple):
    """An any() or all() test that leads to `raise`, with the error message that it gives."""

    fault: str
    failed: list[Graph]  # the traces that raised; the check is valid only under their guards


class AssumedResults:
    """The results to assume for a method's any() tests over the particles, during one trace.

    The real results are unknown while tracing. Tests are numbered in the order in which they run. A
    test is assumed true, unless its number is in `false_tests`, or in `checks`, which holds the
    tests known to lead to `raise`.
    """

    graph: Graph

    def __init__(self, false_tests: frozenset[int], checks: dict[int, _SanityCheck]) -> None:
        self.false_tests, self.checks = false_tests, checks
        self.tests: list[AnyTest] = []
        self.check_nodes: list[int] = []  # the nodes that fail if a sanity check does

    def true_tests(self, start: int = 0) -> list[int]:
        """Return the numbers, from `start` on, of the any() tests that were assumed true."""
        false = self.false_tests | self.checks.keys()
        return [k for k in range(start, len(self.tests)) if k not in false]

    def result_of(self, graph: Graph, test: AnyTest) -> bool:
        """Record `test`, the next any() test in the traced method, and return its assumed result.

        If a true result is known to lead to `raise`, return False, and add a run-time check to
        `graph` that fails for any particle that would make the test true.
        """
        self.graph, position = graph, len(self.tests)
        if position == _MAX_TESTS or len(self.true_tests()) == _MAX_SHORTCUTS:
            raise Untraceable(TESTS_ALL_PARTICLES)
        self.tests.append(test)
        if (check := self.checks.get(position)) is None:
            return position not in self.false_tests
        for failed in check.failed:
            graph.adopt_guards(failed)
        passing = graph.constant(not test.value_sought)
        for node in test.nodes:
            check_node = graph.checked("same", node, passing, fault="")
            graph.faults[check_node] = check.fault
            self.check_nodes.append(check_node)
        return False


class _Trace(Protocol):
    graph: Graph
    outputs: list[int]


T = TypeVar("T", bound=_Trace)
Tracing = Callable[[AssumedResults], T]  # traces the method once, with these results


def resolve(trace: Tracing[T]) -> T:
    """Return a trace of a model's method that is right whatever its any() and all() tests give.

    `trace` is a function that traces the method once, given the results to assume for those tests.
    Raise Untraceable unless each test either leads to `raise` or only skips needless work.
    """
    remaining = iter(range(_MAX_TRACES))

    def limited(assumed: AssumedResults) -> T:
        if next(remaining, None) is None:
            raise Untraceable(TESTS_ALL_PARTICLES)
        return trace(assumed)

    traced, assumed = _find_sanity_checks(limited, frozenset(), {}, 0)
    exhaustive = len(assumed.true_tests()) <= _MAX_EXHAUSTIVE
    _verify_shortcuts(limited, traced, assumed, 0, exhaustive)
    if not exhaustive:
        _verify_cumulatively(limited, traced, assumed)
    return traced


def _find_sanity_checks(
    trace: Tracing[T], false_tests: frozenset[int], checks: dict[int, _SanityCheck], start: int
) -> tuple[T, AssumedResults]:
    """Find the any() tests that lead to `raise`, by tracing a method until it does not raise.

    Return the last trace and the test results that it assumed. `trace` traces the method once.
    Tests are numbered in running order: `false_tests` are to be assumed false, and `checks` are
    already known to lead to `raise`. After each `raise`, the last test that was assumed true joins
    the checks. If no such test has a number of at least `start`, the error propagates.
    """
    while True:
        assumed = AssumedResults(false_tests, checks)
        try:
            return trace(assumed), assumed
        except (Exception, Untraceable) as error:
            candidates, fault = assumed.true_tests(start), _raised_by_user(error)
            if not candidates or not fault:
                raise
        # If the later tests are checks already, this one raises whatever their results.
        last = candidates[-1]
        failed = [graph for k in checks if k > last for graph in checks[k].failed]
        checks = {k: check for k, check in checks.items() if k < last}
        checks[last] = _SanityCheck(fault, [*failed, assumed.graph])


def _raised_by_user(error: BaseException) -> str:
    """Return the error's message if a model's own `raise` or `assert` gave it, and else "".

    If tracing failed only while building that message, a generic one may be returned in its place.
    """
    entry = error.__traceback__
    while entry is not None:
        frame, line = entry.tb_frame, entry.tb_lineno
        if is_user_frame(frame) and leads_to_raise(frame.f_code, entry.tb_lasti):
            if not isinstance(error, Untraceable):
                return explain(error)
            # Only the message could not be traced. The exception's type is then unknown, so the
            # function must have no `except` that might catch it.
            if not frame.f_code.co_exceptiontable:
                return "a check does not hold" + place(frame.f_code.co_filename, line)
        entry = entry.tb_next
    return ""


def _verify_shortcuts(
    trace: Tracing[T], taken: T, assumed: AssumedResults, start: int, exhaustive: bool
) -> None:
    """Raise Untraceable unless each any() test that was assumed true only skips needless work.

    `taken` is the method's trace under the test results `assumed`. The function `trace` traces it
    again with each test, from number `start` on, made false. If `exhaustive`, every combination of
    results is traced. Otherwise tests are combined only where making one false leads to different
    later tests.
    """
    for k in assumed.true_tests(start):
        skipped, others = _trace_without(trace, taken, assumed, k)
        before = [assumed.tests[j].line for j in assumed.true_tests(k + 1)]
        after = [others.tests[j].line for j in others.true_tests(k + 1)]
        if exhaustive or after != before[len(before) - len(after) :]:
            _verify_shortcuts(trace, skipped, others, k + 1, exhaustive)


def _verify_cumulatively(trace: Tracing[T], taken: T, assumed: AssumedResults) -> None:
    """Raise Untraceable if making the first 1, 2, 3, ... any() tests false changes the results.

    This finds a method that depends on how many tests were true, or on whether any was. `taken` is
    its trace under the test results `assumed`, and the function `trace` traces it again.
    """
    start = 0
    while remaining := assumed.true_tests(start):
        taken, assumed = _trace_without(trace, taken, assumed, remaining[0])
        start = remaining[0] + 1


def _trace_without(
    trace: Tracing[T], taken: T, assumed: AssumedResults, position: int
) -> tuple[T, AssumedResults]:
    """Trace a method again, with its any() test number `position` assumed false.

    `taken` is the earlier trace, made by the function `trace` under the test results `assumed`.
    Return the new trace and its assumed results. Raise Untraceable unless the two traces compute
    the same thing when no particle satisfies the test.
    """
    test = assumed.tests[position]
    earlier = {k: check for k, check in assumed.checks.items() if k < position}
    false_tests = assumed.false_tests | {position}
    try:
        skipped, others = _find_sanity_checks(trace, false_tests, earlier, position + 1)
    except Exception as error:  # as in `assert mask.any()`, which no single particle can fail
        raise Untraceable(TESTS_ALL_PARTICLES, test.line) from error
    labels: dict[Any, int] = {}
    if_true = _canonical_form(taken, assumed, position, labels)
    if_false = _canonical_form(skipped, others, position, labels)
    same = if_true.outputs == if_false.outputs and if_true.checks == if_false.checks
    if not (test.may_skip and same and if_false.guards <= if_true.guards):
        raise Untraceable(TESTS_ALL_PARTICLES, test.line)
    return skipped, others


class _CanonicalForm(NamedTuple):
    """A summary of a trace for comparing it with another, in which equal formulas get equal labels.

    It holds integer labels for the outputs, for the conditions on which the model raises
    (`checks`), and for the branch conditions on which the trace relies (`guards`).
    """

    outputs: list[int]
    checks: set[int]
    guards: set[int]


def _canonical_form(
    trace: _Trace, assumed: AssumedResults, position: int, labels: dict[Any, int]
) -> _CanonicalForm:
    """Return labels for a trace's formulas, supposing that no particle satisfies one any() test.

    That test is `assumed.tests[position]`. The outputs, error checks and branch conditions are
    simplified accordingly, and each gets an integer label. `labels` maps formulas to labels and is
    extended in place, so two traces that share it get equal labels for equal formulas.
    """
    graph, simple, test = trace.graph, Graph({}), assumed.tests[position]
    new = dict.fromkeys(test.nodes, simple.constant(not test.value_sought))
    roots = [*trace.outputs, *assumed.check_nodes, *graph.guards]
    for node_id in graph.ancestors(roots, new):
        operation, operands, detail = node = graph.nodes[node_id]
        operands = tuple(new[part] for part in operands)
        if operation == "multiply" and simple.zero in operands:
            new[node_id] = simple.zero
        elif operation == "unsigned_zero":
            new[node_id] = operands[0]
        elif operation == "equal" and {*operands} <= {simple.zero, simple.one}:
            new[node_id] = simple.constant(operands[0] == operands[1])
        elif operands and detail is None:
            new[node_id] = simple.apply(operation, *operands)
        else:
            detail = graph.tables[detail].tobytes() if operation == "table" else detail
            copied = node._replace(operands=operands, detail=detail)
            new[node_id] = simple.add(copied, varies(node_id))
    label_of: dict[int, int] = {}
    draws = 0
    for node_id in simple.ancestors([new[part] for part in roots]):
        operation, operands, detail = simple.nodes[node_id]
        if operation.startswith(loops.DRAW):  # renumbered, since a skipped branch may have drawn
            draws += 1
            detail = draws
        formula = operation, *(label_of[part] for part in operands), detail
        label_of[node_id] = labels.setdefault(formula, len(labels))
    checks = [new[part] for part in assumed.check_nodes]
    return _CanonicalForm(
        [label_of[new[part]] for part in trace.outputs],
        {label_of[check] for check in checks if len(set(simple.nodes[check].operands)) > 1},
        {label_of[new[part]] for part in graph.guards},
    )
