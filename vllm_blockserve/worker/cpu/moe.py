"""Expert parallel on vLLM's CPU kernel, which takes each expert for its own and would read past its weights."""

import functools
from typing import Any

from torch import Tensor


@functools.cache
def keep_to_own_experts() -> None:
    from vllm.model_executor.layers.fused_moe.experts.cpu_moe import CPUUnquantizedExperts

    stock = CPUUnquantizedExperts.apply

    def apply(
        experts: Any,
        *,
        topk_ids: Tensor,
        topk_weights: Tensor,
        expert_map: Tensor | None,
        **rest: Any,
    ) -> Any:
        if (
            expert_map is not None
        ):  # The kernel can skip no choice, so another device's gets no weight.
            own_ids = expert_map[topk_ids]
            topk_ids, topk_weights = (
                own_ids.clamp(min=0).to(topk_ids.dtype),
                topk_weights * (own_ids >= 0),
            )
        return stock(experts, topk_ids=topk_ids, topk_weights=topk_weights, expert_map=None, **rest)

    CPUUnquantizedExperts.apply = apply
