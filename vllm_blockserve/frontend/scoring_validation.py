"""Checks the sampling parameters of a request that scores a continuation, and so samples nothing.

A parameter that asks for another distribution, or that could cut the score short, is rejected.
One that is merely needless gets a warning.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from vllm.logger import init_logger
from vllm.sampling_params import SamplingParams

from vllm_blockserve.config.support import SAMPLING_FILTERS
from vllm_blockserve.frontend.errors import RequestError, not_supported

logger = init_logger("vllm.blockserve")

SCORING_SAMPLES_NOTHING = "a continuation is scored, and no token is sampled"

GENERATION_ONLY_PARAMS = ("allowed_token_ids", "logit_bias", "logprob_token_ids", "stop")
# The parameters that reshape the distribution, each with the values that leave it as it is.
NEUTRAL_VALUES: dict[str, tuple[float, ...]] = {
    **SAMPLING_FILTERS,
    "repetition_penalty": (1,),
    "presence_penalty": (0,),
    "frequency_penalty": (0,),
    "temperature": (0, 1),  # Clients send 0 to say that they want no sampling.
}


def validate_scoring(
    params: SamplingParams,
    continuation: tuple[int, ...],
    mask_id: int,
    server_defaults: Mapping[str, Any],
) -> None:
    if mask_id in continuation:
        raise RequestError(
            f"the continuation has the mask (token id {mask_id}), which has no score",
            parameter="continuation",
        )
    for name in GENERATION_ONLY_PARAMS:
        if getattr(params, name):
            raise not_supported(name, SCORING_SAMPLES_NOTHING, scope="with continuation")
    if params.logprobs != 0:
        raise RequestError(
            "a continuation's score is the sum of its logprobs, so set logprobs=0",
            parameter="logprobs",
        )
    if params.max_tokens < len(continuation):
        raise RequestError(
            f"max_tokens={params.max_tokens} ends before the continuation; "
            f"it needs at least {len(continuation)}",
            parameter="max_tokens",
        )

    values = {name: getattr(params, name) for name in NEUTRAL_VALUES}
    if params.n > 1:  # vLLM gives several choices only above temperature 0.
        del values["temperature"]
    validate_distribution_is_unchanged(values, server_defaults)
    _validate_nothing_stops_early(params, continuation)
    _warn_about_needless_params(params)


def validate_distribution_is_unchanged(
    values: Mapping[str, Any], server_defaults: Mapping[str, Any]
) -> None:
    """The server's defaults pass, since vLLM fills them in whether or not a request scores."""
    names = [
        name
        for name, value in values.items()
        if value not in (None, server_defaults.get(name), *NEUTRAL_VALUES[name])
    ]
    if names:
        given = ", ".join(f"{name}={values[name]!r:.80}" for name in names)
        raise not_supported(
            names[0], f"{SCORING_SAMPLES_NOTHING}; drop {given}", scope="with continuation"
        )


def _validate_nothing_stops_early(params: SamplingParams, continuation: tuple[int, ...]) -> None:
    """vLLM looks for stops in the scored tokens, and would drop the logprobs after one."""
    before_last = continuation[:-1]
    if stop_token_ids := set(params.stop_token_ids).intersection(before_last):
        raise not_supported(
            "stop_token_ids",
            f"its token {min(stop_token_ids)} would cut the score short; drop stop_token_ids",
            scope="with continuation",
        )
    detection = params.repetition_detection
    if detection and detection.max_pattern_size:
        # Each token of a repeated pattern occurs that often, which is found in linear time.
        num_repeats = max(Counter(before_last).values(), default=0)
        if num_repeats >= detection.min_count:
            raise not_supported(
                "repetition_detection",
                "its repeated tokens could cut the score short; drop repetition_detection",
                scope="with continuation",
            )


def _warn_about_needless_params(params: SamplingParams) -> None:
    names = ("stop_token_ids", "repetition_detection", "min_tokens", "include_stop_str_in_output")
    for name in names:
        if getattr(params, name):
            logger.warning_once("%s has no effect on the score of a continuation", name)
