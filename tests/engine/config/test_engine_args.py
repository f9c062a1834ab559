"""From command-line flags to vLLM's finished config, and on to an engine's start."""

import json
import pkgutil

import pytest
import torch
import vllm
from engine_harness import Engine
from prompts import greedy_params, random_prompt
from safetensors.torch import load_file, save_file
from toys import toy_path
from transformers import LlamaConfig
from vllm import EngineArgs
from vllm.config import VllmConfig
from vllm.engine.arg_utils import AsyncEngineArgs
from vllm.model_executor.models.config import MODELS_CONFIG_MAP
from vllm.transformers_utils.config import HFConfigParser
from vllm.usage.usage_lib import UsageContext
from vllm.utils.argparse_utils import FlexibleArgumentParser

from vllm_blockserve import patches
from vllm_blockserve.config.scheduler_flag import SCHEDULER_CLASS
from vllm_blockserve.scheduler.policies import CyclePolicy
from vllm_blockserve.scheduler.scheduler import BlockScheduler


def build_config(model, flags=""):
    """The VllmConfig that `vllm serve` would build. No flag's value may hold a space."""
    parser = AsyncEngineArgs.add_cli_args(FlexibleArgumentParser())
    args = AsyncEngineArgs.from_cli_args(parser.parse_args(["--model", str(model), *flags.split()]))
    return args.create_engine_config(UsageContext.OPENAI_API_SERVER)


# Defaults


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--scheduler blockserve",
        "--scheduler-cls vllm_blockserve.scheduler.adapter.BlockScheduler",
        "--no-enable-prefix-caching --no-async-scheduling",
    ],
)
def test_a_diffusion_model_needs_no_flag(flags):
    config = build_config(toy_path("llada"), flags)

    assert config.scheduler_config.scheduler_cls == SCHEDULER_CLASS
    assert config.model_config.max_model_len == 4096
    assert config.model_config.dtype == torch.bfloat16
    assert not config.cache_config.enable_prefix_caching
    assert not config.scheduler_config.enable_chunked_prefill


def test_hf_overrides_take_the_checkpoints_own_field_names():
    config = build_config(toy_path("llada"), '--hf-overrides {"max_sequence_length":300}')

    assert config.model_config.max_model_len == 300


def test_the_same_arguments_can_build_a_config_twice():
    args = EngineArgs(model=str(toy_path("dream")))

    first = args.create_engine_config()
    second = args.create_engine_config()

    assert second.model_config.max_model_len == first.model_config.max_model_len


@pytest.mark.parametrize(
    ("flags", "max_model_len", "token_budget"),
    [
        ("--max-num-batched-tokens 100", 100, 100),
        ("--max-num-batched-tokens 9000", 9000, 9000),
        ("--max-model-len 20000", 20000, 20000),
        ("--max-model-len 500 --max-num-batched-tokens 600", 500, 600),
    ],
)
def test_the_longest_sequence_fits_the_token_budget(tmp_path, flags, max_model_len, token_budget):
    model = toy_path("dream", tmp_path, {"max_position_embeddings": 131072})

    config = build_config(model, flags)

    assert config.model_config.max_model_len == max_model_len
    assert config.scheduler_config.max_num_batched_tokens == token_budget


@pytest.fixture
def long_sdar(tmp_path):
    """A block-causal checkpoint with a long context, and sampling defaults from its base model."""
    return toy_path(
        "sdar",
        tmp_path,
        config={"max_position_embeddings": 32768},
        generation={"top_k": 20, "repetition_penalty": 1.1},
    )


def test_a_block_causal_model_gets_prefix_caching_and_chunked_prefill(long_sdar):
    config = build_config(long_sdar)

    assert config.cache_config.enable_prefix_caching
    assert config.scheduler_config.enable_chunked_prefill
    assert config.model_config.max_model_len == 32768
    assert config.scheduler_config.max_num_batched_tokens == 4096


def test_prefix_caching_and_chunked_prefill_can_be_turned_off(long_sdar):
    config = build_config(long_sdar, "--no-enable-prefix-caching --no-enable-chunked-prefill")

    assert not config.cache_config.enable_prefix_caching
    assert config.model_config.max_model_len == 4096


def test_sampling_defaults_from_a_base_model_are_ignored(long_sdar):
    assert build_config(long_sdar).model_config.get_diff_sampling_param() == {"temperature": 0}


# Autoregressive models


@pytest.fixture(scope="module")
def llama(tmp_path_factory):
    folder = tmp_path_factory.mktemp("llama")
    LlamaConfig(
        architectures=["LlamaForCausalLM"],
        vocab_size=1024,
        hidden_size=128,
        intermediate_size=128,
        num_hidden_layers=1,
        num_attention_heads=4,
    ).save_pretrained(folder)
    return folder


