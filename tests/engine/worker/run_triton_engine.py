"""A program that runs a CPU engine on Triton kernels alone, for test_triton_engine.py.

Usage: TRITON_INTERPRET=1 python run_triton_engine.py MODEL RESULT_FILE < CASES_AS_JSON
"""

import json
import sys
from pathlib import Path

import torch
from vllm import LLM, SamplingParams
from vllm.platforms.cpu import CpuPlatform
from vllm.v1.attention.backends.registry import AttentionBackendEnum


def use_triton_attention():
    """vLLM's CPU platform would never choose it."""
    path = AttentionBackendEnum.TRITON_ATTN.get_path()
    CpuPlatform.get_attn_backend_cls = classmethod(lambda *args, **kwargs: path)
    torch.cuda.get_device_capability = lambda *args: (9, 0)


def record_launches():
    """Return a set that gains the name of each of BlockServe's kernels that is launched."""
    from blockserve_kernels import kv_write, propose, transfer

    launched = set()
    for kernel in (kv_write.write_kv_kernel, propose.propose_kernel, transfer.transfer_kernel):
        kernel.add_pre_run_hook(lambda *args, name=kernel.fn.__name__, **kwargs: launched.add(name))
    return launched


def main(model, result_file):
    use_triton_attention()
    llm = LLM(
        model,
        dtype="float32",
        enforce_eager=True,
        block_size=32,
        max_model_len=256,
        max_num_batched_tokens=256,
        max_num_seqs=4,
        kv_cache_memory_bytes=2**23,
        kernel_config={"enable_jit_warmup": False},
        additional_config={"blockserve": {"kernels": "triton"}},
    )
    launched = record_launches()  # After start-up, whose self-check launches every kernel.

    cases = json.load(sys.stdin)
    prompts = [{"prompt_token_ids": case["prompt"]} for case in cases]
    params = [
        SamplingParams(max_tokens=case["max_tokens"], ignore_eos=True, extra_args=case["options"])
        for case in cases
    ]
    outputs = llm.generate(prompts, params)

    result = {
        "backend": llm.collective_rpc("describe_runner")[0]["attention"],
        "launched": sorted(launched),
        "tokens": [list(output.outputs[0].token_ids) for output in outputs],
    }
    Path(result_file).write_text(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
