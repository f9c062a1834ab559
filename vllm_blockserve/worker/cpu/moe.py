"""Expert parallelism on a CPU."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torch import Tensor

from vllm_blockserve.patches import patch

if TYPE_CHECKING:
    from vllm.model_executor.layers.fused_moe.experts.cpu_moe import CPUUnquantizedExperts


@functools.cache
def compute_local_experts_only() -> None:
    """Make vLLM's CPU MoE kernel compute only the experts of this rank.

    The kernel ignores `expert_map`. It takes a global expert id for a local one, and would read
    past the end of this rank's weights.
    """

    @patch("vllm.model_executor.layers.fused_moe.experts.cpu_moe:CPUUnquantizedExperts.apply")
    def apply_local_experts(
        original: Callable,
        experts: "CPUUnquantizedExperts",
        *,
        topk_ids: Tensor,
        topk_weights: Tensor,
        expert_map: Tensor | None,
        **kwargs: Any,
    ) -> None:
        if expert_map is not None:
            local_ids = expert_map[topk_ids]  # -1 for the experts of other ranks.
            # The kernel can't skip an expert, so those go to local expert 0 with a weight of 0.
            topk_ids = local_ids.clamp(min=0).to(topk_ids.dtype)
            topk_weights = topk_weights * (local_ids >= 0)
        return original(
            experts, topk_ids=topk_ids, topk_weights=topk_weights, expert_map=None, **kwargs
        )
