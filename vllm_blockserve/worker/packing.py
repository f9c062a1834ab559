"""Lay the rows of a pass end to end, with no padding. The loops are over rows; NumPy handles the tokens."""

import operator
import struct
from collections.abc import Sequence
from functools import reduce

import numpy as np

from vllm_blockserve.decoding.rows import Row


def pack(rows: Sequence[Row], page_size: int, kernel_page_size: int, logit_shift: int) -> dict[str, np.ndarray]:
    """The arrays of a pass, by name. An attention back end may see each page as several smaller ones."""
    queries, firsts, widths, starts, blocks, steps, places, pages, rules, limits, measures, samplings, _ = zip(*rows)
    first, start, step, width = (np.array(column) for column in (firsts, starts, steps, widths))

    # A compiled model has dropped its guards, and misreads ids of any other type than int32.
    input_ids, query_starts, token_rows = _join(queries)
    positions = np.arange(len(input_ids)) + (first - query_starts[:-1])[token_rows]
    page_table = _page_table(pages, page_size // kernel_page_size)
    slots = page_table[token_rows, positions // kernel_page_size].astype(np.int64) * kernel_page_size
    # Pages that a row enters now and fills only in part.
    last_page = width // kernel_page_size
    (ragged,) = np.nonzero((step == 0) & (width % kernel_page_size > 0) & (last_page * kernel_page_size >= first))

    block_tokens, block_starts, _ = _join(blocks)
    offsets, proposal_starts, proposal_rows = _join(places)
    temperatures = np.array([sampling.temperature for sampling in samplings], np.float32)
    keys = np.zeros((len(offsets), 2), np.int32)
    if temperatures.any():
        seeds = np.array([sampling.seed for sampling in samplings], np.uint64)
        keys = noise_keys(seeds[proposal_rows], start[proposal_rows] + offsets, step[proposal_rows])
    return {
        "input_ids": input_ids,
        "positions": positions,
        "token_rows": token_rows,
        "slots": slots + positions % kernel_page_size,
        "query_starts": query_starts,
        "widths": width.astype(np.int32),
        "page_table": page_table,
        "ragged_pages": page_table[ragged, last_page[ragged]].astype(np.int64),
        "picks": (query_starts[:-1] + start - first - logit_shift)[proposal_rows] + offsets,
        "proposal_starts": proposal_starts,
        "temperatures": temperatures[proposal_rows],
        "noise_keys": keys,
        "measures": np.array(measures, np.int32)[proposal_rows],
        "blocks": block_tokens,
        "places": block_starts[proposal_rows] + offsets,
        "rules": np.array(rules, np.int32),
        "limits": np.array(limits, np.float32),
    }


def noise_keys(seeds: np.ndarray, positions: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Two int32 for each proposal, from its seed, position and pass alone."""
    counters = positions.astype(np.uint64) << np.uint64(32) | steps.astype(np.uint64)
    return _split_mix(_split_mix(seeds) ^ counters).view(np.int32).reshape(-1, 2)


def _split_mix(bits: np.ndarray) -> np.ndarray:
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)


def _join(lists: Sequence[list[int]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The items end to end, where each list starts and the last ends, and each item's list."""
    sizes, items = np.fromiter(map(len, lists), np.int32), reduce(operator.iadd, lists, list[int]())
    starts = np.zeros(len(lists) + 1, np.int32)
    sizes.cumsum(out=starts[1:])
    # struct reads Python's integers several times faster than NumPy does.
    joined = np.frombuffer(struct.pack(f"{len(items)}i", *items), np.int32)
    return joined, starts, np.arange(len(lists), dtype=np.int32).repeat(sizes)


def _page_table(pages: Sequence[list[int]], parts: int) -> np.ndarray:
    ids, starts, rows = _join(pages)
    table = np.zeros((len(pages), np.diff(starts).max()), np.int32)
    table[rows, np.arange(len(ids)) - starts[rows]] = ids
    return (table[:, :, None] * parts + np.arange(parts, dtype=np.int32)).reshape(len(pages), -1)
