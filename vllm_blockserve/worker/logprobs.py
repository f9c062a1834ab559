"""The logprobs of a sequence's proposals: computed on the device, then read on the host."""

import math

import torch
from torch import Tensor

from vllm_blockserve.decoding.protocol import Logprobs, RequestSampling, SequenceInput
from vllm_blockserve.worker.device_io import PendingUpload, ResultReader
from vllm_blockserve.worker.logits_processing import apply_bitmask, token_id_array


class SequenceLogprobs:
    """The logprobs of one sequence in one pass. Its tensors are valid after the upload."""

    def __init__(
        self,
        sampling: RequestSampling,
        seq: SequenceInput,
        logprobs_mode: str,
        mask_id: int,
        upload: PendingUpload,
    ) -> None:
        self._temperature = sampling.temperature or 1
        self._mask_id = mask_id
        self._num_alternatives = len(sampling.logprob_token_ids) or sampling.num_logprobs or 0
        self._alternative_ids = upload.add_optional(token_id_array(sampling.logprob_token_ids))
        self._target_token_ids = upload.add_optional(token_id_array(seq.target_token_ids))
        self._grammar_bitmasks = upload.add_optional(seq.grammar_bitmasks)

        if seq.target_token_ids and not sampling.is_constrained:
            logprobs_mode = "raw_logprobs"  # A likelihood is the model's, whatever the mode.
        self._is_processed = logprobs_mode.startswith("processed")
        self._is_normalized = logprobs_mode.endswith("logprobs")

        # Each gets a tensor for every chunk of the pass that has proposals of this sequence.
        self._token_ids: list[Tensor] = []
        self._values: list[Tensor] = []
        self._ranks: list[Tensor] = []

    def compute(
        self,
        logits: Tensor,
        processed_logits: Tensor,
        proposed_token_ids: Tensor,
        first_proposal: int,
    ) -> None:
        """Compute the logprobs of the sequence's proposals from `first_proposal` on."""
        proposals = slice(first_proposal, first_proposal + len(logits))
        values = processed_logits if self._is_processed else logits
        if self._grammar_bitmasks is not None:
            bitmasks = self._grammar_bitmasks[proposals]
            values = values.to(torch.float32, copy=True)
            apply_bitmask(values[: len(bitmasks)], bitmasks)
        values = values.float()
        if self._is_processed:
            values = values / self._temperature
            values[:, self._mask_id].fill_(-math.inf)
        if self._is_normalized:
            values = values.log_softmax(-1)

        chosen_ids = proposed_token_ids
        if self._target_token_ids is not None:
            chosen_ids = self._target_token_ids[proposals]
        if self._alternative_ids is not None:
            alternative_ids = self._alternative_ids.expand(len(values), -1)
        else:
            alternative_ids = values.topk(self._num_alternatives).indices
        token_ids = torch.cat([chosen_ids[:, None].long(), alternative_ids], 1)
        gathered = values.gather(1, token_ids)

        self._token_ids.append(token_ids.int().flatten())
        self._values.append(gathered.flatten())
        self._ranks.append((values >= gathered[:, :1]).sum(-1, dtype=torch.int32))

    def results(self) -> list[Tensor]:
        """The tensors to copy to the host, in the order in which `read` expects them."""
        return [*self._token_ids, *self._values, *self._ranks]

    def read(self, reader: ResultReader, num_proposals: int) -> Logprobs:
        num_values = num_proposals * (1 + self._num_alternatives)
        return Logprobs(
            token_ids=reader.read_ints(num_values).reshape(num_proposals, -1),
            values=reader.read_floats(num_values).reshape(num_proposals, -1),
            ranks=reader.read_ints(num_proposals),
        )
