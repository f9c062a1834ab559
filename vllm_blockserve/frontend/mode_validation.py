"""Checks that infilling, scoring, guidance and watching agree with the sampling parameters."""

from collections.abc import Mapping
from typing import Any

from vllm.logger import init_logger
from vllm.sampling_params import RequestOutputKind, SamplingParams

from vllm_blockserve.decoding.diffusion import final_seq_len
from vllm_blockserve.decoding.model_spec import ModelSpec
from vllm_blockserve.decoding.options import RequestOptions, with_implied_options
from vllm_blockserve.frontend.errors import RequestError, not_supported
from vllm_blockserve.frontend.scoring_validation import SCORING_SAMPLES_NOTHING, validate_scoring

logger = init_logger("vllm.blockserve")

# These parameters constrain the output, which is then unmasked from left to right.
CONSTRAINT_PARAMS = ("structured_outputs", "bad_words")
# The options that can't be combined with a constraint, each with its reason.
OPTIONS_WITHOUT_CONSTRAINTS = {
    "template": "its given tokens don't pass through the constraint",
    "continuation": SCORING_SAMPLES_NOTHING,
    "editing_threshold": "an edit could break what the constraint has accepted; drop one of them",
}


def is_constrained(params: SamplingParams) -> bool:
    return any(getattr(params, name) for name in CONSTRAINT_PARAMS)


def validate_modes(
    params: SamplingParams,
    options: RequestOptions,
    mask_id: int,
    server_defaults: Mapping[str, Any],
) -> None:
    """`server_defaults` are the sampling parameters that vLLM fills in. Only scoring reads them."""
    _validate_constraints(params, options)
    if options.watch and params.output_kind == RequestOutputKind.FINAL_ONLY:
        raise RequestError(
            "watch has no effect on a reply that is not streamed; stream it", parameter="watch"
        )
    if options.continuation:
        validate_scoring(params, options.continuation, mask_id, server_defaults)
    elif options.template:
        _validate_infilling(params, options.template, mask_id)


def validate_seq_len(
    params: SamplingParams,
    options: RequestOptions,
    spec: ModelSpec,
    prompt_len: int,
    num_closing_tokens: int,
    kv_cache_tokens: int,
) -> None:
    """Check that the request's longest sequence fits the model, one pass and the KV cache."""
    max_tokens = min(params.max_tokens, spec.max_model_len - prompt_len)
    options = with_implied_options(options, max_tokens)
    seq_len = final_seq_len(prompt_len, max_tokens, spec, options) + num_closing_tokens

    # An ordinary output ends at max_model_len. Only one that the request gives can go past it.
    if seq_len > spec.max_model_len:
        if options.continuation:
            parameter = "continuation"
            display_name = "continuation"
        else:
            parameter = "template"
            display_name = "template (or suffix)"
        raise RequestError(
            f"the prompt and the {display_name} take {seq_len} positions; "
            f"max_model_len is {spec.max_model_len}",
            parameter=parameter,
        )

    # Start-up has checked that one sequence fits, but guidance adds the unconditional branch.
    if options.guidance:
        capacities = {"max_num_batched_tokens": spec.token_budget, "the KV cache": kv_cache_tokens}
        for name, capacity in capacities.items():
            if 2 * seq_len > capacity:
                raise RequestError(
                    f"guidance computes two sequences of {seq_len} tokens, and {name} holds "
                    f"{capacity}; lower max_tokens",
                    parameter="guidance",
                )


def _validate_constraints(params: SamplingParams, options: RequestOptions) -> None:
    for constraint in CONSTRAINT_PARAMS:
        if not getattr(params, constraint):
            continue
        for option, reason in OPTIONS_WITHOUT_CONSTRAINTS.items():
            if getattr(options, option) is not None:
                raise not_supported(constraint, reason, scope=f"with {option}")


def _validate_infilling(params: SamplingParams, template: tuple[int, ...], mask_id: int) -> None:
    if mask_id not in template:
        raise RequestError(
            f"the template has no mask (token id {mask_id}), so there is nothing to fill",
            parameter="template",
        )
    num_tokens_to_last_mask = len(template) - template[::-1].index(mask_id)
    if params.max_tokens < num_tokens_to_last_mask:
        raise RequestError(
            f"max_tokens={params.max_tokens} ends before the template's last mask; "
            f"it needs at least {num_tokens_to_last_mask}",
            parameter="max_tokens",
        )
    if params.min_tokens > len(template):
        logger.warning_once("min_tokens can't make a reply longer than its template")
