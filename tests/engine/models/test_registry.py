"""How a checkpoint finds its family, and what the plugin leaves alone. No engine is started."""

import json
import logging

import pytest
from toys import MASK, TOYS, toy_path
from transformers import AutoConfig
from transformers.models.auto.configuration_auto import CONFIG_MAPPING
from transformers.models.auto.modeling_auto import (
    MODEL_FOR_CAUSAL_LM_MAPPING,
    MODEL_FOR_MASKED_LM_MAPPING,
    MODEL_MAPPING,
)
from transformers.models.auto.tokenization_auto import REGISTERED_TOKENIZER_CLASSES
from vllm import EngineArgs, ModelRegistry
from vllm.model_executor.models.registry import _VLLM_MODELS
from vllm.tokenizers import get_tokenizer
from vllm.transformers_utils.config import _CONFIG_REGISTRY, HFConfigParser

from vllm_blockserve import plugin
from vllm_blockserve.config import unavailable
from vllm_blockserve.models import registry, special_tokens
from vllm_blockserve.models.families.dream import DreamTokenizer
from vllm_blockserve.models.families.llada import LLaDAConfig
from vllm_blockserve.models.families.llada_moe import LLaDAMoEConfig
from vllm_blockserve.models.families.sdar import SDARConfig
from vllm_blockserve.models.family import ModelFamily
from vllm_blockserve.reference.config import ARCHITECTURES as REFERENCE_ARCHITECTURES

REGISTERED_ARCHITECTURES = {
    name for family in registry.FAMILIES for name in family.registered_architectures()
}


@pytest.fixture(autouse=True)
def load_plugin():
    plugin.register()


def config_class(folder, **engine_args):
    return type(EngineArgs(str(folder), **engine_args).create_model_config().hf_config)


def test_families_that_share_a_model_type_are_told_apart_by_architecture():
    assert config_class(toy_path("llada")) is LLaDAConfig
    assert config_class(toy_path("llada-moe")) is LLaDAMoEConfig


def test_the_architecture_counts_and_not_the_model_type(tmp_path):
    folder = toy_path("sdar", copy_to=tmp_path, config={"model_type": "qwen3"})

    assert config_class(folder) is SDARConfig


def name_the_moe_architecture(config):
    config.architectures = ["LLaDAMoEModel"]
    return config


@pytest.mark.parametrize(
    "hf_overrides", [{"architectures": ["LLaDAMoEModel"]}, name_the_moe_architecture]
)
def test_the_architecture_may_come_from_overrides_alone(tmp_path, hf_overrides):
    folder = toy_path("llada-moe", copy_to=tmp_path, config={"architectures": None})

    assert config_class(folder, hf_overrides=hf_overrides) is LLaDAMoEConfig


def test_a_family_can_match_by_a_config_key_or_by_the_models_name(tmp_path, monkeypatch):
    class VariantConfig(SDARConfig):
        @classmethod
        def matches(cls, fields, model_name):
            is_variant = "variant" in fields or model_name.endswith("-variant")
            return is_variant and super().matches(fields, model_name)

    monkeypatch.setattr(registry, "FAMILIES", (VariantConfig, *registry.FAMILIES))

    assert config_class(toy_path("sdar")) is SDARConfig
    assert config_class(toy_path("sdar"), hf_overrides={"variant": 1}) is VariantConfig
    assert config_class(toy_path("sdar", copy_to=tmp_path / "sdar-variant")) is VariantConfig


def test_an_architecture_that_vllm_serves_is_left_to_it_whatever_the_model_type():
    fields = {"model_type": "sdar", "architectures": ["Qwen3ForCausalLM"]}

    assert registry.find_family(fields, "model", opted_in=False) is None


