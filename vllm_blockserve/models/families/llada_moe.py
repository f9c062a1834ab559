"""LLaDA-MoE: Qwen3-MoE with bidirectional attention."""

from typing import Any

from transformers import Qwen3MoeConfig

from vllm_blockserve.models.family import ModelFamily, unsupported_error


class LLaDAMoEConfig(ModelFamily, Qwen3MoeConfig):
    title = "LLaDA-MoE"
    architecture_names = ("LLaDAMoEModel", "LLaDAMoEModelLM")
    model_type = "llada"
    vllm_model = "vllm.model_executor.models.qwen3_moe:Qwen3MoeForCausalLM"
    required_config_values = {
        "shared_expert_intermediate_size": 0,
        "moe_router_enable_expert_bias": False,
        "moe_router_score_function": "softmax",
        "clip_qkv": None,
        "qk_layernorm": True,
    }
    mask_token_candidates = ("<|mask|>", "<|mdm_mask|>")
    end_of_turn = "<|role_end|>"

    @classmethod
    def translate_fields(cls, fields: dict[str, Any]) -> dict[str, Any]:
        if 0 in (fields.get("moe_layer_freq") or ()):
            raise unsupported_error(f"{cls.title} with dense layers (a 0 in moe_layer_freq)")
        return fields | {
            "moe_intermediate_size": fields["expert_intermediate_size"],
            "decoder_sparse_step": 1,  # Every layer is an MoE layer.
            "norm_topk_prob": bool(fields.get("norm_topk_prob")),
            "shared_expert_intermediate_size": 0,
        }
