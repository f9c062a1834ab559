"""Make the families known to transformers and vLLM."""

from typing import Any

from vllm_blockserve.models.family import not_supported


def refuse_all(problem: str) -> None:
    for model_type in ("llada", "Dream"):
        _refuse_model_type(model_type, ValueError(problem))


def _refuse_model_type(model_type: str, error: ValueError) -> None:
    from transformers import PretrainedConfig
    from vllm.transformers_utils.config import _CONFIG_REGISTRY

    def refuse(self: Any, **fields: Any) -> None:
        raise error

    if model_type not in _CONFIG_REGISTRY:
        _CONFIG_REGISTRY[model_type] = type("RefusedConfig", (PretrainedConfig,), {"model_type": model_type})
        _CONFIG_REGISTRY[model_type].__init__ = refuse


def register_all(configure: type) -> None:
    from transformers import AutoConfig
    from transformers.models.auto.tokenization_auto import REGISTERED_TOKENIZER_CLASSES
    from vllm import ModelRegistry
    from vllm.model_executor.models.config import MODELS_CONFIG_MAP
    from vllm.transformers_utils.config import _CONFIG_REGISTRY

    from vllm_blockserve.models.dream import DreamConfig, DreamTokenizer
    from vllm_blockserve.models.llada import LLaDAConfig

    for family in (LLaDAConfig, DreamConfig):
        _CONFIG_REGISTRY[family.model_type] = family
        AutoConfig.register(family.model_type, family, exist_ok=True)
        ModelRegistry.register_model(family.architecture, "vllm_blockserve.models.network:DiffusionLM")
        MODELS_CONFIG_MAP[family.architecture] = configure
    # By name and not by config: only then does ours go before the remote one under --trust-remote-code.
    REGISTERED_TOKENIZER_CLASSES[DreamTokenizer.__name__] = DreamTokenizer
    _refuse_model_type("llada2_moe", not_supported("LLaDA2"))