@pytest.fixture
def parse_on_unsupported_vllm(monkeypatch):
    """The parser as the plugin patches it there. vLLM's own parser returns a marker."""
    monkeypatch.setattr(HFConfigParser, "parse", lambda parser, model: "parsed by vLLM")
    # `install` patches this too, and monkeypatch undoes that after the test.
    monkeypatch.setattr(EngineArgs, "create_model_config", EngineArgs.create_model_config)
    unavailable.install("this vLLM is too new")
    return HFConfigParser().parse


def test_on_an_unsupported_vllm_a_diffusion_checkpoint_gets_the_version_error(
    parse_on_unsupported_vllm, monkeypatch
):
    monkeypatch.delitem(ModelRegistry.models, "LLaDAModelLM")

    with pytest.raises(ValueError, match="this vLLM is too new"):
        parse_on_unsupported_vllm(toy_path("llada"))


def test_an_unsupported_vllm_keeps_a_diffusion_model_that_it_serves_itself(
    parse_on_unsupported_vllm, monkeypatch
):
    vllm_model = ModelRegistry.models["LlamaForCausalLM"]
    monkeypatch.setitem(ModelRegistry.models, "LLaDAModelLM", vllm_model)

    assert parse_on_unsupported_vllm(toy_path("llada")) == "parsed by vLLM"


@pytest.mark.usefixtures("parse_on_unsupported_vllm")
def test_on_an_unsupported_vllm_asking_for_blockserve_gets_the_version_error(tmp_path):
    with pytest.raises(ValueError, match="this vLLM is too new"):
        config_class(tmp_path, additional_config={"blockserve": {}})


def test_an_unsupported_vllm_knows_every_architecture_that_needs_no_flag():
    opt_in_architectures = {family.opt_in_architecture for family in registry.FAMILIES}

    assert REGISTERED_ARCHITECTURES - opt_in_architectures == unavailable.ARCHITECTURES


def test_no_model_of_vllms_is_replaced():
    modules = [ModelRegistry.models[name].module_name for name in _VLLM_MODELS]

    assert all(module.startswith("vllm.") for module in modules)


def test_of_all_vllms_architectures_only_nemotrons_finds_a_family():
    model_types = {None, *_CONFIG_REGISTRY, *(family.model_type for family in registry.FAMILIES)}

    taken = {
        name
        for name in _VLLM_MODELS
        for model_type in model_types
        if registry.find_family({"model_type": model_type, "architectures": [name]}, "model", False)
    }

    assert taken <= {"NemotronLabsDiffusionModel"}


@pytest.mark.parametrize(
    ("architectures", "family"),
    [
        (["Qwen3ForCausalLM", "SDARForCausalLM"], None),
        (["SDARForCausalLM", "Qwen3ForCausalLM"], SDARConfig),
        (["Unknown", "SDARForCausalLM"], SDARConfig),
    ],
)
def test_of_several_architectures_the_first_known_one_counts(architectures, family):
    assert registry.find_family({"architectures": architectures}, "model", False) is family


def test_no_config_or_model_class_is_registered_with_transformers():
    for folder in TOYS.values():
        HFConfigParser().parse(folder, trust_remote_code=False)

    config_classes = [
        *CONFIG_MAPPING._extra_content.values(),
        *MODEL_MAPPING._extra_content,
        *MODEL_FOR_CAUSAL_LM_MAPPING._extra_content,
        *MODEL_FOR_MASKED_LM_MAPPING._extra_content,
        *dict.values(_CONFIG_REGISTRY),  # vLLM passes these on to transformers.
    ]
    assert not any(ModelFamily in getattr(cls, "__mro__", ()) for cls in config_classes)


@pytest.mark.parametrize("family", TOYS)
def test_transformers_still_loads_a_checkpoints_own_config_class(tmp_path, family):
    toy_path(family, copy_to=tmp_path, config={"auto_map": {"AutoConfig": "remote.RemoteConfig"}})
    model_type = json.loads((tmp_path / "config.json").read_text())["model_type"]
    if model_type in _CONFIG_REGISTRY:
        pytest.skip("vLLM itself gives transformers a class for this model type")
    (tmp_path / "remote.py").write_text(
        "from transformers import Qwen2Config\n"
        "class RemoteConfig(Qwen2Config):\n"
        f"    model_type = {model_type!r}\n"
    )
    assert issubclass(config_class(tmp_path), ModelFamily)

    config = AutoConfig.from_pretrained(tmp_path, trust_remote_code=True)

    assert type(config).__name__ == "RemoteConfig"


