"""Each shim in `compat.py` stands for a difference between the oldest vLLM and the newest.

CI runs these on both. When the supported range moves up, they show which shims can go.
"""

import subprocess
import sys

import vllm
from toys import toy_path
from vllm import envs
from vllm.forward_context import BatchDescriptor
from vllm.v1.outputs import ModelRunnerOutput
from vllm.v1.structured_output import StructuredOutputManager

from vllm_blockserve import compat

IS_OLDEST = vllm.__version__.startswith("0.32")


def test_the_oldest_version_is_still_supported():
    assert compat.version_problem("0.32.0") is None, "remove the shims for 0.32"


def test_only_the_oldest_version_has_the_old_interfaces(llada):
    assert ("req_id_to_index" in ModelRunnerOutput.__dataclass_fields__) == IS_OLDEST
    assert ("has_lora" in BatchDescriptor.__dataclass_fields__) == IS_OLDEST
    assert hasattr(envs, "VLLM_USE_RAY_V2_EXECUTOR_BACKEND") == IS_OLDEST
    assert hasattr(StructuredOutputManager, "validate_tokens") == IS_OLDEST
    assert hasattr(StructuredOutputManager(llada.scheduler.vllm_config), "backend") == IS_OLDEST
    assert hasattr(llada.scheduler.vllm_config, "use_v2_model_runner") == IS_OLDEST
    assert (compat.cpu_ops().__name__ == "vllm._custom_ops") == IS_OLDEST
    assert ("launchers" in compat.server_cli_args().__name__) == IS_OLDEST
    assert compat.cpu_lora_leaks() == IS_OLDEST


def test_only_the_oldest_version_lacks_the_new_interfaces(llada):
    assert hasattr(llada.scheduler, "collect_stats") != IS_OLDEST
    assert hasattr(vllm.SamplingParams(), "_stop_token_ids_set") != IS_OLDEST


def test_a_diffusion_model_under_an_unsupported_version_is_told_what_to_install():
    program = f"""
import vllm
vllm.__version__ = "0.40.0"
vllm.EngineArgs("{toy_path("dream")}").create_engine_config()
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)

    assert run.returncode != 0
    assert "vllm-blockserve needs vllm>=0.32,<0.36, and this is 0.40.0" in run.stderr
