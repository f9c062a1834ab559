"""vLLM's `bad_words`, as a constraint."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from vllm_blockserve.decoding.protocol import to_bitmask


def trim_bad_words(bad_words: list[list[int]], max_tokens: int) -> list[list[int]]:
    """Shorten the words that can't fit in the output, so that they still can't.

    Dropping them could lift the constraint, and so change the order of unmasking.
    """
    return [word[-(max_tokens + 1) :] for word in bad_words]


class BadWords:
    """As in vLLM, a bad word's last token is banned when the output ends with its other tokens."""

    def __init__(
        self, bad_words: Iterable[Sequence[int]], output_token_ids: Sequence[int], vocab_size: int
    ) -> None:
        """`output_token_ids` is the request's own list, which grows as tokens are finalized."""
        self._output_token_ids = output_token_ids
        self._vocab_size = vocab_size
        self._banned_after: dict[tuple[int, ...], set[int]] = defaultdict(set)
        for word in bad_words:
            if word and word[-1] < vocab_size:
                self._banned_after[tuple(word[:-1])].add(word[-1])
        self._prefix_lengths = {len(prefix) for prefix in self._banned_after}

    def next_token_bitmask(self) -> np.ndarray:
        return ~to_bitmask(self._banned_tokens(self._recent_output()), self._vocab_size)

    def num_accepted(self, token_ids: list[int]) -> int:
        context = self._recent_output()
        for index, token_id in enumerate(token_ids):
            if token_id in self._banned_tokens(context):
                return index
            context.append(token_id)
        return len(token_ids)

    def _recent_output(self) -> list[int]:
        longest_prefix = max(self._prefix_lengths, default=0)
        start = max(len(self._output_token_ids) - longest_prefix, 0)
        return list(self._output_token_ids[start:])

    def _banned_tokens(self, context: list[int]) -> set[int]:
        banned: set[int] = set()
        for length in self._prefix_lengths:
            if length <= len(context):
                prefix = tuple(context[len(context) - length :])
                banned.update(self._banned_after.get(prefix, ()))
        return banned
