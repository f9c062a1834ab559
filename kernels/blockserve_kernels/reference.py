"""What each kernel computes, in plain PyTorch. A CPU runs these."""

import torch
from torch import Tensor

from . import codes


def write_kv(
    key: Tensor,
    value: Tensor,
    key_cache: Tensor,
    value_cache: Tensor,
    rows: Tensor,
    positions: Tensor,
    pages: Tensor,
) -> None:
    """Store each token's key and value at its position in its row's pages.

    key, value: [token, head, channel]. Caches: [page, slot, head, channel], with any strides.
    rows, positions: [token]. pages: [row, page of the row].
    """
    page_size = key_cache.shape[1]
    place = pages[rows, positions // page_size], positions % page_size
    key_cache[place], value_cache[place] = key, value


def propose(
    logits: Tensor,
    scores: Tensor | None,
    mask_id: int,
    temperatures: Tensor,
    noise_keys: Tensor,
    measures: Tensor,
) -> tuple[Tensor, Tensor]:
    """Each position's token and its confidence, which is NaN where no token can be chosen.

    The token is drawn from `scores` (the logits after penalties and filters; None if there are none).
    The confidence always comes from the plain softmax of `logits`: [position, word].
    temperatures, measures: [position]. noise_keys: [position, 2], int32.
    """
    probabilities = logits.softmax(-1, dtype=torch.float32)
    scores = (logits if scores is None else scores).to(torch.float32, copy=True)
    scores[:, mask_id] = -torch.inf
    if (drawn := temperatures > 0).any():
        scores[drawn] = scores[drawn] / temperatures[drawn, None] + gumbel(
            noise_keys[drawn], scores.shape[1]
        )
    top_scores, tokens = scores.max(-1)

    confidences = probabilities.gather(1, tokens[:, None])[:, 0]
    if (wanted := measures == codes.ENTROPY).any():
        confidences[wanted] = -torch.special.entr(probabilities[wanted]).sum(-1)
    if (wanted := measures == codes.MARGIN).any():
        probabilities[:, mask_id] = 0
        best, second = probabilities[wanted].topk(2).values.unbind(-1)
        confidences[wanted] = best - second
    return tokens.int(), confidences.where(top_scores > -torch.inf, torch.nan)


def gumbel(noise_keys: Tensor, vocab_size: int) -> Tensor:
    """Gumbel noise [position, word] that depends on the position's key and the word alone."""
    words = torch.arange(vocab_size, dtype=torch.int32, device=noise_keys.device)
    bits = _mix(_mix(words ^ noise_keys[:, :1]) + noise_keys[:, 1:])
    uniform = ((_shift_right(bits, 1).float() + 0.5) * 2.0**-31).clamp_(max=codes.LARGEST_UNIFORM)
    return -(-torch.log1p(-uniform)).log()


def _mix(bits: Tensor) -> Tensor:
    # PyTorch has no unsigned arithmetic; signed products wrap to the same bits.
    bits = (bits ^ _shift_right(bits, 16)) * (codes.MIX_FIRST - 2**32)
    bits = (bits ^ _shift_right(bits, 13)) * (codes.MIX_SECOND - 2**32)
    return bits ^ _shift_right(bits, 16)


def _shift_right(bits: Tensor, by: int) -> Tensor:
    return (bits >> by) & (2 ** (32 - by) - 1)


def transfer(
    blocks: Tensor,
    starts: Tensor,
    places: Tensor,
    tokens: Tensor,
    confidences: Tensor,
    rules: Tensor,
    limits: Tensor,
) -> Tensor:
    """`blocks` (every row's, end to end) with the proposals that each row's rule accepts.

    SequenceInput r owns proposals starts[r]:starts[r + 1], in rising order of `places`, their indices in `blocks`.
    limits[r] is its threshold, its quota for this pass or its factor.
    """
    sizes = starts.diff()
    ranks = torch.arange(int(sizes.max()), device=blocks.device)
    present = ranks < sizes[:, None]
    proposals = (starts[:-1, None] + ranks).where(present, 0)
    ranked, order = (
        confidences[proposals].where(present, -torch.inf).sort(descending=True, stable=True)
    )
    proposals = proposals.gather(1, order)

    by_threshold = (ranked >= limits[:, None]).sum(1)
    by_factor = ((ranked >= 1 - limits[:, None] / (ranks + 2)) | (ranks == 0)).cumprod(1).sum(1)
    by_factor += by_factor == sizes - 1
    counts = by_threshold.where(
        rules == codes.THRESHOLD, by_factor.where(rules == codes.FACTOR, limits.long())
    )
    failed = ranked.isnan().any(1, keepdim=True)
    fixed = present & (failed | (ranks < counts.clamp(min=1)[:, None]))
    return blocks.index_put(
        (places[proposals[fixed]],), tokens[proposals].where(~failed, codes.FAILED)[fixed]
    )
