"""Fine-tunes load in the forms that people save them in, and pass `blockserve check`."""

import json
import logging

import pytest
import torch
from checkpoints import save_checkpoint, weights_of
from checks import failed_checks
from engine_harness import Engine
from prompts import greedy_params, random_prompt
from safetensors.torch import save_file
from toys import END_OF_TURN, VOCAB_SIZE, toy_path

TOY_ROPE_THETA = 500_000
YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 1024}
LLADA_EMBEDDING = "model.transformer.wte.weight"
LLADA_HEAD = "model.transformer.ff_out.weight"
NUM_ADDED_TOKENS = 7


def start(model, **engine_args):
    return Engine(model, enforce_eager=True, max_model_len=256, **engine_args)


def reply_logprob(engine):
    """One number that differs between models that compute differently."""
    (reply,) = engine.generate_outputs([random_prompt(40)], greedy_params(32, logprobs=0))
    return reply.cumulative_logprob


def llada_weights_with_added_tokens(*tensor_names):
    weights = weights_of("llada")
    for name in tensor_names:
        zeros = torch.zeros_like(weights[name][:NUM_ADDED_TOKENS])
        weights[name] = torch.cat([weights[name], zeros])
    return weights


@pytest.fixture
def blockserve_warnings(monkeypatch):
    """A list that gains the format string of each warning that the plugin logs."""
    warnings = []
    logger = logging.getLogger("vllm.blockserve")
    monkeypatch.setattr(logger, "warning", lambda message, *args: warnings.append(message))
    return warnings


@pytest.mark.parametrize(
    ("family", "changes"),
    [
        ("llada", {"rope_theta": 2.0}),
        ("dream", {"rope_theta": 2.0}),
        ("dream", {"rope_scaling": YARN}),
    ],
)
def test_an_override_acts_as_the_same_edit_of_the_config(tmp_path, engines, family, changes):
    overridden = start(toy_path(family), hf_overrides=changes)
    edited = start(toy_path(family, copy_to=tmp_path, config=changes))

    assert reply_logprob(overridden) == reply_logprob(edited)
    assert reply_logprob(edited) != reply_logprob(engines(family))
    rope_parameters = overridden.llm.model_config.hf_config.rope_parameters
    assert rope_parameters["rope_theta"] == changes.get("rope_theta", TOY_ROPE_THETA)
    assert failed_checks(overridden) == []


def test_resized_embeddings_load(tmp_path):
    vocab_size = VOCAB_SIZE + NUM_ADDED_TOKENS
    weights = llada_weights_with_added_tokens(LLADA_EMBEDDING, LLADA_HEAD)

    engine = start(save_checkpoint("llada", tmp_path, weights, {"vocab_size": vocab_size}))

    assert len(engine.generate_one([1, vocab_size - 1], greedy_params(4))) == 4
    assert failed_checks(engine) == []


@pytest.mark.parametrize(
    ("weights", "config", "message"),
    [
        pytest.param(
            llada_weights_with_added_tokens(LLADA_EMBEDDING),
            {},
            rf"{LLADA_EMBEDDING} has size \[1031, 128\], .* asks for \[1024, 128\]",
            id="larger embedding",
        ),
        pytest.param(
            weights_of("llada"),
            {"mlp_hidden_size": 256},
            r"ff_out.weight has size \[128, 384\], .* \[128, 256\]",
            id="smaller config",
        ),
        pytest.param(
            weights_of("llada") | {"v_head.weight": torch.ones(1)},
            {},
            "has the tensor v_head.weight, which LLaDA lacks",
            id="extra tensor",
        ),
    ],
)
def test_a_tensor_that_does_not_fit_is_named(tmp_path, weights, config, message):
    with pytest.raises(ValueError, match=message):
        start(save_checkpoint("llada", tmp_path, weights, config))


@pytest.mark.parametrize(
    ("family", "tying_field", "embedding", "head"),
    [
        ("dream", "tie_word_embeddings", "model.embed_tokens.weight", "lm_head.weight"),
        ("llada", "weight_tying", LLADA_EMBEDDING, LLADA_HEAD),
    ],
    ids=["dream", "llada"],
)
def test_a_bin_file_may_store_a_tied_head_too(tmp_path, family, tying_field, embedding, head):
    toy_path(family, copy_to=tmp_path, config={tying_field: True})
    (tmp_path / "model.safetensors").unlink()
    weights = weights_of(family)
    weights[head] = weights[embedding]
    torch.save(weights, tmp_path / "pytorch_model.bin")

    assert failed_checks(start(tmp_path)) == []


def test_a_lora_beside_the_weights_gets_a_warning_and_is_not_applied(
    tmp_path, dream, blockserve_warnings
):
    toy_path("dream", copy_to=tmp_path)
    index = {"weight_map": dict.fromkeys(weights_of("dream"), "model.safetensors")}
    (tmp_path / "model.safetensors.index.json").write_text(json.dumps(index))
    (tmp_path / "adapter_config.json").write_text("{}")
    lora_weights = {"base_model.model.lm_head.lora_A.weight": torch.ones(1)}
    save_file(lora_weights, tmp_path / "adapter_model.safetensors")

    engine = start(tmp_path)

    assert len(blockserve_warnings) == 1
    assert "adapter, which is not applied" in blockserve_warnings[0]
    assert reply_logprob(engine) == pytest.approx(reply_logprob(dream), abs=1e-3)
    assert failed_checks(engine) == []


def test_the_tokenizers_pad_token_ends_a_reply(tmp_path):
    config_file = toy_path("dream", copy_to=tmp_path) / "tokenizer_config.json"
    tokenizer_config = json.loads(config_file.read_text())
    config_file.write_text(json.dumps(tokenizer_config | {"pad_token": "<|start_header_id|>"}))
    engine = start(tmp_path)
    pad_id = engine.llm.get_tokenizer().pad_token_id
    assert pad_id != END_OF_TURN

    with engine.constant_logits({pad_id: 99}):
        assert engine.generate_one([1], greedy_params(8, ignore_eos=False)) == [pad_id]
        assert engine.generate_one([1], greedy_params(8, ignore_eos=True)) == [pad_id] * 8
