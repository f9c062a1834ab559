"""Access to the scheduler and the worker of an `LLM`.

The engine must run in this process, as it does under VLLM_ENABLE_V1_MULTIPROCESSING=0.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING, Any
from unittest import mock

from vllm_blockserve.decoding.protocol import SequenceInput

if TYPE_CHECKING:
    from vllm import LLM
    from vllm.v1.core.sched.output import SchedulerOutput

    from vllm_blockserve.scheduler.scheduler import BlockScheduler
    from vllm_blockserve.worker.base import BlockWorkerBase


def get_scheduler(llm: LLM) -> BlockScheduler:
    return llm.llm_engine.engine_core.engine_core.scheduler


def get_worker(llm: LLM) -> BlockWorkerBase:
    """The worker of an engine that has a single device."""
    return llm.llm_engine.engine_core.engine_core.model_executor.driver_worker.worker


def external_request_id(sequence: SequenceInput) -> str:
    """The id that the request was added under, without the random suffix that vLLM appends."""
    return sequence.request_id.rsplit("-", 1)[0]


@contextmanager
def observe_batches(llm: LLM, callback: Callable[[list[SequenceInput]], None]) -> Iterator[None]:
    """Call `callback` just before each forward pass, with all the sequences of its batch."""
    scheduler = get_scheduler(llm)
    schedule = scheduler.schedule

    def schedule_and_report(*args: Any) -> SchedulerOutput:
        scheduler_output = schedule(*args)
        if sequences := scheduler_output.batch_input.sequences:
            callback(sequences)
        return scheduler_output

    with mock.patch.object(scheduler, "schedule", schedule_and_report):
        yield


def observe_requests(
    llm: LLM, callback: Callable[[dict[str, SequenceInput]], None]
) -> AbstractContextManager[None]:
    """Like `observe_batches`, but with only the main sequences, by external request id."""

    def report_main_sequences(sequences: list[SequenceInput]) -> None:
        main_sequences = (sequence for sequence in sequences if sequence.role == "main")
        callback({external_request_id(sequence): sequence for sequence in main_sequences})

    return observe_batches(llm, report_main_sequences)


@contextmanager
def limit_kv_cache(llm: LLM, num_pages: int) -> Iterator[None]:
    """Leave only `num_pages` of the KV cache free, by holding all the others."""
    pool = get_scheduler(llm).kv_cache_manager.block_pool
    num_free_pages = pool.get_num_free_blocks()
    if num_pages > num_free_pages:
        raise ValueError(
            f"{num_pages} pages are needed, and the KV cache has {num_free_pages}; "
            "raise kv_cache_memory_bytes"
        )
    held_pages = pool.get_new_blocks(num_free_pages - num_pages)
    try:
        yield
    finally:
        pool.free_blocks(held_pages)
