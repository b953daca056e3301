"""LLVM intrinsics for kernels: buffers on the stack, and interleaving of vectorised loops."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pfengine.kernels.jit import Kernel

STACK_ROOM = 512  # values


def on_the_stack(dtype: Any, length: int) -> Kernel:
    """Return an intrinsic that allocates `length` float64 or int64 values on a kernel's stack.

    The intrinsic returns a pointer, which is quicker to make than an array.
    """

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        with builder.goto_entry_block():
            start = builder.alloca(ir.DoubleType() if dtype == types.f8 else ir.IntType(64), length)
        start.align = 64  # a line of the cache
        return start

    return intrinsic(lambda context: (types.CPointer(dtype)(), generate))


stack_reals = on_the_stack(types.float64, STACK_ROOM)
stack_integers = on_the_stack(types.int64, STACK_ROOM)


@intrinsic
def interleave_loops(typing_context: Any) -> Any:
    """Tell LLVM to process four vectors per iteration in the loops above this call.

    No result changes. By default LLVM interleaves only short loop bodies, and a long chain of
    dependent multiplications then leaves the processor idle.
    """

    def generate(context: Any, builder: Any, *_: Any) -> None:
        module, blocks = builder.module, builder.function.blocks
        hint = module.add_metadata(["llvm.loop.interleave.count", ir.IntType(32)(4)])
        for place, block in enumerate(blocks):
            jump = block.terminator
            if isinstance(jump, ir.Branch) and jump.operands[0] in blocks[: place + 1]:
                loop = ir.MDValue(module, [hint], name=str(len(module.metadata)))
                loop.operands = loop, hint  # LLVM's loop metadata must refer to itself
                jump.set_metadata("llvm.loop", loop)

    return types.none(), generate
