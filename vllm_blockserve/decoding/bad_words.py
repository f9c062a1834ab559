"""`bad_words` as a constraint on what comes next."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from vllm_blockserve.decoding.protocol import to_bitmask


class BadWords:
    """As in vLLM: a word's last token is banned where the reply ends in its others."""

    def __init__(
        self, words: Iterable[Sequence[int]], reply: Sequence[int], vocab_size: int
    ) -> None:
        """`reply` grows as tokens settle."""
        self._reply, self._num_words = reply, vocab_size
        self._endings: dict[tuple[int, ...], set[int]] = defaultdict(set)
        for *beginning, last in (word for word in words if word and word[-1] < vocab_size):
            self._endings[tuple(beginning)].add(last)
        self._lengths = {len(beginning) for beginning in self._endings}

    def allowed(self) -> np.ndarray:
        return ~to_bitmask(self._banned(self._recent()), self._num_words)

    def accepted(self, tokens: list[int]) -> int:
        recent = self._recent()
        for count, token in enumerate(tokens):
            if token in self._banned(recent):
                return count
            recent.append(token)
        return len(tokens)

    def _recent(self) -> list[int]:
        return list(self._reply[max(len(self._reply) - max(self._lengths, default=0), 0) :])

    def _banned(self, recent: list[int]) -> set[int]:
        beginnings = (
            tuple(recent[len(recent) - length :])
            for length in self._lengths
            if length <= len(recent)
        )
        return set().union(*(self._endings.get(beginning, ()) for beginning in beginnings))