def test_an_autoregressive_model_is_left_alone(llama):
    config = build_config(llama)

    assert config.scheduler_config.scheduler_cls is None
    assert "blockserve" not in config.parallel_config.worker_cls
    assert config.cache_config.enable_prefix_caching
    assert config.model_config.get_diff_sampling_param() == {}


@pytest.mark.parametrize(
    "flags", ["--scheduler blockserve", '--additional-config {"blockserve":{}}']
)
def test_an_autoregressive_model_rejects_blockserves_flags(llama, flags):
    message = r"blockserve.* is for diffusion models, and .* is a LlamaForCausalLM"
    with pytest.raises(ValueError, match=message):
        build_config(llama, flags)


# Rejections


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (
            "--max-model-len 600 --max-num-batched-tokens 500",
            r"max_model_len \(600\) .* max_num_batched_tokens \(500\)",
        ),
        ("--pipeline-parallel-size 2", "--pipeline-parallel-size .* not supported for LLaDA"),
        ("--enable-expert-parallel", "--enable-expert-parallel .* for LLaDA: it has no experts"),
        ("--enable-prefix-caching", "--enable-prefix-caching .* bidirectional attention"),
        ("--enable-chunked-prefill", "--enable-chunked-prefill .* bidirectional attention"),
        ("--async-scheduling", "--async-scheduling .* not supported for LLaDA"),
        ("--enable-prompt-embeds", "--enable-prompt-embeds .* not supported for LLaDA"),
        ('--eplb-config {"window_size":5}', "--eplb-config .* not supported for LLaDA"),
        (
            '--speculative-config {"method":"ngram","num_speculative_tokens":2}',
            "--speculative-config .* not supported for LLaDA",
        ),
        (
            "--scheduler blockserve --scheduler-cls my.Scheduler",
            "--scheduler-cls .* not supported for LLaDA",
        ),
        ("--attention-backend ROCM_ATTN", "ROCM_ATTN is not supported for diffusion models"),
        (
            '--additional-config {"blockserve":{"drafts":8}}',
            "drafts=8 .* 'auto' or a whole number from 0 to 7",
        ),
        ('--additional-config {"blockserve":{"template":[5]}}', "template belongs to one request"),
        ('--additional-config {"blockserve":{"colour":1}}', "the options are block_length"),
        ('--additional-config {"blockserve":{"max_wait":-1}}', "max_wait=-1 .* from 0 to 86400"),
        ('--additional-config {"blockserve":{"sort":true}}', "sort=true has no effect"),
        ('--additional-config {"blockserve":"cycle"}', "must be an object"),
        ('--additional-config {"blockserv":{}}', "under the key 'blockserve'"),
        ('--additional-config {"policy":"cycle"}', "under the key 'blockserve'"),
        ('--additional-config {"blockserve":{"polcy":"cycle"}}', "did you mean 'policy'"),
        (
            '--additional-config {"blockserve":{"block_length":5000}}',
            "block_length=5000 is above max_model_len",
        ),
    ],
)
def test_an_unsupported_flag_is_rejected(flags, message):
    with pytest.raises(ValueError, match=message):
        build_config(toy_path("llada"), flags)


@pytest.mark.parametrize(
    "name", ["enable_prefix_caching", "enable_chunked_prefill", "enable_prompt_embeds"]
)
def test_a_flag_that_is_set_after_a_first_config_is_rejected(name):
    args = EngineArgs(model=str(toy_path("dream")))
    args.create_engine_config()
    setattr(args, name, True)

    with pytest.raises(ValueError, match=f"{name}=True.* is not supported"):
        args.create_engine_config()


@pytest.mark.parametrize(
    ("family", "flags", "message"),
    [
        (
            "llada2",
            "--data-parallel-size 2",
            "--data-parallel-size is not supported for LLaDA2: .* lockstep",
        ),
        ("llada-moe", "--enable-lora", "--enable-lora is not supported for LLaDA-MoE on a CPU"),
        (
            "llada2",
            "--enable-expert-parallel --quantization fp8_per_channel",
            "--enable-expert-parallel is not supported for LLaDA2 on a CPU: .* quantized",
        ),
    ],
)
def test_a_flag_that_an_moe_model_cannot_have_is_rejected(family, flags, message):
    with pytest.raises(ValueError, match=message):
        build_config(toy_path(family), flags)


