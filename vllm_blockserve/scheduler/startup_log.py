"""The lines of the log that give the settings with which an engine has started."""

from typing import Any

from vllm.config import VllmConfig
from vllm.logger import init_logger

from vllm_blockserve.decoding.model_spec import ModelSpec
from vllm_blockserve.decoding.options import (
    SERVER_OPTION_SPECS,
    RequestOptions,
    ServerOptions,
    defaults_in_force,
)
from vllm_blockserve.decoding.values import format_value
from vllm_blockserve.models.family import get_model_spec, get_server_options

logger = init_logger("vllm.blockserve")


def log_settings(
    vllm_config: VllmConfig, *, max_num_seqs: int, kv_capacity: int, page_size: int
) -> None:
    options = get_server_options(vllm_config)
    spec = get_model_spec(vllm_config)
    logger.info(
        "BlockServe: policy %s, budget %d tokens, capacity %d requests and %d tokens of KV "
        "(pages of %d), max_model_len %d",
        options.policy,
        spec.token_budget,
        max_num_seqs,
        kv_capacity,
        page_size,
        spec.max_model_len,
    )
    logger.info("BlockServe's server options: %s", _format(_server_options(options)))
    logger.info(
        "BlockServe's decoding defaults: %s. `vllm serve --help=blockserve` explains them.",
        _format(_decoding_defaults(options.defaults, spec)),
    )


def _server_options(options: ServerOptions) -> dict[str, Any]:
    values = {name: getattr(options, name) for name in SERVER_OPTION_SPECS}
    if options.policy != "cycle":
        del values["sort"]
    return values


def _decoding_defaults(defaults: RequestOptions, spec: ModelSpec) -> dict[str, Any]:
    """The defaults with which this model decodes a request that has no options."""
    values = defaults_in_force(defaults)
    if defaults.rule == "quota":
        values.setdefault("steps", defaults.block_length)
    values["sub_block_length"] = spec.scheme.sub_block_length(defaults)
    unsupported = spec.scheme.unsupported_options
    return {name: value for name, value in values.items() if name not in unsupported}


def _format(values: dict[str, Any]) -> str:
    return ", ".join(f"{name}={format_value(value)}" for name, value in values.items())
