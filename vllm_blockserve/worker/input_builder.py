"""Packs a batch's sequences into the input buffers.

This runs on the host before every pass. So Python loops only over sequences, and NumPy does all
that is done for each token.
"""

import operator
import struct
from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from vllm_blockserve.decoding.protocol import RequestSampling, SequenceInput
from vllm_blockserve.worker.inputs import BatchSizes, InputArrays

GREEDY = RequestSampling()


class BatchLayout(NamedTuple):
    """Where each sequence lies in the buffers, and so in the results."""

    sizes: BatchSizes
    block_start_loc: list[int]  # [num_seqs + 1]: into block_token_ids
    proposal_start_loc: list[int]  # [num_seqs + 1]


class _Segments(NamedTuple):
    seq_indices: np.ndarray | slice  # [num_segments]: each segment's sequence
    query_lens: np.ndarray  # [num_segments]
    seq_lens: np.ndarray  # [num_segments]


class InputBuilder:
    def __init__(
        self, host: InputArrays[np.ndarray], mask_id: int, page_size: int, kernel_page_size: int
    ) -> None:
        self._host = host
        self._mask_id = mask_id
        # An attention backend may see each of the scheduler's pages as several smaller ones.
        self._kernel_page_size = kernel_page_size
        self._num_kernel_pages_per_page = page_size // kernel_page_size
        self._arange = np.arange(len(host.input_ids), dtype=np.int32)

    def build(
        self, sequences: Sequence[SequenceInput], random_requests: Mapping[str, RequestSampling]
    ) -> BatchLayout:
        """Fill the host's buffers. `random_requests` are the requests that are not greedy."""
        host = self._host
        num_seqs = len(sequences)
        # The batch transposed: each field is a tuple that has an item for each sequence.
        columns: Any = SequenceInput._make(zip(*sequences))

        # Tokens.
        input_ids, query_lens, query_start_loc = _concatenate(columns.input_ids)
        num_tokens = len(input_ids)
        # Add this to the index of a sequence's token in the batch to get its position.
        index_to_position = _int_array(columns.start_pos) - query_start_loc[:-1]
        host.input_ids[:num_tokens] = input_ids
        np.add(
            self._arange[:num_tokens],
            index_to_position.repeat(query_lens),
            out=host.positions[:num_tokens],
        )

        # Attention.
        if _is_one_segment_each(columns):
            segments = _Segments(slice(None), query_lens, _int_array(columns.seq_len))
        else:
            segments = _split_into_segments(sequences)
        num_pages = self._write_segments(segments, columns.page_ids, num_tokens)

        # Blocks. When every sequence denoises, they are the very tokens of the pass.
        block_token_ids = input_ids
        block_start_loc = query_start_loc
        if columns.block != columns.input_ids:
            block_token_ids, _, block_start_loc = _concatenate(columns.block)
        host.block_token_ids[: len(block_token_ids)] = block_token_ids
        host.unmasking_rules[:num_seqs] = _int_array(columns.unmasking_rule)
        host.thresholds[:num_seqs] = columns.threshold

        # Proposals: one for each mask in a block.
        (mask_indices,) = (block_token_ids == self._mask_id).nonzero()
        num_proposals = len(mask_indices)
        proposal_start_loc = mask_indices.searchsorted(block_start_loc)
        num_masks = proposal_start_loc[1:] - proposal_start_loc[:-1]
        # Add these to a mask's index to get its position, and the index of its logits' token.
        mask_to_position = _int_array(columns.block_start) - block_start_loc[:-1]
        mask_to_logits = mask_to_position - _int_array(columns.logit_shift) - index_to_position
        metrics = _int_array(columns.confidence_metric)
        host.proposal_start_loc[: num_seqs + 1] = proposal_start_loc
        host.mask_indices[:num_proposals] = mask_indices
        host.logits_indices[:num_proposals] = mask_indices + mask_to_logits.repeat(num_masks)
        host.confidence_metrics[:num_proposals] = metrics.repeat(num_masks)

        if random_requests:
            samplings = [random_requests.get(id_, GREEDY) for id_ in columns.request_id]
            mask_positions = mask_indices + mask_to_position.repeat(num_masks)
            self._write_noise(samplings, columns.step, num_masks, mask_positions)
        else:
            host.temperatures[:num_proposals] = 0

        sizes = BatchSizes(
            num_tokens=num_tokens,
            num_segments=len(segments.seq_lens),
            num_seqs=num_seqs,
            num_proposals=num_proposals,
            num_block_tokens=len(block_token_ids),
            num_pages=num_pages,
            max_query_len=int(segments.query_lens.max()),
            max_seq_len=int(segments.seq_lens.max()),
        )
        return BatchLayout(sizes, block_start_loc.tolist(), proposal_start_loc.tolist())

    def to_kernel_pages(self, page_ids: np.ndarray) -> np.ndarray:
        """Convert the scheduler's page ids to the attention backend's."""
        ratio = self._num_kernel_pages_per_page
        if ratio == 1:
            return page_ids
        return (page_ids[:, None] * ratio + np.arange(ratio)).ravel()

    def _write_segments(
        self, segments: _Segments, page_ids_by_seq: Sequence[list[int]], num_tokens: int
    ) -> int:
        """Write the inputs of attention, and return the length of `page_ids`."""
        host = self._host
        num_segments = len(segments.seq_lens)
        segments.query_lens.cumsum(out=host.query_start_loc[1 : num_segments + 1])
        host.segment_indices[:num_tokens] = self._arange[:num_segments].repeat(segments.query_lens)
        host.seq_lens[:num_segments] = segments.seq_lens

        # page_ids[0] stays the null page, for the padding of CUDA graphs.
        page_ids, _, page_start_loc = _concatenate(page_ids_by_seq)
        page_ids = self.to_kernel_pages(page_ids)
        host.page_ids[1 : 1 + len(page_ids)] = page_ids
        first = 1 + page_start_loc[:-1][segments.seq_indices] * self._num_kernel_pages_per_page
        last = first + (segments.seq_lens - 1) // self._kernel_page_size
        host.first_page_indices[:num_segments] = first
        host.last_page_indices[:num_segments] = last
        return 1 + len(page_ids)

    def _write_noise(
        self,
        samplings: list[RequestSampling],
        steps: Sequence[int],
        num_masks: np.ndarray,
        mask_positions: np.ndarray,
    ) -> None:
        """`mask_positions` has an item for each proposal, and the others one for each sequence."""
        temperatures = np.array([sampling.temperature for sampling in samplings])
        seeds = np.array([sampling.seed for sampling in samplings], np.uint64)
        keys = noise_keys(
            seeds.repeat(num_masks), mask_positions, _int_array(steps).repeat(num_masks)
        )
        self._host.temperatures[: len(keys)] = temperatures.repeat(num_masks)
        self._host.noise_keys[: keys.size] = keys.ravel()


