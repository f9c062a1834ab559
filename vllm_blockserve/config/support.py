"""The support table: whether each route, parameter and flag of vLLM works, and if not, why.

The frontend and `engine_args.py` reject what this table says, and `blockserve support` prints it.
A test fails when vLLM has a name that the table lacks.
"""

from collections.abc import Collection

from vllm_blockserve.config.support_engine_args import ENGINE_ARGS
from vllm_blockserve.config.support_group import (
    NO_KV_CONNECTORS,
    OUT_OF_ORDER,
    TEXT_ONLY,
    TOKEN_IDS_ONLY,
    Group,
    Trait,
    rejected,
    works,
)
from vllm_blockserve.models.family import ModelFamily

_GENERATING_ROUTES = works(
    "These generate, all with the same validation and options.",
    [
        "/v1/completions",
        "/v1/chat/completions",
        "/v1/chat/completions/batch",
        "/v1/responses",
        "/v1/messages",
        "/inference/v1/generate",
        "/invocations",
        "/cohere/v2/chat",
    ],
)
_SCORING_ROUTES = works(
    "It reads the first token's logprobs from the step that unmasked that token.",
    ["/generative_scoring"],
)
_RENDERING_ROUTES = works(
    "These read a prompt and generate nothing.",
    [
        "/tokenize",
        "/detokenize",
        "/v1/messages/count_tokens",
        "/v1/completions/render",
        "/v1/chat/completions/render",
        "/v1/responses/render",
        "/v1/messages/render",
    ],
)
# The routes whose body holds a prompt.
PROMPT_ROUTES = (*_GENERATING_ROUTES.names, *_SCORING_ROUTES.names, *_RENDERING_ROUTES.names)

ROUTES = [
    _GENERATING_ROUTES,
    _SCORING_ROUTES,
    _RENDERING_ROUTES,
    works(
        "As in vLLM.",
        [
            "/v1/completions/derender",
            "/v1/chat/completions/derender",
            "/v1/responses/{response_id}/cancel",
            "/ping",
            "/v1/load_lora_adapter",
            "/v1/unload_lora_adapter",
            "/is_scaling_elastic_ep",
            "/inference/v1/abort_requests",
        ],
    ),
    rejected(
        "vLLM serves it only for a few architectures of its own", ["/v1/systemone", "/v1/decisions"]
    ),
    rejected("it needs --enable-elastic-ep", ["/scale_elastic_ep"]),
]

SAMPLING_PARAMS = [
    works(
        "Applied at each mask. With no temperature given, decoding is greedy.",
        ["temperature", "top_k", "top_p", "min_p"],
    ),
    works(
        "A seed gives the same noise in any batch. A GPU's logits can still differ by rounding.",
        ["seed", "n"],
    ),
    works(
        "Counted over the tokens unmasked so far.",
        ["presence_penalty", "frequency_penalty", "repetition_penalty"],
    ),
    works(
        "Applied at each mask, before sampling.", ["logit_bias", "allowed_token_ids", "min_tokens"]
    ),
    works(
        "From the step that unmasked the token.", ["logprobs", "logprob_token_ids", "flat_logprobs"]
    ),
    works(
        "A reply also ends at end-of-turn, unless `ignore_eos` is set.",
        ["stop", "stop_token_ids", "ignore_eos"],
    ),
    works("Holds the request options.", ["extra_args"]),
    works(
        "As in vLLM.",
        [
            "max_tokens",
            "detokenize",
            "skip_special_tokens",
            "spaces_between_special_tokens",
            "include_stop_str_in_output",
            "output_kind",
            "stream_interval",
            "skip_clone",
            "output_text_buffer_length",
            "repetition_detection",
            "skip_reading_prefix_cache",
        ],
    ),
    works("Each block is then unmasked from the left.", ["structured_outputs", "bad_words"]),
    rejected(OUT_OF_ORDER, ["thinking_token_budget", "trace_decode_token_ids", "watermarking"]),
    rejected(
        "a position sees its own token, so a prompt has no logprobs; use the option `continuation`",
        ["prompt_logprobs", "prompt_logprob_token_ids", "prompt_logprob_start"],
    ),
    rejected("a position is routed to experts anew in each step", ["routed_experts_prompt_start"]),
]

