"""What a reply may ask to know of each token: its logprobs, and the pass that fixed it."""

from typing import NamedTuple

import numpy as np

from vllm_blockserve.decoding.protocol import BatchOutput, RequestSampling, SequenceInput


class Note(NamedTuple):
    pass_number: int  # from 1; a template's given token has 0
    logprobs: tuple | None  # token ids, their values, and the first one's rank


class Notes:
    def __init__(self, sampling: RequestSampling, mask_id: int) -> None:
        self._sampling, self._mask_id = sampling, mask_id
        self._by_position: dict[int, Note] = {}
        self._passes = 0

    def record(
        self, rows: list[SequenceInput], result: BatchOutput, index: int, new_block: list[int]
    ) -> None:
        """Note the positions in which `new_block` differs from rows[0].block."""
        self._passes += 1
        for row_index, row in enumerate(rows, index):
            lines = result.logprobs.get(row_index)
            for nth, place in enumerate(
                row.mask_indices(self._mask_id) if row.role != "unconditional" else ()
            ):
                if new_block[place] != rows[0].block[place]:
                    line = tuple(column[nth] for column in lines) if lines else None
                    self._by_position[row.block_start + place] = Note(self._passes, line)

    def give(self, position: int, token: int, logprob: float) -> None:
        """Note a token that no pass proposed."""
        size = 1 + (len(self._sampling.logprob_token_ids) or self._sampling.num_logprobs or 0)
        self._by_position[position] = Note(
            0, (np.full(size, token, np.int32), np.full(size, logprob, np.float32), 1)
        )

    def pop(self, first: int, tokens: list[int]) -> list[Note]:
        for position, token in enumerate(tokens, first):
            if position not in self._by_position:
                self.give(position, token, 0.0)
        return [self._by_position.pop(position) for position in range(first, first + len(tokens))]
