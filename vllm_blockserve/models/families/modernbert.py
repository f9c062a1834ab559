"""ModernBERT: a masked language model, decoded as a bidirectional diffusion model."""

from pathlib import Path
from typing import Any

from transformers import ModernBertConfig

from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.models.family import ModelFamily

DEFAULT_NUM_HEADS = 12  # As in transformers' ModernBertConfig.


class ModernBertDiffusionConfig(ModelFamily, ModernBertConfig):
    title = "ModernBERT"
    architecture_names = ("ModernBertForMaskedLM",)
    model_type = "modernbert"
    opt_in_architecture = "ModernBertForDiffusionLM"
    vllm_model = "vllm_blockserve.models.modernbert_model:ModernBertForDiffusionLM"
    module_renames = {"model.layers": "model.encoder_layer.layers", "decoder": "lm_head"}
    keeps_float32_on_cpu = True
    mask_token_candidates = ("[MASK]",)
    end_of_text = None
    closing_token = "[SEP]"
    # The dLLM library sets these two in code, so the files of its chat fine-tunes may lack them.
    end_of_turn_text = "[/Answer]"
    fallback_chat_template = Path(__file__).with_name("dllm_bert_chat.jinja")

    @classmethod
    def translate_fields(cls, fields: dict[str, Any]) -> dict[str, Any]:
        # vLLM sizes the KV cache by this field, which an encoder's config does not have.
        fields["num_key_value_heads"] = fields.get("num_attention_heads", DEFAULT_NUM_HEADS)
        return fields

    def default_options(self) -> RequestOptions:
        # Nobody has published its accuracy with Fast-dLLM's approximate cache.
        return RequestOptions(cache="none")
