"""Unmask the proposals that each rule accepts. `reference.transfer` is the specification.

"Transfer" is the name that LLaDA's sampler and the paper give to this step.
"""

import triton
import triton.language as tl
from torch import Tensor

from blockserve_kernels import codes

PROPOSALS_PER_TILE = 32

# A kernel can read a global only if it is a constexpr.
THRESHOLD = tl.constexpr(codes.THRESHOLD)
FACTOR = tl.constexpr(codes.FACTOR)
FAILED = tl.constexpr(codes.FAILED)
NEG_INF = tl.constexpr(float("-inf"))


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

    Each sequence accepts at least one. If any of its confidences is NaN, all its masks become
    `codes.FAILED`.
    """
    new_blocks = blocks.clone()
    num_seqs = len(unmasking_rules)
    transfer_kernel[(num_seqs,)](
        new_blocks,
        proposal_start_loc,
        mask_indices,
        proposed_token_ids,
        confidences,
        unmasking_rules,
        thresholds,
        TILE_SIZE=PROPOSALS_PER_TILE,
    )
    return new_blocks


@triton.jit
def transfer_kernel(
    blocks_ptr: tl.tensor,  # Updated in place.
    proposal_start_loc_ptr: tl.tensor,
    mask_indices_ptr: tl.tensor,
    proposed_token_ids_ptr: tl.tensor,
    confidences_ptr: tl.tensor,
    unmasking_rules_ptr: tl.tensor,
    thresholds_ptr: tl.tensor,
    TILE_SIZE: tl.constexpr,
) -> None:
    """Each program handles one sequence."""
    seq_index = tl.program_id(0)
    start = tl.load(proposal_start_loc_ptr + seq_index)
    num_proposals = tl.load(proposal_start_loc_ptr + seq_index + 1) - start
    rule = tl.load(unmasking_rules_ptr + seq_index)
    threshold = tl.load(thresholds_ptr + seq_index)
    confidences_ptr += start

    # Every rule accepts the n most confident proposals. The first sweep finds n.
    num_by_threshold = tl.zeros((), tl.int32)
    num_by_factor = num_proposals
    num_nans = tl.zeros((), tl.int32)
    for tile_start in range(0, num_proposals, TILE_SIZE):
        indices = tile_start + tl.arange(0, TILE_SIZE)
        is_proposal = indices < num_proposals
        confidences = tl.load(confidences_ptr + indices, mask=is_proposal, other=NEG_INF)
        num_nans += tl.sum((confidences != confidences).to(tl.int32))
        num_by_threshold += tl.sum((confidences >= threshold).to(tl.int32))
        if rule == FACTOR:
            # Fast-dLLM takes the nth proposal, of rank n - 1, while (n + 1) * (1 - confidence) is
            # within the factor. div_rn rounds as PyTorch does, whereas Triton's `/` is approximate.
            ranks = _rank(confidences_ptr, num_proposals, confidences, indices, TILE_SIZE)
            can_stop = is_proposal & (ranks > 0)
            min_confidences = 1 - tl.div_rn(threshold, (ranks + 2).to(tl.float32))
            too_low = can_stop & (confidences < min_confidences)
            first_too_low = tl.min(tl.where(too_low, ranks, num_proposals))
            num_by_factor = tl.minimum(num_by_factor, first_too_low)
    # Like Fast-dLLM's sampler, the factor rule never leaves a single mask behind.
    num_by_factor += (num_by_factor == num_proposals - 1).to(tl.int32)

    num_accepted = threshold.to(tl.int32)  # The quota.
    num_accepted = tl.where(rule == FACTOR, num_by_factor, num_accepted)
    num_accepted = tl.where(rule == THRESHOLD, num_by_threshold, num_accepted)
    has_failed = num_nans > 0
    num_accepted = tl.where(has_failed, num_proposals, tl.maximum(num_accepted, 1))

    # The second sweep scatters the accepted tokens into the block.
    for tile_start in range(0, num_proposals, TILE_SIZE):
        indices = tile_start + tl.arange(0, TILE_SIZE)
        is_proposal = indices < num_proposals
        confidences = tl.load(confidences_ptr + indices, mask=is_proposal, other=NEG_INF)
        ranks = _rank(confidences_ptr, num_proposals, confidences, indices, TILE_SIZE)
        is_accepted = is_proposal & (ranks < num_accepted)
        token_ids = tl.load(proposed_token_ids_ptr + start + indices, mask=is_accepted)
        token_ids = tl.where(has_failed, FAILED, token_ids)
        mask_indices = tl.load(mask_indices_ptr + start + indices, mask=is_accepted)
        tl.store(blocks_ptr + mask_indices, token_ids, mask=is_accepted)


@triton.jit
def _rank(
    confidences_ptr: tl.tensor,  # The sequence's first confidence.
    num_proposals: tl.tensor,
    confidences: tl.tensor,  # [TILE_SIZE]
    indices: tl.tensor,  # [TILE_SIZE], the indices of `confidences` within the sequence
    TILE_SIZE: tl.constexpr,
) -> tl.tensor:
    """The rank of each of a tile's proposals in its sequence, from 0 for the most confident.

    It counts the proposals that are ahead of each, which needs no sort and keeps ties in order.
    """
    ranks = tl.zeros((TILE_SIZE,), tl.int32)
    for tile_start in range(0, num_proposals, TILE_SIZE):
        other_indices = tile_start + tl.arange(0, TILE_SIZE)[None, :]
        other_confidences = tl.load(
            confidences_ptr + other_indices, mask=other_indices < num_proposals, other=NEG_INF
        )
        is_higher = other_confidences > confidences[:, None]
        wins_tie = (other_confidences == confidences[:, None]) & (other_indices < indices[:, None])
        ranks += tl.sum((is_higher | wins_tie).to(tl.int32), 1)
    return ranks
