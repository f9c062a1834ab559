"""Requests that shape their own answer: a template, a continuation to score, a grammar, a guiding twin."""

from collections.abc import Mapping
from typing import Any

from vllm.sampling_params import RequestOutputKind, SamplingParams

from vllm_blockserve.decoding.diffusion import final_seq_len
from vllm_blockserve.decoding.model_spec import ModelSpec
from vllm_blockserve.decoding.options import MAX_EXTRA_ARGS, RequestOptions, with_implied_options
from vllm_blockserve.decoding.values import plain
from vllm_blockserve.frontend import limits
from vllm_blockserve.frontend.errors import RequestError, refusal

NOT_IN_LEFT_TO_RIGHT = {
    "template": "its given tokens don't pass through the constraint",
    "continuation": "nothing is drawn",
    "editing_threshold": "an edit could break what the constraint has accepted",
}
DRAWING = (
    "allowed_token_ids",
    "logit_bias",
    "logprob_token_ids",
    "presence_penalty",
    "frequency_penalty",
    "stop",
)


def tokenized(
    extra_args: Mapping[str, Any] | None, tokenizer: Any, rules: ModelSpec
) -> Mapping[str, Any] | None:
    """The same arguments, with a template that came as text in token ids."""
    if not extra_args or len(extra_args) > MAX_EXTRA_ARGS:
        return extra_args
    texts = {
        key: text
        for key, text in extra_args.items()
        if plain(key) == "template" and isinstance(text, str)
    }
    return {
        **extra_args,
        **{
            key: encode("template", text, tokenizer, rules.mask_id, rules.max_model_len)
            for key, text in texts.items()
        },
    }


def encode(name: str, text: str, tokenizer: Any, mask_id: int, context: int) -> list[int]:
    limits.require(name, len(text), limits.TEMPLATE_CHARACTERS_PER_POSITION * context, "characters")
    # A byte-level token carries its own leading space, so a lone space before a mask would rule out the
    # natural words.
    mask = tokenizer.decode([mask_id])
    if mask and tokenizer.encode(mask, add_special_tokens=False) == [mask_id]:
        text = text.replace(f" {mask}", mask)
    return tokenizer.encode(text, add_special_tokens=False)


def settle(
    params: SamplingParams,
    options: RequestOptions,
    prompt_len: int,
    num_closing: int,
    rules: ModelSpec,
    pool: int,
) -> None:
    """`pool` is the number of tokens that the KV pool can hold."""
    for constraint in (
        name for name in ("structured_outputs", "bad_words") if getattr(params, name)
    ):
        for name, reason in NOT_IN_LEFT_TO_RIGHT.items():
            if getattr(options, name) is not None:
                raise refusal(constraint, reason, f"with {name}")
    if options.watch and params.output_kind == RequestOutputKind.FINAL_ONLY:
        raise RequestError(
            "watch has no effect on a reply that is not streamed; stream it", parameter="watch"
        )
    if options.continuation:
        _settle_scoring(params, options.continuation, rules.mask_id)
    elif options.template:
        _settle_template(params, options.template, rules.mask_id)

    max_tokens = min(params.max_tokens, rules.max_model_len - prompt_len)
    length = (
        final_seq_len(prompt_len, max_tokens, rules, with_implied_options(options, max_tokens))
        + num_closing
    )
    if length > rules.max_model_len:
        name = "continuation" if options.continuation else "template (or suffix)"
        message = f"the prompt and the {name} take {length} positions; max_model_len is {rules.max_model_len}"
        raise RequestError(message, parameter=name.split()[0])
    for what, limit in (
        (("max_num_batched_tokens", rules.token_budget), ("the KV pool", pool))
        if options.guidance
        else ()
    ):
        if 2 * length > limit:
            message = f"guidance computes two rows of {length} tokens, and {what} holds {limit}; lower max_tokens"
            raise RequestError(message, parameter="guidance")


def _settle_template(params: SamplingParams, template: tuple[int, ...], mask_id: int) -> None:
    if mask_id not in template:
        raise RequestError(
            f"the template has no mask (token id {mask_id}), so nothing to fill",
            parameter="template",
        )
    if params.max_tokens < (needed := len(template) - template[::-1].index(mask_id)):
        message = f"max_tokens={params.max_tokens} ends before the template's last mask; it needs at least {needed}"
        raise RequestError(message, parameter="max_tokens")
    _reply_in_full(params, len(template))


def _settle_scoring(params: SamplingParams, continuation: tuple[int, ...], mask_id: int) -> None:
    if mask_id in continuation:
        raise RequestError(
            f"the continuation has the mask (token id {mask_id}), which has no score",
            "continuation",
        )
    if params.logprobs != 0:
        raise RequestError(
            "a continuation's score is the sum of its logprobs, so set logprobs=0", "logprobs"
        )
    if params.max_tokens < len(continuation):
        message = f"max_tokens={params.max_tokens} ends before the continuation; it needs at least {len(continuation)}"
        raise RequestError(message, parameter="max_tokens")
    for name in (name for name in DRAWING if getattr(params, name)):
        raise refusal(name, "nothing is drawn", "with continuation")
    _reply_in_full(params, len(continuation))


def _reply_in_full(params: SamplingParams, length: int) -> None:
    params.max_tokens = min(params.max_tokens, length)
    params.min_tokens = min(params.min_tokens, params.max_tokens)
