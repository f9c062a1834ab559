"""vLLM's CUDA kernels for MoE models, in PyTorch. Each asserts what the real kernel requires."""

import functools

import torch

from vllm_blockserve.decoding.math_utils import cdiv

from .graphs import launch

NO_EXPERT = -1
SIGMOID_SCORING = 1
GROUPED_TOPK_SCHEMA = (
    "(Tensor scores, int n_group, int topk_group, int topk, bool renormalize, "
    "float routed_scaling_factor, Tensor bias, int scoring_func, Tensor? is_padding=None) "
    "-> (Tensor, Tensor)"
)


def topk_softmax(
    topk_weights, topk_ids, token_expert_indices, logits, renormalize, bias=None, is_padding=None
):
    assert topk_weights.dtype == torch.float32
    assert topk_weights.shape == topk_ids.shape
    assert bias is None, "not simulated"
    topk_weights[:], topk_ids[:] = logits.float().softmax(-1).topk(topk_ids.shape[1])
    if renormalize:
        topk_weights /= topk_weights.sum(-1, keepdim=True)
    if is_padding is not None:
        topk_ids[is_padding] = NO_EXPERT


def grouped_topk(
    logits,
    num_groups,
    topk_group,
    topk,
    renormalize,
    routed_scaling_factor,
    bias,
    scoring_func,
    is_padding=None,
):
    """Choose the best `topk_group` groups of experts, and then the best `topk` experts in those."""
    assert logits.is_contiguous()
    assert logits.shape[1] % num_groups == 0
    assert num_groups <= 32
    assert topk <= 32
    assert scoring_func == SIGMOID_SCORING, "not simulated"
    scores = logits.float().sigmoid()
    biased_scores = (scores + bias).unflatten(1, (num_groups, -1))
    group_scores = biased_scores.topk(2).values.sum(-1, keepdim=True)
    is_group_dropped = group_scores < group_scores.topk(topk_group, 1).values[:, -1:]
    topk_ids = biased_scores.masked_fill(is_group_dropped, -torch.inf).flatten(1).topk(topk).indices
    topk_weights = scores.gather(1, topk_ids)
    if renormalize:
        topk_weights *= routed_scaling_factor / topk_weights.sum(-1, keepdim=True)
    else:
        topk_weights *= routed_scaling_factor
    if is_padding is not None:
        topk_ids[is_padding] = NO_EXPERT
    return topk_weights, topk_ids.int()


def moe_align_block_size(
    topk_ids, num_experts, block_size, sorted_token_ids, expert_ids, num_tokens_post_pad, *unused
):
    """Sort the tokens by expert, and pad each expert's to whole tiles of `block_size`."""
    sorted_token_ids.fill_(topk_ids.numel())
    first_tile = 0
    for expert in range(num_experts):
        (token_indices,) = torch.nonzero(topk_ids.flatten() == expert, as_tuple=True)
        num_tiles = cdiv(len(token_indices), block_size)
        start = first_tile * block_size
        sorted_token_ids[start : start + len(token_indices)] = token_indices
        expert_ids[first_tile : first_tile + num_tiles] = expert
        first_tile += num_tiles
    num_tokens_post_pad.fill_(first_tile * block_size)


def moe_lora_align_block_size(
    topk_ids,
    token_lora_mapping,
    num_experts,
    block_size,
    max_loras,
    max_num_tokens_padded,
    max_num_m_blocks,
    sorted_token_ids,
    expert_ids,
    num_tokens_post_pad,
    adapter_enabled,
    lora_ids,
    expert_map,
):
    """`moe_align_block_size` for each LoRA that adapts the experts, with its own tokens alone."""
    assert expert_map is None, "not simulated"
    for lora_id in lora_ids[:max_loras].tolist():
        if lora_id < 0 or not adapter_enabled[lora_id]:
            continue
        has_other_lora = token_lora_mapping[: len(topk_ids), None] != lora_id
        moe_align_block_size(
            topk_ids.masked_fill(has_other_lora, NO_EXPERT),
            num_experts,
            block_size,
            sorted_token_ids.view(max_loras, -1)[lora_id],
            expert_ids.view(max_loras, -1)[lora_id],
            num_tokens_post_pad.view(max_loras, -1)[lora_id],
        )


def moe_sum(input, output, *unused):
    output.copy_(input.sum(1))


def install():
    for kernel in (topk_softmax, moe_align_block_size, moe_lora_align_block_size, moe_sum):
        setattr(torch.ops._moe_C, kernel.__name__, functools.partial(launch, kernel))
    # This one returns new tensors, which `launch` does not allow for.
    torch.library.define("_moe_C::grouped_topk", GROUPED_TOPK_SCHEMA)
    torch.library.impl("_moe_C::grouped_topk", "CPU", grouped_topk)
