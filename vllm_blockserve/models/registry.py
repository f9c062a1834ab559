"""The list of model families: how a checkpoint finds its family, and how vLLM learns of them."""

import logging
from collections.abc import Callable, Mapping, Sequence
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
from vllm_blockserve.models.providers import find_other_provider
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
# Each architecture is also registered under this prefix, where nobody else has a model.
ALIAS_PREFIX = "BlockServe"


def find_family(
    fields: Mapping[str, Any], model_name: str, opted_in: bool
) -> type[ModelFamily] | None:
    """Return the family of a checkpoint, or None to leave the checkpoint to vLLM.

    `fields` is its config.json, and `model_name` its Hub id or path. `opted_in` says whether the
    user has asked for BlockServe. A relative of a family that nobody can serve is rejected.
    """
    from vllm.transformers_utils.config import _CONFIG_REGISTRY

    model_type = fields.get("model_type")
    architectures = fields.get("architectures") or ()
    if model_type in UNSUPPORTED_MODEL_TYPES:
        if model_type in _CONFIG_REGISTRY or find_other_provider(architectures):
            return None
        raise unsupported_error(UNSUPPORTED_MODEL_TYPES[model_type])

    candidates = [family for family in FAMILIES if opted_in or not family.opt_in_architecture]
    for family in candidates:
        if family.matches(fields, model_name):
            return None if _is_preceded(family, architectures) else family

    relatives = [family for family in candidates if family.model_type == model_type]
    if not relatives or find_other_provider(architectures):
        return None
    if architectures:
        names = ", ".join(sorted(architectures))
        raise unsupported_error(f"the architecture {names} of model type {model_type!r}")
    # The architecture may be in --hf-overrides alone, which vLLM omits when it loads a tokenizer.
    return relatives[0]


def _is_preceded(family: type[ModelFamily], architectures: Sequence[str]) -> bool:
    """Whether someone else's architecture is listed before the family's. vLLM takes the first."""
    for index, name in enumerate(architectures):
        if name in family.architecture_names:
            return find_other_provider(architectures[:index]) is not None
    return False


def register_all(config_hook: "type[VerifyAndUpdateConfig]") -> None:
    """Register every family's architectures with vLLM. transformers is left as it is.

    vLLM calls `config_hook` on the finished VllmConfig of such a model. An entry of vLLM's, or of
    another plugin's, is never replaced.
    """
    from vllm import ModelRegistry
    from vllm.model_executor.models.config import MODELS_CONFIG_MAP

    _use_custom_tokenizers()
    for family in FAMILIES:
        for architecture in family.registered_architectures():
            model_class = f"vllm_blockserve.models.model_class:{architecture}"
            for name in (architecture, ALIAS_PREFIX + architecture):
                if not find_other_provider([name]):
                    ModelRegistry.register_model(name, model_class)
                    MODELS_CONFIG_MAP[name] = config_hook


def select_own_model(config: ModelFamily) -> None:
    """Where someone else has the config's architecture in vLLM's registry, put in its alias."""
    own_names = config.registered_architectures()
    architectures = getattr(config, "architectures", None) or []
    selected = [
        ALIAS_PREFIX + name if name in own_names and find_other_provider([name]) else name
        for name in architectures
    ]
    if selected != architectures:
        config.set_for_engine("architectures", selected)


def withdraw_config_hook(family: type[ModelFamily]) -> None:
    """Take BlockServe's hook off the architectures whose model another plugin has replaced."""
    from vllm.model_executor.models.config import MODELS_CONFIG_MAP

    for name in family.registered_architectures():
        has_own_hook = MODELS_CONFIG_MAP.get(name) is MODELS_CONFIG_MAP[ALIAS_PREFIX + name]
        if has_own_hook and find_other_provider([name]):
            del MODELS_CONFIG_MAP[name]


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
        is_other_model = not isinstance(kwargs.get("config"), ModelFamily | None)
        if is_other_model and kwargs.get("trust_remote_code"):
            return original(*args, **kwargs)  # It keeps its own tokenizer, whatever its name.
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
