"""Checks and translates the fields of an HTTP request, before vLLM renders its prompt."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from vllm.logger import init_logger
from vllm.sampling_params import SamplingParams

from vllm_blockserve.config.support import SAMPLING_FILTERS
from vllm_blockserve.decoding import sampler_names, spelling
from vllm_blockserve.decoding.options import MAX_EXTRA_ARGS, OPTION_SPECS
from vllm_blockserve.decoding.values import normalize_name
from vllm_blockserve.frontend import limits
from vllm_blockserve.frontend.errors import RequestError, not_supported
from vllm_blockserve.frontend.scoring_validation import validate_distribution_is_unchanged
from vllm_blockserve.frontend.templates import tokenize_template
from vllm_blockserve.frontend.validation import REJECTED_HTTP_FIELDS

if TYPE_CHECKING:
    from vllm.entrypoints.serve.engine.serving import BaseServing

logger = init_logger("vllm.blockserve")

# The pydantic model of any route's body. These classes share few fields, hence each `getattr`.
RequestModel = Any

SAMPLING_FIELDS = {name for name in SamplingParams.__struct_fields__ if not name.startswith("_")}
# Fields under which clients try to nest the decoding options.
OPTION_CONTAINERS = ("vllm_xargs", "extra_args", "blockserve", "extra_body")
EMPTY_VALUES: tuple[object, ...] = (None, "", [], {})
# The default max_tokens of OpenAI's completions.
DEFAULT_NUM_MASKS_BEFORE_SUFFIX = 16


def validate_and_translate(
    serving: BaseServing, request: RequestModel, sent_fields: dict[str, Any]
) -> None:
    """`sent_fields` is the part of the body that has at least the fields unknown to `request`."""
    _validate_supported_fields(request)
    _validate_unknown_fields(request, sent_fields)
    _validate_sampling_fields(serving, request, sent_fields)
    _handle_tools(serving, request)
    _validate_num_choices(serving, request)
    if getattr(request, "echo", False) and getattr(request, "logprobs", None) is False:
        # vLLM's chat would ask for prompt logprobs, which are rejected, and then not show them.
        request.top_logprobs = None
    if isinstance(getattr(request, "suffix", None), str):
        _translate_suffix_to_template(serving, request)


def _validate_supported_fields(request: RequestModel) -> None:
    known_fields = type(request).model_fields
    for name, reason in REJECTED_HTTP_FIELDS.items():
        if name in known_fields and name in request.model_fields_set:
            value = getattr(request, name)
            if value != known_fields[name].default and value not in EMPTY_VALUES:
                raise not_supported(name, reason)


def _validate_unknown_fields(request: RequestModel, sent_fields: dict[str, Any]) -> None:
    """Reject a field that vLLM would ignore, if it was meant to change the decoding."""
    known_fields = type(request).model_fields
    unknown = {name: value for name, value in sent_fields.items() if name not in known_fields}
    sampling_params = sent_fields.get("sampling_params")  # As /inference/v1/generate takes them.
    if isinstance(sampling_params, dict):
        for name, value in sampling_params.items():
            if name not in SAMPLING_FIELDS:
                unknown[name] = value
    limits.validate_size("the request", len(unknown), MAX_EXTRA_ARGS, "unknown fields")

    for name, value in unknown.items():
        if sampler_names.asks_for_nothing(name, value):
            continue
        advice = _advice_for_unknown_field(request, name)
        if advice:
            raise RequestError(f"{name!s:.80} would be ignored here: {advice}", parameter=name)


def _advice_for_unknown_field(request: RequestModel, name: str) -> str | None:
    """What to send in its place, or None if the field does no harm."""
    # The batch route copies its unknown fields into a chat request for each conversation.
    is_batch = "Batch" in type(request).__name__
    if is_batch and (name == "vllm_xargs" or name in SAMPLING_FIELDS):
        return None

    known_fields = type(request).model_fields
    container = None
    if is_batch or "vllm_xargs" in known_fields:
        container = "vllm_xargs"
    elif "sampling_params" in known_fields:
        container = "sampling_params.extra_args"

    if name in OPTION_CONTAINERS:
        if container is None:
            return "this route takes no options; send them in vllm_xargs on another route"
        return f'options go directly in "{container}"'
    advice = spelling.advice_for_http_field(name, OPTION_SPECS, container)
    if name in SAMPLING_FIELDS and not advice:
        return "this route does not take it"
    return advice


def _validate_sampling_fields(
    serving: BaseServing, request: RequestModel, sent_fields: dict[str, Any]
) -> None:
    """At temperature 0 vLLM resets the filters, so `SamplingParams` no longer shows them."""
    fields = sent_fields.get("sampling_params")
    if isinstance(fields, dict):
        options = fields.get("extra_args")
    else:
        fields = {name: getattr(request, name, None) for name in ("temperature", *SAMPLING_FILTERS)}
        options = getattr(request, "vllm_xargs", None)
    filters = {name: fields.get(name) for name in SAMPLING_FILTERS}
    server_defaults = getattr(serving, "default_sampling_params", {})
    if _has_continuation(options):
        validate_distribution_is_unchanged(filters, server_defaults)
        return
    if "temperature" not in type(request).model_fields:
        return  # Such a route does not fill in the default temperature.

    temperature = fields.get("temperature")
    is_greedy = (server_defaults.get("temperature") if temperature is None else temperature) == 0
    do_sample = sent_fields.get("do_sample")  # transformers' switch, which vLLM ignores.
    if do_sample is not None and bool(do_sample) == is_greedy:
        logger.warning_once(
            "A request's do_sample is ignored, and disagrees with its temperature; send a "
            "temperature above 0 to sample, and 0 not to"
        )
    if not is_greedy:
        return
    for name, value in filters.items():
        if value not in (None, *SAMPLING_FILTERS[name]):
            logger.warning_once(
                "A request's %s has no effect at temperature 0, which is the default for "
                "diffusion models; send a temperature above 0 to sample",
                name,
            )


def _has_continuation(options: Any) -> bool:
    if not isinstance(options, dict) or len(options) > MAX_EXTRA_ARGS:
        return False  # A later check rejects these.
    return any(normalize_name(key) == "continuation" and options[key] for key in options)


def _handle_tools(serving: BaseServing, request: RequestModel) -> None:
    """If the chat template does not show the tools, only a grammar can make the model call one."""
    if not getattr(request, "tools", None) or _chat_template_shows_tools(serving, request):
        return
    if request.tool_choice == "auto":
        raise not_supported(
            "tools",
            "its chat template leaves them out; "
            "force one with tool_choice, or give another --chat-template",
            scope="for this checkpoint",
        )
    for tool in request.tools:
        # The model never sees the schema, and would make up the arguments.
        function = getattr(tool, "function", tool)
        if hasattr(function, "strict"):
            function.strict = True


def _chat_template_shows_tools(serving: BaseServing, request: RequestModel) -> bool:
    override = getattr(request, "chat_template", None) or getattr(serving, "chat_template", None)
    if override:
        return "tool" in str(override)
    tokenizer = serving.renderer.tokenizer
    if not hasattr(tokenizer, "chat_template"):
        return True  # There is no template to read, so vLLM decides.
    return "tool" in str(tokenizer.chat_template)


def _validate_num_choices(serving: BaseServing, request: RequestModel) -> None:
    """vLLM rejects n > 1 at temperature 0 too, but does not say that a default is the cause."""
    num_choices = getattr(request, "n", None) or 1
    default_temperature = getattr(serving, "default_sampling_params", {}).get("temperature")
    if num_choices > 1 and request.temperature is None and default_temperature == 0:
        raise RequestError(
            f"n={num_choices} needs sampling, and the default temperature is 0 for diffusion "
            "models; send a temperature above 0",
            parameter="n",
        )


def _translate_suffix_to_template(serving: BaseServing, request: RequestModel) -> None:
    """OpenAI's field `suffix` becomes a template: `max_tokens` masks, and then the suffix."""
    suffix = request.suffix
    request.suffix = None  # vLLM would reject it.
    if not suffix:
        return

    options = request.vllm_xargs or {}
    if any(normalize_name(key) in ("template", "continuation") for key in options):
        raise not_supported(
            "suffix",
            "put its text at the end of the template",
            scope="with a template or a continuation",
        )
    family = serving.model_config.hf_config
    reason = family.scheme.unsupported_options.get("template")
    if reason:
        raise not_supported("suffix", reason, scope=f"for {family.title}")

    max_model_len = serving.model_config.max_model_len
    if request.max_tokens is None:
        request.max_tokens = DEFAULT_NUM_MASKS_BEFORE_SUFFIX
    limits.validate_size("max_tokens", request.max_tokens, max_model_len, "tokens")

    tokenizer = serving.renderer.get_tokenizer()
    mask_id = family.mask_token_id
    suffix_ids = tokenize_template(suffix, tokenizer, mask_id, max_model_len, parameter="suffix")
    request.vllm_xargs = options | {"template": [mask_id] * request.max_tokens + suffix_ids}
