"""Lay the rows of a pass end to end in the buffers. The loops are over rows; NumPy handles the tokens."""

import operator
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np

from vllm_blockserve.decoding.protocol import SequenceInput
from vllm_blockserve.worker.inputs import Counts, Inputs


@dataclass
class Packer:
    host: Inputs[np.ndarray]
    mask_id: int
    kernel_page_size: int
    page_parts: int  # An attention back end may see each page as several smaller ones.

    def __post_init__(self) -> None:
        self._numbers = np.arange(len(self.host.blocks) + len(self.host.rules), dtype=np.int32)

    def pack(
        self, rows: Sequence[SequenceInput], draws: Mapping[str, tuple[float, int]]
    ) -> tuple[Counts, list[int]]:
        """`draws` has the temperature and seed of each request that is not greedy. Also gives the blocks' bounds."""
        host, num_rows = self.host, len(rows)
        (
            names,
            queries,
            firsts,
            widths,
            patterns,
            pages,
            starts,
            blocks,
            shifts,
            steps,
            rules,
            limits,
            measures,
        ) = list(zip(*rows))[:13]
        sizes = (*map(len, queries), *map(len, blocks), *map(len, pages))
        table = _integers((*sizes, *firsts, *widths, *starts, *shifts, *rules, *measures)).reshape(
            -1, num_rows
        )
        (query_size, _, _, first, width, start, shift, rule, measure), ends = (
            table,
            table[:3].cumsum(1),
        )
        (query_at, block_at, page_at), (num_tokens, num_block_tokens, _) = (
            ends - table[:3],
            ends[:, -1].tolist(),
        )

        host.input_ids[:num_tokens] = tokens = _join(queries)
        np.add(
            self._numbers[:num_tokens],
            (first - query_at).repeat(query_size),
            out=host.positions[:num_tokens],
        )
        if any(pattern.causal_end > first for pattern, first in zip(patterns, firsts)) or not all(
            queries
        ):
            owners, query_size, width = _segments(rows)
            num_pages = self._pack_segments(query_size, width, page_at[owners], _join(pages))
        else:
            num_pages = self._pack_segments(query_size, width, page_at, _join(pages))

        host.blocks[:num_block_tokens] = tokens = tokens if blocks == queries else _join(blocks)
        (places,) = (tokens == self.mask_id).nonzero()
        count, proposal_ends = len(places), places.searchsorted(ends[1])
        host.proposal_starts[1 : num_rows + 1], host.places[:count] = proposal_ends, places
        by_row = proposal_ends - host.proposal_starts[:num_rows]
        host.picks[:count] = places + (query_at - first + start - shift - block_at).repeat(by_row)
        host.measures[:count], host.rules[:num_rows], host.limits[:num_rows] = (
            measure.repeat(by_row),
            rule,
            limits,
        )
        host.temperatures[:count] = 0
        if draws:
            temperatures, seeds = zip(*(draws.get(name, (0.0, 0)) for name in names))
            positions = places + (start - block_at).repeat(by_row)
            keys = noise_keys(
                np.array(seeds, np.uint64).repeat(by_row), positions, np.array(steps).repeat(by_row)
            )
            host.temperatures[:count], host.noise_keys[: 2 * count] = (
                np.repeat(temperatures, by_row),
                keys.ravel(),
            )
        extremes = int(query_size.max()), int(width.max())
        counts = Counts(
            num_tokens, len(width), num_rows, count, num_block_tokens, num_pages, *extremes
        )
        return counts, [0, *ends[1].tolist()]

    def _pack_segments(
        self, sizes: np.ndarray, widths: np.ndarray, page_at: np.ndarray, pages: np.ndarray
    ) -> int:
        host, count, pages = self.host, len(sizes), self.kernel_pages(pages)
        sizes.cumsum(out=host.query_starts[1 : count + 1])
        host.token_segments[: host.query_starts[count]] = self._numbers[:count].repeat(sizes)
        host.widths[:count], host.pages[1 : len(pages) + 1] = widths, pages
        host.first_pages[:count] = first_pages = page_at * self.page_parts + 1
        host.last_pages[:count] = first_pages + (widths - 1) // self.kernel_page_size
        return len(pages) + 1

    def kernel_pages(self, pages: np.ndarray) -> np.ndarray:
        parts = self.page_parts
        return pages if parts == 1 else (pages[:, None] * parts + np.arange(parts)).ravel()


def noise_keys(seeds: np.ndarray, positions: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Two int32 for each proposal, from its seed, position and pass alone."""
    counters = positions.astype(np.uint64) << np.uint64(32) | steps.astype(np.uint64)
    return _split_mix(_split_mix(seeds) ^ counters).view(np.int32).reshape(-1, 2)


def _split_mix(bits: np.ndarray) -> np.ndarray:
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)


def _segments(rows: Sequence[SequenceInput]) -> np.ndarray:
    """Each segment's row, size and width. All of a row's segments have its pages, and each ends where it is cut."""
    segments = []
    for index, row in enumerate(rows):
        end = row.start_pos + len(row.input_ids)
        for low, high in (
            pairwise((row.start_pos, *row.attention.segment_starts(row.start_pos, end), end))
            if row.input_ids
            else ()
        ):
            segments.append((index, high - low, row.seq_len if high == end else high))
    return np.array(segments, np.int32).T


def _join(lists: Sequence[list[int]]) -> np.ndarray:
    return _integers(reduce(operator.iadd, lists, list[int]()))


def _integers(items: Sequence[int]) -> np.ndarray:
    # struct reads Python's integers several times faster than NumPy does.
    return np.frombuffer(struct.pack(f"{len(items)}i", *items), np.int32)
