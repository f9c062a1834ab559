"""Time a denoising pass, beside the least time that the device could take for it."""

from vllm import LLM

from vllm_blockserve.bench.model_shape import ModelShape
from vllm_blockserve.bench.trace import PassSize
from vllm_blockserve.tools import machine
from vllm_blockserve.tools.internals import get_scheduler
from vllm_blockserve.worker.cpu.matmul import matmul_dtype
from vllm_blockserve.worker.dummy_runs import TYPICAL_CONTEXT


def describe_pass_times(llm: LLM) -> str:
    """The times of a pass over one block: with and without CUDA graphs, and at the roofline."""
    num_seqs = 1
    times = llm.collective_rpc("time_pass", args=(num_seqs,))[0]
    times["at one device's roofline for unquantized weights"] = _roofline_seconds(llm)
    return ", ".join(f"{1000 * seconds:.2f} ms {how}" for how, seconds in times.items())


def _roofline_seconds(llm: LLM) -> float:
    """The time for the pass's arithmetic or for its memory reads, whichever is longer."""
    model_config = llm.model_config
    model_shape = ModelShape.from_hf_config(model_config.hf_config)

    # The worker times a half-masked block after a context of this length.
    block_length = get_scheduler(llm).options.defaults.block_length
    seq_len = min(TYPICAL_CONTEXT + block_length, model_config.max_model_len)
    num_masks = block_length // 2
    size = PassSize(
        num_tokens=block_length,
        num_proposals=num_masks,
        num_attention_pairs=block_length * seq_len,
        num_proposal_attention_pairs=num_masks * seq_len,
        num_kv_tokens=seq_len,
    )

    compute_dtype = matmul_dtype(model_config.dtype, machine.device().type)
    flops_per_second = machine.matmul_rate(
        model_shape.layer_weight_shapes, compute_dtype, seconds=0.2
    )
    num_bytes = model_shape.bytes_read(size, model_config.dtype.itemsize)
    return max(model_shape.flops(size) / flops_per_second, num_bytes / machine.memory_bandwidth())
