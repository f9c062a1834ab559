"""The parts of an `LLM` whose engine runs in this process (VLLM_ENABLE_V1_MULTIPROCESSING=0)."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any
from unittest import mock

from vllm_blockserve.decoding.protocol import SequenceInput


def get_scheduler(llm: Any) -> Any:
    return llm.llm_engine.engine_core.engine_core.scheduler


def get_worker(llm: Any) -> Any:
    """With one device only."""
    return llm.llm_engine.engine_core.engine_core.model_executor.driver_worker.worker


def external_request_id(row: SequenceInput) -> str:
    """The id that the row's request was added under. vLLM has appended a dash and random digits."""
    return row.request_id.rsplit("-", 1)[0]


@contextmanager
def observe_batches(llm: Any, watch: Callable[[list[SequenceInput]], None]) -> Iterator[None]:
    """Call `watch` just before each pass, with all its rows."""
    scheduler = get_scheduler(llm)
    schedule = scheduler.schedule

    def watched(*args: Any) -> Any:
        batch = schedule(*args)
        if batch.batch_input.sequences:
            watch(batch.batch_input.sequences)
        return batch

    with mock.patch.object(scheduler, "schedule", watched):
        yield


def observe_requests(
    llm: Any, watch: Callable[[dict[str, SequenceInput]], None]
) -> AbstractContextManager[None]:
    """The same, with each request's main row."""
    return observe_batches(
        llm,
        lambda rows: watch({external_request_id(row): row for row in rows if row.role == "main"}),
    )


@contextmanager
def limit_kv_cache(llm: Any, num_pages: int) -> Iterator[None]:
    pool = get_scheduler(llm).kv_cache_manager.block_pool
    if num_pages > pool.get_num_free_blocks():
        raise ValueError(
            f"{num_pages} pages are needed, and the KV pool has {pool.get_num_free_blocks()}"
        )
    held = pool.get_new_blocks(pool.get_num_free_blocks() - num_pages)
    try:
        yield
    finally:
        pool.free_blocks(held)
