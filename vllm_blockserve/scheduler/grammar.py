"""Runs the requests' structured output grammars, so that a slow one delays only its own request.

A grammar has two jobs in a pass: to check the proposed run, and to advance to its next bitmask.
These usually take microseconds, and run in the scheduler's thread. But an ambiguous grammar slows
down with every token. Its jobs then move to a background thread, and its request is suspended
while they run. The answers are the same in either thread, so the tokens are too.
"""

import copy
import functools
import os
import time
from collections.abc import Callable, Collection
from concurrent import futures
from concurrent.futures import Future
from typing import TypeVar

import numpy as np
from vllm.utils.math_utils import cdiv
from vllm.v1.request import Request
from vllm.v1.structured_output import StructuredOutputManager

from vllm_blockserve import compat
from vllm_blockserve.decoding.constraints import CheckedRun, ConstraintError
from vllm_blockserve.scheduler import grammar_backends

# A grammar is slow if its recent jobs took longer than this. The scheduler waits no longer.
MAX_INLINE_SECONDS = 0.01
# The recent jobs say little about the time of a run that is longer than this.
MAX_INLINE_TOKENS = 64

T = TypeVar("T")


class Grammars:
    """An engine's grammars. For vLLM's inherited scheduler, this takes the manager's place."""

    def __init__(self, manager: StructuredOutputManager, vocab_size: int) -> None:
        grammar_backends.install_patches()
        self.vocab_size = vocab_size
        self.clock: Callable[[], float] = time.thread_time  # A busy host makes no grammar slow.
        self.executor: futures.Executor = futures.ThreadPoolExecutor(
            max_workers=max(len(os.sched_getaffinity(0)) // 2, 2), thread_name_prefix="grammar"
        )
        self.background_jobs: dict[str, Future] = {}  # By request id.
        self._manager = manager
        self._by_request_id: dict[str, RequestGrammar] = {}

    def add(self, request: Request, end_token_ids: Collection[int]) -> "RequestGrammar":
        """The request's grammar. It may be used once `is_compiled` has returned True."""
        # A generation config's end tokens are among the stops. The other stops are text.
        stop_token_ids = request.sampling_params.all_stop_token_ids
        all_end_token_ids = {*end_token_ids, *(stop_token_ids & self._added_token_ids)}
        manager = grammar_backends.manager_for_backend(self._manager, request)
        grammar = RequestGrammar(self, manager, request, all_end_token_ids)
        self._by_request_id[request.request_id] = grammar
        return grammar

    def remove(self, request_id: str) -> None:
        self._by_request_id.pop(request_id, None)
        if job := self.background_jobs.pop(request_id, None):
            job.cancel()

    def is_compiled(self, request_id: str) -> bool:
        """Raises if the grammar has failed to compile."""
        return self._by_request_id[request_id].finish_compiling()

    def accept_tokens(self, request: Request, new_token_ids: list[int]) -> bool:
        """vLLM calls this with the finalized tokens. An error shows before the next pass."""
        if request.use_structured_output and not request.is_finished():
            self._by_request_id[request.request_id].advance(list(new_token_ids))
        return True

    def wait_for_a_job(self) -> None:
        """Keep an engine that has nothing else to do from spinning."""
        jobs = self.background_jobs.values()
        futures.wait(jobs, timeout=MAX_INLINE_SECONDS, return_when=futures.FIRST_COMPLETED)

    @functools.cached_property
    def _added_token_ids(self) -> set[int]:
        added_vocab = self._manager.tokenizer.get_added_vocab()
        return {token_id for token_id in added_vocab.values() if token_id < self.vocab_size}


class RequestGrammar:
    """One request's grammar, which has one job at a time.

    It goes through vLLM's manager, which knows where a reply's reasoning ends.
    """

    def __init__(
        self,
        grammars: Grammars,
        manager: StructuredOutputManager,
        request: Request,
        end_token_ids: Collection[int],
    ) -> None:
        self._grammars = grammars
        self._manager = copy.copy(manager)  # So that no other thread writes to its bitmask buffer.
        self._request = request
        self._end_token_ids = end_token_ids
        self._next_bitmask: Future[np.ndarray] | None = None
        self._recent_seconds = 0.0

    def finish_compiling(self) -> bool:
        """Return False if the compiler is still at work."""
        structured_request = self._request.structured_output_request
        grammar = structured_request.grammar
        if grammar is None:
            return False
        if isinstance(grammar, Exception):
            raise ConstraintError(
                f"the grammar of structured_outputs did not compile: {grammar!s:.500}"
            )
        structured_request.grammar = grammar_backends.GrammarWithEndTokens(
            grammar, self._end_token_ids, self._manager.tokenizer.eos_token_id
        )
        self._manager._grammar_bitmask = compat.allocate_grammar_bitmask(self._manager)
        return True

    def next_token_bitmask(self) -> np.ndarray:
        if self._next_bitmask is None:
            self._next_bitmask = self._run_inline(lambda: self._bitmasks_after([])[0])
        return self._next_bitmask.result()

    def check_run(self, token_ids: list[int], with_bitmasks: bool) -> Future[CheckedRun]:
        def check() -> CheckedRun:
            accepted = compat.tokens_that_fit_grammar(self._manager, self._request, token_ids)
            run = token_ids[: max(len(accepted), 1)]  # The first was sampled under the bitmask.
            return CheckedRun(run, self._bitmasks_after(run[:-1]) if with_bitmasks else None)

        return self._run(check, len(token_ids))

    def advance(self, token_ids: list[int]) -> None:
        def accept() -> np.ndarray:
            if not self._manager.accept_tokens(self._request, token_ids):
                raise RuntimeError(f"the grammar rejected the tokens {token_ids}, which it allowed")
            return self._bitmasks_after([])[0]

        self._next_bitmask = self._run(accept, len(token_ids))

    def _run(self, work: Callable[[], T], num_tokens: int) -> Future[T]:
        if self._recent_seconds <= MAX_INLINE_SECONDS and num_tokens <= MAX_INLINE_TOKENS:
            return self._run_inline(work)
        job = self._grammars.executor.submit(self._timed, work)
        if futures.wait([job], timeout=MAX_INLINE_SECONDS).not_done:
            self._grammars.background_jobs[self._request.request_id] = job
        return job

    def _run_inline(self, work: Callable[[], T]) -> Future[T]:
        job: Future[T] = Future()
        try:
            job.set_result(self._timed(work))
        except Exception as error:
            job.set_exception(error)
        return job

    def _timed(self, work: Callable[[], T]) -> T:
        start = self._grammars.clock()
        result = work()
        # Quick and slow jobs may alternate, so a slow one is forgotten only by halves.
        self._recent_seconds = max(self._grammars.clock() - start, self._recent_seconds / 2)
        return result

    def _bitmasks_after(self, token_ids: list[int]) -> np.ndarray:
        """The bitmask for the next token, and then the one after each of these."""
        manager = self._manager
        # vLLM computes these for speculative tokens. Version 0.35 returns only as many as it
        # expects, so they are read from the buffer.
        bitmasks = manager._grammar_bitmask.new_empty(
            len(token_ids) + 1, manager._grammar_bitmask.shape[1]
        )
        manager._grammar_bitmask = bitmasks
        request_id = self._request.request_id
        manager.grammar_bitmask({request_id: self._request}, [request_id], {request_id: token_ids})
        return bitmasks.numpy()[:, : cdiv(self._grammars.vocab_size, 32)]
