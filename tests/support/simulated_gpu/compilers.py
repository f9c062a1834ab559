"""Triton and torch.compile on the simulated GPU."""

import functools
from typing import NamedTuple
from unittest import mock

import torch
from torch.utils._python_dispatch import _disable_current_modes

from blockserve_kernels import reference

from . import graphs
from .stubs import returning

VLLM_SAMPLER_MODULES = (
    "vllm.v1.sample.",
    "vllm.v1.worker.gpu.sample.",
    "vllm.v1.worker.gpu.structured_outputs",
)


class TritonCompile(NamedTuple):
    kernel_name: str
    specialization: tuple  # For each argument, its name and what Triton specializes it on.


# Gains an entry whenever Triton would have compiled a kernel.
compiles: list[TritonCompile] = []
# Whether BlockServe's kernels run in Triton's interpreter, as vLLM's do. Otherwise their reference
# implementations run, which are a hundred times faster and are tested to be equal.
interpret_blockserve_kernels = False


def interpreting():
    """A context in which BlockServe's kernels run in Triton's interpreter."""
    return mock.patch.dict(globals(), interpret_blockserve_kernels=True)


def install_triton(gpu):
    """Make each Triton launch a simulated one, and note those that would compile."""
    from triton.backends.compiler import GPUTarget
    from triton.compiler import make_backend
    from triton.language.extra import cuda
    from triton.runtime.errors import InterpreterError
    from triton.runtime.interpreter import InterpretedFunction
    from triton.runtime.jit import JITFunction, create_function_from_signature

    backend = make_backend(GPUTarget("cuda", 10 * gpu.capability_major, warp_size=32))
    interpret = InterpretedFunction.run

    @functools.cache
    def argument_binder(kernel):
        """Triton's own function from a launch's arguments to the key of its compile cache."""
        jit_function = JITFunction(kernel.fn, **kernel.kwargs)
        return create_function_from_signature(jit_function.signature, jit_function.params, backend)

    def execute(kernel, *args, grid, warmup, **kwargs):
        if (
            kernel.fn.__module__.startswith("blockserve_kernels")
            and not interpret_blockserve_kernels
        ):
            REFERENCE_LAUNCHES[kernel.fn.__name__](*args, **kwargs)
        else:
            interpret(kernel, *args, grid=grid, warmup=warmup, **kwargs)

    def run(kernel, *args, grid, warmup, **kwargs):
        _, specialization, _ = argument_binder(kernel)(*args, **kwargs)
        variant = TritonCompile(kernel.fn.__name__, tuple(zip(kernel.arg_names, specialization)))
        if variant not in compiles:
            compiles.append(variant)
        try:
            graphs.launch(execute, kernel, *args, grid=grid, warmup=warmup, **kwargs)
        except InterpreterError:
            # The interpreter fails on some kernels of vLLM's sampler. Only vLLM's warm-up runs it.
            if not kernel.fn.__module__.startswith(VLLM_SAMPLER_MODULES):
                raise

    InterpretedFunction.run = run
    # These let launches overlap, which simulated ones never do.
    cuda.gdc_wait = returning(None)
    cuda.gdc_launch_dependents = returning(None)


def install_torch_compile():
    """Let the compiler see plain CPU tensors, and capture each compiled piece as one graph node."""
    from torch._inductor.output_code import CompiledFxGraph
    from vllm.compilation import decorators

    support_torch_compile = decorators._support_torch_compile
    call_piece = CompiledFxGraph.__call__

    def support_torch_compile_on_cpu(model_class, *args, **kwargs):
        call_model = support_torch_compile(model_class, *args, **kwargs).__call__

        def __call__(self, *args, **kwargs):
            if self.do_not_compile:
                return call_model(self, *args, **kwargs)
            with torch.overrides._pop_mode_temporarily():  # The mode is `device.CudaOnCpu`.
                return call_model(self, *args, **kwargs)

        model_class.__call__ = __call__
        return model_class

    def call_or_capture_piece(piece, inputs):
        if not graphs.graph_in_capture:
            return call_piece(piece, inputs)

        def replay_piece(*inputs):
            return call_piece(piece, list(inputs))

        saved_inputs = tuple(inputs)  # The piece empties the list that it is given.
        with _disable_current_modes():
            result = call_piece(piece, inputs)
            outputs = graphs.tensors_in(result)
            graphs.graph_in_capture.record(replay_piece, saved_inputs, {}, outputs)
        return result

    decorators._support_torch_compile = support_torch_compile_on_cpu
    CompiledFxGraph.__call__ = call_or_capture_piece


# These take the arguments of BlockServe's Triton kernels, and run the reference implementations.


def _write_kv(
    key,
    key_strides,
    value,
    value_strides,
    key_cache,
    key_cache_strides,
    value_cache,
    value_cache_strides,
    token_to_seq,
    positions,
    block_table,
    block_table_stride,
    num_tokens,
    **constexprs,
):
    assert len(key) == num_tokens
    assert len(token_to_seq) >= num_tokens, "the kernel would read past the end of token_to_seq"
    token_to_seq = token_to_seq[:num_tokens]
    positions = positions[:num_tokens]
    reference.write_kv(key, value, key_cache, value_cache, token_to_seq, positions, block_table)


def _propose(
    logits,
    logits_stride,
    processed_logits,
    processed_logits_stride,
    mask_id,
    temperatures,
    noise_keys,
    confidence_metrics,
    token_ids,
    confidences,
    **constexprs,
):
    if not constexprs["HAS_PROCESSED_LOGITS"]:
        processed_logits = None
    token_ids[:], confidences[:] = reference.propose(
        logits, processed_logits, mask_id, temperatures, noise_keys, confidence_metrics
    )


def _transfer(blocks, proposal_start_loc, *other_args, **constexprs):
    num_proposals = proposal_start_loc[-1]
    if num_proposals > 0:
        blocks.copy_(reference.transfer(blocks, proposal_start_loc, *other_args))


REFERENCE_LAUNCHES = {
    "write_kv_kernel": _write_kv,
    "propose_kernel": _propose,
    "transfer_kernel": _transfer,
}
