"""From the hidden states of the masked positions to each row's new block, on the device."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from blockserve_kernels.selection import Kernels
from vllm_blockserve.decoding.protocol import SequenceInput
from vllm_blockserve.worker import device_io
from vllm_blockserve.worker.inputs import Inputs
from vllm_blockserve.worker.logits_processing import Scorer, keep_bits

# Logits exist for this many positions at a time. It is about where a GPU's LM head stops waiting for its weights.
CHUNK_POSITIONS = 256
# A bound on the bytes for each logit of a chunk: logits, scores, and the temporaries of noise or a top-p sort.
BYTES_PER_LOGIT = 44


def workspace_bytes(vocab_size: int) -> int:
    return CHUNK_POSITIONS * vocab_size * BYTES_PER_LOGIT


@dataclass
class Special:
    """A row that needs more than the kernels do. Its proposals are low:high."""

    index: int
    row: SequenceInput
    scorer: Scorer
    low: int
    high: int
    tensors: dict[str, Tensor] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.scored, sampling = self.scorer.applies(self.row), self.scorer.sampling
        self.reports = sampling.num_logprobs is not None
        self.reported_size = 1 + (len(sampling.logprob_token_ids) or sampling.num_logprobs or 0)

    def arrays(self) -> dict[str, np.ndarray]:
        lists = {
            "reported": self.scorer.sampling.logprob_token_ids,
            "targets": self.row.target_token_ids,
        }
        arrays = self.scorer.arrays(self.row) | {
            name: np.array(ids, np.int64) for name, ids in lists.items() if ids
        }
        if self.row.grammar_bitmasks is not None:
            arrays["grammar_bitmasks"] = self.row.grammar_bitmasks.ravel()
        return arrays


class Share(NamedTuple):
    """A special row's part of a chunk."""

    special: Special
    span: slice
    skipped: int  # how many of its proposals came before


@dataclass(frozen=True)
class Sampler:
    compute_logits: Callable[[Tensor], Tensor]
    kernels: Kernels
    mask_id: int
    logprobs_mode: str = "raw_logprobs"

    def __call__(
        self,
        hidden: Tensor,
        inputs: Inputs[Tensor],
        specials: Sequence[Special] = (),
        before_chunk: Callable[[slice], None] | None = None,
    ) -> Tensor:
        """End to end: the blocks, tokens and confidences, then each reporting row's ids, logprobs and ranks."""
        for special in specials:
            if (
                weight := special.scorer.sampling.guidance
            ):  # The head is linear, so guiding its input does the same.
                own, twin = hidden[special.low : 2 * special.high - special.low].chunk(2)
                own.copy_(twin.float().lerp(own.float(), 1 + weight))
        proposals, logprobs = [], defaultdict[int, list](list)
        for first in range(0, len(hidden), CHUNK_POSITIONS):
            chunk = slice(first, first + CHUNK_POSITIONS)
            shares = [
                Share(
                    each,
                    slice(max(each.low - first, 0), each.high - first),
                    max(first - each.low, 0),
                )
                for each in specials
                if each.low < chunk.stop and each.high > first
            ]
            if before_chunk:
                before_chunk(chunk)
            keys = inputs.noise_keys[2 * first : 2 * chunk.stop].view(-1, 2)
            settings = inputs.temperatures[chunk], keys, inputs.measures[chunk]
            proposals.append(
                self._propose(self.compute_logits(hidden[chunk]), settings, shares, logprobs)
            )
        tokens, confidences = (
            proposals[0] if len(proposals) == 1 else map(torch.cat, zip(*proposals))
        )
        blocks = self.kernels.transfer(
            inputs.blocks,
            inputs.proposal_starts,
            inputs.places,
            tokens,
            confidences,
            inputs.rules,
            inputs.limits,
        )
        reported = [
            piece.flatten()
            for pieces in logprobs.values()
            for column in zip(*pieces)
            for piece in column
        ]
        return device_io.join([blocks, tokens, confidences, *reported])

    def _propose(
        self,
        logits: Tensor,
        settings: tuple[Tensor, ...],
        shares: list[Share],
        logprobs: dict[int, list],
    ) -> tuple[Tensor, Tensor]:
        judged, scores = logits, None
        if scored := [share for share in shares if share.special.scored]:
            judged, scores = (
                logits.to(torch.float32, copy=True),
                logits.to(torch.float32, copy=True),
            )
            for special, span, skipped in scored:
                special.scorer.adjust(scores[span], special.row, skipped, special.tensors)
                special.scorer.adjust_for_confidence(judged[span], special.tensors)
        tokens, confidences = self.kernels.propose(judged, scores, self.mask_id, *settings)
        for special, span, skipped in shares:
            special.scorer.rank_end_tokens_last(
                tokens[span], confidences[span], special.row, special.tensors
            )
            if special.reports:
                mode, values, chosen = self.logprobs_mode, logits[span], tokens[span]
                if "targets" in special.tensors:
                    chosen = special.tensors["targets"][skipped : skipped + len(values)]
                    mode = mode if special.scorer.sampling.is_constrained else "raw_logprobs"
                if mode.startswith("processed") and scores is not None:
                    values = scores[span]
                if (bitmasks := special.row.grammar_bitmasks) is not None:
                    bits = special.tensors["grammar_bitmasks"].view(bitmasks.shape)[
                        skipped : skipped + len(values)
                    ]
                    values = values.to(torch.float32, copy=True)
                    keep_bits(values[: len(bits)], bits)
                logprobs[special.index].append(
                    self._logprobs(values.float(), chosen, special, mode)
                )
        return tokens, confidences

    def _logprobs(
        self, values: Tensor, tokens: Tensor, special: Special, mode: str
    ) -> tuple[Tensor, ...]:
        if mode.startswith("processed"):
            values = values / (special.scorer.sampling.temperature or 1)
            values[:, self.mask_id].fill_(-torch.inf)
        if mode.endswith("logprobs"):
            values = values.log_softmax(-1)
        if "reported" in special.tensors:
            others = special.tensors["reported"].expand(len(values), -1)
        else:
            others = values.topk(special.reported_size - 1).indices
        token_ids = torch.cat([tokens[:, None].long(), others], 1)
        reported = values.gather(1, token_ids)
        return token_ids.int(), reported, (values >= reported[:, :1]).sum(-1, dtype=torch.int32)
