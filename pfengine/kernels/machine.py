"""The interpreter of compiled models, which calls a list of small loops on chunks of particles.

A compiled model is one array, its image. The image begins with a directory, which gives the offsets
of the model's parameter values and of each method's first program. A program implements one path
through the branches of the method's Python. It consists of a header, instructions and constants,
and the method's next program follows it.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.extending import intrinsic

from pfengine.arrays import Floats, Indices
from pfengine.kernels.blocks import BLOCK
from pfengine.kernels.intrinsics import STACK_ROOM, on_the_stack
from pfengine.kernels.jit import inlined, inner_kernel, kernel, lean_kernel
from pfengine.kernels.random import Key

# Particles that go through a program together. A chunk fits the cache and the samplers' buffers.
CHUNK = STACK_ROOM
ROW = CHUNK + 8  # the padding keeps rows from competing for the same cache lines

# The directory.
VALUES_AT, MOVE_AT, WEIGH_AT = range(3)
# A program's header. Its first SHARED instructions do not depend on the particle.
LENGTH, MEMORY_SIZE, SHARED, INSTRUCTIONS, ASKS_WHOLE, HEADER = range(6)
# An instruction: a loop's address, where it writes and reads, its lane of random numbers, and
# what to return if the loop reports a fault.
LOOP, OUT, FIRST, SECOND, THIRD, LANE, FAULT, WIDTH = range(8)
# An operand is (offset << SPACE_BITS) + space. Each row of a cloud is a space, from CLOUDS on.
MEMORY, CONSTANTS, VALUES, INPUTS, OBSERVATION, CLOUDS = range(6)
SPACE_BITS = 20
# The start of memory: t, whether each cloud holds only whole numbers, and a row for each
# component of the first cloud.
TIME, WHOLE, FIRST_ROW = 0, 1, 8
UNTRACED = -1  # no program serves this path

_POINTER = types.CPointer(types.float64)
# loop(count, out, first, second, third, (*key, first particle, lane)) -> whether there was a fault
LOOP_SIGNATURE = types.int64(types.int64, *[_POINTER] * 4, types.CPointer(types.int64))
_CONTEXT = 5
_STACK_MEMORY = 16 * ROW  # the heap would add a tenth to a small model's step at N = 100
_stack_memory = on_the_stack(types.float64, _STACK_MEMORY)


@intrinsic
def _call(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call the machine code at `address` with six 64-bit `arguments`, and return its status.

    The code is one operation of a compiled model, applied to many particles, and a nonzero status
    means that it failed. This is a Numba intrinsic, so Numba supplies `typing_context`.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(64)
        loop = builder.inttoptr(values[0], ir.FunctionType(word, [word] * 6).as_pointer())
        return builder.call(loop, [builder.extract_value(values[1], k) for k in range(6)])

    return types.int64(types.int64, types.UniTuple(types.int64, 6)), generate


@inlined
def _address(bases: np.ndarray, operand: int) -> int:
    """Return the memory address of the number that an interpreter instruction reads or writes.

    The low bits of `operand` choose a memory region (scratch, constants, a particle component and
    so on), whose start address is in `bases`. The high bits are an offset into it, in floats.
    """
    return bases[np.uint64(operand & (2**SPACE_BITS - 1))] + 8 * (operand >> SPACE_BITS)


@inlined
def _run_instructions(code: np.ndarray, at: int, end: int, count: int, bases: np.ndarray) -> int:
    """Run the interpreter instructions in code[at:end], each a loop over `count` particles.

    `bases` holds the start addresses of the memory regions that they read and write, and then the
    state of the random numbers. Return 0, or the error code of the first instruction that fails.
    """
    context = len(bases) - _CONTEXT
    while at < end:
        bases[context + 4] = code[at + LANE]
        out, first = _address(bases, code[at + OUT]), _address(bases, code[at + FIRST])
        second, third = _address(bases, code[at + SECOND]), _address(bases, code[at + THIRD])
        arguments = count, out, first, second, third, np.int64(bases.ctypes.data) + 8 * context
        if _call(code[at + LOOP], arguments):
            return code[at + FAULT]
        at += WIDTH
    return 0


@inlined
def _all_whole_numbers(cloud: Floats, ancestors: Indices, start: int, stop: int) -> bool:
    """Return whether the particles (columns of `cloud`) in range(start, stop) hold only integers.

    If `ancestors` is not empty, the columns `ancestors[start:stop]` are tested instead.
    """
    whole = True
    for k in range(len(cloud)):
        for i in range(start, stop):
            value = cloud[k, np.uint64(ancestors[i] if len(ancestors) else i)]
            whole &= value - np.floor(value) == 0
    return whole


@inner_kernel
def _execute(
    memory: Floats,
    start: int,
    stop: int,
    image: Floats,
    entry: int,
    t: int,
    key: Key,
    inputs: Floats,
    y: Floats,
    first: Floats,
    ancestors: Indices,
    second: Floats,
    out: Floats,
) -> int:
    """Run a compiled model method on particles start to stop, and write its results to `out`.

    This is the body of `execute`, whose arguments it takes, with `memory` as scratch space. `image`
    holds an instruction list for each compiled path through the method's `if` statements, and these
    are tried in turn. Return 0, UNTRACED if none applies, or a failed instruction's error code.
    """
    code = image.view(np.int64)
    spaces = CLOUDS + len(first) + len(second) + len(out)
    at, bases = code[entry], memory[len(memory) - spaces - _CONTEXT :].view(np.int64)
    while start < stop:
        if not code[at + LENGTH]:
            return UNTRACED
        last = min(start + BLOCK, stop)
        shared_end = at + HEADER + WIDTH * code[at + SHARED]
        end = at + HEADER + WIDTH * code[at + INSTRUCTIONS]
        bases[MEMORY], bases[CONSTANTS] = memory.ctypes.data, np.int64(image.ctypes.data) + 8 * end
        bases[VALUES] = np.int64(image.ctypes.data) + 8 * code[VALUES_AT]
        bases[INPUTS], bases[OBSERVATION] = inputs.ctypes.data, y.ctypes.data
        bases[spaces], bases[spaces + 1], bases[spaces + 2] = key
        memory[TIME] = t
        if code[at + ASKS_WHOLE]:
            memory[WHOLE] = _all_whole_numbers(first, ancestors, start, last)
            memory[WHOLE + 1] = _all_whole_numbers(second, ancestors[:0], start, last)
        fault = _run_instructions(code, at + HEADER, shared_end, np.int64(1), bases)
        if fault == UNTRACED:
            at += code[at + LENGTH]
            continue
        while start < last and not fault:
            count, bases[spaces + 3] = min(CHUNK, last - start), start
            for k in range(len(first)):
                if len(ancestors):
                    row, source, chosen = memory[FIRST_ROW + k * ROW :], first[k], ancestors[start:]
                    for i in range(count):
                        row[i] = source[np.uint32(chosen[i])]
                    bases[CLOUDS + k] = row.ctypes.data
                else:
                    bases[CLOUDS + k] = np.int64(first[k].ctypes.data) + 8 * start
            for k in range(len(second)):
                bases[CLOUDS + len(first) + k] = np.int64(second[k].ctypes.data) + 8 * start
            for k in range(len(out)):
                bases[spaces - len(out) + k] = np.int64(out[k].ctypes.data) + 8 * start
            fault = _run_instructions(code, shared_end, end, count, bases)
            start += count
        if fault:
            return fault
        at = code[entry]
    return 0


@kernel
def execute(
    start: int,
    stop: int,
    image: Floats,
    entry: int,
    t: int,
    key: Key,
    inputs: Floats,
    y: Floats,
    first: Floats,
    ancestors: Indices,
    second: Floats,
    out: Floats,
) -> int:
    """Run a compiled model method on particles start to stop, and write its results to `out`.

    `image` is the whole compiled model as one array, and its element `entry` locates the method.
    `first` and `second` are the method's particle arguments, and have no rows if unused. `first` is
    read at the columns `ancestors`, unless that is empty. Return 0 on success, UNTRACED if the path
    taken through the method's `if` statements has not been compiled, or a failed instruction's
    error code.
    """
    code, size = image.view(np.int64), 0
    at = code[entry]
    while code[at + LENGTH]:
        at, size = at + code[at + LENGTH], max(size, code[at + MEMORY_SIZE])
    size += CLOUDS + len(first) + len(second) + len(out) + _CONTEXT
    memory = carray(_stack_memory(), size) if size <= _STACK_MEMORY else np.empty(size)
    return _execute(
        memory, start, stop, image, entry, t, key, inputs, y, first, ancestors, second, out
    )


@lean_kernel
def move(
    start: int,
    stop: int,
    t: int,
    key: Key,
    image: Floats,
    inputs: Floats,
    previous: Floats,
    ancestors: Indices,
    states: Floats,
) -> int:
    """Propagate a range of particles by a compiled model's `sample_transition`, into `states`.

    For i in range(start, stop), `states[:, i]` is drawn given `previous[:, ancestors[i]]`, with
    random numbers from `key`. `image` is the compiled model as one array, and `inputs` holds the
    step's control inputs and dt. Return 0 on success, or the nonzero error code of `execute`.
    """
    entry, y, no_cloud = np.int64(MOVE_AT), inputs[:0], previous[:0]
    return execute(
        start, stop, image, entry, t, key, inputs, y, previous, ancestors, no_cloud, states
    )


@lean_kernel
def weigh(
    start: int,
    stop: int,
    t: int,
    image: Floats,
    inputs: Floats,
    y: Floats,
    states: Floats,
    logs: Floats,
) -> int:
    """Write a compiled model's `log_likelihood` for a range of particles to `logs`.

    For i in range(start, stop), `logs[i]` receives log p(y | states[:, i]). `image` is the compiled
    model as one array, and `inputs` holds the step's control inputs and dt. Return 0 on success, or
    the nonzero error code of `execute`.
    """
    entry, key, out = np.int64(WEIGH_AT), (t, t, t), logs[np.newaxis]
    no_ancestors = logs[:0].view(np.int32)
    return execute(
        start, stop, image, entry, t, key, inputs, y, states, no_ancestors, states[:0], out
    )
