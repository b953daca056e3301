"""Show a compiled method's graph and program as text, for those who work on the compiler."""

from pfengine.compiler import loops
from pfengine.compiler.graph import Graph, varies
from pfengine.compiler.paths import CompiledPath
from pfengine.kernels import machine
from pfengine.kernels.machine import CLOUDS, CONSTANTS, INPUTS, MEMORY, OBSERVATION, VALUES
from pfengine.models.user import Model

_SPACE_NAMES = {
    MEMORY: "memory",
    CONSTANTS: "constants",
    VALUES: "floats",
    INPUTS: "inputs",
    OBSERVATION: "y",
}


def compiled_paths(model: Model, method: str) -> list[CompiledPath]:
    """Return a `CompiledPath` for each route through the named method's branches compiled so far.

    If an edit to the model led to compiling afresh, only the newest set of programs is used.
    """
    return model._compilation.latest().paths(method)  # type: ignore[no-any-return]


def graph_listing(path: CompiledPath) -> str:
    """Return the computation graph of one compiled branch of a method as text, a line per node.

    Only the nodes needed for outputs and run-time tests are listed, in evaluation order.
    """
    graph, outputs = path.trace.graph, path.trace.outputs
    order = graph.ancestors([*outputs, *graph.faults, *graph.guards])
    names = {node_id: f"n{k}" for k, node_id in enumerate(order)}
    lines = []
    for node_id in order:
        notes = ["per particle" if varies(node_id) else "shared"]
        for note, nodes in ("guard", graph.guards), ("check", graph.faults), ("output", outputs):
            if node_id in nodes:
                notes.append(note)
        formula = _formula(graph, node_id, names)
        lines.append(f"{names[node_id]:<3} = {formula:<24} {', '.join(notes)}")
    return "\n".join(lines)


def program_listing(path: CompiledPath) -> str:
    """Return the program of one compiled branch of a method as text, a line per instruction."""
    program = path.program
    end = machine.HEADER + program[machine.INSTRUCTIONS] * machine.WIDTH
    instructions = program[machine.HEADER : end].reshape(-1, machine.WIDTH).tolist()
    lines = []
    for k, instruction in enumerate(instructions):
        operation, operand_count = loops.BY_ADDRESS[instruction[machine.LOOP]]
        operands = map(_place_name, instruction[machine.FIRST :][:operand_count])
        when = "once" if k < program[machine.SHARED] else "loop"
        target = _place_name(instruction[machine.OUT])
        lines.append(f"{when}  {target:<12} = {operation}({', '.join(operands)})")
    return "\n".join(lines)


def _formula(graph: Graph, node_id: int, names: dict[int, str]) -> str:
    """Return a graph node as text, such as "add(n1, n2)", given the names of its operands."""
    operation, operands, detail = graph.nodes[node_id]
    if operation == "constant":
        return f"{graph.constant_of(node_id):g}"
    if operation == "load":
        return _variable_name(*detail)
    if operation in ("state", "table"):
        return f"{operation}[{detail}]"
    return f"{operation}({', '.join(names[part] for part in operands)})"


def _place_name(place: int) -> str:
    """Return an instruction's encoded operand address as text, such as "floats[0]"."""
    offset, space = divmod(place, 2**machine.SPACE_BITS)
    return f"row[{space - CLOUDS}]" if space >= CLOUDS else _variable_name(space, offset)


def _variable_name(space: int, offset: int) -> str:
    is_time = (space, offset) == (MEMORY, machine.TIME)
    return "t" if is_time else f"{_SPACE_NAMES[space]}[{offset}]"
