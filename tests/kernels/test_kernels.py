"""The kernel checks on a CPU, in Triton's interpreter, and the kernels' builds for real GPUs."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from kernel_checks import *  # noqa: F403


@pytest.fixture(scope="module")
def device():
    if torch.cuda.is_available():
        pytest.skip("with a GPU, `pytest -m gpu` runs these checks on it")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TRITON_INTERPRET", "1")
        yield torch.device("cpu")


@pytest.mark.parametrize("target", ["sm_80", "sm_90", "sm_100", "gfx942"])
def test_every_kernel_compiles(target, tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    script = Path(__file__).parents[1] / "support/compile_kernels.py"
    built = subprocess.run(
        [sys.executable, script, target], env=environment, capture_output=True, text=True
    )
    assert built.returncode == 0, built.stderr[-3000:]
    assert built.stdout.split() == [
        "write_kv_kernel",
        "propose_kernel",
        "propose_kernel",
        "transfer_kernel",
    ]
