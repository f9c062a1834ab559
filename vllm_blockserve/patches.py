"""How the plugin patches vLLM, and the table of all its patches.

A patch is written beside the code that needs it, with `patch` or `replace`, and listed in
`PATCHES`. Tests compare that table with the source, with the installed vLLM and with
docs/design/patches.md.
"""

from __future__ import annotations

import functools
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vllm.config import ModelConfig


def patch(target: str) -> Callable[[Callable], None]:
    """Replace `module:Class.method` or `module:function` by the decorated function.

    That function gets the original as its first argument.
    """

    def install(wrapper: Callable) -> None:
        original = pkgutil.resolve_name(target)

        @functools.wraps(original)
        def patched(*args: Any, **kwargs: Any) -> Any:
            return wrapper(original, *args, **kwargs)

        replace(target, patched)

    return install


def replace(target: str, value: object) -> None:
    """Set `module:attribute` or `module:Class.attribute` to the value."""
    module, _, qualified_name = target.partition(":")
    owner, _, name = qualified_name.rpartition(".")
    setattr(pkgutil.resolve_name(f"{module}:{owner}"), name, value)


# If vLLM stopped calling one of these, a diffusion model could run and give wrong tokens. So the
# plugin checks at start-up that they have run.
PARSE_CONFIG = "vllm.transformers_utils.config:HFConfigParser.parse"
CHECK_FLAGS = (
    "vllm.engine.arg_utils:EngineArgs._set_default_chunked_prefill_and_prefix_caching_args"
)
SET_TOKEN_BUDGET = (
    "vllm.engine.arg_utils:EngineArgs._set_default_max_num_seqs_and_batched_tokens_args"
)
UPDATE_CONFIG = "vllm.model_executor.models.config:MODELS_CONFIG_MAP"


class NotRunError(RuntimeError):
    """vLLM has bypassed a patch that correctness rests on."""

    def __init__(self, target: str) -> None:
        super().__init__(
            f"vllm-blockserve's patch of {target} did not run, and a diffusion model can't be "
            "served without it. Build the engine from EngineArgs. If you did, another plugin or a "
            "modified vLLM bypasses the patch."
        )


def record_run(model_config: ModelConfig, target: str) -> None:
    """Note on the config that a patch has run for it. The note travels to the engine's process."""
    vars(model_config).setdefault("blockserve_patches_run", set()).add(target)


def check_config_patches_ran(model_config: ModelConfig) -> None:
    for target in (CHECK_FLAGS, SET_TOKEN_BUDGET, UPDATE_CONFIG):
        if target not in getattr(model_config, "blockserve_patches_run", ()):
            raise NotRunError(target)


@dataclass(frozen=True, kw_only=True)
class Patch:
    """An entry of the table: the changes to vLLM that one file makes for one reason."""

    file: str  # Within this package.
    targets: list[str]
    reason: str
    removed_by: str  # The change in vLLM that would make it needless.
    # Whether the file assigns to a registry or to the model's own layers, and so calls neither
    # `patch` nor `replace`.
    by_assignment: bool = False


