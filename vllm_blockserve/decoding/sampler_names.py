"""The parameters of other diffusion engines and of the authors' samplers that are no option here.

Those that are an option under another name are in that option's `suggest_for`.
"""

import re
from typing import Any

from vllm_blockserve.decoding.values import normalize_name

# Each of vLLM's sampling parameters, and its other names. Case and separators are not compared,
# so `topk` needs no entry.
_SAMPLING_PARAMS: dict[str, tuple[str, ...]] = {
    "max_tokens": ("gen_length", "gen_len", "max_new_tokens", "max_length", "max_gen_toks"),
    "min_tokens": ("min_new_tokens",),
    "temperature": (),
    "top_p": (),
    "top_k": (),
    "min_p": (),
    "seed": (),
    "repetition_penalty": (),
    "presence_penalty": (),
    "frequency_penalty": (),
    "logit_bias": ("suppress_tokens",),
    "ignore_eos": ("eos_early_stop",),
    "stop_token_ids": ("stopping_criteria_idx", "stop_words", "stop_token", "eos_id"),
}

# Each reason, and the names that have no counterpart for it.
_UNSUPPORTED: dict[str, tuple[str, ...]] = {
    "random orders of decoding are not offered": (
        "alg_temp",
        "order_temperature",
        "stochastic_transfer",
    ),
    "the entropy-bounded order is not offered": ("eb_threshold",),
    "a step always unmasks at least one token, and has no other minimum": (
        "minimal_topk",
        "num_to_transfer",
    ),
    "the mask token comes from the checkpoint; change it with --hf-overrides": (
        "mask_id",
        "mask_token_id",
    ),
    "the model's family decides its attention and its logit shift": (
        "causal_context",
        "shift_logits",
        "right_shift_logits",
    ),
    "dInfer's hierarchical, credit and smoothed decoding are not offered": (
        "low_threshold",
        "use_credit",
        "cont_weight",
    ),
    "dInfer's vicinity cache is not offered; see the options cache and refresh_interval": (
        "prefix_look",
        "after_look",
        "warmup_times",
    ),
    "guidance masks the whole prompt": ("cfg_keep_tokens",),
    "a token can't be banned at the start alone; see logit_bias and min_tokens": (
        "begin_suppress_tokens",
    ),
    "SGLang's penalty on a repeated neighbor is not offered; see repetition_penalty": (
        "penalty_lambda",
    ),
    "a limit on thinking is not offered": ("max_thinking_tokens",),
    "it belongs to vLLM's own diffusion sampler, which is not used": (
        "diffusion_read_only",
        "diffusion_constrained",
    ),
}

# With these values a parameter asks for what BlockServe does anyway, so nothing is ignored.
_OFF: tuple[object, ...] = (False, [])
_NEUTRAL_VALUES: dict[str, tuple[object, ...]] = {
    "causal_context": (True,),
    **dict.fromkeys(("stochastic_transfer", "use_credit", "cont_weight", "penalty_lambda"), _OFF),
    **dict.fromkeys(("prefix_look", "after_look", "warmup_times"), _OFF),
    **dict.fromkeys(("suppress_tokens", "begin_suppress_tokens", "cfg_keep_tokens"), _OFF),
    **dict.fromkeys(("stop_words", "min_tokens", "min_new_tokens", "logit_bias"), _OFF),
    **dict.fromkeys(("presence_penalty", "frequency_penalty"), _OFF),
    **dict.fromkeys(("margin_confidence", "neg_entropy", "output_history"), _OFF),
    **dict.fromkeys(("diffusion_read_only", "diffusion_constrained"), _OFF),
}


def letters_of(name: str) -> str:
    """The name without case or separators, so that `topK` and `top-k` are both `top_k`."""
    return re.sub(r"[-_ ]", "", normalize_name(name))


def _by_letters(table: dict[str, tuple[str, ...]]) -> dict[str, str]:
    return {letters_of(name): meaning for meaning, names in table.items() for name in names}


_PARAM_BY_LETTERS = _by_letters({name: (name, *rest) for name, rest in _SAMPLING_PARAMS.items()})
_REASON_BY_LETTERS = _by_letters(_UNSUPPORTED)


def sampling_param(name: str) -> str | None:
    """The sampling parameter of vLLM that does the same, if there is one."""
    return _PARAM_BY_LETTERS.get(letters_of(name))


def unsupported_reason(name: str) -> str | None:
    return _REASON_BY_LETTERS.get(letters_of(name))


def asks_for_nothing(name: str, value: Any) -> bool:
    """Whether the value leaves the parameter unset, or switches it off."""
    if value is None:
        return True
    is_json = isinstance(value, bool | int | float | list)  # An array has no plain equality.
    return is_json and value in _NEUTRAL_VALUES.get(normalize_name(name), ())
