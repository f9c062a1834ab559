"""Who serves a checkpoint for which vLLM, or another plugin, has a model too."""

import logging

import pytest
from engine_harness import Engine
from toys import reference_outputs, toy_path
from vllm import EngineArgs, ModelRegistry
from vllm.model_executor.models.config import MODELS_CONFIG_MAP
from vllm.model_executor.models.qwen3 import Qwen3ForCausalLM
from vllm.model_executor.models.registry import _VLLM_MODELS

from vllm_blockserve import plugin
from vllm_blockserve.config.scheduler_flag import SCHEDULER_CLASS
from vllm_blockserve.config.vllm_config import DiffusionModelConfig
from vllm_blockserve.models import registry

NEMOTRON = toy_path("nemotron-diffusion")
AR_MODE = {"ar_mode": True}

needs_vllms_nemotron = pytest.mark.skipif(
    "NemotronLabsDiffusionModel" not in _VLLM_MODELS, reason="this vLLM has no Nemotron of its own"
)


@pytest.fixture
def log(caplog, monkeypatch):
    # Not a handler, which vLLM would remove when it configures its logging.
    monkeypatch.setattr(logging.getLogger("vllm.blockserve"), "callHandlers", caplog.handler.handle)
    return caplog


def build_config(model, **engine_args):
    return EngineArgs(str(model), **engine_args).create_engine_config()


def model_module(model_config):
    """The module of the class that a worker would build."""
    architectures = model_config.hf_config.architectures
    return ModelRegistry.resolve_model_cls(architectures, model_config)[0].__module__


def is_blockserves(config):
    has_own_model = model_module(config.model_config).startswith("vllm_blockserve.")
    assert has_own_model == (config.scheduler_config.scheduler_cls == SCHEDULER_CLASS)
    return has_own_model


# vLLM's own Nemotron


def set_ar_mode(config):
    if config.model_type == "nemotron_labs_diffusion":
        config.ar_mode = True
    return config


@needs_vllms_nemotron
def test_blockserve_serves_nemotron_by_default_and_says_how_to_choose(log):
    assert is_blockserves(build_config(NEMOTRON))
    assert "is served by vllm-blockserve, and not by vLLM" in log.text
    assert "--diffusion-config" in log.text


@needs_vllms_nemotron
@pytest.mark.parametrize(
    ("engine_args", "is_diffusion"),
    [
        ({"hf_overrides": AR_MODE}, False),
        ({"hf_overrides": set_ar_mode}, False),
        ({"hf_overrides": AR_MODE | {"dlm_paradigm": "autoregressive"}}, False),
        ({"hf_overrides": {"canvas_length": 16}}, True),
        ({"diffusion_config": {"canvas_length": 16}}, True),
        ({"diffusion_config": {}}, True),
        ({"enable_mfu_metrics": True}, True),
    ],
)
def test_vllm_serves_nemotron_if_only_it_has_what_is_asked(log, engine_args, is_diffusion):
    model_config = EngineArgs(str(NEMOTRON), **engine_args).create_model_config()

    assert model_module(model_config) == "vllm.model_executor.models.nemotron_dllm"
    assert model_config.is_diffusion == is_diffusion
    assert "is served by vLLM, and not by vllm-blockserve" in log.text


@needs_vllms_nemotron
def test_vllms_own_hook_reads_the_diffusion_config():
    config = build_config(NEMOTRON, diffusion_config={"max_denoising_steps": 4})

    assert not is_blockserves(config)
    assert config.diffusion_config.canvas_length == 32


@needs_vllms_nemotron
@pytest.mark.parametrize(
    "fields", [AR_MODE, {"architectures": ["NemotronLabsDiffusionForCausalLM"]}]
)
def test_config_json_can_ask_for_vllms_autoregressive_nemotron(tmp_path, fields):
    config = build_config(toy_path("nemotron-diffusion", tmp_path, fields))

    assert not is_blockserves(config)
    assert not config.model_config.is_diffusion


