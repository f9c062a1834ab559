"""How the `blockserve` commands start vLLM."""

from typing import Any
from unittest import mock

from huggingface_hub.utils import tqdm
from vllm import LLM, EngineArgs
from vllm.config import ModelConfig
from vllm.model_executor.model_loader import get_model_loader, weight_utils

from vllm_blockserve.config.scheduler_flag import SCHEDULER_CLASS
from vllm_blockserve.models import special_tokens
from vllm_blockserve.models.family import is_blockserve_model, unsupported_error
from vllm_blockserve.tools import checkpoints


def start_llm(model: str, engine_args: dict[str, Any]) -> LLM:
    """Start an engine for a MODEL argument, with a progress bar if its weights must be downloaded."""
    if not checkpoints.is_local(model):
        _download_weights(model, engine_args)
    return LLM(checkpoints.resolve(model), **_opted_in(engine_args))


def read_model_config(model: str, engine_args: dict[str, Any] | None = None) -> ModelConfig:
    model_config = EngineArgs(model=model, **_opted_in(engine_args or {})).create_model_config()
    if not is_blockserve_model(model_config):
        raise unsupported_error(f"{model}, a {model_config.architecture},")
    special_tokens.resolve_mask_token_id(model_config)
    return model_config


def _opted_in(engine_args: dict[str, Any]) -> dict[str, Any]:
    """Running one of our commands on a masked language model asks us to serve it."""
    return {"scheduler_cls": SCHEDULER_CLASS} | engine_args


def _download_weights(model: str, engine_args: dict[str, Any]) -> None:
    model_config = read_model_config(model, engine_args)
    load_config = EngineArgs(model=model, **engine_args).create_load_config()
    with mock.patch.object(
        weight_utils, "DisabledTqdm", tqdm
    ):  # vLLM hides the hub's progress bar.
        get_model_loader(load_config).download_model(model_config)
