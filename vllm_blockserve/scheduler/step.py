"""One batch in flight, with its drafts and the pages that those have borrowed."""

from collections.abc import Callable
from typing import NamedTuple

from vllm.utils.math_utils import cdiv
from vllm.v1.core.kv_cache_utils import KVCacheBlock

from blockserve_kernels import codes
from vllm_blockserve.decoding import drafts
from vllm_blockserve.decoding.diffusion import DiffusionState
from vllm_blockserve.decoding.protocol import (
    MAX_DRAFTS_PER_BATCH,
    BatchInput,
    BatchOutput,
    SequenceInput,
)
from vllm_blockserve.scheduler.pages import PageManager
from vllm_blockserve.scheduler.request import BlockRequest


class Draft(NamedTuple):
    guess: drafts.BlockGuess
    input: SequenceInput
    seq_index: int


class ScheduledStep:
    """Lives from the scheduler's `schedule` to its `update_from_output`."""

    def __init__(
        self,
        inputs_by_request: dict[BlockRequest, list[SequenceInput]],
        pages: PageManager,
        on_error: Callable[[str, Exception], None],
    ) -> None:
        """`on_error` fails a request after this pass."""
        self.batch_input = BatchInput(pages_to_zero=pages.take_pages_to_zero())
        # Each request, with its inputs and the index of the first of them in the batch.
        self.scheduled: list[tuple[BlockRequest, list[SequenceInput], int]] = []
        self.num_scheduled_tokens: dict[str, int] = {}
        self.num_refresh_tokens = 0
        self.num_draft_tokens = 0
        self.num_drafts = 0
        self.num_accepted_drafts = 0
        self.drafting = False

        self._pages = pages
        self._on_error = on_error
        self._drafts: dict[BlockRequest, list[Draft]] = {}
        self._borrowed_pages: list[KVCacheBlock] = []

        sequences = self.batch_input.sequences
        for request, inputs in inputs_by_request.items():
            state = request.state
            plan = state.next_pass
            self.scheduled.append((request, inputs, len(sequences)))
            sequences += inputs
            num_tokens = state.num_branches * (plan.end_pos - plan.start_pos)
            self.num_scheduled_tokens[state.request_id] = num_tokens
            if plan.start_pos < state.block_start:
                self.num_refresh_tokens += num_tokens

    @property
    def num_tokens(self) -> int:
        return sum(self.num_scheduled_tokens.values()) + self.num_draft_tokens

    def add_drafts(self, max_drafts_per_request: int, token_budget: int) -> None:
        """Fill the batch with drafts up to `token_budget`, shared evenly among its requests."""
        first_request, _, _ = self.scheduled[0]
        num_denoising_tokens = len(self.scheduled) * len(first_request.state.block)
        # Even if this pass has no room, its proposals are worth keeping if the next may have.
        self.drafting = max_drafts_per_request > 0 and token_budget > num_denoising_tokens
        if not self.drafting:
            return

        candidates = [
            (request, request.state)
            for request, _, _ in self.scheduled
            if request.draft_source
            and isinstance(request.state, DiffusionState)
            and request.state.can_draft
        ][:MAX_DRAFTS_PER_BATCH]
        for index, (request, state) in enumerate(candidates):
            num_affordable = min(
                (token_budget - self.num_tokens) // state.max_tokens_per_pass,
                MAX_DRAFTS_PER_BATCH - self.num_drafts,
            )
            num_candidates_left = len(candidates) - index
            num_drafts = min(max_drafts_per_request, cdiv(num_affordable, num_candidates_left))
            if num_drafts <= 0:
                continue
            try:
                self._draft(request, state, num_drafts)
            except Exception as error:
                self._on_error(request.request_id, error)

    def accept_drafts(
        self, request: BlockRequest, main: SequenceInput, output: BatchOutput, seq_index: int
    ) -> list[int]:
        """After its own step, advance the request through each draft that guessed its state.

        Returns the tokens that this finalized.
        """
        finalized: list[int] = []
        request.draft_source = (main, output, seq_index)
        while draft := self._pop_correct_draft(request):
            if codes.FAILED in output.blocks[draft.seq_index]:
                # The request may stop before this step. If not, its own next pass will fail.
                request.draft_source = None
                break
            finalized += request.advance([draft.input], output, draft.seq_index)
            request.draft_source = (draft.input, output, draft.seq_index)
            self.num_accepted_drafts += 1
        return finalized

    def free_borrowed_pages(self) -> None:
        if self._borrowed_pages:
            self._pages.free_borrowed(self._borrowed_pages)

    def _draft(self, request: BlockRequest, state: DiffusionState, num_drafts: int) -> None:
        assert request.draft_source
        sequences = self.batch_input.sequences
        proposals = drafts.unused_proposals(state, *request.draft_source)
        for guess in drafts.guess_blocks(state, proposals, num_drafts):
            sequence = state.build_draft_input(guess.block, guess.step, request.page_ids)
            page_ids = self._pages.copy_on_write(sequence, self.batch_input, self._borrowed_pages)
            if page_ids is None:
                return
            sequence = sequence._replace(page_ids=page_ids, role="draft")
            self._drafts.setdefault(request, []).append(Draft(guess, sequence, len(sequences)))
            sequences.append(sequence)
            self.num_drafts += 1
            self.num_draft_tokens += len(sequence.input_ids)

    def _pop_correct_draft(self, request: BlockRequest) -> Draft | None:
        state = request.state
        own_drafts = self._drafts.get(request)
        if not own_drafts or state.at_block_boundary:  # Drafts are for the block that has ended.
            return None
        assert isinstance(state, DiffusionState)
        for index, draft in enumerate(own_drafts):
            if drafts.is_correct_guess(state, draft.guess):
                return own_drafts.pop(index)
        return None
