"""Patches of the places where a request enters vLLM's engines, offline and online."""

from __future__ import annotations

import functools
from collections.abc import AsyncGenerator, Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from vllm.inputs import tokens_input
from vllm.logger import init_logger
from vllm.sampling_params import SamplingParams
from vllm.transformers_utils.chat_templates.registry import register_chat_template_fallback_path
from vllm.v1.engine import EngineCoreRequest
from vllm.v1.engine.exceptions import EngineDeadError

from vllm_blockserve.decoding.parsed_params import has_parsed_params
from vllm_blockserve.frontend import extra_outputs, metrics
from vllm_blockserve.frontend.api_call import current_call
from vllm_blockserve.frontend.choices import generate_choices
from vllm_blockserve.frontend.errors import as_request_error, not_supported
from vllm_blockserve.frontend.failed_prompt import CountedPrompts, name_failed_prompt
from vllm_blockserve.frontend.prepared_prompt import PreparedPrompt, add_prompt
from vllm_blockserve.frontend.preprocessing import RequestPreprocessor
from vllm_blockserve.frontend.shared_params import build_request, sharing_params
from vllm_blockserve.frontend.validation import REJECTED_HTTP_FIELDS, RequestValidator
from vllm_blockserve.models import special_tokens
from vllm_blockserve.models.family import ModelFamily, is_blockserve_model
from vllm_blockserve.patches import patch

if TYPE_CHECKING:
    from vllm import LLM
    from vllm.config import ModelConfig
    from vllm.inputs import EngineInput, PromptType
    from vllm.outputs import RequestOutput
    from vllm.pooling_params import PoolingParams
    from vllm.tokenizers import TokenizerLike
    from vllm.v1.engine.async_llm import AsyncLLM
    from vllm.v1.engine.input_processor import InputProcessor
    from vllm.v1.engine.llm_engine import LLMEngine

logger = init_logger("vllm.blockserve")


def install() -> None:
    """Patch `InputProcessor`, which every engine has. The other patches wait for an engine."""

    @patch("vllm.v1.engine.input_processor:InputProcessor.__init__")
    def set_up_frontend(
        original: Callable, processor: InputProcessor, *args: Any, **kwargs: Any
    ) -> None:
        """Give a diffusion model's engine its validator and preprocessor."""
        original(processor, *args, **kwargs)
        if not is_blockserve_model(processor.model_config):
            return
        tokenizer = processor.tokenizer or special_tokens.get_tokenizer(processor.model_config)
        processor.blockserve_validator = RequestValidator(processor.vllm_config, tokenizer)
        processor.blockserve_preprocessor = RequestPreprocessor(processor.vllm_config, tokenizer)
        _register_fallback_chat_template(processor.model_config, tokenizer)
        _install_remaining_patches()

    @patch("vllm.v1.engine.input_processor:InputProcessor.process_inputs")
    def validate_and_preprocess(
        original: Callable,
        processor: InputProcessor,
        request_id: str,
        prompt: PromptType | EngineInput,
        params: SamplingParams | PoolingParams,
        *args: Any,
        **kwargs: Any,
    ) -> EngineCoreRequest:
        """Parse and check each request here, since an error in the engine core ends them all."""
        if isinstance(prompt, PreparedPrompt):
            prompt.request.request_id = request_id
            return prompt.request
        is_generation = isinstance(params, SamplingParams)  # vLLM itself rejects pooling.
        if not (is_generation and is_blockserve_model(processor.model_config)):
            return original(processor, request_id, prompt, params, *args, **kwargs)

        def process_inputs(params: SamplingParams) -> EngineCoreRequest:
            return original(processor, request_id, prompt, params, *args, **kwargs)

        with as_request_error():
            return build_request(processor, prompt, params, process_inputs)


@functools.cache
def _install_remaining_patches() -> None:
    """These import vLLM's whole API server, which other models should not have to wait for."""
    from vllm_blockserve.frontend import many_prompts, routes, stream_parsing

    _patch_offline_engine()
    _patch_async_engine()
    routes.install()
    many_prompts.install()
    stream_parsing.install()
    extra_outputs.install()
    metrics.install()


