"""LLaDA2.1's editing: a pass may replace a token that is already unmasked."""

import numpy as np

from blockserve_kernels import codes
from vllm_blockserve.decoding.attention import BIDIRECTIONAL
from vllm_blockserve.decoding.protocol import BatchOutput, SequenceInput
from vllm_blockserve.decoding.unmasking import UnmaskingOrder


class EditingOrder(UnmaskingOrder):
    """A block is final once a pass changes nothing, or after `max_post_steps` without a mask."""

    supports_drafts = False

    def __init__(self, mask_id: int, threshold: float, max_post_steps: int) -> None:
        super().__init__(mask_id)
        self.tokens_are_final = False
        self._threshold = float(np.float32(threshold))  # Confidences are float32.
        self._max_post_steps = max_post_steps
        self._num_post_steps = 0

    def expand_input(self, main: SequenceInput) -> list[SequenceInput]:
        # The worker proposes for masks only, so the edit sequence has the masks inverted.
        not_a_mask = self.mask_id + 1
        edit = main._replace(
            role="edit",
            input_ids=[],
            start_pos=main.start_pos + len(main.input_ids),
            attention=BIDIRECTIONAL,
            block=[not_a_mask if token == self.mask_id else self.mask_id for token in main.block],
            confidence_metric=codes.PROBABILITY,
        )
        return [main, edit]

    def accept_proposals(
        self, inputs: list[SequenceInput], output: BatchOutput, seq_index: int
    ) -> list[int]:
        main, edit = inputs
        block = output.blocks[seq_index]
        token_ids, confidences = output.proposals(seq_index + 1)
        for index, token, confidence in zip(
            edit.mask_indices(self.mask_id), token_ids, confidences
        ):
            if confidence > self._threshold:
                block[index] = token

        if self.mask_id in main.block:
            self._num_post_steps = 0
        else:
            self._num_post_steps += 1
        is_done = block == main.block or self._num_post_steps >= self._max_post_steps
        self.tokens_are_final = is_done and self.mask_id not in block
        return block
