"""How the `blockserve` commands start vLLM."""

import dataclasses
import difflib
import inspect
from typing import Any
from unittest import mock

from huggingface_hub.utils import tqdm
from vllm import LLM, EngineArgs
from vllm.config import LoadConfig, ModelConfig
from vllm.model_executor.model_loader import get_model_loader, weight_utils
from vllm.outputs import CompletionOutput

from vllm_blockserve.config.scheduler_flag import SCHEDULER_CLASS
from vllm_blockserve.models import special_tokens
from vllm_blockserve.models.family import is_blockserve_model, unsupported_error
from vllm_blockserve.tools import checkpoints

ENGINE_ARG_NAMES = {field.name for field in dataclasses.fields(EngineArgs)} - {"model"}
# `LLM` takes a few arguments that `EngineArgs` does not.
LLM_ARG_NAMES = ENGINE_ARG_NAMES | (inspect.signature(LLM).parameters.keys() - {"model", "kwargs"})


def start_llm(model: str, engine_args: dict[str, Any]) -> LLM:
    """Start an engine for a MODEL argument, with a progress bar for any download."""
    reject_unknown_args(engine_args)
    download_weights(model, engine_args)
    return LLM(checkpoints.resolve(model), **_with_blockserve_scheduler(engine_args))


def download_weights(model: str, engine_args: dict[str, Any]) -> None:
    """Download a MODEL argument, if it is on the hub, to where the engine will look for it."""
    if checkpoints.is_local(model):
        return
    model_config = read_model_config(model, engine_args)
    loader = get_model_loader(read_load_config(model, engine_args))
    # vLLM hides the hub's progress bar, without which a long download looks like a hang.
    with mock.patch.object(weight_utils, "DisabledTqdm", tqdm):
        loader.download_model(model_config)


def read_load_config(model: str, engine_args: dict[str, Any]) -> LoadConfig:
    """The load settings that an engine with these arguments has."""
    return _as_engine_args(model, {"use_tqdm_on_load": False} | engine_args).create_load_config()


def read_model_config(model: str, engine_args: dict[str, Any] | None = None) -> ModelConfig:
    """Read a model's config without starting an engine, and reject an unsupported model."""
    model_config = _as_engine_args(model, engine_args or {}).create_model_config()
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


def _as_engine_args(model: str, llm_args: dict[str, Any]) -> EngineArgs:
    reject_unknown_args(llm_args)
    engine_args = {name: llm_args[name] for name in llm_args.keys() & ENGINE_ARG_NAMES}
    return EngineArgs(model=model, **_with_blockserve_scheduler(engine_args))


def reject_unknown_args(llm_args: dict[str, Any], known_names: set[str] = LLM_ARG_NAMES) -> None:
    name = min(llm_args.keys() - known_names, default=None)
    if name is None:
        return
    message = f"{name!r} is not an engine argument; leave it out, or give one of vLLM's LLM(...)"
    if similar := difflib.get_close_matches(name, known_names, n=1):
        message += f", such as {similar[0]!r}"
    raise ValueError(message)
