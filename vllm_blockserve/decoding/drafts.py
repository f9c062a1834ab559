"""Which states a block is likely to reach next."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from blockserve_kernels import codes
from vllm_blockserve.decoding.unmasking import Rule

# The ranks, by confidence, that the next steps fix: one rank for each step, and the likeliest guess first.
RANKS = ((0,), (0, 1), (1,), (0, 1, 2), (0, 2), (2,), (0, 1, 2, 3))


class Leftover(NamedTuple):
    """A proposal that its pass did not fix."""

    place: int
    token: int
    confidence: float


def guess(
    leftovers: list[Leftover], rule: Rule, step: int, masks: int, count: int
) -> list[tuple[list[Leftover], int]]:
    """Up to `count` guesses: the proposals to fill in, and how many steps that would take."""
    ranked = sorted(leftovers, key=lambda leftover: -leftover.confidence)

    def in_turn() -> Iterator[tuple[list[Leftover], int]]:
        for ranks in RANKS:
            steps = range(step, step + len(ranks))
            total = (
                sum(max(int(rule.limit(each)), 1) for each in steps)
                if rule.code == codes.QUOTA
                else len(ranks)
            )
            sure = total - len(
                ranks
            )  # Of a larger share, all but the last are taken to be the best.
            if total < masks and sure + ranks[-1] < len(ranked):
                yield ranked[:sure] + [ranked[sure + rank] for rank in ranks], len(ranks)

    return list(islice(in_turn(), count))