def noise_keys(seeds: np.ndarray, positions: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The [num_proposals, 2] int32 keys from which the `propose` kernel derives its noise.

    A key depends on the seed, the position and the step alone, so that a seeded request gets the
    same tokens in any batch.
    """
    counters = positions.astype(np.uint64) << np.uint64(32) | steps.astype(np.uint64)
    return _splitmix64(_splitmix64(seeds) ^ counters).view(np.int32).reshape(-1, 2)


def _splitmix64(bits: np.ndarray) -> np.ndarray:
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)


def _is_one_segment_each(columns: Any) -> bool:
    """Whether every sequence has input tokens, and all of them attend bidirectionally."""
    causal_ends = map(operator.attrgetter("causal_end"), columns.attention)
    return all(columns.input_ids) and all(map(operator.le, causal_ends, columns.start_pos))


def _split_into_segments(sequences: Sequence[SequenceInput]) -> _Segments:
    """A segment attends up to its own end, but a sequence's last one to the whole sequence."""
    seq_indices = []
    query_lens = []
    seq_lens = []
    for seq_index, seq in enumerate(sequences):
        if not seq.input_ids:  # An edit sequence, which reads the main one's hidden states.
            continue
        end_pos = seq.start_pos + len(seq.input_ids)
        splits = seq.attention.segment_starts(seq.start_pos, end_pos)
        for start, end in pairwise((seq.start_pos, *splits, end_pos)):
            seq_indices.append(seq_index)
            query_lens.append(end - start)
            seq_lens.append(end)
        seq_lens[-1] = seq.seq_len
    return _Segments(_int_array(seq_indices), _int_array(query_lens), _int_array(seq_lens))


def _concatenate(lists: Sequence[list[int]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the lists' items end to end, each list's length, and their [num_lists + 1] bounds."""
    items: list[int] = reduce(operator.iadd, lists, [])
    lengths = _int_array((0, *map(len, lists)))
    return _int_array(items), lengths[1:], lengths.cumsum(dtype=np.int32)


def _int_array(items: Sequence[int]) -> np.ndarray:
    # struct converts Python's integers several times faster than np.array does.
    return np.frombuffer(struct.pack(f"{len(items)}i", *items), np.int32)
