"""Translate lm-evaluation-harness's model arguments and generation arguments into vLLM's."""

import inspect
from typing import Any

from lm_eval.models.utils import normalize_gen_kwargs
from vllm import SamplingParams

from vllm_blockserve.decoding.options import REQUEST_OPTION_SPECS

# The harness passes these to every model, but vLLM decides them itself.
IGNORED_MODEL_ARGS = ("batch_size", "max_batch_size", "device")
# Arguments of transformers' `generate`, which tasks are written for. vLLM's names for some:
SAMPLING_PARAM_NAMES = {"min_new_tokens": "min_tokens"}
# With these values, others ask for what the engine does anyway.
ACCEPTED_VALUES = {
    "num_beams": 1,
    "num_return_sequences": 1,
    "length_penalty": 1,
    "no_repeat_ngram_size": 0,
    "early_stopping": False,
    "use_cache": True,
}
SAMPLING_PARAMS = inspect.signature(SamplingParams).parameters.keys()


def pop_request_options(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Remove BlockServe's request options from `kwargs`, and return them."""
    return {name: kwargs.pop(name) for name in kwargs.keys() & REQUEST_OPTION_SPECS.keys()}


def engine_args(model_args: dict[str, Any]) -> dict[str, Any]:
    """The arguments for vLLM's `LLM`, from what is left of `--model_args`."""
    args = {name: value for name, value in model_args.items() if name not in IGNORED_MODEL_ARGS}
    max_length = args.pop("max_length", None)
    if max_length is not None and args.setdefault("max_model_len", max_length) != max_length:
        raise ValueError(
            f"max_length={max_length} and max_model_len={args['max_model_len']} in --model_args "
            "are two names for one limit; give only one"
        )
    for name in args:
        if name in SAMPLING_PARAMS or name in ("max_new_tokens", "do_sample"):
            raise ValueError(f"{name} is not a model argument; give it in --gen_kwargs")
    return args


def sampling_params(generation_kwargs: dict[str, Any], default_max_tokens: int) -> SamplingParams:
    """The parameters for a task's `generation_kwargs`, which include `--gen_kwargs`."""
    kwargs = dict(generation_kwargs)
    options = pop_request_options(kwargs)
    kwargs = {name: value for name, value in kwargs.items() if value is not None}
    kwargs = dict(normalize_gen_kwargs(kwargs, default_max_tokens))

    del kwargs["do_sample"]  # Where it is false, the harness has set the temperature to 0.
    kwargs.setdefault("temperature", 0)
    kwargs["max_tokens"] = kwargs.pop("max_gen_toks")
    kwargs["extra_args"] = kwargs.get("extra_args", {}) | options
    stop = kwargs.get("stop", [])
    stop = [stop] if isinstance(stop, str) else stop
    # The harness's own models pass over an empty stop string, which vLLM rejects.
    kwargs["stop"] = [text for text in [*kwargs.pop("until"), *stop] if text]

    for name in kwargs.keys() & SAMPLING_PARAM_NAMES:
        kwargs[SAMPLING_PARAM_NAMES[name]] = kwargs.pop(name)
    for name in sorted(kwargs.keys() - SAMPLING_PARAMS):
        _require_no_effect(name, kwargs.pop(name))
    return SamplingParams(**kwargs)


def _require_no_effect(name: str, value: Any) -> None:
    """Reject a generation argument that vLLM lacks, unless its value changes nothing."""
    if name in ACCEPTED_VALUES:
        if value == ACCEPTED_VALUES[name]:
            return
        way_out = f"pass --gen_kwargs {name}={ACCEPTED_VALUES[name]}"
    elif name == "max_length":
        way_out = "give max_gen_toks for the reply, or max_length in --model_args for the context"
    else:
        way_out = "give the arguments of vLLM's SamplingParams, or BlockServe's request options"
    raise ValueError(f"the generation argument {name}={value!r:.80} is not supported; {way_out}")
