"""Bidirectional sliding-window attention, for queries that don't end their sequence.

Attention backends place the window as if the queries were the last tokens of the sequence. Under
the dual cache with a suffix they are not. So for the windowed layers, each sequence is cut off one
radius past its last query, and dummy queries fill the positions up to there. Their outputs are
dropped.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    from vllm_blockserve.worker.device_io import PendingUpload
    from vllm_blockserve.worker.inputs import BatchSizes, InputArrays

# The backends that would compute a bidirectional window wrongly, and why.
UNSUPPORTED_BACKENDS = {
    "FLASHINFER": "its window has no right edge",
    # To keep NaN out, the kernel zeroes V outside the window of a tile's first query. The tile's
    # other queries reach further to the right, and lose those values.
    "TRITON_ATTN": "vLLM's kernel drops keys at the window's right edge",
}


def validate_backend(backend_name: str) -> None:
    """Reject a backend that would compute a model's sliding window wrongly."""
    if reason := UNSUPPORTED_BACKENDS.get(backend_name):
        raise ValueError(
            f"this model has a bidirectional sliding window, which {backend_name} does not "
            f"support: {reason}; use --attention-backend FLASH_ATTN, which needs an NVIDIA GPU "
            "and --dtype bfloat16 or float16"
        )


@dataclass(slots=True)
class WindowQueries:
    """A pass's segments as the sliding-window layers see them, with their dummy queries."""

    query_start_loc: Tensor  # [num_segments + 1]
    query_start_loc_np: np.ndarray
    seq_lens: Tensor  # [num_segments]
    seq_lens_np: np.ndarray
    query_indices: Tensor  # [num_padded_tokens]: the token whose query each one is; 0 for a dummy
    output_indices: Tensor  # [num_tokens]: where each token stands among the padded ones


def pad_queries(
    host: InputArrays[np.ndarray], sizes: BatchSizes, radius: int, upload: PendingUpload
) -> WindowQueries | None:
    """Return None if the queries already end every sequence of the pass."""
    query_start_loc = host.query_start_loc[: sizes.num_segments + 1]
    query_ends = host.positions[query_start_loc[1:] - 1] + 1
    num_dummies = np.minimum(host.seq_lens[: sizes.num_segments] - query_ends, radius)
    if not num_dummies.any():
        return None

    num_dummies_before = np.concatenate([[0], num_dummies.cumsum()])
    padded_start_loc = (query_start_loc + num_dummies_before).astype(np.int32)
    seq_lens = (query_ends + num_dummies).astype(np.int32)
    token_indices = np.arange(sizes.num_tokens)
    output_indices = token_indices + num_dummies_before[:-1].repeat(np.diff(query_start_loc))
    query_indices = np.zeros(padded_start_loc[-1], np.int64)
    query_indices[output_indices] = token_indices
    return WindowQueries(
        query_start_loc=upload.add(padded_start_loc),
        query_start_loc_np=padded_start_loc,
        seq_lens=upload.add(seq_lens),
        seq_lens_np=seq_lens,
        query_indices=upload.add(query_indices),
        output_indices=upload.add(output_indices),
    )


def attend_with_padding(
    attend: Callable[[Tensor, Tensor], object], padded: WindowQueries, query: Tensor, output: Tensor
) -> Tensor:
    """Call `attend(query, output)` on the padded queries, and keep the real ones' outputs."""
    padded_query = query.index_select(0, padded.query_indices)
    padded_output = output.new_empty(padded_query.shape)
    attend(padded_query, padded_output)
    output[: len(padded.output_indices)] = padded_output.index_select(0, padded.output_indices)
    return output
