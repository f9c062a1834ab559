"""Make the families known to transformers and vLLM."""

from typing import Any

from transformers import AutoConfig, PretrainedConfig

from vllm_blockserve.models.dream import DreamConfig, DreamTokenizer
from vllm_blockserve.models.family import Family, not_supported
from vllm_blockserve.models.fast_dllm_v2 import FastDLLMConfig
from vllm_blockserve.models.llada import LLaDAConfig
from vllm_blockserve.models.llada2 import LLaDA2Config
from vllm_blockserve.models.llada_moe import LLaDAMoEConfig
from vllm_blockserve.models.nemotron import NemotronDiffusionConfig
from vllm_blockserve.models.sdar import SDARConfig

FAMILIES: tuple[type[Family], ...] = (
    LLaDAConfig, DreamConfig, SDARConfig, LLaDA2Config, LLaDAMoEConfig, FastDLLMConfig, NemotronDiffusionConfig,
)  # fmt: skip
# Of two families with one model type, the first reads the file and hands it on.
BY_MODEL_TYPE = {family.model_type: family for family in reversed(FAMILIES)}
RELATIVES = {"sdar_moe": "SDAR with experts (sdar_moe)", "nemotron_labs_diffusion_vlm": "Nemotron's vision model"}


def register_all(configure: type) -> None:
    from transformers.models.auto.tokenization_auto import REGISTERED_TOKENIZER_CLASSES
    from vllm import ModelRegistry
    from vllm.model_executor.models.config import MODELS_CONFIG_MAP
    from vllm.transformers_utils.config import _CONFIG_REGISTRY

    for model_type, family in BY_MODEL_TYPE.items():
        _CONFIG_REGISTRY[model_type] = family
        AutoConfig.register(model_type, family, exist_ok=True)
    for family in FAMILIES:
        for architecture in family.architecture_names:
            ModelRegistry.register_model(architecture, f"vllm_blockserve.models.network:{family.architecture_names[0]}")
            MODELS_CONFIG_MAP[architecture] = configure
    # By name and not by config: only then does ours go before the remote one under --trust-remote-code.
    REGISTERED_TOKENIZER_CLASSES[DreamTokenizer.__name__] = DreamTokenizer
    for model_type, what in RELATIVES.items():
        _refuse(model_type, not_supported(what))


def refuse_all(problem: str) -> None:
    for model_type in BY_MODEL_TYPE:
        _refuse(model_type, ValueError(problem))


def _refuse(model_type: str, error: ValueError) -> None:
    from vllm.transformers_utils.config import _CONFIG_REGISTRY

    def refuse(self: Any, **fields: Any) -> None:
        raise error

    if model_type not in _CONFIG_REGISTRY:
        _CONFIG_REGISTRY[model_type] = type("RefusedConfig", (PretrainedConfig,), {"model_type": model_type})
        _CONFIG_REGISTRY[model_type].__init__ = refuse
