"""Bidirectional sliding-window attention for queries that are not the last tokens of their sequence.

Attention backends place the window as if the queries ended the sequence. Under the dual cache with
a suffix they don't. So for the windowed layers, each sequence is cut off one radius past its last
query, and dummy queries fill the positions up to there. Their outputs are dropped.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

import numpy as np
from torch import Tensor

from vllm_blockserve.worker.inputs import Array, Counts, Inputs


@dataclass
class PaddedQueries(Generic[Array]):
    query_start_loc: Array  # [num_segments + 1], with the dummy queries
    seq_lens: Array  # [num_segments]
    query_indices: Array  # [num_padded_tokens]: the token whose query each one is; 0 for a dummy
    output_indices: Array  # [num_tokens]: where each token stands among the padded ones


def pad_queries(
    inputs: Inputs[np.ndarray], counts: Counts, radius: int
) -> PaddedQueries[np.ndarray] | None:
    """Return None if the queries end every sequence of the pass already."""
    query_start_loc = inputs.query_starts[: counts.segments + 1]
    query_ends = inputs.positions[query_start_loc[1:] - 1] + 1
    num_dummies = np.minimum(inputs.widths[: counts.segments] - query_ends, radius)
    if not num_dummies.any():
        return None

    dummies_before = np.concatenate([[0], num_dummies.cumsum()])
    padded_start_loc = query_start_loc + dummies_before
    token_indices = np.arange(counts.tokens)
    output_indices = token_indices + dummies_before[:-1].repeat(np.diff(query_start_loc))
    query_indices = np.zeros(padded_start_loc[-1], np.int64)
    query_indices[output_indices] = token_indices
    return PaddedQueries(
        query_start_loc=padded_start_loc.astype(np.int32),
        seq_lens=(query_ends + num_dummies).astype(np.int32),
        query_indices=query_indices,
        output_indices=output_indices,
    )


def attend_with_padding(
    attend: Callable[[Tensor, Tensor], object],
    padding: PaddedQueries[Tensor],
    query: Tensor,
    output: Tensor,
) -> Tensor:
    """Call `attend(query, output)` on the padded queries, and keep the real ones' outputs."""
    padded_query = query.index_select(0, padding.query_indices)
    padded_output = output.new_empty(padded_query.shape)
    attend(padded_query, padded_output)
    output[: len(padding.output_indices)] = padded_output.index_select(0, padding.output_indices)
    return output
