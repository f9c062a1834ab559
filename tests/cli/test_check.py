"""`blockserve check` finds errors in how the engine reads a checkpoint, and compares with transformers."""

import json
import textwrap

import planted_errors
import pytest
from checks import failed_checks
from engine_harness import Engine
from masked_lm import OPT_IN, save_tiny_modernbert
from toys import toy_path

from vllm_blockserve.cli.check.logprobs import check_logprobs
from vllm_blockserve.cli.check.verdict import Status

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


def start(model, **arguments):
    return Engine(model, enforce_eager=True, max_model_len=512, **OPT_IN | arguments)


def against_transformers(engine):
    return check_logprobs(engine.llm)[-1]


def dream_with_remote_code(folder, mask=BIDIRECTIONAL_MASK):
    auto_map = {"AutoConfig": "modeling.DreamConfig", "AutoModel": "modeling.DreamModel"}
    toy_path("dream", folder, {"auto_map": auto_map})
    (folder / "modeling.py").write_text(textwrap.dedent(REMOTE_CODE).format(mask=mask))
    (folder / "generation_config.json").write_text(json.dumps({}))
    return folder


@pytest.mark.parametrize(
    ("family", "plant"),
    [
        ("llada", planted_errors.wrong_rope_theta),
        ("dream", planted_errors.wrong_logit_shift),
        ("sdar", planted_errors.wrong_block_edge),
        ("nemotron-diffusion", planted_errors.wrong_block_edge),
        ("llada", planted_errors.lost_layer),
    ],
)
def test_a_planted_error_fails_it_even_in_bfloat16(monkeypatch, family, plant):
    plant(monkeypatch)

    assert failed_checks(start(toy_path(family), dtype="bfloat16"))


def test_a_model_that_transformers_has_is_compared_with_it(tmp_path):
    assert against_transformers(start(save_tiny_modernbert(tmp_path))).status is Status.OK


def test_remote_code_is_not_run_unless_it_is_trusted(tmp_path):
    verdict = against_transformers(start(dream_with_remote_code(tmp_path)))

    assert verdict.status is Status.SKIPPED
    assert "pass trust_remote_code" in verdict.description


def test_trusted_remote_code_is_compared_with(tmp_path):
    engine = start(dream_with_remote_code(tmp_path), trust_remote_code=True)

    assert against_transformers(engine).status is Status.OK


def test_trusted_remote_code_finds_a_planted_error(tmp_path, monkeypatch):
    planted_errors.wrong_rope_theta(monkeypatch)
    engine = start(dream_with_remote_code(tmp_path), trust_remote_code=True)

    assert against_transformers(engine).status is Status.FAILED


@pytest.mark.parametrize(
    ("mask", "reason"), [("None", "does not use the attention mask"), ("1 / 0", "pass failed")]
)
def test_remote_code_that_cannot_be_compared_is_no_failure(tmp_path, mask, reason):
    verdict = against_transformers(
        start(dream_with_remote_code(tmp_path, mask), trust_remote_code=True)
    )

    assert verdict.status is Status.SKIPPED
    assert reason in verdict.description
