"""The list of model families: how a checkpoint finds its family, and how vLLM learns of them."""

import logging
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from vllm_blockserve.models.families.dream import DreamConfig
from vllm_blockserve.models.families.fast_dllm_v2 import FastDLLMConfig
from vllm_blockserve.models.families.llada import LLaDAConfig
from vllm_blockserve.models.families.llada2 import LLaDA2Config
from vllm_blockserve.models.families.llada_moe import LLaDAMoEConfig
from vllm_blockserve.models.families.modernbert import ModernBertDiffusionConfig
from vllm_blockserve.models.families.nemotron import NemotronDiffusionConfig
from vllm_blockserve.models.families.sdar import SDARConfig
from vllm_blockserve.models.family import ModelFamily, unsupported_error
from vllm_blockserve.patches import patch

if TYPE_CHECKING:
    from vllm.model_executor.models.config import VerifyAndUpdateConfig
    from vllm.tokenizers import TokenizerLike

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
# Close relatives of the families, which users are likely to try. vLLM's own error for them would
# advise --trust-remote-code, which does not help.
UNSUPPORTED_MODEL_TYPES = {
    "sdar_moe": "SDAR's MoE model (sdar_moe)",
    "nemotron_labs_diffusion_vlm": "Nemotron's vision model",
}


def find_family(
    fields: Mapping[str, Any], model_name: str, opted_in: bool
) -> type[ModelFamily] | None:
    """Return the family of a checkpoint, or None to leave the checkpoint to vLLM.

    `fields` is its config.json, and `model_name` its Hub id or path. `opted_in` says whether the
    user has asked for BlockServe. A relative of a family that nobody can serve is rejected.
    """
    from vllm.transformers_utils.config import _CONFIG_REGISTRY

    model_type = fields.get("model_type")
    if model_type in UNSUPPORTED_MODEL_TYPES and model_type not in _CONFIG_REGISTRY:
        raise unsupported_error(UNSUPPORTED_MODEL_TYPES[model_type])

    candidates = [family for family in FAMILIES if opted_in or not family.opt_in_architecture]
    for family in candidates:
        if family.matches(fields, model_name):
            return family

    relatives = [family for family in candidates if family.model_type == model_type]
    if not relatives or has_registered_architecture(fields):
        return None
    if architectures := fields.get("architectures"):
        names = ", ".join(sorted(architectures))
        raise unsupported_error(f"the architecture {names} of model type {model_type!r}")
    # The architecture may be in --hf-overrides alone, which vLLM omits when it loads a tokenizer.
    return relatives[0]


def has_registered_architecture(fields: Mapping[str, Any]) -> bool:
    """Whether vLLM's registry has a model for the checkpoint with this config.json."""
    from vllm import ModelRegistry

    registered = ModelRegistry.get_supported_archs()
    return any(name in registered for name in fields.get("architectures") or ())


def register_all(config_hook: "type[VerifyAndUpdateConfig]") -> None:
    """Register every family's architectures with vLLM. transformers is left as it is.

    vLLM calls `config_hook` on the finished VllmConfig of such a model. The only entry of vLLM's
    that this replaces is Nemotron's, for which vLLM 0.35 has a model of its own.
    """
    from vllm import ModelRegistry
    from vllm.model_executor.models.config import MODELS_CONFIG_MAP

    for family in FAMILIES:
        for architecture in family.registered_architectures():
            model_class = f"vllm_blockserve.models.model_class:{architecture}"
            ModelRegistry.register_model(architecture, model_class)
            MODELS_CONFIG_MAP[architecture] = config_hook
    _use_custom_tokenizers()


def _is_not_about_a_family(record: logging.LogRecord) -> bool:
    """To find a tokenizer, transformers reads config.json, and warns if the type is new to it."""
    message = record.getMessage()
    return not any(
        f"a model of type `{family.model_type}` to instantiate a model of type ``" in message
        for family in FAMILIES
    )


def _use_custom_tokenizers() -> None:
    """Let transformers find the families' tokenizer classes, but only while vLLM loads one."""
    # A class in this table takes precedence over remote code, even with --trust-remote-code.
    from transformers.models.auto.tokenization_auto import REGISTERED_TOKENIZER_CLASSES

    tokenizers = [family.custom_tokenizer for family in FAMILIES if family.custom_tokenizer]
    config_logger = logging.getLogger("transformers.configuration_utils")

    @patch("vllm.tokenizers.hf:CachedHfTokenizer.from_pretrained")
    def load_tokenizer(original: Callable, *args: Any, **kwargs: Any) -> "TokenizerLike":
        added = {
            tokenizer.__name__: tokenizer
            for tokenizer in tokenizers
            if tokenizer.__name__ not in REGISTERED_TOKENIZER_CLASSES
        }
        REGISTERED_TOKENIZER_CLASSES.update(added)
        config_logger.addFilter(_is_not_about_a_family)
        try:
            return original(*args, **kwargs)
        finally:
            config_logger.removeFilter(_is_not_about_a_family)
            for name in added:
                REGISTERED_TOKENIZER_CLASSES.pop(name, None)
