"""Makes vLLM's structured output backends behave alike."""

import copy
import functools
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import torch
from vllm.logger import init_logger
from vllm.v1.request import Request
from vllm.v1.structured_output import StructuredOutputManager
from vllm.v1.structured_output.backend_guidance import GuidanceGrammar
from vllm.v1.structured_output.backend_outlines import OutlinesBackend
from vllm.v1.structured_output.backend_types import StructuredOutputGrammar

from vllm_blockserve.decoding.constraints import ConstraintError
from vllm_blockserve.models.family import is_blockserve_model
from vllm_blockserve.patches import patch

logger = init_logger("vllm.blockserve")


@functools.cache
def install_patches() -> None:
    @patch("vllm.v1.structured_output.backend_outlines:OutlinesBackend.__post_init__")
    def with_rollback_limit(original: Callable, backend: OutlinesBackend) -> None:
        """A run of tokens is tried on the grammar and rolled back, as speculative tokens are.

        The other backends roll back any number. Outlines takes its limit from the speculative
        config.
        """
        original(backend)
        model_config = backend.vllm_config.model_config
        if is_blockserve_model(model_config):
            backend.vllm_config = copy.copy(backend.vllm_config)
            backend.vllm_config.speculative_config = SimpleNamespace(
                num_speculative_tokens=model_config.max_model_len
            )

    @patch("vllm.v1.structured_output:StructuredOutputManager.grammar_init")
    def compile_with_own_backend(
        original: Callable, manager: StructuredOutputManager, request: Request
    ) -> None:
        """Start to compile the grammar. If its backend can't start, that is the grammar's error."""
        is_diffusion_model = is_blockserve_model(manager.vllm_config.model_config)
        if not (is_diffusion_model and request.use_structured_output):
            original(manager, request)
            return
        try:
            original(manager_for_backend(manager, request), request)
        except Exception as error:
            name = _backend_name(request)
            logger.exception("The structured output backend %r did not start", name)
            request.structured_output_request.grammar = RuntimeError(
                f"vLLM could not start the backend {name!r} ({error.__context__ or error}); "
                "choose another in --structured-outputs-config"
            )


def manager_for_backend(
    manager: StructuredOutputManager, request: Request
) -> StructuredOutputManager:
    """A copy of the engine's manager for the backend that has validated the request.

    In vLLM 0.32, a manager keeps the backend of its first request. Under `auto`, a schema that
    needs llguidance would then go to xgrammar, which ignores the keywords that it lacks.
    """
    managers = vars(manager).setdefault("blockserve_managers", {})
    name = _backend_name(request)
    if name not in managers:
        managers[name] = copy.copy(manager)
    return managers[name]


def _backend_name(request: Request) -> str:
    return request.sampling_params.structured_outputs._backend


class GrammarWithEndTokens(StructuredOutputGrammar):
    """A backend's grammar, in which any of the model's end tokens ends a valid reply, and no other.

    Only xgrammar is told all the end tokens. The others know only EOS, and may read the rest as
    text.
    """

    def __init__(
        self,
        grammar: StructuredOutputGrammar,
        end_token_ids: Collection[int],
        eos_token_id: int | None,
    ) -> None:
        """`eos_token_id` is the tokenizer's."""
        self._grammar = grammar
        self._end_token_ids = end_token_ids
        if isinstance(grammar, GuidanceGrammar):
            eos_token_id = grammar.ll_tokenizer.eos_token  # It guesses if the tokenizer has none.
        self._backend_end_id = min(end_token_ids) if eos_token_id is None else eos_token_id

    def fill_bitmask(self, bitmask: torch.Tensor, batch_index: int) -> None:
        with self._as_constraint_error():
            self._grammar.fill_bitmask(bitmask, batch_index)
        words = bitmask.numpy()[batch_index].view(np.uint32)
        may_end = bool(words[self._backend_end_id // 32] & _bit(self._backend_end_id))
        _set_bit(words, self._backend_end_id, False)
        for token_id in self._end_token_ids:
            _set_bit(words, token_id, may_end)

    def validate_tokens(self, tokens: list[int]) -> list[int]:
        text, end = self._split_at_end(tokens)
        with self._as_constraint_error():
            return tokens[: len(self._grammar.validate_tokens(text + end))]

    def accept_tokens(self, request_id: str, tokens: list[int]) -> bool:
        if self.is_terminated():  # Under ignore_eos, the reply goes on with no constraint.
            return True
        # In vLLM 0.32, llguidance fails if the end comes in one call with the grammar's last token.
        parts = [part for part in self._split_at_end(tokens) if part]
        with self._as_constraint_error():
            return all(self._grammar.accept_tokens(request_id, part) for part in parts)

    def rollback(self, num_tokens: int) -> None:
        self._grammar.rollback(num_tokens)

    def is_terminated(self) -> bool:
        return self._grammar.is_terminated()

    def reset(self) -> None:
        self._grammar.reset()

    def _split_at_end(self, tokens: list[int]) -> tuple[list[int], list[int]]:
        """The tokens before the first end token, and the backend's own in place of that one."""
        for index, token_id in enumerate(tokens):
            if token_id in self._end_token_ids:
                return tokens[:index], [self._backend_end_id]
        return tokens, []

    @contextmanager
    def _as_constraint_error(self) -> Iterator[None]:
        """A backend fails only on a grammar that has a dead end, or that exceeds its limits."""
        reason = None
        try:
            yield
        except Exception as error:
            reason = str(error) or type(error).__name__
        # llguidance raises nothing. It would allow an end token, and so end an invalid reply.
        if isinstance(self._grammar, GuidanceGrammar) and self._grammar.ll_matcher.is_error():
            reason = self._grammar.ll_matcher.get_error()
        if reason:
            raise ConstraintError(f"the grammar of structured_outputs failed: {reason:.500}")


def _bit(token_id: int) -> np.uint32:
    return np.uint32(1 << token_id % 32)


def _set_bit(words: np.ndarray, token_id: int, value: bool) -> None:
    if value:
        words[token_id // 32] |= _bit(token_id)
    else:
        words[token_id // 32] &= ~_bit(token_id)