@pytest.mark.parametrize(
    ("family", "config_changes", "variant"),
    [
        ("llada", {"alibi": True}, "LLaDA with alibi=True"),
        (
            "llada",
            {"architectures": ["LLaDAVisionModel"]},
            "LLaDAVisionModel of model type 'llada'",
        ),
        ("llada-moe", {"moe_layer_freq": [0, 1, 1, 1]}, r"moe_layer_freq\)"),
        ("llada-moe", {"clip_qkv": 8}, "LLaDA-MoE with clip_qkv=8"),
        (
            "llada-moe",
            {"shared_expert_intermediate_size": 64},
            "shared_expert_intermediate_size=64",
        ),
        (
            "llada2",
            {"block_size": 32, "expert_capacity": 48},
            "LLaDA2.2, which routes whole blocks to its experts,",
        ),
        ("sdar", {"model_type": "sdar_moe"}, r"sdar_moe\)"),
        ("sdar", {"use_sliding_window": True}, "SDAR with use_sliding_window=True"),
        ("nemotron-diffusion", {"dlm_paradigm": "autoregressive"}, "dlm_paradigm='autoregressive'"),
    ],
)
def test_an_unsupported_variant_of_a_family_is_rejected(tmp_path, family, config_changes, variant):
    with pytest.raises(ValueError, match=f"{variant} is not supported"):
        build_config(toy_path(family, tmp_path, config_changes))


# A vLLM that bypasses a patch


@pytest.mark.parametrize("target", [patches.CHECK_FLAGS, patches.SET_TOKEN_BUDGET])
def test_start_up_fails_if_a_patch_of_the_engine_args_does_not_run(monkeypatch, target):
    args = EngineArgs(model=str(toy_path("dream")))  # This loads the plugin.
    patched = pkgutil.resolve_name(target)
    monkeypatch.setattr(EngineArgs, patched.__name__, patched.__wrapped__)

    with pytest.raises(patches.NotRunError, match=f"{patched.__name__} did not run"):
        args.create_engine_config()


def test_start_up_fails_if_the_architectures_config_hook_does_not_run(monkeypatch):
    args = EngineArgs(model=str(toy_path("dream")))
    monkeypatch.delitem(MODELS_CONFIG_MAP, "DreamModel")

    with pytest.raises(patches.NotRunError, match="MODELS_CONFIG_MAP did not run"):
        args.create_engine_config()


def test_start_up_fails_if_the_config_is_not_parsed_by_its_family(monkeypatch, llama, tmp_path):
    fields = json.loads((llama / "config.json").read_text()) | {"architectures": ["DreamModel"]}
    (tmp_path / "config.json").write_text(json.dumps(fields))
    args = EngineArgs(model=str(tmp_path))
    monkeypatch.setattr(HFConfigParser, "parse", HFConfigParser.parse.__wrapped__)

    with pytest.raises(patches.NotRunError, match=r"HFConfigParser\.parse did not run"):
        args.create_engine_config()


def test_the_scheduler_rejects_a_config_that_was_not_built_from_engine_args():
    model_config = EngineArgs(model=str(toy_path("dream")), max_model_len=256).create_model_config()
    config = VllmConfig(model_config=model_config)  # As `vllm launch render` does, with no engine.

    with pytest.raises(patches.NotRunError, match="Build the engine from EngineArgs"):
        BlockScheduler(config)


# Starting an engine


def test_server_options_reach_the_engine(llada):
    request_options = {"block_length": 16, "threshold": 0.5}
    engine = Engine(
        toy_path("llada"),
        enforce_eager=True,
        skip_tokenizer_init=True,
        additional_config={"blockserve": {"policy": "cycle", **request_options}},
    )
    prompt = random_prompt(20)

    by_default = engine.generate_one(prompt, greedy_params(96, ignore_eos=False))
    by_request = llada.generate_one(prompt, greedy_params(96, request_options, ignore_eos=False))

    assert type(engine.scheduler.block_policy) is CyclePolicy
    assert by_default == by_request


def test_the_scheduler_rejects_a_kv_cache_smaller_than_the_longest_sequence(monkeypatch):
    # vLLM has a check of its own, which would come first.
    module = "kv_cache_utils" if vllm.__version__.startswith("0.32") else "kv_cache_planning"
    monkeypatch.setattr(
        f"vllm.v1.core.{module}._check_enough_kv_cache_memory", lambda *args, **kwargs: None
    )

    message = r"KV cache holds 224 tokens, fewer than max_model_len \(256\)"
    with pytest.raises(ValueError, match=message):
        Engine(
            toy_path("llada"),
            enforce_eager=True,
            max_model_len=256,
            block_size=32,
            num_gpu_blocks_override=8,
        )


@pytest.mark.parametrize(
    ("family", "name"),
    [
        ("llada", "model.transformer.blocks.2.k_proj.weight"),
        ("llada", "model.transformer.ff_out.weight"),
        ("dream", "model.layers.0.self_attn.v_proj.bias"),
    ],
)
def test_a_checkpoint_with_a_missing_tensor_is_rejected(tmp_path, family, name):
    weights = load_file(toy_path(family) / "model.safetensors")
    del weights[name]
    save_file(weights, toy_path(family, tmp_path) / "model.safetensors")

    with pytest.raises(ValueError, match=f"lacks 1 tensors: {name}"):
        Engine(tmp_path, enforce_eager=True)
