"""What the log says of the settings while an engine starts."""

import json
import logging

import pytest
import vllm.logger
from masked_lm import save_tiny_modernbert
from toys import TOYS, toy_path
from transformers import LlamaConfig
from vllm import EngineArgs
from vllm.platforms import current_platform

from vllm_blockserve.config.scheduler_flag import SCHEDULER_CLASS
from vllm_blockserve.models.providers import find_other_provider
from vllm_blockserve.scheduler.startup_log import log_settings
from vllm_blockserve.worker.cpu import kv_cache_size


@pytest.fixture
def log(caplog, monkeypatch):
    """The records of vLLM's loggers and the plugin's, also those that a process logs only once."""
    # Not a handler, which vLLM would remove when it configures its logging.
    monkeypatch.setattr(logging.Logger, "callHandlers", staticmethod(caplog.handler.handle))
    vllm.logger._print_warning_once.cache_clear()
    vllm.logger._print_info_once.cache_clear()
    return caplog


def start(model, **engine_args):
    """Do what a server's start does with its config, short of loading the model."""
    config = EngineArgs(str(model), **engine_args).create_engine_config()
    config.scheduler_config.get_scheduler_cls()
    config.model_config.get_diff_sampling_param()
    return config


def warnings_in(log):
    return [record.getMessage() for record in log.records if record.levelno >= logging.WARNING]


def ignored_settings(log):
    return [message for message in warnings_in(log) if "has no effect on decoding" in message]


# A start with no flags


@pytest.mark.parametrize("family", [*TOYS, "modernbert"])
def test_a_family_gets_no_warning_that_a_llama_does_not(log, tmp_path, family):
    engine_args = {}
    if family == "modernbert":
        model = tmp_path / family
        save_tiny_modernbert(model)
        engine_args["scheduler_cls"] = SCHEDULER_CLASS  # It is served only on request.
    else:
        model = toy_path(family)
    if family == "nemotron-diffusion" and find_other_provider(["NemotronLabsDiffusionModel"]):
        engine_args["scheduler_cls"] = SCHEDULER_CLASS  # Or it is told that vLLM has a model too.
    LlamaConfig(architectures=["LlamaForCausalLM"]).save_pretrained(tmp_path / "llama")
    log.clear()
    start(tmp_path / "llama")
    vllms_own = set(warnings_in(log))

    start(model, **engine_args)

    assert set(warnings_in(log)) == vllms_own


def test_the_generation_config_is_blamed_for_its_own_values_alone(log, tmp_path):
    model = toy_path("llada", tmp_path, generation={"repetition_penalty": 1.1, "temperature": 0.5})

    config = start(model, override_generation_config={"max_new_tokens": 9})

    (warning,) = [message for message in warnings_in(log) if "generation_config.json" in message]
    assert "`{'repetition_penalty': 1.1}`" in warning
    defaults = {"repetition_penalty": 1.1, "temperature": 0.0, "max_tokens": 9}
    assert config.model_config.get_diff_sampling_param() == defaults
    assert f"BlockServe's sampling defaults: {defaults}" in log.messages


# The defaults in force


@pytest.mark.parametrize(
    ("family", "options", "defaults"),
    [
        (
            "llada",
            {"threshold": 0.7},
            "block_length=32, rule=threshold, threshold=0.7, suffix=0, cache=dual, "
            "confidence=probability, refresh_interval=1, guidance=0.0, end_tokens=plain",
        ),
        (
            "dream",
            {"rule": "dream", "steps": 64},
            "rule=dream, steps=64, confidence=probability, guidance=0.0, end_tokens=plain",
        ),
        (
            "sdar",
            {"rule": "quota"},
            "block_length=4, rule=quota, confidence=probability, end_tokens=plain, steps=4",
        ),
        (
            "llada2",
            {"editing_threshold": 0.5},
            "block_length=32, rule=threshold, threshold=0.95, confidence=probability, "
            "editing_threshold=0.5, max_post_steps=16, end_tokens=plain",
        ),
        (
            "fast-dllm-v2",
            {"block_length": 16},
            "block_length=16, rule=threshold, threshold=0.9, confidence=probability, "
            "sub_block_cache=false, end_tokens=plain, sub_block_length=8",
        ),
    ],
    ids=lambda value: value if value in list(TOYS) else "",
)
def test_the_log_gives_the_defaults_that_the_model_decodes_with(log, family, options, defaults):
    config = start(toy_path(family), additional_config={"blockserve": options})

    log_settings(config, max_num_seqs=1, kv_capacity=4096, page_size=32)

    assert f"BlockServe's decoding defaults: {defaults}. " in log.text


# The context


