"""The same checks on each of vLLM's routes, before it renders a prompt or opens a stream."""

import pkgutil
from collections.abc import Callable
from typing import Any

from vllm_blockserve.decoding import spelling
from vllm_blockserve.decoding.options import MAX_EXTRA_ARGS, OPTION_SPECS
from vllm_blockserve.decoding.values import plain
from vllm_blockserve.frontend import decoding_modes, limits, web
from vllm_blockserve.frontend.api_call import Call, current_call
from vllm_blockserve.frontend.errors import RequestError, refusal
from vllm_blockserve.frontend.validation import REFUSED_FIELDS, UNSET
from vllm_blockserve.models.family import is_blockserve_model
from vllm_blockserve.patches import wraps

CHAT = "openai.chat_completion.serving:OpenAIServingChat"
RESPONSES = "openai.responses.serving:OpenAIServingResponses"
# Under vllm.entrypoints. Batch files and /invocations come through these too.
HANDLERS = {
    "openai.completion.serving:OpenAIServingCompletion": "create_completion",
    CHAT: "create_chat_completion",
    "openai.chat_completion.batch_serving:OpenAIServingChatBatch": "create_batch_chat_completion",
    RESPONSES: "create_responses",
    "anthropic.serving:AnthropicServingMessages": "create_messages",
    "scale_out.token_in_token_out.serving:ServingTokens": "serve_tokens",
    "generate.generative_scoring.serving:ServingGenerativeScoring": "create_generative_scoring",
    "scale_out.render.serving:ServingRender": "render_chat_request render_completion_request render_responses_request",
}
OPTION_HOLDERS = ("vllm_xargs", "extra_args", "blockserve", "extra_body")
SAMPLING_FIELDS = {name for name in UNSET.__struct_fields__ if not name.startswith("_")}
DEFAULT_HOLE = 16


def install(prepare: Callable) -> None:
    for owner, names in HANDLERS.items():
        for name in names.split():
            wraps(pkgutil.resolve_name(f"vllm.entrypoints.{owner}"), name)(_checked)
    web.install()

    @wraps(pkgutil.resolve_name(f"vllm.entrypoints.{RESPONSES}"), "_generate_with_builtin_tools")
    def prepare_early(stock: Callable, serving: Any, *, engine_input: Any, **settings: Any) -> Any:
        if is_blockserve_model(serving.model_config):
            rest = {name: value for name, value in settings.items() if name != "request_id"}
            engine_input = prepare(
                serving.engine_client,
                engine_input,
                settings["sampling_params"],
                settings["request_id"],
                rest,
            )
        return stock(serving, engine_input=engine_input, **settings)


async def _checked(stock: Callable, serving: Any, request: Any, *args: Any, **kwargs: Any) -> Any:
    if not is_blockserve_model(serving.model_config):
        return await stock(serving, request, *args, **kwargs)
    raw_request: Any = args[0] if args else kwargs.get("raw_request")
    # Some of vLLM's request classes drop unknown fields, so only the body shows them.
    drops = request.model_config.get("extra") != "allow" and raw_request is not None
    _check_fields(request, await raw_request.json() if drops else request.model_extra or {})
    _check_tools(serving, request)
    _check_num_choices(serving, request)
    if getattr(request, "echo", False) and getattr(request, "logprobs", None) is False:
        request.top_logprobs = (
            None  # Chat would ask for the prompt's logprobs, and then not show them.
        )
    if isinstance(getattr(request, "suffix", None), str):
        _fill_the_middle(serving, request)
    if current_call.get():
        return await stock(serving, request, *args, **kwargs)

    token = current_call.set(call := Call())  # A line of a batch file.
    try:
        response = await stock(serving, request, *args, **kwargs)
    finally:
        current_call.reset(token)
    for choice in getattr(response, "choices", ()) if call.decode_orders else ():
        choice.decode_order = call.decode_orders.get(choice.index)
    return response


def _check_fields(request: Any, given: dict[str, Any]) -> None:
    known = type(request).model_fields
    for name in REFUSED_FIELDS.keys() & request.model_fields_set & known.keys():
        value = getattr(request, name)
        if value != known[name].default and value not in (None, "", [], {}):
            raise refusal(name, REFUSED_FIELDS[name])
    unknown = {name: value for name, value in given.items() if name not in known}
    if isinstance(params := given.get("sampling_params"), dict):
        unknown |= {name: value for name, value in params.items() if name not in SAMPLING_FIELDS}
    limits.require("the request", len(unknown), MAX_EXTRA_ARGS, "unknown fields")

    passes_on = (
        "Batch" in type(request).__name__
    )  # It makes a chat request of each conversation, with all fields.
    for name in (name for name, value in unknown.items() if value is not None):
        if passes_on and (name == "vllm_xargs" or name in SAMPLING_FIELDS):
            continue
        advice = spelling.advice_outside(name, OPTION_SPECS)
        if name in OPTION_HOLDERS:
            advice = 'options go directly in "vllm_xargs"'
        elif name in SAMPLING_FIELDS and not advice:
            advice = "this route does not take it"
        if advice and "vllm_xargs" not in known and not passes_on:
            place = (
                "sampling_params.extra_args"
                if "sampling_params" in known
                else "vllm_xargs on another route"
            )
            advice = advice.replace("vllm_xargs", place)
        if advice:
            raise RequestError(f"{name!s:.80} would be ignored here: {advice}", parameter=name)


def _check_tools(serving: Any, request: Any) -> None:
    """Where the chat template does not show the tools, only a grammar can write a call."""
    if not getattr(request, "tools", None):
        return
    own = getattr(request, "chat_template", None) or getattr(serving, "chat_template", None)
    if "tool" in str(own or getattr(serving.renderer.tokenizer, "chat_template", "tools")):
        return
    if request.tool_choice == "auto":
        reason = "its chat template leaves them out; force one with tool_choice, or give another --chat-template"
        raise refusal("tools", reason, "for this checkpoint")
    for tool in request.tools:
        # The model has never seen the schema, and would make up the arguments.
        function = getattr(tool, "function", tool)
        if hasattr(function, "strict"):
            function.strict = True


def _check_num_choices(serving: Any, request: Any) -> None:
    """vLLM rejects n above 1 at temperature 0, but would not say that our default is the cause."""
    default_temperature = getattr(serving, "default_sampling_params", {}).get("temperature")
    if (
        (getattr(request, "n", None) or 1) > 1
        and request.temperature is None
        and default_temperature == 0
    ):
        raise RequestError(
            f"n={request.n} needs sampling, and the default temperature is 0 for diffusion models; "
            "send a temperature above 0",
            parameter="n",
        )


def _fill_the_middle(serving: Any, request: Any) -> None:
    """The field `suffix` is a template: a hole of max_tokens masks, then the text."""
    text, request.suffix, options = request.suffix, None, request.vllm_xargs or {}
    if not text:
        return
    if any(plain(key) in ("template", "continuation") for key in options):
        raise refusal(
            "suffix", "put its text at the end of the template", "with a template or a continuation"
        )
    config, context = serving.model_config.hf_config, serving.model_config.max_model_len
    if reason := config.scheme.unsupported_options.get("template"):
        raise refusal("suffix", reason, f"for {config.title}")
    request.max_tokens = DEFAULT_HOLE if request.max_tokens is None else request.max_tokens
    limits.require("max_tokens", request.max_tokens, context, "tokens")
    after = decoding_modes.encode(
        "suffix", text, serving.renderer.get_tokenizer(), config.mask_token_id, context
    )
    request.vllm_xargs = options | {"template": [config.mask_token_id] * request.max_tokens + after}
