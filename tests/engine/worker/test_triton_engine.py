"""The whole engine through our Triton kernels and vLLM's Triton attention, interpreted. `make test-newest` runs it."""

import json
import os
import subprocess
import sys

import pytest
import vllm
from toys import reference_outputs, toy_path

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(vllm.__version__ < "0.35", reason="needs `make test-newest`"),
]

PROGRAM = """
import json, sys, torch
from vllm import LLM, SamplingParams
from vllm.platforms.cpu import CpuPlatform
from vllm.v1.attention.backends.registry import AttentionBackendEnum

CpuPlatform.get_attn_backend_cls = classmethod(lambda *args, **kwargs: AttentionBackendEnum.TRITON_ATTN.get_path())
torch.cuda.get_device_capability = lambda *args: (9, 0)

llm = LLM(
    sys.argv[1], dtype="float32", enforce_eager=True, block_size=32, max_model_len=256, max_num_batched_tokens=256,
    max_num_seqs=4, kv_cache_memory_bytes=2**23, kernel_config={"enable_jit_warmup": False},
    additional_config={"blockserve": {"kernels": "triton"}},
)
from blockserve_kernels import kv_write
from blockserve_kernels import propose
from blockserve_kernels import transfer
launched = set()
for kernel in (kv_write.write_kv_kernel, propose.propose_kernel, transfer.transfer_kernel):
    kernel.add_pre_run_hook(lambda *args, name=kernel.fn.__name__, **kwargs: launched.add(name))
cases = json.load(sys.stdin)
outputs = llm.generate(
    [{"prompt_token_ids": case["prompt"]} for case in cases],
    [SamplingParams(max_tokens=32, ignore_eos=True, extra_args=case["options"]) for case in cases],
)
tokens = [list(output.outputs[0].token_ids) for output in outputs]
print("RESULT", json.dumps([llm.collective_rpc("describe_runner")[0]["attention"], sorted(launched), tokens]))
"""


@pytest.mark.parametrize("family", ["llada", "dream"])
def test_the_reference_tokens(family):
    # With no suffix, a reply of one block is the start of the reference's. These take a few passes each.
    quick = [
        case
        for case in reference_outputs(family)
        if "suffix" not in case["options"] and 5 <= case["passes"] <= 14
    ]
    cases = sorted(quick, key=lambda case: len(case["prompt"]))[:3]
    run = subprocess.run(
        [sys.executable, "-c", PROGRAM, toy_path(family)],
        input=json.dumps(cases),
        env=os.environ | {"TRITON_INTERPRET": "1"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout[-3000:] + run.stderr[-5000:]
    backend, launched, tokens = json.loads(run.stdout.split("RESULT")[1].splitlines()[0])
    assert (backend, launched) == (
        "TRITON_ATTN",
        ["propose_kernel", "transfer_kernel", "write_kv_kernel"],
    )
    assert len(tokens) == 3 and tokens == [case["tokens"][:32] for case in cases]
