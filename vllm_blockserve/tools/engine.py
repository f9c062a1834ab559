"""How the `blockserve` commands start vLLM."""

import dataclasses
from typing import Any
from unittest import mock

from huggingface_hub.utils import tqdm
from vllm import LLM, EngineArgs
from vllm.config import ModelConfig
from vllm.model_executor.model_loader import get_model_loader, weight_utils
from vllm.outputs import CompletionOutput

from vllm_blockserve.config.scheduler_flag import SCHEDULER_CLASS
from vllm_blockserve.models import special_tokens
from vllm_blockserve.models.family import is_blockserve_model, unsupported_error
from vllm_blockserve.tools import checkpoints


def start_llm(model: str, engine_args: dict[str, Any]) -> LLM:
    """Start an engine for a MODEL argument, with a progress bar for any download."""
    if not checkpoints.is_local(model):
        _download_weights(model, engine_args)
    return LLM(checkpoints.resolve(model), **_with_blockserve_scheduler(engine_args))


def read_model_config(model: str, engine_args: dict[str, Any] | None = None) -> ModelConfig:
    """Read a model's config without starting an engine, and reject an unsupported model."""
    engine_args = _with_blockserve_scheduler(engine_args or {})
    model_config = EngineArgs(model=model, **engine_args).create_model_config()
    if not is_blockserve_model(model_config):
        raise unsupported_error(f"{model}, a {model_config.architecture},")
    special_tokens.resolve_mask_token_id(model_config)
    return model_config


def raise_if_failed(completion: CompletionOutput) -> None:
    """vLLM reports a request that failed in the engine as finished, and raises nothing."""
    if completion.finish_reason == "error":
        raise ValueError(f"a request failed: {completion.stop_reason}")


def _with_blockserve_scheduler(engine_args: dict[str, Any]) -> dict[str, Any]:
    # Without `--scheduler blockserve`, vLLM would serve a masked language model for embeddings.
    return {"scheduler_cls": SCHEDULER_CLASS} | engine_args


def _download_weights(model: str, llm_args: dict[str, Any]) -> None:
    # `LLM` takes a few arguments that `EngineArgs` does not, and rejects unknown ones itself.
    names = {field.name for field in dataclasses.fields(EngineArgs)}
    engine_args = {name: value for name, value in llm_args.items() if name in names}
    model_config = read_model_config(model, engine_args)
    load_config = EngineArgs(model=model, **engine_args).create_load_config()
    # vLLM hides the hub's progress bar, without which a long download looks like a hang.
    with mock.patch.object(weight_utils, "DisabledTqdm", tqdm):
        get_model_loader(load_config).download_model(model_config)
