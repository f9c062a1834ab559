"""Decoding schemes: which forward passes a model family needs to decode a block."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from vllm_blockserve.decoding.attention import AttentionPattern
from vllm_blockserve.decoding.math_utils import round_down
from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.decoding.state import PassPlan, Phase

DEFAULT_SUB_BLOCK_LENGTH = 8

_SUB_BLOCK_OPTIONS = dict.fromkeys(
    ("sub_block_length", "sub_block_cache"), "its blocks have no sub-blocks"
)
_BIDIRECTIONAL_OPTIONS = {
    **dict.fromkeys(
        ("suffix", "cache", "refresh_interval"),
        "no position sees a later block, so its KV is exact",
    ),
    **dict.fromkeys(
        ("template", "rule=dream"),
        "no position sees a later block, and this needs the whole answer",
    ),
    **dict.fromkeys(
        ("guidance", "continuation"),
        "it has never seen a mask in a block before the current one",
    ),
}


class Progress(NamedTuple):
    """Where a request stands: all that a scheme needs to plan its next pass."""

    # Fixed for the request.
    options: RequestOptions
    mask_id: int
    logit_shift: int
    max_prefill_chunk: int
    prompt_len: int
    final_seq_len: int

    block_start: int
    block: list[int]
    step: int
    num_computed_tokens: int

    @property
    def num_prompt_tokens_in_block(self) -> int:
        return max(self.prompt_len - self.block_start, 0)


class DecodingScheme(ABC):
    # Why an option, or an "option=value", has no meaning under this scheme.
    unsupported_options: ClassVar[dict[str, str]]
    is_block_causal: ClassVar[bool]
    # Whether a block's first token is predicted from the position before it, in a pass of its own.
    predicts_first_token: ClassVar[bool] = False

    @abstractmethod
    def plan_pass(self, progress: Progress) -> PassPlan:
        """Plan the next pass.

        The budget admits a request for the larger of this pass and one whole block. Until the
        request is admitted again, no later pass of the block may exceed that.
        """

    def first_block_start(self, prompt_len: int, block_length: int) -> int:
        return prompt_len

    def causal_block_size(self, block_length: int) -> int:
        """Before the current block, runs of this many positions see each other."""
        return 1

    def sub_block_length(self, options: RequestOptions) -> int:
        """A block is unmasked in parts of this size, from the left."""
        return options.block_length

    def num_quota_tokens(self, num_masks: int, block_length: int) -> int:
        """How many tokens the quota rule spreads over the steps of a new block."""
        return num_masks

    def max_prefix_cache_hit(self, progress: Progress) -> int:
        return 0

    def can_resume_mid_block(
        self, options: RequestOptions, block_start: int, num_computed_tokens: int
    ) -> bool:
        return True


class Bidirectional(DecodingScheme):
    """Every position sees the whole sequence, as in LLaDA and Dream.

    Cached KV is therefore an approximation (Fast-dLLM's), which each block's first step refreshes.
    """

    unsupported_options = _SUB_BLOCK_OPTIONS
    is_block_causal = False

    def plan_pass(self, progress: Progress) -> PassPlan:
        options = progress.options
        block_end = progress.block_start + len(progress.block)
        seq_len = progress.final_seq_len
        if options.suffix != "full":
            seq_len = min(block_end + options.suffix, seq_len)

        if progress.step == 0 or options.cache == "none":
            return self._plan_refresh(progress, seq_len)
        if progress.num_computed_tokens == 0:  # It was preempted within the block.
            return PassPlan(Phase.RECOMPUTE, start_pos=0, end_pos=seq_len, seq_len=seq_len)
        return PassPlan(
            Phase.DENOISE,
            start_pos=progress.block_start,
            # The dual cache also holds the suffix's KV. With cache="prefix" it is computed.
            end_pos=block_end if options.cache == "dual" else seq_len,
            seq_len=seq_len,
            propose_end=len(progress.block),
            logit_shift=progress.logit_shift,
            repeats_until_block_ends=True,
        )

    def _plan_refresh(self, progress: Progress, seq_len: int) -> PassPlan:
        options = progress.options
        block_index = (progress.block_start - progress.prompt_len) // options.block_length
        start_pos = 0
        if options.cache != "none" and block_index % options.refresh_interval:
            start_pos = progress.num_computed_tokens  # The start of the previous block.

        # With shifted logits, the block's first token is read from the position before the block,
        # which later steps don't compute. So the first step unmasks that token, and no other.
        first_token_only = (
            progress.logit_shift
            and progress.step == 0
            and options.rule != "dream"
            and progress.block[0] == progress.mask_id
        )
        return PassPlan(
            Phase.REFRESH,
            start_pos=start_pos,
            end_pos=seq_len,
            seq_len=seq_len,
            propose_end=1 if first_token_only else len(progress.block),
            logit_shift=progress.logit_shift,
        )


class BlockCausal(DecodingScheme):
    """No position sees a later block, as in SDAR and LLaDA2. A finished block's KV is exact.

    Blocks start at multiples of the block length, so the first may begin within the prompt.
    """

    unsupported_options = _SUB_BLOCK_OPTIONS | _BIDIRECTIONAL_OPTIONS
    is_block_causal = True

    def plan_pass(self, progress: Progress) -> PassPlan:
        block_start = progress.block_start
        block_size = self.causal_block_size(progress.options.block_length)
        attention = AttentionPattern(causal_end=block_start, block_size=block_size)
        needs_first_token = self._needs_first_token(progress)
        start_pos = progress.num_computed_tokens
        end_pos = block_start if needs_first_token else block_start + len(progress.block)

        chunk_size = max(round_down(progress.max_prefill_chunk, block_size), block_size)
        if start_pos < block_start and end_pos - start_pos > chunk_size:
            end_pos = min(start_pos + chunk_size, block_start)
            return PassPlan(
                Phase.PREFILL,
                start_pos=start_pos,
                end_pos=end_pos,
                seq_len=end_pos,
                attention=attention,
            )
        if needs_first_token:
            return PassPlan(
                Phase.FIRST_TOKEN,
                start_pos=start_pos,
                end_pos=end_pos,
                seq_len=end_pos,
                attention=attention,
                propose_end=1,
                logit_shift=1,
            )
        is_committed = start_pos == block_start
        return PassPlan(
            Phase.DENOISE if is_committed else Phase.COMMIT,
            start_pos=start_pos,
            end_pos=end_pos,
            seq_len=end_pos,
            attention=attention,
            propose_start=progress.num_prompt_tokens_in_block,
            propose_end=len(progress.block),
            logit_shift=progress.logit_shift,
            repeats_until_block_ends=is_committed,
        )

    def first_block_start(self, prompt_len: int, block_length: int) -> int:
        return round_down(prompt_len, self.causal_block_size(block_length))

    def causal_block_size(self, block_length: int) -> int:
        return block_length

    def num_quota_tokens(self, num_masks: int, block_length: int) -> int:
        return block_length  # The authors' samplers count the prompt's part of the block too.

    def max_prefix_cache_hit(self, progress: Progress) -> int:
        if self._needs_first_token(progress):
            return progress.block_start - 1  # That position must be computed, for its logits.
        return progress.block_start

    def can_resume_mid_block(
        self, options: RequestOptions, block_start: int, num_computed_tokens: int
    ) -> bool:
        # A chunked prefill would start again from nothing, and might never end.
        return num_computed_tokens == block_start

    def _needs_first_token(self, progress: Progress) -> bool:
        return (
            self.predicts_first_token
            and progress.num_prompt_tokens_in_block == 0
            and progress.block[0] == progress.mask_id
        )


class CausalPrefix(BlockCausal):
    """Causal attention up to the current block, as in Nemotron-Labs-Diffusion."""

    predicts_first_token = True

    def causal_block_size(self, block_length: int) -> int:
        return 1


class SubBlocks(BlockCausal):
    """Block-causal, and a block is unmasked one sub-block at a time, as in Fast-dLLM v2."""

    unsupported_options = _BIDIRECTIONAL_OPTIONS | {
        "rule=quota": "a quota counts a whole block, and it fills one sub-block at a time"
    }
    predicts_first_token = True

    def plan_pass(self, progress: Progress) -> PassPlan:
        plan = super().plan_pass(progress)
        if plan.phase not in (Phase.DENOISE, Phase.COMMIT):
            return plan

        first_mask = progress.block.index(progress.mask_id, plan.propose_start)
        sub_block_length = self.sub_block_length(progress.options)
        sub_block_start = round_down(first_mask, sub_block_length)
        sub_block_end = min(sub_block_start + sub_block_length, len(progress.block))
        plan = plan._replace(
            propose_start=first_mask, propose_end=sub_block_end, repeats_until_block_ends=False
        )

        # The sub-block cache keeps the KV of the rest of the block from an earlier step. A mask at
        # the sub-block's first position can't use it, as its logits come from the position before.
        has_block_kv = plan.phase is Phase.DENOISE and progress.step > 0
        if progress.options.sub_block_cache and has_block_kv and first_mask > sub_block_start:
            return plan._replace(
                start_pos=progress.block_start + sub_block_start,
                end_pos=progress.block_start + sub_block_end,
            )
        return plan

    def sub_block_length(self, options: RequestOptions) -> int:
        if options.sub_block_length:
            return options.sub_block_length
        if options.block_length % DEFAULT_SUB_BLOCK_LENGTH == 0:
            return DEFAULT_SUB_BLOCK_LENGTH
        return options.block_length

    def can_resume_mid_block(
        self, options: RequestOptions, block_start: int, num_computed_tokens: int
    ) -> bool:
        if options.sub_block_cache:
            return False  # Its KV comes from earlier states of the block, which are gone.
        return super().can_resume_mid_block(options, block_start, num_computed_tokens)
