"""Engine flags and server options, as far as vLLM's finished configuration."""

import dataclasses
import re

import pytest
import torch
from engine_harness import Engine
from prompts import greedy_params, random_prompt
from safetensors.torch import load_file, save_file
from toys import ROOT, toy_path
from transformers import LlamaConfig
from vllm import EngineArgs, SamplingParams
from vllm.engine.arg_utils import AsyncEngineArgs
from vllm.entrypoints.openai.chat_completion.protocol import ChatCompletionRequest
from vllm.entrypoints.openai.completion.protocol import CompletionRequest
from vllm.usage.usage_lib import UsageContext
from vllm.utils.argparse_utils import FlexibleArgumentParser

from vllm_blockserve.config import support, vllm_config
from vllm_blockserve.decoding.options import parse_request_options, parse_server_options


def configure(model, flags=""):
    parser = AsyncEngineArgs.add_cli_args(FlexibleArgumentParser())
    args = AsyncEngineArgs.from_cli_args(parser.parse_args(["--model", str(model), *flags.split()]))
    return args.create_engine_config(UsageContext.OPENAI_API_SERVER)


@pytest.fixture(scope="module")
def llama(tmp_path_factory):
    folder = tmp_path_factory.mktemp("llama")
    sizes = {
        "hidden_size": 128,
        "intermediate_size": 128,
        "num_hidden_layers": 1,
        "num_attention_heads": 4,
    }
    LlamaConfig(architectures=["LlamaForCausalLM"], vocab_size=1024, **sizes).save_pretrained(
        folder
    )
    return folder


@pytest.mark.parametrize(
    "flags", ["", "--scheduler blockserve", "--no-enable-prefix-caching --no-async-scheduling"]
)
def test_no_flag_is_needed(flags):
    config = configure(toy_path("llada"), flags)
    assert config.scheduler_config.scheduler_cls == vllm_config.SCHEDULER_CLASS
    assert (config.model_config.max_model_len, config.model_config.dtype) == (4096, torch.bfloat16)
    assert (
        not config.cache_config.enable_prefix_caching
        and not config.scheduler_config.enable_chunked_prefill
    )


def test_overrides_take_the_checkpoints_own_names():
    assert (
        configure(
            toy_path("llada"), '--hf-overrides {"max_sequence_length":300}'
        ).model_config.max_model_len
        == 300
    )


def test_a_configuration_can_be_made_twice():
    args = EngineArgs(model=str(toy_path("dream")))
    assert (
        args.create_engine_config().model_config.max_model_len
        == args.create_engine_config().model_config.max_model_len
    )


@pytest.mark.parametrize(
    "name", ["enable_prefix_caching", "enable_chunked_prefill", "enable_prompt_embeds"]
)
def test_a_flag_that_is_set_after_a_first_configuration_is_refused(name):
    args = EngineArgs(model=str(toy_path("dream")))
    args.create_engine_config()
    setattr(args, name, True)
    with pytest.raises(ValueError, match=f"{name}=True.* is not supported"):
        args.create_engine_config()


def test_other_models_are_left_alone(llama):
    config = configure(llama)
    assert (
        config.scheduler_config.scheduler_cls is None
        and "blockserve" not in config.parallel_config.worker_cls
    )
    assert (
        config.cache_config.enable_prefix_caching
        and config.model_config.get_diff_sampling_param() == {}
    )


@pytest.mark.parametrize(
    "flags", ["--scheduler blockserve", '--additional-config {"blockserve":{}}']
)
def test_our_flags_on_another_model_are_an_error(llama, flags):
    with pytest.raises(
        ValueError, match=r"blockserve.* is for diffusion models, and .* is a LlamaForCausalLM"
    ):
        configure(llama, flags)


@pytest.mark.parametrize(
    ("flags", "length", "budget"),
    [
        ("--max-num-batched-tokens 100", 100, 100),
        ("--max-num-batched-tokens 9000", 9000, 9000),
        ("--max-model-len 20000", 20000, 20000),
        ("--max-model-len 500 --max-num-batched-tokens 600", 500, 600),
    ],
)
def test_the_longest_row_fits_the_budget(tmp_path, flags, length, budget):
    config = configure(toy_path("dream", tmp_path, {"max_position_embeddings": 131072}), flags)
    assert (config.model_config.max_model_len, config.scheduler_config.max_num_batched_tokens) == (
        length,
        budget,
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (
            "--max-model-len 600 --max-num-batched-tokens 500",
            r"max_model_len \(600\) .* max_num_batched_tokens \(500\)",
        ),
        ("--pipeline-parallel-size 2", "--pipeline-parallel-size .* not supported"),
        ("--enable-expert-parallel", "--enable-expert-parallel .* for LLaDA: it has no experts"),
        (
            '--additional-config {"blockserve":{"drafts":8}}',
            "drafts=8 .* 'auto' or a whole number from 0 to 7",
        ),
        ('--additional-config {"blockserve":{"template":[5]}}', "template belongs to one request"),
        ("--enable-prefix-caching", "--enable-prefix-caching .* two-way attention"),
        ("--enable-chunked-prefill", "--enable-chunked-prefill"),
        ("--async-scheduling", "--async-scheduling"),
        ("--enable-prompt-embeds", "--enable-prompt-embeds"),
        ('--eplb-config {"window_size":5}', "--eplb-config .* not supported"),
        (
            '--speculative-config {"method":"ngram","num_speculative_tokens":2}',
            "--speculative-config",
        ),
        ("--scheduler blockserve --scheduler-cls my.Scheduler", "--scheduler-cls"),
        ("--attention-backend ROCM_ATTN", "ROCM_ATTN is not supported"),
        ('--additional-config {"blockserve":{"polcy":"cycle"}}', "did you mean 'policy'"),
        ('--additional-config {"blockserve":{"colour":1}}', "the options are block_length"),
        ('--additional-config {"blockserve":{"max_wait":-1}}', "max_wait=-1 .* from 0 to 86400"),
        ('--additional-config {"blockserve":{"sort":true}}', "sort=true has no effect"),
        (
            '--additional-config {"blockserve":{"block_length":5000}}',
            "block_length=5000 is above max_model_len",
        ),
        ('--additional-config {"blockserve":"cycle"}', "must be an object"),
        ('--additional-config {"blockserv":{}}', "under the key 'blockserve'"),
        ('--additional-config {"policy":"cycle"}', "under the key 'blockserve'"),
    ],
)
def test_a_flag_that_is_refused(flags, message):
    with pytest.raises(ValueError, match=message):
        configure(toy_path("llada"), flags)


