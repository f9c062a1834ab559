"""Estimates how long a run's passes would take with LLaDA-8B on an H200, the paper's GPU."""

from collections.abc import Iterable, Sequence

from vllm_blockserve.bench.model_shape import ModelShape
from vllm_blockserve.bench.trace import PassSize

# NVIDIA's figures for the H200 SXM. The FLOPs are for dense bfloat16, and FP8 doubles them.
H200_FLOPS_PER_SECOND = 989e12
H200_BYTES_PER_SECOND = 4.8e12

LLADA_8B = ModelShape(
    num_layers=32,
    hidden_size=4096,
    q_size=4096,
    kv_size=4096,
    intermediate_size=12288,
    vocab_size=126464,
)


def h200_seconds(passes: Iterable[Sequence[int]], fp8: bool = False) -> float:
    """Charge each pass the time of its arithmetic or of its memory reads, whichever is longer.

    With `fp8`, the layers' weights and matmuls are FP8. The LM head, attention and the KV cache
    stay in bfloat16.
    """
    num_layer_weights = LLADA_8B.num_layers * LLADA_8B.num_weights_per_layer
    seconds = 0.0
    for counts in passes:
        size = PassSize(*counts)
        flops = LLADA_8B.flops(size)
        num_bytes = LLADA_8B.bytes_read(size)
        if fp8:
            # A weight costs two FLOPs for each token and two bytes, and FP8 halves both.
            flops -= num_layer_weights * size.num_tokens
            num_bytes -= num_layer_weights
        seconds += max(flops / H200_FLOPS_PER_SECOND, num_bytes / H200_BYTES_PER_SECOND)
    return seconds
