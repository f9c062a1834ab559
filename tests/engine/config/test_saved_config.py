"""A family's config through `save_pretrained`, and a config.json with a trainer's own fields."""

import json

import pytest
from masked_lm import OPT_IN, save_tiny_modernbert
from toys import TOYS, toy_path
from vllm import EngineArgs


def load(folder, **engine_args):
    return EngineArgs(str(folder), **engine_args).create_model_config().hf_config


def stored_fields(folder):
    return json.loads((folder / "config.json").read_text())


def edit(folder, changes):
    (folder / "config.json").write_text(json.dumps(stored_fields(folder) | changes))


@pytest.mark.parametrize("family", TOYS)
def test_an_edit_of_a_saved_config_counts(tmp_path, family):
    load(toy_path(family)).save_pretrained(tmp_path)

    edit(tmp_path, {"vocab_size": 2048})

    assert load(tmp_path).vocab_size == 2048


@pytest.mark.parametrize("family", TOYS)
def test_an_engines_config_is_saved_as_the_checkpoint_had_it(tmp_path, family):
    args = EngineArgs(str(toy_path(family)), max_model_len=64, max_num_batched_tokens=256)
    original = stored_fields(toy_path(family))

    args.create_engine_config().model_config.hf_config.save_pretrained(tmp_path)

    saved = stored_fields(tmp_path)
    assert {name: saved[name] for name in original} == original


def test_a_masked_language_model_is_saved_under_its_own_architecture(tmp_path):
    load(save_tiny_modernbert(tmp_path), **OPT_IN).save_pretrained(tmp_path)

    assert stored_fields(tmp_path)["architectures"] == ["ModernBertForMaskedLM"]


def test_changes_are_saved_under_the_checkpoints_own_names(tmp_path):
    config = load(toy_path("llada"), hf_overrides={"max_sequence_length": 300})
    config.num_hidden_layers = 2

    config.save_pretrained(tmp_path)

    assert stored_fields(tmp_path)["n_layers"] == 2
    assert stored_fields(tmp_path)["max_sequence_length"] == 300


@pytest.mark.parametrize("family", TOYS)
def test_a_config_can_be_rebuilt_from_its_changed_dict(family):
    config = load(toy_path(family))
    fields = config.to_dict() | {"vocab_size": 2048}

    assert type(config).from_dict(fields).to_dict() == fields


@pytest.mark.parametrize("source", ["my-run", {"vocab_size": 7}, None])
def test_a_field_named_source_is_like_any_other(tmp_path, source):
    config = load(toy_path("llada", tmp_path, {"source": source}), hf_overrides={"n_layers": 2})

    assert config.source == source
    assert config.vocab_size == 1024
    assert config.num_hidden_layers == 2


def test_a_trainers_field_does_not_hide_the_familys_declaration(tmp_path):
    fields = dict.fromkeys(["scheme", "title", "default_options", "update"], "my-run")
    args = EngineArgs(str(toy_path("sdar", tmp_path, fields)))

    config = args.create_engine_config().model_config.hf_config

    assert config.scheme.is_block_causal
    assert config.title == "SDAR"
