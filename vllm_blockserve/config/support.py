"""Every route, request parameter and engine flag of vLLM: it works, or it is refused for the reason given here.

`blockserve support` prints this file as a table, and a test fails when vLLM has a name that this file lacks.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

from vllm_blockserve.models.family import ATTENTION_BACKENDS

# What a family may have.
LASTING_KV, EXPERTS = "block-causal families", "families with experts"


class Group(NamedTuple):
    works: bool
    note: str
    names: tuple[str, ...]
    only_for: str | None = None  # With this, the note is the reason why other families refuse.


def works(note: str, names: str) -> Group:
    return Group(True, note, tuple(names.split()))


def refused(reason: str, names: str) -> Group:
    return Group(False, reason, tuple(names.split()))


def only_for(trait: str, reason: str, names: str) -> Group:
    return Group(False, reason, tuple(names.split()), trait)


def traits(family: Any) -> set[str]:
    found = {
        LASTING_KV: family.scheme.is_block_causal,
        EXPERTS: getattr(family, "num_experts", None),
    }
    return {trait for trait, present in found.items() if present}


def reasons(groups: list[Group], traits: Collection[str] = ()) -> dict[str, str]:
    refusing = (group for group in groups if not group.works and group.only_for not in traits)
    return {name: group.note for group in refusing for name in group.names}


OUT_OF_ORDER = "it needs tokens to be chosen from left to right, and a block is filled in any order"
NO_CONNECTORS = "KV stays in the engine that computed it; a connector would move pages of blocks that are still open"
TEXT_ONLY = "these are text-only transformers with plain attention"

GENERATING = works(
    "Generate, with the same checks and options.",
    """/v1/completions /v1/chat/completions /v1/chat/completions/batch /v1/responses /v1/messages
    /inference/v1/generate /invocations /cohere/v2/chat""",
)
SCORING = works(
    "Reads the first token's logprobs in the pass that fixed it.", "/generative_scoring"
)
READING = works(
    "Read a prompt and generate nothing.",
    """/tokenize /detokenize /v1/messages/count_tokens /v1/completions/render /v1/chat/completions/render
    /v1/responses/render /v1/messages/render""",
)
ROUTES = [
    GENERATING,
    SCORING,
    READING,
    works(
        "As in vLLM.",
        """/v1/completions/derender /v1/chat/completions/derender /v1/responses/{response_id}/cancel /ping
        /v1/load_lora_adapter /v1/unload_lora_adapter /is_scaling_elastic_ep /inference/v1/abort_requests""",
    ),
    refused(
        "vLLM serves these for a few architectures by name, and none of ours",
        "/v1/systemone /v1/decisions",
    ),
    refused("it needs --enable-elastic-ep", "/scale_elastic_ep"),
]
PROMPT_ROUTES = (*GENERATING.names, *SCORING.names, *READING.names)

SAMPLING_PARAMS = [
    works(
        "At each masked position. With no temperature given, decoding is greedy.",
        "temperature top_k top_p min_p",
    ),
    works(
        "A seed gives the same noise in any batch. A GPU's logits can still differ by rounding.",
        "seed n",
    ),
    works(
        "Counted over the tokens fixed so far.",
        "presence_penalty frequency_penalty repetition_penalty",
    ),
    works("Applied at each position before the draw.", "logit_bias allowed_token_ids min_tokens"),
    works("Of each token in the pass that fixed it.", "logprobs logprob_token_ids flat_logprobs"),
    works(
        "A reply also ends at end-of-turn; `ignore_eos` turns that off too.",
        "stop stop_token_ids ignore_eos",
    ),
    works("Holds the [decoding options](options.md).", "extra_args"),
    works(
        "As in vLLM.",
        """max_tokens detokenize skip_special_tokens spaces_between_special_tokens include_stop_str_in_output
        output_kind stream_interval skip_clone output_text_buffer_length repetition_detection
        skip_reading_prefix_cache""",
    ),
    works("The block is then filled from the left.", "structured_outputs bad_words"),
    refused(OUT_OF_ORDER, "thinking_token_budget trace_decode_token_ids watermarking"),
    refused(
        "a position sees its own token, so a prompt has no logprobs; use the option `continuation`",
        "prompt_logprobs prompt_logprob_token_ids prompt_logprob_start",
    ),
    refused("a position is routed anew in each pass", "routed_experts_prompt_start"),
]

# Fields of the OpenAI request classes that are not sampling parameters of the same name.
HTTP_FIELDS = [
    works("Holds the [decoding options](options.md).", "vllm_xargs"),
    works("Lower goes first, under either `--scheduling-policy`.", "priority"),
    works("Without `logprobs`, which would need the prompt's.", "echo"),
    works("`auto` needs a chat template that shows the tools.", "tools tool_choice"),
    works("The block is then filled from the left.", "response_format"),
    works("Fills the gap before this text, in the two-way families.", "suffix"),
    works(
        "As in vLLM.",
        """model prompt messages stream stream_options max_completion_tokens top_logprobs user request_id session_id
        add_generation_prompt continue_final_message add_special_tokens chat_template chat_template_kwargs documents
        truncate_prompt_tokens truncation_side parallel_tool_calls include_reasoning reasoning_effort
        return_token_ids return_tokens_as_token_ids return_token_offsets return_prompt_text return_weight_versions
        cache_salt""",
    ),
    refused(OUT_OF_ORDER, "use_beam_search"),
    refused("it belongs to beam search", "length_penalty"),
    refused(NO_CONNECTORS, "kv_transfer_params ec_transfer_params"),
    refused("rows are built from token ids", "prompt_embeds"),
    refused(TEXT_ONLY, "mm_payload mm_processor_kwargs media_io_kwargs return_mm_kwargs"),
]

ENGINE_ARGS = [
    works(
        "The [budget, the cap and the longest row](options.md#limits-of-the-engine).",
        "max_num_batched_tokens max_num_scheduled_tokens max_num_seqs max_num_active_seqs max_model_len",
    ),
    works("Holds the [server options](options.md#server-options).", "additional_config"),
    works(
        "Size the KV pool, which must hold the longest row.",
        "gpu_memory_utilization kv_cache_memory_bytes num_gpu_blocks_override block_size",
    ),
    works(
        f"The back end must be one of {', '.join(ATTENTION_BACKENDS)}.",
        "attention_backend attention_config",
    ),
    works(
        "Set the [CUDA graphs](deployment.md#cuda-graphs).",
        """enforce_eager compilation_config optimization_level performance_mode cudagraph_capture_sizes
        max_cudagraph_capture_size sleep_mode_offload_cudagraph""",
    ),
    works(
        "See [adapters](deployment.md#adapters-and-new-weights).",
        """enable_lora max_loras max_cpu_loras max_lora_rank max_expert_lora_rank lora_dtype lora_target_modules
        lora_split_k_reduction fully_sharded_loras specialize_active_lora enable_lora_embedding_modules
        enable_mixed_moe_lora_format enable_moe_shared_loras""",
    ),
    works(
        "Approximate; see [quantization](deployment.md#quantization).",
        "quantization quantization_config allow_deprecated_quantization kv_cache_dtype",
    ),
    works(
        "The checkpoint's own temperature and length are not used.",
        "generation_config override_generation_config",
    ),
    works(
        "See [deployment](deployment.md).",
        """tensor_parallel_size distributed_executor_backend nnodes node_rank master_addr master_port device_ids
        data_parallel_size data_parallel_size_local data_parallel_address data_parallel_backend data_parallel_rank
        data_parallel_rpc_port data_parallel_start_rank data_parallel_hybrid_lb data_parallel_external_lb
        data_parallel_multi_port_external_lb data_parallel_coordinator_startup_timeout_seconds""",
    ),
    works(
        "vLLM's own code handles these.",
        """model model_weights served_model_name revision code_revision trust_remote_code hf_config_path hf_overrides
        hf_token config_format dtype seed tokenizer tokenizer_mode tokenizer_revision skip_tokenizer_init tokens_only
        download_dir load_format ignore_patterns model_loader_extra_config pt_load_map_location use_tqdm_on_load
        safetensors_load_strategy safetensors_prefetch_block_size safetensors_prefetch_num_threads
        shuffle_safetensors_files max_parallel_loading_workers max_logprobs logprobs_mode scheduling_policy
        stream_interval max_num_queued_reqs max_num_queued_tokens reasoning_config reasoning_parser
        reasoning_parser_plugin io_processor_plugin renderer_num_workers disable_log_stats aggregate_engine_logging
        logging_config log_config_file log_level custom_histogram_buckets show_hidden_metrics_for_version
        otlp_traces_endpoint collect_detailed_traces kv_cache_metrics kv_cache_metrics_sample profiler_config
        enable_layerwise_nvtx_tracing jit_monitor_mode jit_monitor_verbose ray_workers_use_nsight shutdown_timeout
        watchdog_config fail_on_environ_validation distributed_timeout_seconds cpu_distributed_timeout_seconds
        disable_custom_all_reduce numa_bind numa_bind_cpus numa_bind_nodes worker_extension_cls kernel_config
        ir_op_priority linear_backend enable_flashinfer_autotune cpu_offload_gb cpu_offload_params offload_backend
        offload_group_size offload_num_in_group offload_params offload_prefetch_step enable_sleep_mode
        sleep_mode_backend sleep_preserve_parameter_names enable_cumem_allocator enable_nccl_comm_suspend
        enable_shm_tensor_arena weight_transfer_config checkpoint_prepare_on_startup
        structured_outputs_config""",
    ),
    works(
        "Already so.",
        "disable_cascade_attn disable_sliding_window disable_hybrid_kv_cache_manager language_model_only",
    ),
    refused(
        "the plugin brings its own scheduler, worker and model",
        "scheduler_cls worker_cls model_impl model_class_overrides runner convert pooler_config monokernel",
    ),
    refused("that is vLLM's own path for another kind of diffusion model", "diffusion_config"),
    refused(
        "a pass needs the whole result of the one before it",
        """pipeline_parallel_size pp_microbatch_min_tokens async_scheduling async_scheduling_depth enable_dbo
        dbo_decode_token_threshold dbo_prefill_token_threshold dbo_schedule ubatch_size""",
    ),
    only_for(
        LASTING_KV,
        "under two-way attention a refresh cannot be split",
        "enable_chunked_prefill long_prefill_token_threshold",
    ),
    only_for(
        LASTING_KV,
        "under two-way attention a prompt's KV depends on what follows it",
        "enable_prefix_caching prefix_caching_hash_algo",
    ),
    only_for(
        EXPERTS, "it has no experts", "enable_expert_parallel expert_placement_strategy moe_backend"
    ),
    refused(
        "our policies decide when a prompt is computed, and on all devices alike",
        """long_prefill_token_threshold_adaptive cache_aware_admission_window cache_aware_admission_threshold
        prefill_schedule_interval prefill_context_parallel_size decode_context_parallel_size dcp_comm_backend
        dcp_kv_cache_interleave_size dcp_q_replicate cp_kv_cache_interleave_size""",
    ),
    refused(
        "pages are shared in whole blocks, under hashes of our own",
        "prefix_match_unit prefix_cache_retention_interval kv_events_config",
    ),
    refused(
        NO_CONNECTORS,
        """kv_transfer_config kv_offloading_backend kv_offloading_size kv_sharing_fast_prefill
        max_async_kv_loads_per_step max_num_inflight_kv_loads""",
    ),
    refused(
        "pages are taken for one block at a time, from a pool of fixed size",
        "watermark scheduler_reserve_full_isl enable_extensible_kv_cache",
    ),
    refused("all layers share one layout of pages", "kv_cache_dtype_skip_layers"),
    refused(
        OUT_OF_ORDER,
        """speculative_config spec_method spec_model spec_tokens per_request_spec_decode_metrics
        logits_processors watermark_config enable_trace_replay""",
    ),
    refused(
        "it belongs to vLLM's sampler, which is not used",
        "use_fp64_gumbel return_sampling_mask enable_batch_sharded_sampling masked_token_ids",
    ),
    refused(
        "it counts prefills and decodes; see the vllm:blockserve metrics",
        "cudagraph_metrics enable_mfu_metrics enable_logging_iteration_details",
    ),
    refused("rows are built from token ids", "enable_prompt_embeds"),
    refused(
        "it needs vLLM's own pass to count, move or record the experts' work",
        """all2all_backend enable_elastic_ep elastic_ep_max_dp_size enable_eplb eplb_config enable_ep_weight_filter
        enable_return_routed_experts aux_output_config dp_sync_interval disable_nccl_for_dp_synchronization
        enable_fault_tolerance fault_tolerance_config""",
    ),
    refused(
        TEXT_ONLY,
        """max_lora_cls_labels default_mm_loras enable_tower_connector_lora
        enable_hc_sp engram_config sparse_indexer_topk_backend swa_bounded_replay gdn_prefill_backend
        kda_decode_backend kda_prefill_backend mamba_backend mamba_prefill_backend mamba_block_size mamba_cache_dtype
        mamba_cache_mode mamba_cache_philox_rounds mamba_config mamba_ssm_cache_dtype mamba_ssu_algorithm
        enable_mamba_cache_stochastic_rounding enable_mamba_shared_prefix_checkpoint use_replayssm
        replayssm_buffer_len allowed_local_media_path allowed_media_domains disable_chunked_mm_input enable_mm_embeds
        enable_mm_processor_stats interleave_mm_strings limit_mm_per_prompt media_io_kwargs mm_device_do_normalize
        mm_encoder_attn_backend mm_encoder_attn_dtype mm_encoder_fp8_scale_path mm_encoder_fp8_scale_save_margin
        mm_encoder_fp8_scale_save_path mm_encoder_only mm_encoder_tp_mode mm_hasher_algorithm mm_ipc_gpu_memory_gb
        mm_processor_cache_gb mm_processor_cache_type mm_processor_device mm_processor_kwargs
        mm_shm_cache_buffer_name mm_shm_cache_max_object_size_mb mm_tensor_ipc skip_mm_profiling video_pruning_method
        video_pruning_rate encoder_cache_size ec_events_config ec_manager_config ec_transfer_config""",
    ),
]


def as_markdown() -> str:
    lines = ["| Where | Names | Status | Note |", "| --- | --- | --- | --- |"]
    for where, groups in (
        ("Route", ROUTES),
        ("Sampling", SAMPLING_PARAMS),
        ("HTTP", HTTP_FIELDS),
        ("Engine", ENGINE_ARGS),
    ):
        for group in groups:
            names = ", ".join(f"`{name}`" for name in group.names)
            note = group.note if group.works else f"{group.note[0].upper()}{group.note[1:]}."
            status = (
                "works"
                if group.works
                else f"only {group.only_for}"
                if group.only_for
                else "**refused**"
            )
            lines.append(f"| {where} | {names} | {status} | {note} |")
    return "\n".join(lines)
