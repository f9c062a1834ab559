"""The commands, the reference model and the baselines find a model as the engine does."""

import json
import os
import subprocess

import pytest
import torch
from checkpoints import weights_of
from commands import BLOCKSERVE
from local_hub import local_hub
from toys import toy_path
from vllm.config import LoadConfig
from vllm.model_executor.model_loader import runai_streamer_loader, weight_utils

from vllm_blockserve.reference.config import ReferenceConfig
from vllm_blockserve.reference.weights import read_weights
from vllm_blockserve.tools.engine import read_model_config

LLADA = str(toy_path("llada"))


def test_the_reference_model_reads_with_the_engines_loader(monkeypatch):
    def stream_doubled(files, *args, **kwargs):
        for name, tensor in weight_utils.safetensors_weights_iterator(files, False):
            yield name, 2 * tensor

    # The streamer itself is an optional package.
    files = [f"{LLADA}/model.safetensors"]
    monkeypatch.setattr(runai_streamer_loader, "list_safetensors", lambda path: files)
    monkeypatch.setattr(runai_streamer_loader, "runai_safetensors_weights_iterator", stream_doubled)
    load_config = LoadConfig(load_format="runai_streamer")

    weights = read_weights(read_model_config(LLADA), load_config)

    name = "model.transformer.wte.weight"
    assert torch.equal(weights[name], 2 * weights_of("llada")[name])


def test_a_baseline_reads_the_checkpoint_where_the_engine_has_random_weights():
    weights = read_weights(read_model_config(LLADA), LoadConfig(load_format="dummy"))

    assert weights.keys() == weights_of("llada").keys()


def test_a_format_that_holds_no_checkpoint_is_named_in_the_error():
    with pytest.raises(ValueError, match="cannot read load_format='sharded_state'"):
        read_weights(read_model_config(LLADA), LoadConfig(load_format="sharded_state"))


def test_an_override_of_null_removes_a_field_for_the_reference_model(tmp_path):
    model = toy_path("dream", tmp_path, {"rope_scaling": {"rope_type": "linear", "factor": 2.0}})
    model_config = read_model_config(str(model), {"hf_overrides": {"rope_scaling": None}})

    assert "rope_scaling" not in ReferenceConfig(model_config).fields


@pytest.mark.slow
def test_a_model_by_name_is_downloaded_once_and_with_a_progress_bar(tmp_path):
    engine_args = json.dumps({"download_dir": str(tmp_path / "weights")})
    command = [BLOCKSERVE, "bench", "org/toy", "--quick", "--engine-args", engine_args]
    command += ["--systems", "static", "--experiments", "rq1", "--batch-sizes", "2"]
    command += ["--requests", "2", "--out", tmp_path / "out"]

    with local_hub("org/toy", toy_path("llada")) as (url, downloads):
        variables = {
            "HF_ENDPOINT": url,
            "HF_HOME": str(tmp_path / "home"),
            "HF_HUB_CACHE": str(tmp_path / "home/hub"),
            "HF_HUB_OFFLINE": "0",
            "NO_PROXY": "127.0.0.1",
            "TQDM_POSITION": "-1",  # The hub's client then draws as it does on a terminal.
        }
        run = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)

    assert run.returncode == 0, run.stderr[-3000:]
    assert downloads.count("model.safetensors") == 1
    assert list((tmp_path / "weights").rglob("model.safetensors"))
    assert "Download" in run.stderr
