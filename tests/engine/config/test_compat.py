"""Each shim is needed on the oldest vLLM and not on the newest, so it can go when the range moves up."""

import subprocess
import sys
import tomllib

import pytest
import vllm
from toys import ROOT, toy_path
from vllm import envs
from vllm.forward_context import BatchDescriptor
from vllm.v1.outputs import ModelRunnerOutput

from vllm_blockserve import compat


def test_the_shims_are_still_needed(llada):
    assert compat.version_problem("0.32.0") is None, "0.32 is no longer supported: remove the shims"
    oldest = vllm.__version__.startswith("0.32")
    assert ("req_id_to_index" in ModelRunnerOutput.__dataclass_fields__) == oldest
    assert hasattr(llada.scheduler, "collect_stats") != oldest
    assert hasattr(vllm.SamplingParams(), "_stop_token_ids_set") != oldest
    assert hasattr(envs, "VLLM_USE_RAY_V2_EXECUTOR_BACKEND") == oldest
    assert ("has_lora" in BatchDescriptor.__dataclass_fields__) == compat.cpu_lora_leaks() == oldest
    assert hasattr(llada.scheduler.structured_output_manager, "validate_tokens") == oldest
    assert hasattr(llada.scheduler.vllm_config, "use_v2_model_runner") == oldest
    assert (compat.cpu_ops().__name__ == "vllm._custom_ops") == oldest


def test_the_declared_range_is_the_checked_one():
    assert (
        f"vllm{compat.SUPPORTED_VLLM}"
        in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    )


@pytest.mark.parametrize(
    ("version", "supported"),
    [
        ("0.31.9", False),
        ("0.32.0+cpu", True),
        ("0.35.2.dev4", True),
        ("0.36.0rc1", False),
        ("dev", False),
    ],
)
def test_versions(version, supported):
    assert (compat.version_problem(version) is None) == supported


def test_a_version_outside_the_range_gets_a_clear_message():
    program = f"import vllm; vllm.__version__ = '0.40.0'; vllm.EngineArgs('{toy_path('dream')}').create_engine_config()"
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "vllm-blockserve needs vllm>=0.32,<0.36, and this is 0.40.0" in run.stderr
