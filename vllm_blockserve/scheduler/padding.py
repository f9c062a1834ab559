"""Padding: the end tokens with which a diffusion model fills the rest of a finished reply.

A reply normally stops at the first. Under `ignore_eos`, as in vLLM's benchmarks, they are output.
The model is sure of them, so one pass unmasks a whole block, and the throughput looks too high.
"""

from vllm.logger import init_logger

from vllm_blockserve.scheduler.request import BlockRequest

logger = init_logger("vllm.blockserve")

# Under these rules, confident tokens take fewer passes. The others take a set number of steps.
CONFIDENCE_RULES = ("threshold", "factor")
# Less padding than either of these is not worth a warning.
MIN_PADDING_TOKENS = 256
MIN_PADDING_SHARE = 0.1


class PaddingMonitor:
    """Counts padding, and warns once if it is enough to distort a measured throughput."""

    def __init__(self) -> None:
        # Of the requests under `ignore_eos` and one of the CONFIDENCE_RULES.
        self._num_tokens = 0
        self._num_padding_tokens = 0
        self._has_warned = False

    def count(self, request: BlockRequest, output_token_ids: list[int]) -> int:
        """How many of a request's new output tokens are padding."""
        num_padding_tokens = sum(map(output_token_ids.count, request.padding_token_ids))
        if not self._has_warned and request.state.options.rule in CONFIDENCE_RULES:
            self._num_tokens += len(output_token_ids)
            self._num_padding_tokens += num_padding_tokens
            if num_padding_tokens:
                self._warn_if_distorted()
        return num_padding_tokens

    def _warn_if_distorted(self) -> None:
        if self._num_padding_tokens < max(MIN_PADDING_TOKENS, MIN_PADDING_SHARE * self._num_tokens):
            return
        self._has_warned = True
        logger.warning(
            "%d of the first %d tokens generated under ignore_eos are end-of-text padding. Padding "
            "takes almost no forward passes, so a throughput measured this way, as by `vllm bench` "
            "on random data, overstates the capacity. Benchmark your own prompts without "
            'ignore_eos, or fix the passes of a block with the options {"rule": "quota", "steps": '
            "N}. See docs/guides/capacity-planning.md in vllm-blockserve.",
            self._num_padding_tokens,
            self._num_tokens,
        )