def test_asking_for_blockserve_rejects_a_flag_that_only_vllm_has():
    with pytest.raises(ValueError, match=r"--diffusion-config .* is not supported for Nemotron"):
        build_config(NEMOTRON, scheduler_cls=SCHEDULER_CLASS, diffusion_config={"canvas_length": 8})


def test_ar_mode_is_reported_where_blockserve_serves_nemotron(log):
    assert is_blockserves(
        build_config(NEMOTRON, scheduler_cls=SCHEDULER_CLASS, hf_overrides=AR_MODE)
    )
    assert "ar_mode has no effect" in log.text


# Another plugin


class OtherModel(Qwen3ForCausalLM):
    __module__ = "other_plugin.models"


@pytest.fixture
def load_other_plugin(monkeypatch, tmp_path_factory):
    """Install a plugin's metadata. The function registers its model for an architecture."""
    plugin.register()
    folder = tmp_path_factory.mktemp("site") / "vllm_other-1.0.dist-info"
    folder.mkdir()
    (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: vllm-other\nVersion: 1.0\n")
    (folder / "entry_points.txt").write_text(
        "[vllm.general_plugins]\nother = other_plugin.plugin:register\n"
    )
    EngineArgs(str(NEMOTRON))  # vLLM loads its plugins now, and not when it can see this one.
    monkeypatch.syspath_prepend(folder.parent)
    monkeypatch.setattr(ModelRegistry, "models", dict(ModelRegistry.models))
    hooks = dict(MODELS_CONFIG_MAP)
    yield lambda architecture: ModelRegistry.register_model(architecture, OtherModel)
    MODELS_CONFIG_MAP.update(hooks)


@pytest.mark.parametrize("is_loaded_last", [True, False])
def test_a_warning_names_both_plugins_whichever_is_loaded_last(
    load_other_plugin, log, monkeypatch, is_loaded_last
):
    load_other_plugin("LLaDAModelLM")
    del MODELS_CONFIG_MAP["LLaDAModelLM"]
    if not is_loaded_last:
        monkeypatch.setattr(registry, "_use_custom_tokenizers", lambda: None)  # It has run.
        registry.register_all(DiffusionModelConfig)

    assert is_blockserves(build_config(toy_path("llada")))
    assert "by vllm-blockserve, and not by the plugin 'other' of vllm-other" in log.text
    assert "VLLM_PLUGINS" in log.text


def test_blockserve_gives_its_own_tokens_beside_another_plugin(load_other_plugin):
    load_other_plugin("SDARForCausalLM")
    cases = reference_outputs("sdar")[:2]

    engine = Engine(toy_path("sdar"), enforce_eager=True)

    assert engine.generate_cases(cases) == [case["tokens"] for case in cases]


def test_an_override_of_the_architecture_still_selects_blockserves_model(load_other_plugin):
    load_other_plugin("SDARForCausalLM")

    def name_the_architecture(config):
        config.architectures = ["SDARForCausalLM"]
        return config

    assert is_blockserves(build_config(toy_path("sdar"), hf_overrides=name_the_architecture))


def test_the_other_plugin_serves_a_start_up_that_blockserve_would_reject(
    load_other_plugin, log, tmp_path
):
    load_other_plugin("SDARForCausalLM")
    model = toy_path("sdar", tmp_path, {"model_type": "qwen3"})

    assert not is_blockserves(build_config(model, enable_mfu_metrics=True))
    assert "is served by the plugin 'other' of vllm-other, and not by vllm-blockserve" in log.text


def test_a_relative_that_only_the_other_plugin_serves_is_left_to_it(load_other_plugin):
    load_other_plugin("SDARMoeForCausalLM")
    fields = {"model_type": "sdar_moe", "architectures": ["SDARMoeForCausalLM"]}

    assert registry.find_family(fields, "model", opted_in=False) is None


def test_nothing_is_said_of_a_model_that_only_blockserve_has(log):
    build_config(toy_path("llada"))

    assert "is served by" not in log.text
