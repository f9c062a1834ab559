"""The entry point, and the only file that changes vLLM. Every wrapper passes other models straight on."""

import argparse
import contextlib
import functools
from collections.abc import Callable
from typing import Any

from vllm_blockserve import compat
from vllm_blockserve.models.family import is_ours, not_supported


@functools.cache
def register() -> None:
    import vllm

    if problem := compat.version_problem(vllm.__version__):
        for model_type in ("llada", "Dream"):
            _refuse_model_type(model_type, ValueError(problem))
        _add_scheduler_flag(problem)
        return
    _register_models()
    _add_scheduler_flag()
    _hook_engine_args()
    _hook_input_processor()


def _wraps(owner: type, name: str) -> Callable[[Callable], None]:
    """Replace a method by the decorated function, which gets the original as its first argument."""

    def install(wrapper: Callable) -> None:
        stock = getattr(owner, name)
        setattr(owner, name, functools.wraps(stock)(lambda *args, **kwargs: wrapper(stock, *args, **kwargs)))

    return install


def _refuse_model_type(model_type: str, error: ValueError) -> None:
    from transformers import PretrainedConfig
    from vllm.transformers_utils.config import _CONFIG_REGISTRY

    def refuse(self: Any, **fields: Any) -> None:
        raise error

    if model_type not in _CONFIG_REGISTRY:
        _CONFIG_REGISTRY[model_type] = type("RefusedConfig", (PretrainedConfig,), {"model_type": model_type})
        _CONFIG_REGISTRY[model_type].__init__ = refuse


def _register_models() -> None:
    from transformers import AutoConfig
    from transformers.models.auto.tokenization_auto import REGISTERED_TOKENIZER_CLASSES
    from vllm import ModelRegistry
    from vllm.model_executor.models.config import MODELS_CONFIG_MAP
    from vllm.transformers_utils.config import _CONFIG_REGISTRY

    from vllm_blockserve.engine_config import Configure
    from vllm_blockserve.models.dream import DreamConfig, DreamTokenizer
    from vllm_blockserve.models.llada import LLaDAConfig

    for family in (LLaDAConfig, DreamConfig):
        _CONFIG_REGISTRY[family.model_type] = family
        AutoConfig.register(family.model_type, family, exist_ok=True)
        ModelRegistry.register_model(family.architecture, "vllm_blockserve.models.network:DiffusionLM")
        MODELS_CONFIG_MAP[family.architecture] = Configure
    # By name and not by config: only then does ours go before the remote one under --trust-remote-code.
    REGISTERED_TOKENIZER_CLASSES[DreamTokenizer.__name__] = DreamTokenizer
    _refuse_model_type("llada2_moe", not_supported("LLaDA2"))


def _add_scheduler_flag(problem: str | None = None) -> None:
    from vllm.engine.arg_utils import EngineArgs

    class SelectScheduler(argparse.Action):
        def __call__(self, parser: argparse.ArgumentParser, namespace: Any, *_: Any) -> None:  # type: ignore[override]
            if problem:
                parser.error(problem)
            from vllm_blockserve.engine_config import SCHEDULER

            namespace.scheduler_cls = namespace.scheduler_cls or SCHEDULER

    stock = EngineArgs.add_cli_args

    def add_cli_args(parser: Any) -> Any:
        parser = stock(parser)
        parser.add_argument(
            "--scheduler",
            action=SelectScheduler,
            type=str.lower,
            choices=["blockserve"],
            default=argparse.SUPPRESS,
            help="Block-grained batching. LLaDA and Dream always get it; for another model it is an error.",
        )
        return parser

    EngineArgs.add_cli_args = staticmethod(add_cli_args)


def _hook_engine_args() -> None:
    """These two run once the model is known, and while unset flags can still be told from given ones."""
    from vllm.engine.arg_utils import EngineArgs

    from vllm_blockserve import engine_config

    @_wraps(EngineArgs, "_set_default_chunked_prefill_and_prefix_caching_args")
    def settle_flags(stock: Callable, args: Any, model_config: Any) -> None:
        if is_ours(model_config):
            engine_config.refuse_flags(args, model_config)
            engine_config.settle_defaults(args, model_config)
        else:
            engine_config.refuse_for_other_model(args, model_config)
            stock(args, model_config)

    @_wraps(EngineArgs, "_set_default_max_num_seqs_and_batched_tokens_args")
    def settle_lengths(stock: Callable, args: Any, usage_context: Any, model_config: Any, *rest: Any) -> None:
        if is_ours(model_config):
            engine_config.settle_lengths(args, usage_context, model_config)
        stock(args, usage_context, model_config, *rest)


