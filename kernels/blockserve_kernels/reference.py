"""What each Triton kernel computes, in PyTorch.

A CPU runs these functions. So does a GPU, in place of a kernel that fails its start-up check.
"""

import torch
from torch import Tensor

from blockserve_kernels import codes


def write_kv(
    key: Tensor,  # [num_tokens, num_kv_heads, head_size]
    value: Tensor,  # [num_tokens, num_kv_heads, head_size]
    key_cache: Tensor,  # [num_pages, page_size, num_kv_heads, head_size], with any strides
    value_cache: Tensor,  # [num_pages, page_size, num_kv_heads, head_size], with any strides
    token_to_seq: Tensor,  # [num_tokens], the index of each token's sequence
    positions: Tensor,  # [num_tokens]
    block_table: Tensor,  # [num_seqs, max_num_pages_per_seq], each sequence's page ids
) -> None:
    """Store each token's key and value at its position in its sequence's pages."""
    page_size = key_cache.shape[1]
    page_ids = block_table[token_to_seq, positions // page_size]
    page_offsets = positions % page_size
    key_cache[page_ids, page_offsets] = key
    value_cache[page_ids, page_offsets] = value


def propose(
    logits: Tensor,  # [num_proposals, vocab_size]
    processed_logits: Tensor | None,  # [num_proposals, vocab_size], after penalties and filters
    mask_id: int,
    temperatures: Tensor,  # [num_proposals], 0 for greedy
    noise_keys: Tensor,  # [num_proposals, 2], int32
    confidence_metrics: Tensor,  # [num_proposals], from `codes`
) -> tuple[Tensor, Tensor]:
    """Return each proposal's token id and confidence, both [num_proposals].

    The token is chosen from `processed_logits`, or from `logits` if there are none. It is never the
    mask, and of equal tokens the lowest id wins. The confidence always comes from the softmax of
    `logits`, without temperature. It is NaN if that softmax is, or if no token can be chosen.
    """
    probabilities = logits.softmax(-1, dtype=torch.float32)

    if processed_logits is None:
        processed_logits = logits
    scores = processed_logits.to(torch.float32, copy=True)
    scores[:, mask_id] = -torch.inf
    is_sampled = temperatures > 0
    if is_sampled.any():
        # The Gumbel-max trick: the argmax is a draw from softmax(scores / temperature).
        noise = gumbel(noise_keys[is_sampled], vocab_size=scores.shape[1])
        scores[is_sampled] = scores[is_sampled] / temperatures[is_sampled, None] + noise
    best_scores, token_ids = scores.max(-1)

    confidences = probabilities.gather(1, token_ids[:, None])[:, 0]
    uses_entropy = confidence_metrics == codes.ENTROPY
    if uses_entropy.any():
        confidences[uses_entropy] = -torch.special.entr(probabilities[uses_entropy]).sum(-1)
    uses_margin = confidence_metrics == codes.MARGIN
    if uses_margin.any():
        probabilities[:, mask_id] = 0
        top1, top2 = probabilities[uses_margin].topk(2).values.unbind(-1)
        confidences[uses_margin] = top1 - top2
    return token_ids.int(), torch.where(best_scores > -torch.inf, confidences, torch.nan)


def transfer(
    blocks: Tensor,  # [num_block_tokens], every sequence's block, end to end
    proposal_start_loc: Tensor,  # [num_seqs + 1], like vLLM's query_start_loc
    mask_indices: Tensor,  # [num_proposals], the index in `blocks` of each proposal's mask
    proposed_token_ids: Tensor,  # [num_proposals]
    confidences: Tensor,  # [num_proposals]
    unmasking_rules: Tensor,  # [num_seqs], from `codes`
    thresholds: Tensor,  # [num_seqs], the rule's confidence threshold, quota or factor
) -> Tensor:
    """Return a copy of `blocks` in which the accepted proposals have replaced their masks.

    A sequence's proposals are in the order of their masks, and the first wins a tie in confidence.
    If any of its confidences is NaN, all its masks become `codes.FAILED`.
    """
    # Gather the proposals into [num_seqs, max_num_proposals], each sequence's most confident first.
    num_proposals = proposal_start_loc.diff()
    ranks = torch.arange(int(num_proposals.max()), device=blocks.device)
    is_proposal = ranks < num_proposals[:, None]
    proposal_indices = torch.where(is_proposal, proposal_start_loc[:-1, None] + ranks, 0)
    padded_confidences = torch.where(is_proposal, confidences[proposal_indices], -torch.inf)
    ranked_confidences, order = padded_confidences.sort(descending=True, stable=True)
    proposal_indices = proposal_indices.gather(1, order)

    # Every rule accepts the n most confident proposals.
    num_by_threshold = (ranked_confidences >= thresholds[:, None]).sum(1)
    meets_factor = ranked_confidences >= 1 - thresholds[:, None] / (ranks + 2)
    num_by_factor = (meets_factor | (ranks == 0)).cumprod(1).sum(1)
    # Like Fast-dLLM's sampler, the factor rule never leaves a single mask behind.
    num_by_factor += num_by_factor == num_proposals - 1
    num_accepted = thresholds.long()  # The quota.
    num_accepted = torch.where(unmasking_rules == codes.FACTOR, num_by_factor, num_accepted)
    num_accepted = torch.where(unmasking_rules == codes.THRESHOLD, num_by_threshold, num_accepted)
    num_accepted = num_accepted.clamp(min=1)

    # Scatter the accepted tokens into the blocks.
    has_failed = ranked_confidences.isnan().any(1, keepdim=True)
    is_accepted = is_proposal & (has_failed | (ranks < num_accepted[:, None]))
    token_ids = torch.where(has_failed, codes.FAILED, proposed_token_ids[proposal_indices])
    accepted_mask_indices = mask_indices[proposal_indices[is_accepted]]
    return blocks.index_put((accepted_mask_indices,), token_ids[is_accepted])


def gumbel(noise_keys: Tensor, vocab_size: int) -> Tensor:
    """Gumbel noise of shape [num_proposals, vocab_size].

    It is a hash of the proposal's key and the token id, so it does not depend on the batch.
    """
    token_ids = torch.arange(vocab_size, dtype=torch.int32, device=noise_keys.device)
    bits = _murmur_mix(_murmur_mix(token_ids ^ noise_keys[:, :1]) + noise_keys[:, 1:])
    uniform = (_logical_shift_right(bits, 1).float() + 0.5) * 2.0**-31
    uniform.clamp_(max=codes.MAX_UNIFORM)
    exponential = -torch.log1p(-uniform)
    return -exponential.log()


def _murmur_mix(bits: Tensor) -> Tensor:
    # PyTorch has no uint32 arithmetic, but an int32 multiplication wraps to the same bits.
    bits = (bits ^ _logical_shift_right(bits, 16)) * (codes.MURMUR_MULTIPLIER_1 - 2**32)
    bits = (bits ^ _logical_shift_right(bits, 13)) * (codes.MURMUR_MULTIPLIER_2 - 2**32)
    return bits ^ _logical_shift_right(bits, 16)


def _logical_shift_right(bits: Tensor, num_bits: int) -> Tensor:
    return (bits >> num_bits) & (2 ** (32 - num_bits) - 1)
