"""Keep a refused adapter or weight update from confusing an engine that has several workers.

vLLM's executor stops reading the workers' replies at the first that is an error. The others stay in
their queues, where later calls take them for their own, and a worker blocks once its queue is full.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from vllm_blockserve.models.family import is_blockserve_model
from vllm_blockserve.patches import patch

if TYPE_CHECKING:
    from vllm.v1.executor.multiproc_executor import MultiprocExecutor

# The worker's methods that refuse bad input.
REFUSING_METHODS = ("add_lora", "reload_weights", "finish_weight_update", "apply_model")


@functools.cache
def read_every_workers_reply() -> None:
    @patch("vllm.v1.executor.multiproc_executor:MultiprocExecutor.collective_rpc")
    def collective_rpc(
        original: Callable,
        executor: "MultiprocExecutor",
        method: str | Callable,
        timeout: float | None = None,
        args: tuple = (),
        kwargs: dict | None = None,
        *options: Any,
        **named_options: Any,
    ) -> Any:
        is_plain_call = method in REFUSING_METHODS and not options and not named_options
        if not is_plain_call or not is_blockserve_model(executor.model_config):
            return original(executor, method, timeout, args, kwargs, *options, **named_options)
        replies = original(executor, "call_and_catch", timeout, (method, args, kwargs or {}))
        for _, error in replies:
            if error is not None:
                raise RuntimeError(error)
        return [result for result, _ in replies]
