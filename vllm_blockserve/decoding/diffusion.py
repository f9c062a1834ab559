"""Generation by diffusion: the output is written block by block, and each block by unmasking."""

from vllm_blockserve.decoding.constraints import Constraints, LeftToRightOrder
from vllm_blockserve.decoding.editing import EditingOrder
from vllm_blockserve.decoding.math_utils import cdiv
from vllm_blockserve.decoding.model_spec import ModelSpec
from vllm_blockserve.decoding.options import RequestOptions, with_implied_options
from vllm_blockserve.decoding.protocol import BatchOutput, RequestSampling, SequenceInput
from vllm_blockserve.decoding.schemes import Progress
from vllm_blockserve.decoding.state import DecodeState, PassPlan, Phase
from vllm_blockserve.decoding.unmasking import UnmaskingOrder, UnmaskingRule, make_unmasking_rule

# The passes in which the unmasking rule takes a step.
_STEP_PHASES = (Phase.DENOISE, Phase.REFRESH, Phase.COMMIT)


class DiffusionState(DecodeState):
    """A request that generates, or fills the masks of a template.

    Its sequence is `prompt + finished blocks + current block + suffix`. The model's scheme plans
    each pass, and the unmasking rule says how many of the pass's proposals to take. A token is
    finalized, and so sent to the client, once no mask is left before it.
    """

    rule: UnmaskingRule  # For the current block.
    num_masks: int  # In the current block.
    _num_prompt_tokens_in_block: int

    def __init__(
        self,
        request_id: str,
        prompt_token_ids: list[int],
        max_tokens: int,
        spec: ModelSpec,
        options: RequestOptions,
        sampling: RequestSampling,
        lora_id: int = 0,
        constraints: Constraints | None = None,
    ) -> None:
        prompt_len = len(prompt_token_ids)
        assert prompt_len < spec.max_model_len
        self.max_tokens = min(max_tokens, spec.max_model_len - prompt_len)
        options = with_implied_options(options, self.max_tokens)
        super().__init__(request_id, prompt_token_ids, options, sampling, spec.mask_id, lora_id)

        self._spec = spec
        self._final_seq_len = final_seq_len(prompt_len, self.max_tokens, spec, options)
        self._has_penalties = sampling.has_penalties
        self._order = self._choose_order(constraints)
        self._start_block(spec.scheme.first_block_start(prompt_len, options.block_length))

    def build_inputs(
        self, page_ids: list[int], unconditional_page_ids: list[int]
    ) -> list[SequenceInput]:
        main = self._build_input(self.block, self.step, self.next_pass, page_ids)
        inputs = self._order.expand_input(main)
        if self.num_branches > 1:
            inputs.append(self._unconditional_input(inputs[0], unconditional_page_ids))
        return inputs

    def advance(
        self, inputs: list[SequenceInput], output: BatchOutput, seq_index: int
    ) -> list[int]:
        plan = self.next_pass
        self.at_block_boundary = False
        if plan.propose_end == 0:  # A prefill or a recompute, which only writes KV.
            self.num_computed_tokens = min(plan.end_pos, self.block_start)
            self._plan_next_pass()
            return []

        unmasked = self._order.accept_proposals(inputs, output, seq_index)
        if unmasked is None:  # The same pass runs again, once the grammar has checked the run.
            return []
        if self.token_details:
            self.token_details.record_pass(inputs, output, seq_index, unmasked)
        self.num_computed_tokens = self.block_start
        self._update_block(unmasked)

        finalized = self._finalize_tokens() if self._order.tokens_are_final else []
        if self.num_masks == 0 and self._order.tokens_are_final:
            self._start_block(self.block_start + len(self.block))
            finalized += self._finalize_skipped_blocks()
        elif not plan.repeats_until_block_ends:
            self._plan_next_pass()
        return finalized

    @property
    def causal_block_size(self) -> int:
        return self._spec.scheme.causal_block_size(self.options.block_length)

    @property
    def max_prefix_cache_hit(self) -> int:
        return self._spec.scheme.max_prefix_cache_hit(self._progress(self.block, self.step))

    @property
    def can_resume_mid_block(self) -> bool:
        return self._spec.scheme.can_resume_mid_block(
            self.options, self.block_start, self.num_computed_tokens
        )

    def set_num_computed_tokens(self, num_tokens: int) -> None:
        super().set_num_computed_tokens(num_tokens)
        self._plan_next_pass()

    def unfinalized_tokens(self) -> list[int | None]:
        if self.block_start >= self._final_seq_len:
            return []
        num_finalized = max(len(self.token_ids) - self.block_start, 0)
        return [None if token == self.mask_id else token for token in self.block[num_finalized:]]

    @property
    def can_draft(self) -> bool:
        """A draft needs the KV before the block, and no state beyond the block and its step."""
        return (
            self._order.supports_drafts
            and self.num_branches == 1
            and not self.options.sub_block_cache
            and self.step > 0
            and self.num_computed_tokens == self.block_start
        )

    def build_draft_input(self, block: list[int], step: int, page_ids: list[int]) -> SequenceInput:
        """The input that the request would have, if its block reached this state."""
        plan = self._spec.scheme.plan_pass(self._progress(block, step))
        return self._build_input(block, step, plan, page_ids)

    def _choose_order(self, constraints: Constraints | None) -> UnmaskingOrder:
        options = self.options
        if options.editing_threshold is not None:
            return EditingOrder(self.mask_id, options.editing_threshold, options.max_post_steps)
        if constraints:
            return LeftToRightOrder(constraints)
        return UnmaskingOrder(self.mask_id)

    def _start_block(self, start: int) -> None:
        """Move on to the first block from `start` that has a mask. In a template, some don't."""
        while start < self._final_seq_len:
            end = min(start + self.options.block_length, self._final_seq_len)
            self.block = self._initial_tokens(start, end)
            self._num_prompt_tokens_in_block = max(self.prompt_len - start, 0)
            self.num_masks = self.block[self._num_prompt_tokens_in_block :].count(self.mask_id)
            if self.num_masks:
                break
            start = end
        self.block_start = start
        self.step = 0
        self.at_block_boundary = True
        if start >= self._final_seq_len:
            return

        self._plan_next_pass()
        plan = self.next_pass
        self.rule = make_unmasking_rule(
            self.options,
            num_masks=self._spec.scheme.num_quota_tokens(self.num_masks, self.options.block_length),
            first_token_only=plan.phase in _STEP_PHASES and plan.propose_end < len(self.block),
            strict_threshold=self._spec.strict_threshold,
        )

    def _plan_next_pass(self) -> None:
        scheme = self._spec.scheme
        plan = self.next_pass = scheme.plan_pass(self._progress(self.block, self.step))
        assert 0 <= plan.start_pos < plan.end_pos <= plan.seq_len <= self._final_seq_len

        num_tokens = max(plan.end_pos - plan.start_pos, len(self.block))
        if plan.phase is Phase.PREFILL and plan.start_pos == 0:
            # The budget is checked before the prefix cache is. After a hit, the rest of the prompt
            # and the block may fit in one chunk, and so make a larger pass than this one.
            num_tokens = max(num_tokens, self._spec.max_prefill_chunk)
        self.max_tokens_per_pass = self.num_branches * num_tokens
        # In the bounding box, a bidirectional request is as wide as its sequence. A block-causal
        # one never computes all of that again, so it counts only this pass's tokens.
        self.padded_len = self.num_branches * (
            num_tokens if scheme.is_block_causal else plan.seq_len
        )

    def _progress(self, block: list[int], step: int) -> Progress:
        return Progress(
            options=self.options,
            mask_id=self.mask_id,
            logit_shift=self._spec.logit_shift,
            max_prefill_chunk=self._spec.max_prefill_chunk,
            prompt_len=self.prompt_len,
            final_seq_len=self._final_seq_len,
            block_start=self.block_start,
            block=block,
            step=step,
            num_computed_tokens=self.num_computed_tokens,
        )

    def _build_input(
        self, block: list[int], step: int, plan: PassPlan, page_ids: list[int]
    ) -> SequenceInput:
        """`block` and `step` are arguments so that a draft can describe a future state."""
        if plan.start_pos == self.block_start and plan.end_pos == self.block_start + len(block):
            input_ids = block  # The usual denoising step computes the current block alone.
        else:
            input_ids = self._input_ids(block, plan)
        if plan.propose_end - plan.propose_start == len(block):
            proposing = block
        else:
            proposing = block[plan.propose_start : plan.propose_end]
        return SequenceInput(
            request_id=self.request_id,
            input_ids=input_ids,
            start_pos=plan.start_pos,
            seq_len=plan.seq_len,
            attention=plan.attention,
            page_ids=page_ids,
            block_start=self.block_start + plan.propose_start,
            block=proposing,
            logit_shift=plan.logit_shift,
            step=step,
            unmasking_rule=self.rule.code,
            threshold=self.rule.threshold(step),
            confidence_metric=self.rule.confidence_metric,
            lora_id=self.lora_id,
            output_token_ids=self._output_token_ids(block) if self._has_penalties else None,
        )

    def _input_ids(self, block: list[int], plan: PassPlan) -> list[int]:
        block_end = self.block_start + len(block)
        if plan.phase is Phase.RECOMPUTE:
            # It must see the block as it was before its first step. Otherwise it would write
            # different KV from the original refresh.
            block = self._initial_tokens(self.block_start, block_end)
        prefix = self._tokens_before_block(plan.start_pos)
        block = block[max(plan.start_pos - self.block_start, 0) :]
        suffix = self._initial_tokens(block_end, plan.end_pos)
        return (prefix + block + suffix)[: plan.end_pos - plan.start_pos]

    def _unconditional_input(self, main: SequenceInput, page_ids: list[int]) -> SequenceInput:
        """The main input, with a mask in place of every token that the request itself gave."""
        initial = self._initial_tokens(main.start_pos, main.start_pos + len(main.input_ids))
        input_ids = [
            token if initial_token == self.mask_id else self.mask_id
            for token, initial_token in zip(main.input_ids, initial)
        ]
        return main._replace(input_ids=input_ids, page_ids=page_ids, role="unconditional")

    def _update_block(self, unmasked: list[int]) -> None:
        """Take the new tokens of the part of the block that had proposals."""
        plan = self.next_pass
        block = unmasked
        if len(unmasked) < len(self.block):
            block = self.block[: plan.propose_start] + unmasked + self.block[plan.propose_end :]
        self.block = block
        if plan.phase in _STEP_PHASES:
            self.step += 1

        # A mask within the prompt is ordinary context, and is never filled.
        if self._num_prompt_tokens_in_block:
            block = block[self._num_prompt_tokens_in_block :]
        num_masks = block.count(self.mask_id)
        self.num_unmasked_tokens += self.num_masks - num_masks
        self.num_masks = num_masks

    def _finalize_tokens(self) -> list[int]:
        """Finalize the tokens up to the block's first mask, and return those that are new."""
        end = len(self.block)
        if self.num_masks:
            end = self.block.index(self.mask_id, self._num_prompt_tokens_in_block)
        skipped = self._finalize_skipped_blocks() if len(self.token_ids) < self.block_start else []
        new_tokens = self.block[len(self.token_ids) - self.block_start : end]
        self.token_ids += new_tokens
        return skipped + new_tokens

    def _finalize_skipped_blocks(self) -> list[int]:
        """Finalize a template's blocks that had no mask, up to the current block."""
        new_tokens = self._initial_tokens(len(self.token_ids), self.block_start)
        self.token_ids += new_tokens
        return new_tokens

    def _tokens_before_block(self, start: int) -> list[int]:
        finalized = self.token_ids[start : self.block_start]
        return finalized + self._initial_tokens(max(len(self.token_ids), start), self.block_start)

    def _initial_tokens(self, start: int, end: int) -> list[int]:
        """What the positions [start, end) hold before the first pass."""
        if start >= end:
            return []
        prompt = self.token_ids[start : min(end, self.prompt_len)]
        output_start = max(start - self.prompt_len, 0)
        output_end = max(end - self.prompt_len, 0)
        if self.options.template:
            return prompt + list(self.options.template[output_start:output_end])
        return prompt + [self.mask_id] * (output_end - output_start)

    def _output_token_ids(self, block: list[int]) -> list[int]:
        in_block = block[self._num_prompt_tokens_in_block :]
        unmasked = [token for token in in_block if token != self.mask_id]
        return self._tokens_before_block(self.prompt_len) + unmasked


def final_seq_len(
    prompt_len: int, max_tokens: int, spec: ModelSpec, options: RequestOptions
) -> int:
    """The length of the finished sequence. `options` must come from `with_implied_options`.

    The last block has its full length even if `max_tokens` ends within it.
    """
    given_output = options.continuation or options.template
    if given_output:
        return prompt_len + len(given_output)
    first_block_start = spec.scheme.first_block_start(prompt_len, options.block_length)
    num_blocks = cdiv(prompt_len + max_tokens - first_block_start, options.block_length)
    return min(first_block_start + num_blocks * options.block_length, spec.max_model_len)
