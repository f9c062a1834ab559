"""The start-up check that chooses between each Triton kernel and its reference implementation."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from blockserve_kernels import codes, reference


@dataclass(frozen=True)
class Kernels:
    """The implementation in use for each kernel. The defaults are the reference implementations."""

    write_kv: Callable[..., None] = reference.write_kv
    propose: Callable[..., tuple[Tensor, Tensor]] = reference.propose
    transfer: Callable[..., Tensor] = reference.transfer


@dataclass(frozen=True)
class KernelShape:
    """The device, dtype and sizes that the kernels are compiled for."""

    device: torch.device
    dtype: torch.dtype
    vocab_size: int
    num_kv_heads: int
    head_size: int
    page_size: int
    mask_id: int


def select_kernels(shape: KernelShape) -> tuple[Kernels, dict[str, str]]:
    """Run each Triton kernel on sample inputs, and use it if it agrees with its reference.

    Also returns the error of each kernel that does not, by the kernel's name.
    """
    working = {}
    errors = {}
    for check in KERNEL_CHECKS:
        try:
            kernel = check.import_kernel()
            outputs = check.run_sample(kernel, shape)
            expected_outputs = check.run_sample(getattr(reference, check.name), shape)
            for output, expected in zip(outputs, expected_outputs, strict=True):
                _assert_agrees(output, expected)
            working[check.name] = kernel
        except Exception as error:  # Compilers and drivers raise all kinds.
            errors[check.name] = f"{type(error).__name__}: {error}"
    return Kernels(**working), errors


class KernelCheck(NamedTuple):
    name: str
    module: str
    # Calls the kernel or its reference on fixed inputs, and returns the tensors to compare.
    run_sample: Callable[[Callable, KernelShape], list[Tensor]]

    def import_kernel(self) -> Callable:
        # The import is this late because Triton may not be installed.
        return getattr(importlib.import_module(self.module), self.name)


def _run_write_kv_sample(write_kv: Callable, shape: KernelShape) -> list[Tensor]:
    """Two sequences of two tokens each. The first crosses from one page into the next."""
    num_tokens = 4
    num_pages = 4
    key, value = _randn(shape, num_tokens, 2, shape.num_kv_heads, shape.head_size).unbind(1)
    # As in vLLM, keys and values are strided views of one tensor.
    kv_cache = key.new_zeros(num_pages, shape.num_kv_heads, shape.page_size, 2 * shape.head_size)
    key_cache, value_cache = kv_cache.transpose(1, 2).split(shape.head_size, -1)
    token_to_seq = _tensor(shape, [0, 0, 1, 1])
    positions = _tensor(shape, [shape.page_size - 1, shape.page_size, 0, 1], torch.int64)
    block_table = _tensor(shape, [[3, 1], [2, 0]])
    write_kv(key, value, key_cache, value_cache, token_to_seq, positions, block_table)
    return [kv_cache]


def _run_propose_sample(propose: Callable, shape: KernelShape) -> list[Tensor]:
    """Greedy and sampled proposals under every metric. The first one's best token is the mask."""
    num_proposals = 4
    logits = 4 * _randn(shape, num_proposals, shape.vocab_size)
    logits[0, shape.mask_id] = logits[0].max() + 1
    temperatures = _tensor(shape, [0, 0, 0.7, 2], torch.float32)
    noise_keys = _tensor(shape, [[0, 0], [0, 0], [7, -3], [-(2**31), 9]])
    metrics = _tensor(shape, [codes.PROBABILITY, codes.MARGIN, codes.ENTROPY, codes.PROBABILITY])
    settings = (shape.mask_id, temperatures, noise_keys, metrics)

    # The kernel has a variant for processed logits, which the sampler calls in float32.
    float_logits = logits.float()
    processed_logits = float_logits.flip(-1)
    return [*propose(logits, None, *settings), *propose(float_logits, processed_logits, *settings)]


def _run_transfer_sample(transfer: Callable, shape: KernelShape) -> list[Tensor]:
    """One sequence for each rule. The second has more proposals than a tile holds."""
    num_proposals = 75
    blocks = _tensor(shape, [0] * 2 * num_proposals)
    proposal_start_loc = _tensor(shape, [0, 30, 70, num_proposals])
    mask_indices = _tensor(shape, list(range(0, 2 * num_proposals, 2)))
    token_ids = mask_indices + 1
    # Rounding makes ties.
    confidences = (2 * _randn(shape, num_proposals).float()).sigmoid().round(decimals=2)
    rules = _tensor(shape, [codes.THRESHOLD, codes.QUOTA, codes.FACTOR])
    thresholds = _tensor(shape, [0.8, 7, 1], torch.float32)
    new_blocks = transfer(
        blocks, proposal_start_loc, mask_indices, token_ids, confidences, rules, thresholds
    )
    return [new_blocks]


KERNEL_CHECKS = (
    KernelCheck("write_kv", "blockserve_kernels.kv_write", _run_write_kv_sample),
    KernelCheck("propose", "blockserve_kernels.propose", _run_propose_sample),
    KernelCheck("transfer", "blockserve_kernels.transfer", _run_transfer_sample),
)


def _assert_agrees(output: Tensor, expected: Tensor) -> None:
    if expected.is_floating_point():
        torch.testing.assert_close(output, expected, rtol=1e-3, atol=1e-5)
    else:
        torch.testing.assert_close(output, expected, rtol=0, atol=0)


def _randn(shape: KernelShape, *size: int) -> Tensor:
    """The same numbers on every call, so that a kernel and its reference get equal inputs."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(size, generator=generator).to(shape.device, shape.dtype)


def _tensor(shape: KernelShape, values: list, dtype: torch.dtype = torch.int32) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=shape.device)
