"""The kernels without a GPU: `kernel_checks` in Triton's interpreter, and compilation for GPUs."""

import os
import subprocess
import sys

import pytest
import torch
from kernel_checks import *  # noqa: F403
from toys import ROOT


@pytest.fixture(scope="module")
def device():
    if torch.cuda.is_available():
        pytest.skip("with a GPU, `pytest -m gpu` runs these checks on it")
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setenv("TRITON_INTERPRET", "1")
        yield torch.device("cpu")


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90", "sm_100", "gfx942"])
def test_every_kernel_compiles(architecture, tmp_path):
    # This process has imported Triton as an interpreter, so the compiler needs another.
    script = subprocess.run(
        [sys.executable, ROOT / "tests/support/compile_kernels.py", architecture],
        env=os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )

    assert script.returncode == 0, script.stderr[-3000:]
    assert script.stdout.split() == [
        "write_kv_kernel",
        "propose_kernel",
        "propose_kernel",  # The variant with processed logits.
        "transfer_kernel",
    ]
