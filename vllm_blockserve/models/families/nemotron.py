"""Nemotron-Labs-Diffusion: Mistral, with attention that is causal outside the current block."""

from typing import Any

from transformers import MistralConfig

from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.decoding.schemes import CausalPrefix
from vllm_blockserve.models.family import ModelFamily, unsupported_error


class NemotronDiffusionConfig(ModelFamily, MistralConfig):
    title = "Nemotron-Labs-Diffusion"
    architecture_names = ("NemotronLabsDiffusionModel",)
    model_type = "nemotron_labs_diffusion"
    vllm_model = "vllm.model_executor.models.mistral:MistralForCausalLM"
    module_renames = {"encoder": "model", "diffusion_head": "lm_head"}
    required_config_values = {"sliding_window": None, "vision_config": None}
    ignore_keys_at_rope_validation = {"llama_4_scaling_beta"}  # transformers reads this.
    scheme = CausalPrefix()
    end_of_turn = "<|im_end|>"

    @classmethod
    def translate_fields(cls, fields: dict[str, Any]) -> dict[str, Any]:
        if fields.get("dlm_paradigm") == "autoregressive":
            raise unsupported_error(f"{cls.title} with dlm_paradigm='autoregressive'")
        rope = fields.get("rope_parameters") or {}
        if beta := rope.get("llama_4_scaling_beta"):
            # vLLM's Mistral scales the queries only if it finds the settings under this name.
            fields["llama_4_scaling"] = {
                "beta": beta,
                "original_max_position_embeddings": rope["original_max_position_embeddings"],
            }
        fields["sliding_window"] = None  # MistralConfig has one by default.
        return fields

    def default_options(self) -> RequestOptions:
        return RequestOptions(block_length=getattr(self, "block_size", None) or 32)
