"""ModernBERT: a masked language model, decoded as a bidirectional diffusion model."""

from pathlib import Path
from typing import Any

from transformers import ModernBertConfig

from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.models.family import ModelFamily


class ModernBertDiffusionConfig(ModelFamily, ModernBertConfig):
    model_type = "modernbert"
    title = "ModernBERT"
    architecture_names = ("ModernBertForMaskedLM",)
    opt_in_architecture = "ModernBertForDiffusionLM"
    network = "vllm_blockserve.models.modernbert_model:ModernBertForDiffusionLM"
    renames = {"model.layers": "model.encoder_layer.layers", "decoder": "lm_head"}
    keeps_float32_on_cpu = True
    mask_tokens = ("[MASK]",)
    end_of_text = None
    closing_token = "[SEP]"
    # The dLLM library sets these two in code, so its chat fine-tunes may not have them in their files.
    end_of_turn_text = "[/Answer]"
    fallback_chat_template = Path(__file__).with_name("dllm_bert_chat.jinja")

    @classmethod
    def translate(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {"num_key_value_heads": fields.get("num_attention_heads", 12)}

    def default_options(self) -> RequestOptions:
        # Nobody has published its accuracy with Fast-dLLM's approximate cache.
        return RequestOptions(cache="none")