def test_a_custom_tokenizer_is_known_to_vllm_and_not_to_transformers(tmp_path):
    config_file = toy_path("dream", copy_to=tmp_path) / "tokenizer_config.json"
    remote_tokenizer = {
        "tokenizer_class": "DreamTokenizer",
        "auto_map": {"AutoTokenizer": ["tokenization_dream.DreamTokenizer", None]},
    }
    config_file.write_text(json.dumps(json.loads(config_file.read_text()) | remote_tokenizer))

    assert isinstance(get_tokenizer(str(tmp_path)), DreamTokenizer)
    assert "DreamTokenizer" not in REGISTERED_TOKENIZER_CLASSES


def test_the_reference_model_knows_every_architecture():
    assert REFERENCE_ARCHITECTURES.keys() == REGISTERED_ARCHITECTURES


def test_an_override_function_recognizes_the_placeholder_as_in_vllm():
    def double_the_context(config):
        if not config.model_type.startswith("dummy_"):
            config.max_position_embeddings *= 2
        return config

    assert config_class(toy_path("sdar"), hf_overrides=double_the_context) is SDARConfig


def give_remote_tokenizer(folder, class_name):
    (folder / "custom.py").write_text(
        "from transformers import PreTrainedTokenizerFast\n"
        f"class {class_name}(PreTrainedTokenizerFast): is_remote = True\n"
    )
    path = folder / "tokenizer_config.json"
    changes = {
        "tokenizer_class": class_name,
        "auto_map": {"AutoTokenizer": [None, f"custom.{class_name}"]},
    }
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_a_tokenizer_with_trusted_remote_code_is_loaded(tmp_path):
    give_remote_tokenizer(toy_path("sdar", copy_to=tmp_path), "CustomTokenizer")
    model_config = EngineArgs(str(tmp_path), trust_remote_code=True).create_model_config()

    assert "CustomTokenizer" in type(special_tokens.get_tokenizer(model_config)).__name__


@pytest.mark.parametrize("skip_tokenizer_init", [False, True])
def test_the_mask_is_found_with_the_engines_tokenizer_settings(tmp_path, skip_tokenizer_init):
    model = toy_path("sdar", copy_to=tmp_path / "model", config={"mask_token_id": None})
    (model / "tokenizer.json").unlink()
    tokenizer = toy_path("sdar", copy_to=tmp_path / "tokenizer")
    give_remote_tokenizer(tokenizer, "CustomTokenizer")
    args = EngineArgs(
        str(model),
        tokenizer=str(tokenizer),
        trust_remote_code=True,
        skip_tokenizer_init=skip_tokenizer_init,
    )

    assert args.create_engine_config().model_config.hf_config.mask_token_id == MASK


def test_another_model_keeps_its_own_tokenizer_of_a_familys_name(tmp_path):
    as_llama = {"model_type": "llama", "architectures": ["LlamaForCausalLM"], "head_dim": 32}
    toy_path("dream", copy_to=tmp_path, config=as_llama | {"num_attention_heads": 4})
    give_remote_tokenizer(tmp_path, "DreamTokenizer")

    assert get_tokenizer(str(tmp_path), trust_remote_code=True).is_remote


def test_loading_a_familys_tokenizer_logs_no_warning_about_its_model_type(tmp_path, caplog):
    config_logger = logging.getLogger("transformers.configuration_utils")
    config_logger.addHandler(caplog.handler)
    try:
        get_tokenizer(str(toy_path("llada", copy_to=tmp_path)))
    finally:
        config_logger.removeHandler(caplog.handler)

    assert "to instantiate a model of type" not in caplog.text
