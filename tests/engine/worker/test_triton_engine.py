"""A whole engine on BlockServe's Triton kernels and vLLM's Triton attention, in the interpreter."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import vllm
from gpu_checks import quick_reference_outputs
from toys import toy_path

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(vllm.__version__ < "0.35", reason="needs `make test-newest`"),
]

PROGRAM = Path(__file__).with_name("run_triton_engine.py")
BLOCK_LENGTH = 32


@pytest.mark.parametrize("family", ["llada", "dream"])
def test_the_first_block_is_that_of_the_reference_outputs(family, tmp_path):
    cases = quick_reference_outputs(family, num_cases=3)
    assert len(cases) == 3
    result_file = tmp_path / "result.json"

    process = subprocess.run(
        [sys.executable, PROGRAM, toy_path(family), result_file],
        input=json.dumps([case | {"max_tokens": BLOCK_LENGTH} for case in cases]),
        env=os.environ | {"TRITON_INTERPRET": "1"},
        capture_output=True,
        text=True,
    )

    assert process.returncode == 0, process.stdout[-3000:] + process.stderr[-5000:]
    result = json.loads(result_file.read_text())
    assert result["backend"] == "TRITON_ATTN"
    assert result["launched"] == ["propose_kernel", "transfer_kernel", "write_kv_kernel"]
    assert result["tokens"] == [case["tokens"][:BLOCK_LENGTH] for case in cases]
