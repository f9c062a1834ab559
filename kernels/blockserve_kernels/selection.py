"""Choose between each kernel and its twin, by trying the kernel once on the device."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from . import reference


@dataclass(frozen=True)
class Kernels:
    write_kv: Callable[..., None] = reference.write_kv
    propose: Callable[..., tuple[Tensor, Tensor]] = reference.propose
    transfer: Callable[..., Tensor] = reference.transfer


@dataclass(frozen=True)
class KernelShape:
    """The sizes and types that a kernel is compiled for."""

    device: torch.device
    dtype: torch.dtype
    vocab_size: int
    num_kv_heads: int
    head_size: int
    page_size: int
    mask_id: int


def select_kernels(shape: KernelShape) -> tuple[Kernels, dict[str, str]]:
    """The Triton kernels that agree with their twins, and for each of the others what went wrong."""
    working, faults = {}, {}
    for module, name, trial in (
        ("kv_write", "write_kv", _try_write_kv),
        ("propose", "propose", _try_propose),
        ("transfer", "transfer", _try_transfer),
    ):
        try:
            kernel = getattr(importlib.import_module(f"{__package__}.{module}"), name)
            found, wanted = (
                trial(function, shape) for function in (kernel, getattr(reference, name))
            )
            for ours, theirs in zip(found, wanted, strict=True):
                rtol, atol = (1e-3, 1e-5) if theirs.is_floating_point() else (0, 0)
                torch.testing.assert_close(ours, theirs, rtol=rtol, atol=atol)
            working[name] = kernel
        except Exception as error:  # Compilers and drivers raise all kinds.
            faults[name] = f"{type(error).__name__}: {error}"
    return Kernels(**working), faults


def _noise(shape: KernelShape, *size: int) -> Tensor:
    return torch.randn(size, generator=torch.Generator().manual_seed(0)).to(
        shape.device, shape.dtype
    )


def _tensor(shape: KernelShape, values: list, dtype: torch.dtype = torch.int32) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=shape.device)


def _try_write_kv(write_kv: Callable, shape: KernelShape) -> list[Tensor]:
    heads, size, page = shape.num_kv_heads, shape.head_size, shape.page_size
    key, value = _noise(shape, 4, 2, heads, size).unbind(1)
    cache = key.new_zeros(4, heads, page, 2 * size)
    rows, positions = (
        _tensor(shape, [0, 0, 1, 1]),
        _tensor(shape, [page - 1, page, 0, 1], torch.int64),
    )
    write_kv(
        key,
        value,
        *cache.transpose(1, 2).split(size, -1),
        rows,
        positions,
        _tensor(shape, [[3, 1], [2, 0]]),
    )
    return [cache]


def _try_propose(propose: Callable, shape: KernelShape) -> list[Tensor]:
    logits, mask_id = 4 * _noise(shape, 4, shape.vocab_size), shape.mask_id
    logits[0, mask_id] = logits[0].max() + 1
    temperatures = _tensor(shape, [0, 0, 0.7, 2], torch.float32)
    keys, measures = (
        _tensor(shape, [[0, 0], [0, 0], [7, -3], [-(2**31), 9]]),
        _tensor(shape, [0, 1, 2, 0]),
    )
    return [
        result
        for judged, scores in ((logits, None), (logits.float(), logits.float().flip(-1)))
        for result in propose(judged, scores, mask_id, temperatures, keys, measures)
    ]


def _try_transfer(transfer: Callable, shape: KernelShape) -> list[Tensor]:
    starts, places = _tensor(shape, [0, 30, 70, 75]), _tensor(shape, list(range(0, 150, 2)))
    confidences = (2 * _noise(shape, 75).float()).sigmoid().round(decimals=2)
    rules, limits = _tensor(shape, [0, 1, 2]), _tensor(shape, [0.8, 7, 1], torch.float32)
    return [
        transfer(_tensor(shape, [0] * 150), starts, places, places + 1, confidences, rules, limits)
    ]
