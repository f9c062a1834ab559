"""`blockserve check` passes a sound engine, and fails one that misreads its checkpoint."""

import contextlib
import io
import json

import planted_errors
import pytest
from checks import failed_checks
from engine_harness import Engine
from masked_lm import OPT_IN, save_tiny_modernbert
from toys import toy_path

from vllm_blockserve.cli.check.command import check
from vllm_blockserve.cli.check.logprobs import check_logprobs
from vllm_blockserve.cli.check.verdict import Status
from vllm_blockserve.worker.cpu.attention import CpuPagedAttention

# A checkpoint's own modeling code. `{mask}` is the attention mask that it uses.
REMOTE_CODE = """
from transformers import Qwen2Config, Qwen2ForCausalLM
import torch

class DreamConfig(Qwen2Config):
    model_type = "Dream"

class DreamModel(Qwen2ForCausalLM):
    config_class = DreamConfig

    def forward(self, input_ids):
        length = input_ids.shape[1]
        return super().forward(input_ids, attention_mask={mask})
"""
BIDIRECTIONAL_MASK = "torch.ones(1, 1, length, length, dtype=torch.bool)"


def start(model, **engine_args):
    return Engine(model, enforce_eager=True, max_model_len=512, **OPT_IN | engine_args)


def verdict_against_transformers(engine):
    verdict = check_logprobs(engine.llm)[-1]
    assert "against transformers" in verdict.description
    return verdict


def save_dream_with_remote_code(folder, mask=BIDIRECTIONAL_MASK):
    auto_map = {"AutoConfig": "modeling.DreamConfig", "AutoModel": "modeling.DreamModel"}
    toy_path("dream", folder, config={"auto_map": auto_map})
    (folder / "modeling.py").write_text(REMOTE_CODE.format(mask=mask))
    (folder / "generation_config.json").write_text(json.dumps({}))
    return folder


def run_check(model):
    """The command's exit status and its report."""
    # Not capsys: an engine resets logging, and absl's handler would then close pytest's own stderr.
    with contextlib.redirect_stdout(io.StringIO()) as stdout:
        exit_status = check(model, {"enforce_eager": True})
    return exit_status, stdout.getvalue()


@pytest.mark.slow
def test_a_sound_model_exits_with_0():
    exit_status, report = run_check("toy-dream")

    assert exit_status == 0
    assert "| ok | Triton kernels" in report
    assert "| ok | against the reference model, with no cache" in report
    assert "| ok | cache=dual" in report
    assert report.count("| ok |") == 3


@pytest.mark.slow
def test_an_engine_that_loses_kv_exits_with_1(monkeypatch):
    monkeypatch.setattr(CpuPagedAttention, "write_last_layer", lambda *args: None)

    exit_status, report = run_check("toy-llada")

    assert exit_status == 1
    assert "| FAILED | cache=dual" in report


def test_a_sound_model_passes_whatever_the_servers_default_options():
    defaults = {"editing_threshold": 0, "rule": "quota", "confidence": "entropy"}
    engine = start(toy_path("llada2"), additional_config={"blockserve": defaults})

    assert failed_checks(engine) == []


@pytest.mark.parametrize(
    ("family", "plant_error"),
    [
        ("llada", planted_errors.wrong_rope_theta),
        ("dream", planted_errors.wrong_logit_shift),
        ("sdar", planted_errors.wrong_block_edge),
        ("nemotron-diffusion", planted_errors.wrong_block_edge),
        ("llada", planted_errors.lost_layer),
    ],
)
def test_a_planted_error_is_found_even_in_bfloat16(monkeypatch, family, plant_error):
    plant_error(monkeypatch)

    assert failed_checks(start(toy_path(family), dtype="bfloat16"))


def test_the_reference_model_follows_an_override_function():
    def change_the_model(config):
        if not config.model_type.startswith("dummy_"):
            config.rope_parameters["rope_theta"] /= 10
            config.rms_norm_eps = 0.01
        return config

    assert failed_checks(start(toy_path("llada"), hf_overrides=change_the_model)) == []


def test_random_weights_are_not_compared_with_the_checkpoint(llada, monkeypatch):
    monkeypatch.setattr(llada.llm.llm_engine.vllm_config.load_config, "load_format", "dummy")

    (verdict,) = check_logprobs(llada.llm)

    assert verdict.status is Status.SKIPPED
    assert "load_format='dummy'" in verdict.description


def test_a_model_that_transformers_implements_is_compared_with_it(tmp_path):
    engine = start(save_tiny_modernbert(tmp_path))

    assert verdict_against_transformers(engine).status is Status.OK


def test_remote_code_is_skipped_unless_it_is_trusted(tmp_path):
    verdict = verdict_against_transformers(start(save_dream_with_remote_code(tmp_path)))

    assert verdict.status is Status.SKIPPED
    assert "pass trust_remote_code" in verdict.description


def test_trusted_remote_code_agrees_with_a_sound_engine(tmp_path):
    engine = start(save_dream_with_remote_code(tmp_path), trust_remote_code=True)

    assert verdict_against_transformers(engine).status is Status.OK


def test_trusted_remote_code_finds_a_planted_error(tmp_path, monkeypatch):
    planted_errors.wrong_rope_theta(monkeypatch)
    engine = start(save_dream_with_remote_code(tmp_path), trust_remote_code=True)

    assert verdict_against_transformers(engine).status is Status.FAILED


@pytest.mark.parametrize(
    ("mask", "reason"),
    [
        pytest.param("None", "does not use the attention mask", id="causal"),
        pytest.param("1 / 0", "pass failed", id="raises"),
    ],
)
def test_remote_code_that_cannot_be_compared_is_skipped(tmp_path, mask, reason):
    engine = start(save_dream_with_remote_code(tmp_path, mask), trust_remote_code=True)

    verdict = verdict_against_transformers(engine)

    assert verdict.status is Status.SKIPPED
    assert reason in verdict.description
