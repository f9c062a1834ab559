"""vLLM and transformers do the same with the plugin as without it, also if it fails to load."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from toys import toy_path
from transformers import LlamaConfig

pytestmark = pytest.mark.slow

# A transformers that has dropped a class which one family imports.
WITH_A_MISSING_NAME = """
import sys
from vllm import EngineArgs

sys.modules["transformers.models.modernbert.configuration_modernbert"] = None
print("resolved:", EngineArgs(sys.argv[1]).create_engine_config().model_config.architecture)
EngineArgs(sys.argv[2]).create_engine_config()
"""


def run_python(*arguments, **variables):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


@pytest.fixture(scope="module")
def observations(tmp_path_factory):
    """What is seen without the plugin, and with it."""
    folder = tmp_path_factory.mktemp("observed")
    script = Path(__file__).with_name("run_without_and_with_plugin.py")
    run = run_python(script, folder, VLLM_PLUGINS="")
    assert run.returncode == 0, run.stdout[-3000:] + run.stderr[-3000:]
    return json.loads((folder / "seen.json").read_text())


@pytest.mark.parametrize("what", ["engines", "diffusion_gemma", "configs", "transformers"])
def test_it_is_the_same_with_the_plugin(observations, what):
    without_plugin, with_plugin = observations

    assert with_plugin[what] == without_plugin[what]


@pytest.mark.parametrize("table", ["models", "config_hooks"])
def test_the_plugin_only_adds_to_vllms_registry(observations, table):
    without_plugin, with_plugin = observations

    assert with_plugin[table].items() > without_plugin[table].items()


def test_if_a_family_fails_to_import_only_diffusion_models_are_rejected(tmp_path):
    LlamaConfig(architectures=["LlamaForCausalLM"]).save_pretrained(tmp_path)

    run = run_python("-c", WITH_A_MISSING_NAME, tmp_path, toy_path("llada"))

    assert "resolved: LlamaForCausalLM" in run.stdout, run.stderr[-3000:]
    assert re.search("Value error, vllm-blockserve failed to load.*ModernBertConfig", run.stderr)
