"""From the hidden states of the masked positions to each row's new block."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, count, pairwise

import numpy as np
import torch
from torch import Tensor

from blockserve_kernels.selection import Kernels
from vllm_blockserve.decoding.rows import Logprobs, PassResult, Row
from vllm_blockserve.worker import device_io, scores

# Logits exist for this many positions at a time. It is about where a GPU's LM head stops waiting for its weights.
CHUNK_POSITIONS = 256
# A bound on the bytes for each logit of a chunk: logits, scores, and the temporaries of noise or a top-p sort.
BYTES_PER_LOGIT = 40


def workspace_bytes(num_words: int) -> int:
    return CHUNK_POSITIONS * num_words * BYTES_PER_LOGIT


def row_arrays(rows: Sequence[Row]) -> dict[int, dict[str, np.ndarray]]:
    """For each row that needs more than the kernels do, the arrays to upload with the pass."""
    arrays = {}
    for index, row in enumerate(rows):
        if scores.needs_scores(row) or row.sampling.num_logprobs is not None:
            arrays[index] = scores.score_arrays(row)
            if row.sampling.logprob_token_ids:
                arrays[index]["reported"] = np.array(row.sampling.logprob_token_ids, np.int64)
    return arrays


@dataclass(frozen=True)
class Sampler:
    compute_logits: Callable[[Tensor], Tensor]
    kernels: Kernels
    mask_id: int
    logprobs_mode: str = "raw_logprobs"

    def __call__(
        self, hidden: Tensor, rows: Sequence[Row], tensors: dict[str, Tensor], row_tensors: dict[int, dict[str, Tensor]]
    ) -> PassResult:
        starts = [0, *accumulate(len(row.places) for row in rows)]
        proposals = []
        logprobs: dict[int, list[tuple[Tensor, ...]]] = defaultdict(list)
        by_position = hidden, tensors["temperatures"], tensors["noise_keys"], tensors["measures"]
        chunks = zip(*(tensor.split(CHUNK_POSITIONS) for tensor in by_position))
        for first, (states, *settings) in zip(count(0, CHUNK_POSITIONS), chunks):
            spans = {
                index: slice(max(starts[index] - first, 0), starts[index + 1] - first)
                for index in row_tensors
                if starts[index] < first + CHUNK_POSITIONS and starts[index + 1] > first
            }
            logits, adjusted = self.compute_logits(states), None
            for index, span in spans.items():
                if scores.needs_scores(rows[index]):
                    adjusted = logits.to(torch.float32, copy=True) if adjusted is None else adjusted
                    skipped = max(first - starts[index], 0)
                    scores.adjust(adjusted[span], rows[index], skipped, row_tensors[index], self.mask_id)
            tokens, confidences = self.kernels.propose(logits, adjusted, self.mask_id, *settings)
            proposals.append((tokens, confidences))
            for index, span in spans.items():
                if rows[index].sampling.num_logprobs is not None:
                    processed = adjusted is not None and self.logprobs_mode.startswith("processed")
                    source = adjusted if adjusted is not None and processed else logits
                    logprobs[index].append(self._logprobs(source[span], tokens[span], rows[index], row_tensors[index]))

        tokens, confidences = (torch.cat(column) for column in zip(*proposals))
        blocks = self.kernels.transfer(
            tensors["blocks"], tensors["proposal_starts"], tensors["places"], tokens, confidences,
            tensors["rules"], tensors["limits"],
        )  # fmt: skip
        columns = [torch.cat(column) for pieces in logprobs.values() for column in zip(*pieces)]
        packed_blocks, *arrays = device_io.download([blocks, *columns])
        block_tokens, ends = packed_blocks.tolist(), accumulate((len(row.block) for row in rows), initial=0)
        return PassResult(
            [block_tokens[start:end] for start, end in pairwise(ends)],
            {index: Logprobs(*arrays[3 * nth : 3 * nth + 3]) for nth, index in enumerate(logprobs)},
        )

    def _logprobs(self, logits: Tensor, tokens: Tensor, row: Row, tensors: dict[str, Tensor]) -> tuple[Tensor, ...]:
        values = logits.float()
        if self.logprobs_mode.startswith("processed"):
            values = values / (row.sampling.temperature or 1)
            values[:, self.mask_id] = -torch.inf
        if self.logprobs_mode.endswith("logprobs"):
            values = values.log_softmax(-1)
        if "reported" in tensors:
            others = tensors["reported"].expand(len(values), -1)
        else:
            others = values.topk(row.sampling.num_logprobs or 0).indices
        token_ids = torch.cat([tokens[:, None].long(), others], 1)
        reported = values.gather(1, token_ids)
        return token_ids.int(), reported, (values >= reported[:, :1]).sum(-1, dtype=torch.int32)
