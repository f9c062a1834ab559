"""Turns the masks' hidden states into each sequence's new block, without leaving the device.

The `propose` kernel gives each mask a token and a confidence. The `transfer` kernel then applies
each sequence's unmasking rule. Most sequences need nothing else.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from blockserve_kernels import codes
from blockserve_kernels.selection import Kernels
from vllm_blockserve.decoding.protocol import BatchOutput, SequenceInput
from vllm_blockserve.worker.device_io import ResultReader, pack_results
from vllm_blockserve.worker.input_builder import BatchLayout
from vllm_blockserve.worker.inputs import BatchSizes, InputArrays
from vllm_blockserve.worker.logits_processing import SequenceLogitsProcessor
from vllm_blockserve.worker.logprobs import SequenceLogprobs

# Logits exist for this many proposals at a time, which bounds their memory. At about this size,
# a GPU's LM head is no longer limited by reading its weights.
MAX_PROPOSALS_PER_CHUNK = 256
# An upper bound that covers the logits, their copies, and the temporaries of a top-p sort.
BYTES_PER_LOGIT = 44


def workspace_bytes(vocab_size: int) -> int:
    return MAX_PROPOSALS_PER_CHUNK * vocab_size * BYTES_PER_LOGIT


@dataclass(slots=True)
class SequenceSampling:
    """What a sequence needs in this pass beyond the two kernels."""

    seq_index: int
    # Its proposals are [start, end) of the batch's.
    start: int
    end: int
    guidance: float
    logits_processor: SequenceLogitsProcessor | None
    logprobs: SequenceLogprobs | None


class _ChunkPart(NamedTuple):
    """The proposals of one sequence that lie in one chunk."""

    sequence: SequenceSampling
    span: slice  # Within the chunk.
    first_proposal: int  # Within the sequence.


@dataclass(frozen=True)
class Sampler:
    compute_logits: Callable[[Tensor], Tensor]
    kernels: Kernels
    mask_id: int
    logprobs_mode: str = "raw_logprobs"

    def __call__(
        self,
        hidden_states: Tensor,
        inputs: InputArrays[Tensor],
        seq_samplings: Sequence[SequenceSampling] = (),
        before_chunk: Callable[[slice], None] | None = None,
    ) -> Tensor:
        """Return all results in one tensor, for `read_results`.

        `before_chunk` is told which proposals the LM head is about to compute, for their LoRAs.
        """
        for sequence in seq_samplings:
            if sequence.guidance:
                _apply_guidance(hidden_states, sequence)

        token_id_chunks = []
        confidence_chunks = []
        for start in range(0, len(hidden_states), MAX_PROPOSALS_PER_CHUNK):
            chunk = slice(start, start + MAX_PROPOSALS_PER_CHUNK)
            if before_chunk:
                before_chunk(chunk)
            token_ids, confidences = self._propose(hidden_states, inputs, seq_samplings, chunk)
            token_id_chunks.append(token_ids)
            confidence_chunks.append(confidences)
        token_ids = _concatenate(token_id_chunks)
        confidences = _concatenate(confidence_chunks)

        block_token_ids = self.kernels.transfer(
            inputs.block_token_ids,
            inputs.proposal_start_loc,
            inputs.mask_indices,
            token_ids,
            confidences,
            inputs.unmasking_rules,
            inputs.thresholds,
        )
        results = [block_token_ids, token_ids, confidences]
        for sequence in seq_samplings:
            if sequence.logprobs:
                results += sequence.logprobs.results()
        return pack_results(results)

    def _propose(
        self,
        hidden_states: Tensor,
        inputs: InputArrays[Tensor],
        seq_samplings: Sequence[SequenceSampling],
        chunk: slice,
    ) -> tuple[Tensor, Tensor]:
        """Return the token ids and confidences of one chunk of proposals."""
        logits = self.compute_logits(hidden_states[chunk])
        parts = _parts_in_chunk(seq_samplings, chunk)

        processed_logits = None
        confidence_logits = logits
        if any(part.sequence.logits_processor for part in parts):
            processed_logits = logits.to(torch.float32, copy=True)
            confidence_logits = logits.to(torch.float32, copy=True)
            for sequence, span, first_proposal in parts:
                if processor := sequence.logits_processor:
                    processor.process_logits(processed_logits[span], first_proposal)
                    processor.process_confidence_logits(confidence_logits[span])

        token_ids, confidences = self.kernels.propose(
            confidence_logits,
            processed_logits,
            self.mask_id,
            inputs.temperatures[chunk],
            inputs.noise_keys.view(-1, 2)[chunk],
            inputs.confidence_metrics[chunk],
        )

        if processed_logits is None:
            processed_logits = logits
        for sequence, span, first_proposal in parts:
            if sequence.logits_processor:
                sequence.logits_processor.process_confidences(token_ids[span], confidences[span])
            if sequence.logprobs:
                sequence.logprobs.compute(
                    logits[span], processed_logits[span], token_ids[span], first_proposal
                )
        return token_ids, confidences


def read_results(
    reader: ResultReader,
    sampled_sizes: BatchSizes,
    sequences: list[SequenceInput],
    layout: BatchLayout,
    seq_samplings: Sequence[SequenceSampling],
) -> BatchOutput:
    """Unpack what a `Sampler` returned. `sampled_sizes` include the padding of a CUDA graph."""
    padded_blocks = reader.read_ints(sampled_sizes.num_block_tokens)
    block_token_ids = padded_blocks[: layout.sizes.num_block_tokens]
    token_list = block_token_ids.tolist()
    output = BatchOutput(
        blocks=[token_list[start:end] for start, end in pairwise(layout.block_start_loc)],
        proposal_start_loc=layout.proposal_start_loc,
        proposed_token_ids=reader.read_ints(sampled_sizes.num_proposals),
        confidences=reader.read_floats(sampled_sizes.num_proposals),
    )
    for sequence in seq_samplings:
        if sequence.logprobs:
            num_proposals = sequence.end - sequence.start
            output.logprobs[sequence.seq_index] = sequence.logprobs.read(reader, num_proposals)
    if block_token_ids.min() == codes.FAILED:
        output.errors = _sampling_errors(sequences, output.blocks)
    return output


def _sampling_errors(sequences: list[SequenceInput], blocks: list[list[int]]) -> dict[str, str]:
    errors = {}
    for seq, block in zip(sequences, blocks):
        # A draft is only a guess, so its failure is not the request's.
        if codes.FAILED not in block or seq.role == "draft":
            continue
        if seq.first_mask_bitmask is None:
            errors[seq.request_id] = "NaN logits"
        else:
            errors[seq.request_id] = "NaN logits, or the constraints allow no token"
    return errors


def _apply_guidance(hidden_states: Tensor, sequence: SequenceSampling) -> None:
    """Classifier-free guidance, in place. The LM head is linear, so its input can be guided."""
    num_proposals = sequence.end - sequence.start
    conditional = hidden_states[sequence.start : sequence.end]
    # The unconditional branch is the next sequence of the batch, and has the same masks.
    unconditional = hidden_states[sequence.end : sequence.end + num_proposals]
    conditional.copy_(unconditional.float().lerp(conditional.float(), 1 + sequence.guidance))


def _parts_in_chunk(seq_samplings: Sequence[SequenceSampling], chunk: slice) -> list[_ChunkPart]:
    return [
        _ChunkPart(
            sequence=sequence,
            span=slice(max(sequence.start - chunk.start, 0), sequence.end - chunk.start),
            first_proposal=max(chunk.start - sequence.start, 0),
        )
        for sequence in seq_samplings
        if sequence.start < chunk.stop and sequence.end > chunk.start
    ]


def _concatenate(chunks: list[Tensor]) -> Tensor:
    """`torch.cat`, without its launch for a single chunk."""
    return chunks[0] if len(chunks) == 1 else torch.cat(chunks)
