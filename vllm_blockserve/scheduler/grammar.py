"""A request's structured output grammar, as a constraint on its decoding."""

import copy
import functools
from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from vllm.utils.math_utils import cdiv
from vllm.v1.request import Request
from vllm.v1.structured_output import StructuredOutputManager
from vllm.v1.structured_output.backend_outlines import OutlinesBackend

from vllm_blockserve import compat
from vllm_blockserve.models.family import is_blockserve_model
from vllm_blockserve.patches import patch


@functools.cache
def allow_outlines_to_roll_back() -> None:
    """A run of tokens is tried on the grammar and rolled back, as speculative tokens are.

    The other backends roll back any number. Outlines takes its limit from the speculative config.
    """

    @patch("vllm.v1.structured_output.backend_outlines:OutlinesBackend.__post_init__")
    def with_rollback_limit(original: Callable, backend: OutlinesBackend) -> None:
        original(backend)
        model_config = backend.vllm_config.model_config
        if is_blockserve_model(model_config):
            backend.vllm_config = copy.copy(backend.vllm_config)
            backend.vllm_config.speculative_config = SimpleNamespace(
                num_speculative_tokens=model_config.max_model_len
            )


class StructuredOutputGrammar:
    """Only reads the grammar. vLLM's `update_from_output` advances it by the finalized tokens."""

    def __init__(
        self,
        manager: StructuredOutputManager,
        request: Request,
        vocab_size: int,
        on_error: Callable[[str, Exception], None],
    ) -> None:
        self._manager = manager
        self._request = request
        self._bitmask_len = cdiv(vocab_size, 32)
        self._on_error = on_error

    def next_token_bitmask(self) -> np.ndarray:
        return self._bitmasks_after([])[0]

    def num_accepted(self, token_ids: list[int]) -> int:
        return len(compat.tokens_that_fit_grammar(self._manager, self._request, token_ids))

    def bitmasks_along(self, token_ids: list[int]) -> np.ndarray:
        # vLLM computes these for speculative tokens, but has sized its buffer for none.
        vllm_buffer = self._manager._grammar_bitmask
        self._manager._grammar_bitmask = vllm_buffer.new_empty(len(token_ids), vllm_buffer.shape[1])
        try:
            return self._bitmasks_after(token_ids[:-1])
        finally:
            self._manager._grammar_bitmask = vllm_buffer

    def _bitmasks_after(self, token_ids: list[int]) -> np.ndarray:
        """The bitmask for the next token, and then the one after each of these."""
        request_id = self._request.request_id
        try:
            self._manager.grammar_bitmask(
                {request_id: self._request}, [request_id], {request_id: token_ids}
            )
        except Exception as error:
            # The request is already in the batch, and others may share the KV that it writes. So
            # its pass runs with every token allowed, and it fails afterwards.
            self._on_error(request_id, error)
            return np.full((len(token_ids) + 1, self._bitmask_len), -1, np.int32)
        # vLLM 0.35 returns only as many as it expects, so they are read from its buffer.
        bitmasks = self._manager._grammar_bitmask.numpy()
        return bitmasks[: len(token_ids) + 1, : self._bitmask_len].copy()