def _patch_offline_engine() -> None:
    @patch("vllm.entrypoints.common.offline:OfflineInferenceMixin._render_and_add_requests")
    def add_requests(
        original: Callable,
        llm: LLM,
        prompts: Iterable[EngineInput],
        params: Sequence[SamplingParams | PoolingParams],
        **kwargs: Any,
    ) -> Any:
        """Check shared parameters once, and make each rejection a ValueError with its index."""
        if not is_blockserve_model(llm.model_config):
            return original(llm, prompts, params, **kwargs)
        counted = CountedPrompts(prompts)
        try:
            with as_request_error(), sharing_params():
                return original(llm, counted, params, **kwargs)
        except Exception as error:
            if len(params) > 1:
                shares_params = all(each is params[0] for each in params)
                name_failed_prompt(error, counted.index, shares_params)
            raise

    @patch("vllm.entrypoints.generate.beam_search.offline:BeamSearchOfflineMixin.beam_search")
    def reject_beam_search(original: Callable, llm: LLM, *args: Any, **kwargs: Any) -> Any:
        """Reject beam search here, since the engine would see only ordinary one-token requests."""
        if is_blockserve_model(llm.model_config):
            raise not_supported("use_beam_search", REJECTED_HTTP_FIELDS["use_beam_search"])
        return original(llm, *args, **kwargs)

    @patch("vllm.v1.engine.llm_engine:LLMEngine.add_request")
    def process_prebuilt_request(
        original: Callable,
        engine: LLMEngine,
        request_id: str,
        prompt: EngineCoreRequest | PromptType | EngineInput,
        *args: Any,
        **kwargs: Any,
    ) -> str:
        """Check an `EngineCoreRequest` that the caller built, which skips `process_inputs`."""
        if isinstance(prompt, EngineCoreRequest):
            _ensure_processed(engine.input_processor, prompt)
        return original(engine, request_id, prompt, *args, **kwargs)


def _patch_async_engine() -> None:
    @patch("vllm.v1.engine.async_llm:AsyncLLM.add_request")
    async def process_prebuilt_request(
        original: Callable,
        engine: AsyncLLM,
        request_id: str,
        prompt: EngineCoreRequest | PromptType | EngineInput,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Check an `EngineCoreRequest` that the caller built, which skips `process_inputs`."""
        if isinstance(prompt, EngineCoreRequest):
            _ensure_processed(engine.input_processor, prompt)
        return await original(engine, request_id, prompt, *args, **kwargs)

    @patch("vllm.v1.engine.async_llm:AsyncLLM.generate")
    def generate_within_call(
        original: Callable,
        engine: AsyncLLM,
        prompt: EngineCoreRequest | PromptType | EngineInput,
        sampling_params: SamplingParams,
        request_id: str,
        **kwargs: Any,
    ) -> AsyncGenerator[RequestOutput, None]:
        """Hand the prompt to its API call, which checks all its prompts before any runs."""

        def generate(prompt: EngineInput, request_id: str) -> AsyncGenerator[RequestOutput, None]:
            return original(engine, prompt, sampling_params, request_id, **kwargs)

        call = current_call.get()
        if call and is_blockserve_model(engine.model_config):
            processor = engine.input_processor
            prompt = add_prompt(call, processor, prompt, sampling_params, request_id, kwargs)
            if isinstance(prompt, PreparedPrompt):
                return generate_choices(call, prompt, generate)
        return generate(prompt, request_id)

    @patch("vllm.v1.engine.async_llm:AsyncLLM.shutdown")
    def end_open_streams(original: Callable, engine: AsyncLLM, *args: Any, **kwargs: Any) -> None:
        """End open streams, which would hang the server once the output handler has stopped."""
        original(engine, *args, **kwargs)
        output_handler = getattr(engine, "output_handler", None)
        if not (output_handler and is_blockserve_model(engine.model_config)):
            return
        loop = output_handler.get_loop()
        if not loop.is_closed():
            loop.call_soon_threadsafe(engine.output_processor.propagate_error, EngineDeadError())


def _ensure_processed(processor: InputProcessor, request: EngineCoreRequest) -> None:
    """Validate and preprocess the request in place, unless `process_inputs` has built it."""
    if not is_blockserve_model(processor.model_config):
        return
    if has_parsed_params(getattr(request.params, "extra_args", None)):
        return
    processed = processor.process_inputs(
        request.request_id,
        tokens_input(request.prompt_token_ids or [], cache_salt=request.cache_salt),
        request.params,
        ("generate",),
        lora_request=request.lora_request,
        priority=request.priority,
        resumable=request.resumable,
    )
    request.prompt_token_ids = processed.prompt_token_ids  # It may have lost a closing token.
    request.sampling_params = processed.sampling_params
    request.cache_salt = processed.cache_salt


def _register_fallback_chat_template(model_config: ModelConfig, tokenizer: TokenizerLike) -> None:
    family: ModelFamily = model_config.hf_config  # A family is a config class.
    if not family.fallback_chat_template or tokenizer.chat_template:
        return
    register_chat_template_fallback_path(family.model_type, family.fallback_chat_template)
    logger.info(  # Most users of such a model only fill holes.
        "%s has no chat template, so chats use the template of the `dllm` training library. "
        "A model that was not tuned on it can fill holes, but cannot chat.",
        model_config.model,
    )