@pytest.mark.parametrize("name", ["max_num_batched_tokens", "max_num_scheduled_tokens"])
def test_a_context_that_is_cut_to_the_token_budget_is_logged(log, name):
    start(toy_path("llada"), **{name: 2048})

    (message,) = [message for message in log.messages if "is cut" in message]
    assert message.startswith("max_model_len is cut from 4096 to 2048")
    assert message.endswith(f"raise --{name.replace('_', '-')}")


@pytest.mark.skipif(not current_platform.is_cpu(), reason="a GPU's KV cache is sized by vLLM")
def test_a_context_that_is_cut_to_the_kv_cache_is_logged(log, tmp_path, monkeypatch):
    monkeypatch.setattr(kv_cache_size, "DEFAULT_KV_CACHE_BYTES", 2**20)

    start(toy_path("sdar", tmp_path, {"max_position_embeddings": 32768}))

    assert "max_model_len is cut from 32768 to 4096, to fit a CPU's default KV cache" in log.text


def test_a_context_that_fits_is_not_said_to_be_cut(log):
    start(toy_path("llada"))

    assert "is cut" not in log.text


# Settings that only look like options


@pytest.mark.parametrize(
    ("name", "fields", "advice"),
    [
        ("override_generation_config", {"threshold": 0.5}, "config.blockserve.threshold"),
        ("override_generation_config", {"cfg_scale": 2}, "config.blockserve.guidance"),
        ("override_generation_config", {"max_denoising_steps": 2}, "config.blockserve.steps"),
        ("override_generation_config", {"decode_order": True}, "vllm_xargs.decode_order"),
        ("override_generation_config", {"blockserve": {"steps": 2}}, "of --additional-config"),
        ("override_generation_config", {"gen_length": 64}, "length is max_new_tokens"),
        ("override_generation_config", {"alg_temp": 0.5}, "are not offered"),
        ("hf_overrides", {"block_length": 8}, "config.blockserve.block_length"),
        ("hf_overrides", {"block_size": 8}, "config.blockserve.block_length"),
    ],
)
def test_an_option_in_another_flag_gets_a_warning_that_names_it(log, name, fields, advice):
    start(toy_path("llada"), **{name: fields})

    (warning,) = ignored_settings(log)
    assert warning.startswith(f"{next(iter(fields))!r} in --{name.replace('_', '-')}")
    assert warning.endswith(advice)


def test_an_option_in_a_generation_config_gets_a_warning_only_if_the_user_names_it(log, tmp_path):
    model = toy_path("dream", tmp_path / "model", generation={"steps": 512})
    (tmp_path / "generation_config.json").write_text(json.dumps({"threshold": 0.5}))

    start(model)
    start(model, generation_config=str(tmp_path))

    (warning,) = ignored_settings(log)
    assert warning.startswith("'threshold' in --generation-config")


def test_settings_that_do_have_an_effect_get_no_warning(log):
    sampling = {"temperature": 1, "top_k": 5, "top_p": 0.5, "min_p": 0.1, "max_new_tokens": 9}

    start(toy_path("sdar"), hf_overrides={"block_size": 8}, override_generation_config=sampling)

    assert ignored_settings(log) == []


@pytest.mark.parametrize(
    ("block_size", "options", "is_warned"),
    [(64, {}, True), (32, {}, False), (64, {"block_length": 32}, False)],
)
def test_a_page_size_that_may_be_meant_as_the_block_length(log, block_size, options, is_warned):
    start(toy_path("llada"), block_size=block_size, additional_config={"blockserve": options})

    assert ("set --additional-config.blockserve.block_length" in log.text) == is_warned


@pytest.mark.parametrize(
    ("engine_args", "option"),
    [
        ({"diffusion_config": {"canvas_length": 16}}, "block_length"),
        ({"speculative_config": {"method": "ngram", "num_speculative_tokens": 2}}, "drafts"),
        ({"enable_prefix_caching": True}, "cache=prefix"),
    ],
)
def test_a_rejected_flag_names_the_option_that_is_like_it(engine_args, option):
    with pytest.raises(ValueError, match=f"is not supported for LLaDA: .*`{option}`"):
        start(toy_path("llada"), **engine_args)


# Drafts


@pytest.mark.parametrize(
    ("budget", "message"),
    [(0, "Drafts are off"), (64, "Drafts may fill a forward pass up to 64 tokens")],
)
def test_the_log_says_whether_there_is_room_for_drafts(llada, log, monkeypatch, budget, message):
    monkeypatch.setattr(llada.worker.dummy_runs, "draft_token_budget", lambda: budget)
    monkeypatch.setattr(llada.block_runner, "draft_token_budget", None)  # To have it restored.

    llada.worker.measure_draft_token_budget()

    (logged,) = log.messages
    assert logged.startswith(message)
