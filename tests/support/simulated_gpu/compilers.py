"""Triton and Inductor."""

import contextlib
import functools
from unittest import mock

import torch
from torch.utils._python_dispatch import _disable_current_modes

from blockserve_kernels import reference

from . import graphs
from .device import GPUS
from .graphs import launch, tensors_in

VLLM_SAMPLER = (
    "vllm.v1.sample.",
    "vllm.v1.worker.gpu.sample.",
    "vllm.v1.worker.gpu.structured_outputs",
)

# One (kernel's name, specialization) for each time that Triton would have compiled.
compiles: list[tuple[str, tuple]] = []
# Whether our own kernels are interpreted too. Their twins are a hundred times faster, and tested to be equal.
interpreting_ours = False


def interpreting():
    return mock.patch.dict(globals(), interpreting_ours=True)


def write_kv_kernel(
    key, _, value, __, key_cache, ___, value_cache, ____, rows, positions, pages, *rest, **constants
):
    assert len(rows) >= len(key) == rest[1], "the kernel would read past its rows"
    reference.write_kv(
        key, value, key_cache, value_cache, rows[: len(key)], positions[: len(key)], pages
    )


def propose_kernel(
    logits, _, scores, __, mask_id, temperatures, keys, measures, tokens, confidences, **constants
):
    found = reference.propose(
        logits, scores if constants["HAS_PROCESSED_LOGITS"] else None, mask_id, temperatures, keys, measures
    )
    tokens[:], confidences[:] = found


def transfer_kernel(blocks, starts, *rest, **constants):
    if starts[-1]:
        blocks.copy_(reference.transfer(blocks, starts, *rest))


TWINS = {twin.__name__: twin for twin in (write_kv_kernel, propose_kernel, transfer_kernel)}


def install_triton(gpu):
    """Interpret each launch, and note in `compiles` when Triton's own key for it is a new one."""
    from triton.backends.compiler import GPUTarget
    from triton.compiler import make_backend
    from triton.language.extra import cuda
    from triton.runtime.errors import InterpreterError
    from triton.runtime.interpreter import InterpretedFunction
    from triton.runtime.jit import JITFunction, create_function_from_signature

    backend, interpret = (
        make_backend(GPUTarget("cuda", GPUS[gpu][1] * 10, 32)),
        InterpretedFunction.run,
    )

    @functools.cache
    def binder(kernel):
        compiled = JITFunction(kernel.fn, **kernel.kwargs)
        return create_function_from_signature(compiled.signature, compiled.params, backend)

    def execute(kernel, *args, grid, warmup, **kwargs):
        if kernel.fn.__module__.startswith("blockserve_kernels") and not interpreting_ours:
            return TWINS[kernel.fn.__name__](*args, **kwargs)
        interpret(kernel, *args, grid=grid, warmup=warmup, **kwargs)

    def run(kernel, *args, grid, warmup, **kwargs):
        key = kernel.fn.__name__, tuple(zip(kernel.arg_names, binder(kernel)(*args, **kwargs)[1]))
        if key not in compiles:
            compiles.append(key)
        # The interpreter fails on some kernels of vLLM's sampler, which only vLLM's warm-up runs.
        unused = kernel.fn.__module__.startswith(VLLM_SAMPLER)
        with contextlib.suppress(InterpreterError) if unused else contextlib.nullcontext():
            launch(execute, kernel, *args, grid=grid, warmup=warmup, **kwargs)

    InterpretedFunction.run = run
    cuda.gdc_wait = cuda.gdc_launch_dependents = lambda: (
        None
    )  # They let launches overlap, and here none do.


def install_compiler():
    """The compiler meets plain CPU tensors, and a piece that Inductor made is one step of a graph."""
    from torch._inductor.output_code import CompiledFxGraph
    from vllm.compilation import decorators

    support, call_piece = decorators._support_torch_compile, CompiledFxGraph.__call__

    def without_mode(cls, *args, **kwargs):
        call = support(cls, *args, **kwargs).__call__

        def __call__(self, *args, **kwargs):
            if self.do_not_compile:
                return call(self, *args, **kwargs)
            with torch.overrides._pop_mode_temporarily():
                return call(self, *args, **kwargs)

        cls.__call__ = __call__
        return cls

    def run_piece(piece, inputs):
        if not graphs.capturing:
            return call_piece(piece, inputs)
        given = list(inputs)
        with _disable_current_modes():
            result = call_piece(piece, inputs)
            graphs.capturing.record(
                lambda *given: call_piece(piece, list(given)), given, {}, tensors_in(result)
            )
        return result

    decorators._support_torch_compile, CompiledFxGraph.__call__ = without_mode, run_piece
