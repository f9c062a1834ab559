"""Build the kernels for one GPU target, with the arguments that their real launchers pass. Prints each one built."""

import sys

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import JITFunction, mangle_type

from blockserve_kernels import kv_write, propose, selection, transfer

name = sys.argv[1]
target = (
    GPUTarget("hip", name, 64) if name.startswith("gfx") else GPUTarget("cuda", int(name[3:]), 32)
)


def type_of(argument):
    return tuple(map(type_of, argument)) if isinstance(argument, tuple) else mangle_type(argument)


def build(kernel, *args, grid, warmup, num_warps=4, **constants):
    signature = dict(zip(kernel.arg_names, map(type_of, args))) | dict.fromkeys(
        constants, "constexpr"
    )
    built = triton.compile(
        ASTSource(kernel, signature, constants), target, {"num_warps": num_warps}
    )
    assert built.asm["hsaco" if target.backend == "hip" else "cubin"].startswith(b"\x7fELF")
    print(kernel.__name__)


JITFunction.run = build
shape = selection.KernelShape(torch.device("cpu"), torch.bfloat16, 152064, 4, 128, 16, 151666)
selection._try_write_kv(kv_write.write_kv, shape)
selection._try_propose(propose.propose, shape)
selection._try_transfer(transfer.transfer, shape)
