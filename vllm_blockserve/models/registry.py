"""Which checkpoints this plugin serves, and how vLLM is told of them."""

from typing import Any

from vllm_blockserve.models.families.dream import DreamConfig, DreamTokenizer
from vllm_blockserve.models.families.fast_dllm_v2 import FastDLLMConfig
from vllm_blockserve.models.families.llada import LLaDAConfig
from vllm_blockserve.models.families.llada2 import LLaDA2Config
from vllm_blockserve.models.families.llada_moe import LLaDAMoEConfig
from vllm_blockserve.models.families.modernbert import ModernBertDiffusionConfig
from vllm_blockserve.models.families.nemotron import NemotronDiffusionConfig
from vllm_blockserve.models.families.sdar import SDARConfig
from vllm_blockserve.models.family import ModelFamily, unsupported_error

FAMILIES: tuple[type[ModelFamily], ...] = (
    LLaDAConfig,
    DreamConfig,
    SDARConfig,
    LLaDA2Config,
    LLaDAMoEConfig,
    FastDLLMConfig,
    NemotronDiffusionConfig,
    ModernBertDiffusionConfig,
)
RELATIVES = {
    "sdar_moe": "SDAR with experts (sdar_moe)",
    "nemotron_labs_diffusion_vlm": "Nemotron's vision model",
}


def find_family(fields: dict[str, Any], opted_in: bool) -> type[ModelFamily] | None:
    """The family of the checkpoint whose config.json has these fields, or None to leave it to vLLM."""
    from vllm.transformers_utils.config import _CONFIG_REGISTRY

    model_type = fields.get("model_type")
    if model_type in RELATIVES and model_type not in _CONFIG_REGISTRY:
        raise unsupported_error(RELATIVES[model_type])
    for family in FAMILIES:
        if family.model_type == model_type and (opted_in or not family.opt_in_architecture):
            return family
    return None


def register_all(configure: type) -> None:
    from transformers.models.auto.tokenization_auto import REGISTERED_TOKENIZER_CLASSES
    from vllm import ModelRegistry
    from vllm.model_executor.models.config import MODELS_CONFIG_MAP

    for family in FAMILIES:
        architectures = family.registered_architectures()
        for architecture in architectures:
            ModelRegistry.register_model(
                architecture, f"vllm_blockserve.models.loading:{architectures[0]}"
            )
            MODELS_CONFIG_MAP[architecture] = configure
    # By name and not by config: only then does ours go before the remote one under --trust-remote-code.
    REGISTERED_TOKENIZER_CLASSES[DreamTokenizer.__name__] = DreamTokenizer
