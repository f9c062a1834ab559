"""Observe vLLM and transformers, load the plugin, observe them again, and save both as JSON.

The argument is a folder to work in. Run this with VLLM_PLUGINS empty, so that vLLM loads no plugin.
"""

import json
import sys
from pathlib import Path

import torch
import vllm
from transformers import LlamaConfig, LlamaForCausalLM
from transformers.models.auto import configuration_auto, modeling_auto, tokenization_auto
from vllm import LLM, ModelRegistry, SamplingParams, TokensPrompt
from vllm.model_executor.models.config import MODELS_CONFIG_MAP
from vllm.transformers_utils.config import _CONFIG_REGISTRY, get_config

NEMOTRON = Path(__file__).parents[2] / "data/toys/toy-nemotron-diffusion"
ENGINES = []  # An engine that is collected takes the process groups of all engines with it.


def save_models(folder):
    torch.manual_seed(0)
    sizes = {"hidden_size": 128, "intermediate_size": 128, "num_attention_heads": 4}
    config = LlamaConfig(vocab_size=1024, num_hidden_layers=2, **sizes)
    LlamaForCausalLM(config).save_pretrained(folder / "llama")
    (folder / "gemma").mkdir()
    fields = {"model_type": "diffusion_gemma", "architectures": ["DiffusionGemmaForBlockDiffusion"]}
    (folder / "gemma/config.json").write_text(json.dumps(fields))


def run_engine(model, **engine_args):
    """The classes that the engine is made of, and its replies."""
    llm = LLM(
        str(model),
        dtype="float32",
        enforce_eager=True,
        skip_tokenizer_init=True,
        max_model_len=64,
        kv_cache_memory_bytes=2**24,
        **engine_args,
    )
    ENGINES.append(llm)
    core = llm.llm_engine.engine_core.engine_core
    worker = core.model_executor.driver_worker.worker
    classes = [str(type(part)) for part in (core.scheduler, worker, worker.get_model())]
    if vllm.__version__.startswith("0.35") and not torch.cuda.is_available():
        return classes  # Its model runner needs a Triton backend for the CPU.

    params = [
        SamplingParams(max_tokens=8, logprobs=0, temperature=0),
        SamplingParams(max_tokens=8, logprobs=0, seed=1),  # At vLLM's default temperature.
    ]
    outputs = llm.generate([TokensPrompt(prompt_token_ids=[9, 10, 11])] * 2, params)
    completions = [output.outputs[0] for output in outputs]
    return classes, [(reply.token_ids, reply.cumulative_logprob) for reply in completions]


def as_text(table):
    return {str(key): str(value) for key, value in dict.items(table)}


def observe(folder):
    seen = {"engines": {"llama": run_engine(folder / "llama")}}
    if "nemotron_labs_diffusion" in _CONFIG_REGISTRY:
        seen["engines"]["nemotron"] = run_engine(NEMOTRON, hf_overrides={"ar_mode": True})
    seen["diffusion_gemma"] = repr(get_config(folder / "gemma", trust_remote_code=False))

    seen["models"] = as_text(ModelRegistry.models)
    seen["config_hooks"] = as_text(MODELS_CONFIG_MAP)
    seen["configs"] = as_text(_CONFIG_REGISTRY)
    seen["transformers"] = {"tokenizers": as_text(tokenization_auto.REGISTERED_TOKENIZER_CLASSES)}
    for module in (configuration_auto, modeling_auto, tokenization_auto):
        for name, table in vars(module).items():
            if name.endswith("_MAPPING"):
                seen["transformers"][name] = as_text(table._extra_content)
    return seen


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    save_models(folder)
    without_plugin = observe(folder)
    assert "vllm_blockserve" not in sys.modules

    from vllm_blockserve import plugin

    plugin.register()
    (folder / "seen.json").write_text(json.dumps([without_plugin, observe(folder)]))
