"""vLLM's ModernBERT encoder, with a KV cache and the masked-language-model head."""

from collections.abc import Iterable

from torch import Tensor, nn
from vllm.config import VllmConfig
from vllm.model_executor.layers.attention import Attention
from vllm.model_executor.layers.logits_processor import LogitsProcessor
from vllm.model_executor.layers.vocab_parallel_embedding import ParallelLMHead
from vllm.model_executor.models.interfaces import SupportsLoRA
from vllm.model_executor.models.modernbert import (
    ModernBertAttention,
    ModernBertModel,
    ModernBertPredictionHead,
)
from vllm.model_executor.models.utils import AutoWeightsLoader, maybe_prefix


class ModernBertBackbone(ModernBertModel):
    def load_weights(self, weights: Iterable[tuple[str, Tensor]]) -> set[str]:
        # vLLM's own loader passes over the layers that LoRA has wrapped, and so renamed.
        return AutoWeightsLoader(self).load_weights(weights)


class ModernBertForDiffusionLM(nn.Module, SupportsLoRA):
    packed_modules_mapping = ModernBertModel.packed_modules_mapping

    def __init__(self, *, vllm_config: VllmConfig, prefix: str = "") -> None:
        super().__init__()
        config = vllm_config.model_config.hf_config
        self.config = config

        model_prefix = maybe_prefix(prefix, "model")
        self.model = ModernBertBackbone(vllm_config=vllm_config, prefix=model_prefix)
        for name, module in list(self.model.named_modules(prefix=model_prefix)):
            if isinstance(module, ModernBertAttention):
                _use_paged_attention(module, name, vllm_config)

        self.head = ModernBertPredictionHead(config)
        self.lm_head = ParallelLMHead(
            config.vocab_size,
            config.hidden_size,
            bias=config.decoder_bias,
            prefix=maybe_prefix(prefix, "lm_head"),
        )
        if config.tie_word_embeddings:
            self.lm_head = self.lm_head.tie_weights(self.model.embeddings.tok_embeddings)
        self.logits_processor = LogitsProcessor(config.vocab_size)

    def embed_input_ids(self, input_ids: Tensor) -> Tensor:
        return self.model.embed_input_ids(input_ids)

    def forward(
        self,
        input_ids: Tensor,
        positions: Tensor,
        intermediate_tensors: None = None,
        inputs_embeds: None = None,
    ) -> Tensor:
        # Guidance combines hidden states, so `compute_logits` must be linear. The prediction head
        # is not, and so it is applied here.
        return self.head(self.model(input_ids, positions))

    def compute_logits(self, hidden_states: Tensor) -> Tensor:
        return self.logits_processor(self.lm_head, hidden_states, self.lm_head.bias)

    def load_weights(self, weights: Iterable[tuple[str, Tensor]]) -> set[str]:
        return AutoWeightsLoader(self).load_weights(weights)


def _use_paged_attention(module: ModernBertAttention, prefix: str, vllm_config: VllmConfig) -> None:
    """Replace the layer's encoder-only attention, which has no KV cache."""
    encoder_attention = module.attn
    del vllm_config.compilation_config.static_forward_context[encoder_attention.layer_name]

    num_heads = module.Wqkv.num_heads  # On this tensor-parallel rank.
    module.all_head_size = num_heads * module.head_dim
    module.attn = Attention(
        num_heads,
        module.head_dim,
        module.scaling,
        cache_config=vllm_config.cache_config,
        quant_config=vllm_config.quant_config,
        per_layer_sliding_window=encoder_attention.sliding_window,
        prefix=f"{prefix}.attn",
    )
    module.attn.window_radius = None
    if encoder_attention.sliding_window:
        # The attention kernel has been given the window. The KV cache manager must not see it, or
        # it would free the pages behind the window, which the next refresh writes again.
        module.attn.sliding_window = None
        # How many positions a token sees on each side. The worker reads this.
        module.attn.window_radius = encoder_attention.sliding_window - 1