def test_server_defaults_give_way_to_a_request():
    given = {"Policy": "CYCLE", "sort": "false", "rule": "quota", "steps": "32"}
    options = parse_server_options({"blockserve": given})
    assert (options.policy, options.sort, options.defaults.steps) == ("cycle", False, 32)
    assert parse_request_options({"block_length": 16}, options.defaults).steps == 16
    assert (
        parse_request_options({"rule": "threshold", "threshold": 0.5}, options.defaults).threshold
        == 0.5
    )


def test_server_options_reach_the_engine(llada):
    options = {"policy": "cycle", "block_length": 16, "threshold": 0.5}
    engine = Engine(
        toy_path("llada"),
        enforce_eager=True,
        skip_tokenizer_init=True,
        additional_config={"blockserve": options},
    )
    assert type(engine.scheduler.block_policy).__name__ == "CyclePolicy"
    wanted = llada.generate_one(
        random_prompt(20),
        greedy_params(96, {"block_length": 16, "threshold": 0.5}, ignore_eos=False),
    )
    assert engine.generate_one(random_prompt(20), greedy_params(96, ignore_eos=False)) == wanted


def test_a_pool_that_cannot_hold_the_longest_row():
    with pytest.raises(
        ValueError, match=r"KV pool holds 224 tokens, fewer than max_model_len \(256\)|max seq len"
    ):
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
def test_a_missing_tensor_is_an_error(tmp_path, family, name):
    weights = load_file(toy_path(family) / "model.safetensors")
    del weights[name]
    save_file(weights, toy_path(family, tmp_path) / "model.safetensors")
    with pytest.raises(ValueError, match=f"lacks 1 tensors: {name}"):
        Engine(tmp_path, enforce_eager=True)


@pytest.mark.parametrize(
    ("family", "changes", "what"),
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
def test_relatives_that_are_not_supported(tmp_path, family, changes, what):
    with pytest.raises(ValueError, match=f"{what} is not supported"):
        configure(toy_path(family, tmp_path, changes))


def test_a_block_causal_family_shares_and_splits_its_prompts_unless_told_not_to(tmp_path):
    model = toy_path(
        "sdar",
        tmp_path,
        {"max_position_embeddings": 32768},
        {"top_k": 20, "repetition_penalty": 1.1},
    )
    config = configure(model)
    assert (
        config.cache_config.enable_prefix_caching and config.scheduler_config.enable_chunked_prefill
    )
    assert (config.model_config.max_model_len, config.scheduler_config.max_num_batched_tokens) == (
        32768,
        4096,
    )
    assert config.model_config.get_diff_sampling_param() == {"temperature": 0}
    config = configure(model, "--no-enable-prefix-caching --no-enable-chunked-prefill")
    assert (
        not config.cache_config.enable_prefix_caching and config.model_config.max_model_len == 4096
    )


def test_what_a_model_with_experts_cannot_have():
    with pytest.raises(
        ValueError, match=r"--data-parallel-size is not supported for LLaDA2: .* lockstep"
    ):
        configure(toy_path("llada2"), "--data-parallel-size 2")
    with pytest.raises(ValueError, match="--enable-lora is not supported for LLaDA-MoE on a CPU"):
        configure(toy_path("llada-moe"), "--enable-lora")
    with pytest.raises(
        ValueError,
        match=r"--enable-expert-parallel is not supported for LLaDA2 on a CPU: .* quantized",
    ):
        configure(toy_path("llada2"), "--enable-expert-parallel --quantization fp8_per_channel")


def names(groups):
    return {name for group in groups for name in group.names}


def public(fields):
    return {name for name in fields if not name.startswith("_")}


def test_every_parameter_and_flag_of_vllm_is_classified():
    assert public(SamplingParams.__struct_fields__) - names(support.SAMPLING_PARAMS) == set()
    http_fields = public([*ChatCompletionRequest.model_fields, *CompletionRequest.model_fields])
    assert http_fields - names(support.SAMPLING_PARAMS + support.HTTP_FIELDS) == set()
    assert (
        public(field.name for field in dataclasses.fields(EngineArgs)) - names(support.ENGINE_ARGS)
        == set()
    )


def test_every_option_is_documented():
    from vllm_blockserve.decoding.options import OPTION_SPECS

    assert set(OPTION_SPECS) <= set(
        re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/options.md").read_text(), re.MULTILINE)
    )