PATCHES = [
    # Configuration
    Patch(
        file="config/scheduler_flag.py",
        targets=["vllm.engine.arg_utils:EngineArgs.add_cli_args"],
        reason="Adds `--scheduler blockserve` and `--help=blockserve`, and warns if one "
        "`--additional-config` drops the options of another.",
        removed_by="Flags from general plugins.",
    ),
    Patch(
        file="config/options_help.py",
        targets=["vllm.utils.argparse_utils:FlexibleArgumentParser.error"],
        reason="Says how to set an option that was given as a flag, such as `--threshold`.",
        removed_by="The same change.",
    ),
    Patch(
        file="config/vllm_warnings.py",
        targets=["vllm.config:ModelConfig.get_diff_sampling_param"],
        reason="Keeps vLLM from blaming `generation_config.json` for the default temperature of "
        "0, and logs the sampling defaults.",
        removed_by="A warning that leaves out the values of `override_generation_config`.",
    ),
    Patch(
        file="config/vllm_warnings.py",
        targets=["vllm.config:SchedulerConfig.get_scheduler_cls"],
        reason="Leaves out the warning about a custom scheduler, which the user has not chosen.",
        removed_by="A public scheduler interface.",
    ),
    Patch(
        file="config/hf_config_parser.py",
        targets=[PARSE_CONFIG],
        reason="Reads a diffusion checkpoint's `config.json` with its family's class, and "
        "registers nothing with transformers.",
        removed_by="Config classes that are chosen by a config's fields, for vLLM alone.",
    ),
    Patch(
        file="config/hf_config_parser.py",
        targets=["vllm.engine.arg_utils:EngineArgs.create_model_config"],
        reason="Shows that parser the flags. They decide who serves a checkpoint that vLLM or "
        "another plugin has a model for too.",
        removed_by="Config parsers that get the engine's arguments.",
    ),
    Patch(
        file="config/hf_config_parser.py",
        targets=["vllm.config:ModelConfig.get_model_arch_config"],
        reason="Selects BlockServe's model for such a checkpoint, by an alias of its architecture. "
        "The other model stays registered.",
        removed_by="Several models for one architecture, and a way to choose one.",
    ),
    Patch(
        file="config/unavailable.py",
        targets=[PARSE_CONFIG, "vllm.engine.arg_utils:EngineArgs.create_model_config"],
        reason="Only if the plugin can't work with this vLLM: rejects its models and flags with "
        "the reason.",
        removed_by="A way for a plugin to register an error for an architecture.",
    ),
    Patch(
        file="config/engine_args.py",
        targets=["vllm.config:ModelConfig._apply_dict_overrides"],
        reason="Makes `--hf-overrides` act as an edit of `config.json`, also on the fields that "
        "a family derives from it.",
        removed_by="Overrides that are applied before the config is built.",
    ),
    Patch(
        file="config/engine_args.py",
        targets=[CHECK_FLAGS, SET_TOKEN_BUDGET],
        reason="Rejects the flags that can't work, and sets the defaults. Only here is the model "
        "known while an unset flag can still be told from a given one.",
        removed_by="A hook for an architecture that sees `EngineArgs` before its defaults are set.",
    ),
    Patch(
        file="models/registry.py",
        targets=[UPDATE_CONFIG],
        reason="Registers the hook that selects the scheduler, the worker and the attention mode.",
        removed_by="A config hook as an argument of `ModelRegistry.register_model`.",
        by_assignment=True,
    ),
    Patch(
        file="config/engine_args.py",
        targets=["vllm.engine.arg_utils:EngineArgs.create_engine_config"],
        reason="Stops start-up unless the two entries above have run. Warns of a flag that only "
        "looks as though it sets an option.",
        removed_by="The same changes that remove those.",
    ),
    Patch(
        file="models/registry.py",
        targets=["vllm.tokenizers.hf:CachedHfTokenizer.from_pretrained"],
        reason="Loads Dream's tokenizer with no remote code. Its class is in transformers' table "
        "only during this call.",
        removed_by="Tokenizer classes that are registered by name, for vLLM alone.",
    ),
    Patch(
        file="models/quantization_names.py",
        targets=[
            "vllm.model_executor.layers.quantization.base_config:"
            "QuantizationConfig.get_quant_method"
        ],
        reason="While the model is built, matches its quantization config against the "
        "checkpoint's module names. vLLM renames a config's full names, but not its patterns.",
        removed_by="Layers that know their names in the checkpoint.",
        by_assignment=True,
    ),
    Patch(
        file="models/quantization_names.py",
        targets=[
            "vllm.model_executor.layers.quantization.online.base:"
            "OnlineQuantizationConfig.resolve_quant_method_cls"
        ],
        reason="Does the same for the `ignore` and `targets` of online quantization.",
        removed_by="The same change.",
        by_assignment=True,
    ),
    # Requests
    Patch(
        file="frontend/entry_points.py",
        targets=[
            "vllm.v1.engine.input_processor:InputProcessor.__init__",
            "vllm.v1.engine.input_processor:InputProcessor.process_inputs",
        ],
        reason="Validates each request and parses its options before it reaches the engine core, "
        "where an error would end every request.",
        removed_by="A plugin hook that can validate and rewrite a request.",
    ),
    Patch(
        file="frontend/entry_points.py",
        targets=[
            "vllm.v1.engine.llm_engine:LLMEngine.add_request",
            "vllm.v1.engine.async_llm:AsyncLLM.add_request",
        ],
        reason="Does the same for an `EngineCoreRequest` that the caller built.",
        removed_by="`add_request` no longer taking one.",
    ),
    Patch(
        file="frontend/entry_points.py",
        targets=["vllm.entrypoints.common.offline:OfflineInferenceMixin._render_and_add_requests"],
        reason="Makes every bad offline request a `ValueError` that gives its index, also one that "
        "vLLM rejects. Checks the parameters that prompts share only once.",
        removed_by="`VLLMValidationError` being a `ValueError`, and one check for a whole call.",
    ),
    Patch(
        file="frontend/entry_points.py",
        targets=[
            "vllm.entrypoints.generate.beam_search.offline:BeamSearchOfflineMixin.beam_search"
        ],
        reason="Rejects beam search, which the engine would see as ordinary one-token requests.",
        removed_by="A way for a model to say that it is not autoregressive.",
    ),
    Patch(
        file="frontend/entry_points.py",
        targets=["vllm.v1.engine.async_llm:AsyncLLM.generate"],
        reason="Checks all of a call's prompts off the event loop, before its stream opens with "
        "a 200. Starts its choices 256 at a time, and passes `decode_order` and `open_block` on "
        "to the HTTP response.",
        removed_by="Validation in a thread before a stream opens, pauses between a request's "
        "choices, and a field for plugins in responses.",
    ),
    Patch(
        file="frontend/entry_points.py",
        targets=["vllm.v1.engine.async_llm:AsyncLLM.shutdown"],
        reason="Ends the open streams. Once vLLM has stopped its output handler they never end, "
        "and the server waits for them.",
        removed_by="`shutdown` failing the open requests itself.",
    ),
    # HTTP
    Patch(
        file="frontend/routes.py",
        targets=[
            "vllm.entrypoints.openai.completion.serving:OpenAIServingCompletion.create_completion",
            "vllm.entrypoints.openai.chat_completion.serving:"
            "OpenAIServingChat.create_chat_completion",
            "vllm.entrypoints.openai.chat_completion.batch_serving:"
            "OpenAIServingChatBatch.create_batch_chat_completion",
            "vllm.entrypoints.openai.responses.serving:OpenAIServingResponses.create_responses",
            "vllm.entrypoints.anthropic.serving:AnthropicServingMessages.create_messages",
            "vllm.entrypoints.scale_out.token_in_token_out.serving:ServingTokens.serve_tokens",
            "vllm.entrypoints.generate.generative_scoring.serving:"
            "ServingGenerativeScoring.create_generative_scoring",
            "vllm.entrypoints.scale_out.render.serving:ServingRender.render_chat_request",
            "vllm.entrypoints.scale_out.render.serving:ServingRender.render_completion_request",
            "vllm.entrypoints.scale_out.render.serving:ServingRender.render_responses_request",
        ],
        reason="Checks the HTTP fields that never reach `SamplingParams`, and turns the field "
        "`suffix` into a template.",
        removed_by="A plugin hook on each route's parsed request.",
    ),
    Patch(
        file="frontend/routes.py",
        targets=[
            "vllm.entrypoints.openai.responses.serving:"
            "OpenAIServingResponses._generate_with_builtin_tools"
        ],
        reason="Validates a request to `/v1/responses`, which calls `generate` only after its "
        "stream has opened.",
        removed_by="Validation before a stream opens.",
    ),
    Patch(
        file="frontend/routes.py",
        targets=["vllm.entrypoints.launchers.app:register_api_routers"],
        reason="Adds the middleware and the web UI at `/blockserve`. An endpoint plugin loads only "
        "if the user names it in `VLLM_PLUGINS`.",
        removed_by="Endpoint plugins that a model can turn on.",
    ),
    Patch(
        file="frontend/json_booleans.py",
        targets=[
            "vllm.entrypoints.openai.chat_completion.protocol:ChatCompletionRequest.model_validate"
        ],
        reason="Keeps `true` and `false` from becoming numbers in the options of a batch's chats. "
        "Only BlockServe's keys are touched.",
        removed_by="`vllm_xargs` taking booleans.",
    ),
    Patch(
        file="frontend/routes.py",
        targets=["vllm.entrypoints.launchers.launcher:NoSignalServer.shutdown"],
        reason="Limits how long a stopping server waits for a client that has stopped reading.",
        removed_by="vLLM setting uvicorn's `timeout_graceful_shutdown`.",
    ),
    Patch(
        file="frontend/many_prompts.py",
        targets=[
            "vllm.entrypoints.openai.completion.protocol:CompletionRequest.to_sampling_params",
            "vllm.entrypoints.openai.chat_completion.protocol:"
            "ChatCompletionRequest.to_sampling_params",
            "vllm.entrypoints.openai.chat_completion.protocol:"
            "BatchChatCompletionRequest.to_chat_completion_request",
        ],
        reason="Converts a call's fields once, and not for each of its prompts.",
        removed_by="Handlers that build one `SamplingParams` for all prompts.",
    ),
    Patch(
        file="frontend/many_prompts.py",
        targets=[
            "vllm.entrypoints.serve.engine.serving:BaseServing._get_trace_headers",
            "vllm.entrypoints.generate.generative_scoring.serving:"
            "ServingGenerativeScoring._build_prompts",
        ],
        reason="Lets the event loop run while a handler goes through a call's prompts.",
        removed_by="Handlers that pause between prompts, and tokenize in a thread.",
    ),
    Patch(
        file="frontend/many_prompts.py",
        targets=[
            "vllm.entrypoints.openai.chat_completion.batch_serving:"
            "OpenAIServingChatBatch.render_batch_chat_request",
            "vllm.renderers.base:BaseRenderer.tokenize_prompts_async",
        ],
        reason="Says which of a call's prompts could not be rendered, or is too long.",
        removed_by="Errors that give the prompt's index.",
    ),
    Patch(
        file="frontend/large_bodies.py",
        targets=[
            "vllm.entrypoints.openai.completion.protocol:CompletionRequest.__pydantic_validator__",
            "vllm.entrypoints.openai.chat_completion.protocol:"
            "ChatCompletionRequest.__pydantic_validator__",
        ],
        reason="Stops validating a list at its first bad entry, here and in FastAPI's validator "
        "of each route that takes a prompt. Millions of errors would stall the server.",
        removed_by="`fail_fast` on the lists of vLLM's request classes.",
    ),
    Patch(
        file="frontend/large_bodies.py",
        targets=["vllm.renderers.params:TokenizeParams._text_len_check"],
        reason="Under `truncate_prompt_tokens`, drops the text that can't fit before it is "
        "tokenized.",
        removed_by="vLLM doing so also without a `truncation_side`.",
    ),
    Patch(
        file="frontend/stream_parsing.py",
        targets=["vllm.parser.parser_manager:ParserManager.get_parser"],
        reason="Feeds the reasoning and tool parsers one token at a time, and gives a chunk one "
        "entry for each tool call.",
        removed_by="Parsers that all take several tokens in a chunk.",
    ),
    # Outputs and metrics
    Patch(
        file="frontend/extra_outputs.py",
        targets=[
            "vllm.v1.engine.output_processor:OutputProcessor.process_outputs",
            "vllm.v1.engine.output_processor:RequestState._new_completion_output",
        ],
        reason="Moves `decode_order` and `open_block` from `kv_transfer_params`, in which they "
        "leave the engine core, to the `CompletionOutput`. An output with no token is kept out "
        "of the latency metrics.",
        removed_by="A field for plugins in `EngineCoreOutput` and `CompletionOutput`.",
    ),
    Patch(
        file="frontend/metrics.py",
        targets=[
            "vllm.v1.metrics.loggers:StatLoggerManager.__init__",
            "vllm.v1.metrics.loggers:StatLoggerManager.record",
        ],
        reason="Exports the `vllm:blockserve_` metrics. Their counts arrive in "
        "`kv_connector_stats`, and must be taken out before vLLM's loggers read that.",
        removed_by="A field for plugins in `SchedulerStats`.",
    ),
    # The scheduler and the worker
    Patch(
        file="scheduler/grammar_backends.py",
        targets=["vllm.v1.structured_output.backend_outlines:OutlinesBackend.__post_init__"],
        reason="Lets Outlines roll back a run of tokens. It takes its limit from the speculative "
        "config, which a diffusion model lacks.",
        removed_by="Rollback with no limit, as in the other backends.",
    ),
    Patch(
        file="scheduler/grammar_backends.py",
        targets=["vllm.v1.structured_output:StructuredOutputManager.grammar_init"],
        reason="Compiles a grammar with the backend that validated it, and gives the request the "
        "reason if that backend can't start.",
        removed_by="A backend for each request, as in vLLM 0.35, whose errors are the grammar's.",
    ),
    Patch(
        file="worker/attention.py",
        targets=["vllm.v1.attention.backends.triton_attn:TritonAttentionImpl.do_kv_cache_update"],
        reason="Writes KV with BlockServe's kernel, in each layer of this or any other backend.",
        removed_by="A way for a plugin to supply the KV write.",
        by_assignment=True,
    ),
    Patch(
        file="worker/attention.py",
        targets=["vllm.v1.attention.backend:AttentionImpl.forward"],
        reason="Pads the queries of each sliding-window layer. Backends place the window as if "
        "the queries ended the sequence.",
        removed_by="Backends that take the queries' positions.",
        by_assignment=True,
    ),
    Patch(
        file="worker/lora_loading.py",
        targets=["vllm.v1.worker.lora_model_runner_mixin:LoRAModelRunnerMixin.load_lora_model"],
        reason="Reads adapters and `--lora-target-modules` by the checkpoint's module names, and "
        "gives the LoRA manager a class that checks each of an adapter's tensors.",
        removed_by="An error for an adapter's unused tensors, and a model's mapper for the flag.",
        by_assignment=True,
    ),
    Patch(
        file="scheduler/worker_errors.py",
        targets=["vllm.v1.executor.multiproc_executor:MultiprocExecutor.collective_rpc"],
        reason="Reads every worker's reply when they refuse an adapter or new weights. vLLM "
        "leaves all but the first for later calls to find.",
        removed_by="An executor that reads every reply before it raises.",
    ),
    # Only on a CPU
    Patch(
        file="worker/cpu/attention.py",
        targets=["vllm.v1.attention.backends.cpu_attn:CPUAttentionBackendImpl.forward"],
        reason="Computes attention over a whole sequence with PyTorch's dense kernel, which is "
        "faster there than the paged one.",
        removed_by="A paged CPU kernel that is as fast.",
        by_assignment=True,
    ),
    Patch(
        file="worker/cpu/model.py",
        targets=["vllm.model_executor.model_loader.utils:get_model_architecture"],
        reason="Adds the CPU's optimizations to the model's class, before its weights are loaded.",
        removed_by="A hook between building a model and loading its weights.",
    ),
    Patch(
        file="compat.py",
        targets=[
            "vllm.model_executor.layers.linear:"
            "UnquantizedLinearMethod.process_weights_after_loading"
        ],
        reason="Keeps each layer's weights unpacked, so that they can be multiplied in float32 "
        "and updated in place.",
        removed_by="A way for a plugin to supply the CPU's matmul.",
        by_assignment=True,
    ),
    Patch(
        file="compat.py",
        targets=[
            "vllm.lora.ops.torch_ops.lora_ops:bgmv_expand",
            "vllm.lora.ops.torch_ops.lora_ops:bgmv_expand_slice",
            "vllm.lora.punica_wrapper.punica_cpu:bgmv_expand",
            "vllm.lora.punica_wrapper.punica_cpu:bgmv_expand_slice",
        ],
        reason="Keeps a LoRA from the tokens that have none. vLLM 0.32 gives them the last one.",
        removed_by="The fix in vLLM 0.35, where this is not applied.",
    ),
    Patch(
        file="worker/cpu/moe.py",
        targets=[
            "vllm.model_executor.layers.fused_moe.experts.cpu_moe:CPUUnquantizedExperts.apply"
        ],
        reason="Under expert parallelism, computes only this rank's experts.",
        removed_by="A CPU MoE kernel that reads `expert_map`.",
    ),
    Patch(
        file="worker/cpu/weight_updates.py",
        targets=[
            "vllm.model_executor.layers.fused_moe.unquantized_fused_moe_method:"
            "UnquantizedFusedMoEMethod.process_weights_after_loading"
        ],
        reason="Packs an MoE layer's new weights for the CPU's kernel. vLLM packs only the first.",
        removed_by="Packing at every load.",
        by_assignment=True,
    ),
    Patch(
        file="worker/cpu/weight_updates.py",
        targets=[
            "vllm.model_executor.layers.quantization.base_config:"
            "QuantizeMethodBase.process_weights_after_loading"
        ],
        reason="Builds a quantized layer's kernel for new weights in the model's dtype, and keeps "
        "the scales that it points to.",
        removed_by="A reload that sets the default dtype, and kernels that own their scales.",
        by_assignment=True,
    ),
    Patch(
        file="worker/cpu/ray.py",
        targets=[
            "vllm.platforms.cpu:CpuPlatform.ray_device_key",
            "vllm.v1.executor.ray_executor_v2:RayWorkerProc",
        ],
        reason="Has Ray place the workers by CPUs. vLLM places them by accelerators.",
        removed_by="Ray support in the CPU platform.",
    ),
]
