"""Compile every kernel for one GPU architecture, which needs no GPU, and print the kernels' names.

Usage: python compile_kernels.py sm_90
"""

import functools
import sys

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import JITFunction, mangle_type

from blockserve_kernels.selection import KERNEL_CHECKS, KernelShape

DREAM_7B = KernelShape(
    device=torch.device("cpu"),
    dtype=torch.bfloat16,
    vocab_size=152064,
    num_kv_heads=4,
    head_size=128,
    page_size=16,
    mask_id=151666,
)
BINARY_FORMATS = {"cuda": "cubin", "hip": "hsaco"}


def parse_target(architecture):
    if architecture.startswith("gfx"):
        return GPUTarget("hip", architecture, warp_size=64)
    return GPUTarget("cuda", int(architecture.removeprefix("sm_")), warp_size=32)


def triton_type(argument):
    if isinstance(argument, tuple):
        return tuple(map(triton_type, argument))
    return mangle_type(argument)


def compile_kernel(kernel, *args, target, grid, warmup, num_warps=4, **constexprs):
    """Takes the place of a launch, so it gets the arguments that the kernel's launcher passes."""
    signature = dict(zip(kernel.arg_names, map(triton_type, args)))
    signature |= dict.fromkeys(constexprs, "constexpr")
    source = ASTSource(kernel, signature, constexprs)
    compiled = triton.compile(source, target, {"num_warps": num_warps})
    assert compiled.asm[BINARY_FORMATS[target.backend]].startswith(b"\x7fELF")
    print(kernel.__name__)


def main():
    JITFunction.run = functools.partialmethod(compile_kernel, target=parse_target(sys.argv[1]))
    for check in KERNEL_CHECKS:
        check.run_sample(check.import_kernel(), DREAM_7B)


if __name__ == "__main__":
    main()
