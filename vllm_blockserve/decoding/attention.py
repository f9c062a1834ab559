"""Attention patterns, as data that each sequence of a batch carries."""

from typing import NamedTuple


class AttentionPattern(NamedTuple):
    """Which positions a sequence's inputs attend to.

    Before `causal_end`, attention is block-causal: a position sees its own block and the earlier
    ones. With a `block_size` of 1 that is ordinary causal attention. The positions from
    `causal_end` on see the whole sequence. A sliding window is not part of this, because it
    belongs to single layers of a model.
    """

    causal_end: int = 0
    block_size: int = 1

    def segment_starts(self, start_pos: int, end_pos: int) -> range:
        """Where the inputs [start_pos, end_pos) must be split, `start_pos` itself aside.

        vLLM has no block-causal mask. So the worker splits a sequence into *segments*, which
        share its KV pages and each attend bidirectionally up to their own end.
        """
        stop = min(self.causal_end + 1, end_pos)
        return range(start_pos + self.block_size, stop, self.block_size)


BIDIRECTIONAL = AttentionPattern()