# vLLM resets these at temperature 0. Each has the values with which it filters nothing.
SAMPLING_FILTERS: dict[str, tuple[float, ...]] = {"top_k": (0, -1), "top_p": (1,), "min_p": (0,)}

# The fields of the OpenAI request classes that are not sampling parameters of the same name.
HTTP_FIELDS = [
    works("Holds the request options.", ["vllm_xargs"]),
    works("Lower goes first, under either `--scheduling-policy`.", ["priority"]),
    works("Without `logprobs`, which would need the prompt's.", ["echo"]),
    works("`auto` needs a chat template that shows the tools.", ["tools", "tool_choice"]),
    works("Each block is then unmasked from the left.", ["response_format"]),
    works("The reply fills the gap before this text. For bidirectional models only.", ["suffix"]),
    works(
        "As in vLLM.",
        [
            "model",
            "prompt",
            "messages",
            "stream",
            "stream_options",
            "max_completion_tokens",
            "top_logprobs",
            "user",
            "request_id",
            "session_id",
            "add_generation_prompt",
            "continue_final_message",
            "add_special_tokens",
            "chat_template",
            "chat_template_kwargs",
            "documents",
            "truncate_prompt_tokens",
            "truncation_side",
            "parallel_tool_calls",
            "include_reasoning",
            "reasoning_effort",
            "return_token_ids",
            "return_tokens_as_token_ids",
            "return_token_offsets",
            "return_prompt_text",
            "return_weight_versions",
            "cache_salt",
        ],
    ),
    rejected(OUT_OF_ORDER, ["use_beam_search"]),
    rejected("it belongs to beam search", ["length_penalty"]),
    rejected(NO_KV_CONNECTORS, ["kv_transfer_params", "ec_transfer_params"]),
    rejected(TOKEN_IDS_ONLY, ["prompt_embeds"]),
    rejected(
        TEXT_ONLY, ["mm_payload", "mm_processor_kwargs", "media_io_kwargs", "return_mm_kwargs"]
    ),
]

SECTIONS = {
    "Route": ROUTES,
    "Sampling": SAMPLING_PARAMS,
    "HTTP": HTTP_FIELDS,
    "Engine": ENGINE_ARGS,
}


def traits_of(family: ModelFamily) -> set[Trait]:
    traits = set()
    if family.scheme.is_block_causal:
        traits.add(Trait.BLOCK_CAUSAL)
    if getattr(family, "num_experts", None):
        traits.add(Trait.MOE)
    return traits


def rejection_reasons(groups: list[Group], traits: Collection[Trait] = ()) -> dict[str, str]:
    """Each name that is rejected for a model with these traits, and the reason."""
    rejections: dict[str, str] = {}
    for group in groups:
        if not group.works and group.works_for not in traits:
            rejections |= dict.fromkeys(group.names, group.note)
    return rejections


def as_markdown() -> str:
    lines = ["| Where | Names | Status | Note |", "| --- | --- | --- | --- |"]
    for section, groups in SECTIONS.items():
        for group in groups:
            names = ", ".join(f"`{name}`" for name in group.names)
            lines.append(f"| {section} | {names} | {_status(group)} | {_sentence(group.note)} |")
    return "\n".join(lines)


def _status(group: Group) -> str:
    if group.works:
        return "works"
    if group.works_for:
        return f"only {group.works_for.value}"
    return "**rejected**"


def _sentence(note: str) -> str:
    """A reason is written as a clause of an error message. This makes it stand alone."""
    if note.endswith("."):
        return note
    if note.startswith("vLLM"):
        return f"{note}."
    return f"{note[0].upper()}{note[1:]}."
