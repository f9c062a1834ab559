"""The lines of the log that give the settings with which an engine has started."""

from vllm.config import VllmConfig
from vllm.logger import init_logger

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