def _hook_input_processor() -> None:
    """Every request passes through here, whatever its entry point."""
    from vllm.v1.engine.input_processor import InputProcessor

    from vllm_blockserve.front_end import FrontEnd, as_value_error

    @_wraps(InputProcessor, "__init__")
    def add_front_end(stock: Callable, processor: Any, *args: Any, **kwargs: Any) -> None:
        stock(processor, *args, **kwargs)
        if is_ours(processor.model_config):
            processor.blockserve = FrontEnd(processor.vllm_config, processor.tokenizer)
            _hook_entry_points()
            _hook_metrics()

    @_wraps(InputProcessor, "process_inputs")
    def check_request(
        stock: Callable, processor: Any, request_id: str, prompt: Any, params: Any, *args: Any, **kwargs: Any
    ) -> Any:
        if not is_ours(processor.model_config):
            return stock(processor, request_id, prompt, params, *args, **kwargs)
        with as_value_error():
            processor.blockserve.check(prompt, params)
            request = stock(processor, request_id, prompt, params, *args, **kwargs)
        processor.blockserve.complete(request)
        return request


@functools.cache
def _hook_entry_points() -> None:
    """Installed with our first engine, so that other models never import these modules for our sake."""
    from vllm.entrypoints.common.offline import OfflineInferenceMixin
    from vllm.entrypoints.generate.beam_search.offline import BeamSearchOfflineMixin
    from vllm.entrypoints.openai.chat_completion.serving import OpenAIServingChat
    from vllm.entrypoints.openai.completion.serving import OpenAIServingCompletion
    from vllm.v1.engine.async_llm import AsyncLLM
    from vllm.v1.engine.exceptions import EngineDeadError

    from vllm_blockserve.front_end import as_value_error, check_http_fields, refusal
    from vllm_blockserve.support import OUT_OF_ORDER

    @_wraps(AsyncLLM, "generate")
    def check_before_streaming(
        stock: Callable, engine: Any, prompt: Any, sampling_params: Any, *args: Any, **kwargs: Any
    ) -> Any:
        # The original is a generator, which first runs when a streamed reply has already been given its 200.
        if is_ours(engine.model_config):
            with as_value_error():
                engine.input_processor.blockserve.check(prompt, sampling_params)
        return stock(engine, prompt, sampling_params, *args, **kwargs)

    @_wraps(AsyncLLM, "shutdown")
    def end_open_requests(stock: Callable, engine: Any, *args: Any, **kwargs: Any) -> None:
        # vLLM can stop its output handler first. An open stream then never ends, and the server waits for it.
        stock(engine, *args, **kwargs)
        handler = getattr(engine, "output_handler", None)
        if handler and is_ours(engine.model_config) and not (loop := handler.get_loop()).is_closed():
            loop.call_soon_threadsafe(engine.output_processor.propagate_error, EngineDeadError())

    def check_fields(stock: Callable, serving: Any, request: Any, *args: Any, **kwargs: Any) -> Any:
        if is_ours(serving.model_config):
            check_http_fields(request)
        return stock(serving, request, *args, **kwargs)

    _wraps(OpenAIServingChat, "create_chat_completion")(check_fields)
    _wraps(OpenAIServingCompletion, "create_completion")(check_fields)

    @_wraps(OfflineInferenceMixin, "_render_and_add_requests")
    def raise_value_errors(stock: Callable, llm: Any, *args: Any, **kwargs: Any) -> Any:
        with as_value_error() if is_ours(llm.model_config) else contextlib.nullcontext():
            return stock(llm, *args, **kwargs)

    @_wraps(BeamSearchOfflineMixin, "beam_search")
    def refuse_beam_search(stock: Callable, llm: Any, *args: Any, **kwargs: Any) -> Any:
        if is_ours(llm.model_config):
            raise refusal("use_beam_search", OUT_OF_ORDER)
        return stock(llm, *args, **kwargs)


@functools.cache
def _hook_metrics() -> None:
    from vllm.v1.metrics.loggers import StatLoggerManager

    from vllm_blockserve.metrics import WorkPublisher

    @_wraps(StatLoggerManager, "__init__")
    def add_publisher(stock: Callable, manager: Any, vllm_config: Any, *args: Any, **kwargs: Any) -> None:
        stock(manager, vllm_config, *args, **kwargs)
        if is_ours(vllm_config.model_config):
            manager.blockserve = WorkPublisher(vllm_config.model_config.served_model_name, manager.engine_indexes)

    @_wraps(StatLoggerManager, "record")
    def publish(stock: Callable, manager: Any, scheduler_stats: Any, *args: Any, **kwargs: Any) -> None:
        if scheduler_stats is not None and hasattr(manager, "blockserve"):
            manager.blockserve.take_work(scheduler_stats, kwargs.get("engine_idx") or 0)
        stock(manager, scheduler_stats, *args, **kwargs)


def let_ray_count_cpus() -> None:
    """Called only in the processes of one of our models that asks for Ray on a CPU."""
    from vllm.platforms import current_platform
    from vllm.v1.executor import ray_executor_v2

    from vllm_blockserve.ray_on_cpu import CpuRayWorker

    type(current_platform).ray_device_key = "CPU"
    ray_executor_v2.RayWorkerProc = CpuRayWorker
