"""Fine-tunes load as people save them, and `blockserve check` takes them too."""

import json

import pytest
import torch
from checkpoints import saved, weights_of
from checks import failed_checks
from engine_harness import Engine
from prompts import greedy_params, random_prompt
from safetensors.torch import save_file
from toys import END_OF_TURN, toy_path

from vllm_blockserve.config import engine_args

YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 1024}
WTE, HEAD = "model.transformer.wte.weight", "model.transformer.ff_out.weight"


def start(model, **arguments):
    return Engine(model, enforce_eager=True, max_model_len=256, **arguments)


def assert_checks(engine):
    assert failed_checks(engine) == []


def logprobs(engine):
    return engine.generate_outputs([random_prompt(40)], greedy_params(32, logprobs=0))[
        0
    ].cumulative_logprob


def with_more_rows(weights, *names):
    return weights | {name: torch.cat([weights[name], 0 * weights[name][:7]]) for name in names}


@pytest.mark.parametrize(
    ("family", "edit"),
    [
        ("llada", {"rope_theta": 2.0}),
        ("dream", {"rope_theta": 2.0}),
        ("dream", {"rope_scaling": YARN}),
    ],
)
def test_an_override_acts_as_the_same_edit_of_the_config(tmp_path, engines, family, edit):
    overridden = start(toy_path(family), hf_overrides=edit)
    assert (
        logprobs(overridden)
        == logprobs(start(toy_path(family, tmp_path, edit)))
        != logprobs(engines(family))
    )
    assert overridden.llm.model_config.hf_config.rope_parameters["rope_theta"] == edit.get(
        "rope_theta", 500_000
    )
    assert_checks(overridden)


def test_resized_embeddings(tmp_path, llada):
    engine = start(
        saved(
            "llada", tmp_path, with_more_rows(weights_of("llada"), WTE, HEAD), {"vocab_size": 1031}
        )
    )
    assert len(engine.generate_one([1, 1030], greedy_params(4))) == 4
    assert_checks(engine)


@pytest.mark.parametrize(
    ("weights", "config", "message"),
    [
        (
            with_more_rows(weights_of("llada"), WTE),
            {},
            rf"{WTE} has size \[1031, 128\], .* asks for \[1024, 128\]",
        ),
        (
            weights_of("llada"),
            {"mlp_hidden_size": 256},
            r"ff_out.weight has size \[128, 384\], .* \[128, 256\]",
        ),
        (
            weights_of("llada") | {"v_head.weight": torch.ones(1)},
            {},
            "has the tensor v_head.weight, which LLaDA lacks",
        ),
    ],
    ids=["embedding alone", "smaller config", "extra tensor"],
)
def test_a_tensor_that_does_not_fit_is_named(tmp_path, weights, config, message):
    with pytest.raises(ValueError, match=message):
        start(saved("llada", tmp_path, weights, config))


@pytest.mark.parametrize(
    ("family", "tied"), [("dream", "tie_word_embeddings"), ("llada", "weight_tying")]
)
def test_a_tied_head_that_is_stored_too_in_a_bin_file(tmp_path, family, tied):
    weights = weights_of(family)
    embedding, head = (
        (WTE, HEAD) if family == "llada" else ("model.embed_tokens.weight", "lm_head.weight")
    )
    (toy_path(family, tmp_path, {tied: True}) / "model.safetensors").unlink()
    torch.save(weights | {head: weights[embedding]}, tmp_path / "pytorch_model.bin")
    assert_checks(start(tmp_path))


def test_a_stray_adapter_is_named_and_not_applied(tmp_path, monkeypatch, dream):
    warnings, index = [], dict.fromkeys(weights_of("dream"), "model.safetensors")
    monkeypatch.setattr(
        engine_args.logger, "warning", lambda message, *args: warnings.append(message)
    )
    (toy_path("dream", tmp_path) / "model.safetensors.index.json").write_text(
        json.dumps({"weight_map": index})
    )
    (tmp_path / "adapter_config.json").write_text("{}")
    save_file(
        {"base_model.model.lm_head.lora_A.weight": torch.ones(1)},
        tmp_path / "adapter_model.safetensors",
    )
    engine = start(tmp_path)
    assert len(warnings) == 1 and "adapter, which is not applied" in warnings[0]
    assert logprobs(engine) == pytest.approx(logprobs(dream), abs=1e-3)
    assert_checks(engine)


def test_a_pad_token_of_its_own_ends_the_reply(tmp_path):
    settings = toy_path("dream", tmp_path) / "tokenizer_config.json"
    settings.write_text(
        json.dumps(json.loads(settings.read_text()) | {"pad_token": "<|start_header_id|>"})
    )
    engine = start(tmp_path)
    pad = engine.llm.get_tokenizer().pad_token_id
    with engine.fixed_logits({pad: 99}):
        assert pad != END_OF_TURN and engine.generate_one(
            [1], greedy_params(8, ignore_eos=False)
        ) == [pad]
        assert engine.generate_one([1], greedy_params(8)) == [pad] * 8
