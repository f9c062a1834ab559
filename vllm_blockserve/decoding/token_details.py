"""What a request can ask about each output token: its logprobs, and when it was unmasked."""

from typing import NamedTuple

import numpy as np

from vllm_blockserve.decoding.protocol import BatchOutput, RequestSampling, SequenceInput


class TokenLogprobs(NamedTuple):
    """The token itself first, then the alternatives."""

    token_ids: np.ndarray
    values: np.ndarray
    rank: int


class TokenDetails(NamedTuple):
    step_number: int  # Over the whole reply, from 1. A token that the request gave has 0.
    logprobs: TokenLogprobs | None


class TokenDetailsRecorder:
    """Keeps each token's details from the pass that unmasks it until it is finalized."""

    def __init__(self, sampling: RequestSampling, mask_id: int) -> None:
        self._mask_id = mask_id
        self._num_columns = 1 + (len(sampling.logprob_token_ids) or sampling.num_logprobs or 0)
        self._by_position: dict[int, TokenDetails] = {}
        self._num_steps = 0

    def record_pass(
        self,
        inputs: list[SequenceInput],
        output: BatchOutput,
        first_seq_index: int,
        new_block: list[int],
    ) -> None:
        """Record the positions at which `new_block` differs from `inputs[0].block`."""
        self._num_steps += 1
        old_block = inputs[0].block
        for seq_index, sequence in enumerate(inputs, first_seq_index):
            if sequence.role == "unconditional":
                continue
            logprobs = output.logprobs.get(seq_index)
            for proposal, index in enumerate(sequence.mask_indices(self._mask_id)):
                if new_block[index] == old_block[index]:
                    continue
                own_logprobs = None
                if logprobs:
                    own_logprobs = TokenLogprobs(
                        token_ids=logprobs.token_ids[proposal],
                        values=logprobs.values[proposal],
                        rank=logprobs.ranks[proposal],
                    )
                position = sequence.block_start + index
                self._by_position[position] = TokenDetails(self._num_steps, own_logprobs)

    def record_given(self, position: int, token_id: int, logprob: float) -> None:
        """Record a token of a template or a continuation, which no pass has proposed."""
        logprobs = TokenLogprobs(
            token_ids=np.full(self._num_columns, token_id, np.int32),
            values=np.full(self._num_columns, logprob, np.float32),
            rank=1,
        )
        self._by_position[position] = TokenDetails(step_number=0, logprobs=logprobs)

    def pop(self, start_pos: int, token_ids: list[int]) -> list[TokenDetails]:
        """The details of newly finalized tokens, which begin at `start_pos`."""
        details = []
        for position, token_id in enumerate(token_ids, start_pos):
            if position not in self._by_position:
                self.record_given(position, token_id, logprob=0.0)
            details.append(self._by_position.pop(position))
        return details
