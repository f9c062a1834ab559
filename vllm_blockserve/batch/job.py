"""Keeps a window of requests in the engine, and appends each result as it finishes."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import closing

from vllm_blockserve.batch.input_file import InputLine
from vllm_blockserve.batch.output_file import OutputFile
from vllm_blockserve.batch.progress import ProgressBar
from vllm_blockserve.batch.results import Reply, encode_result
from vllm_blockserve.batch.resume import Plan

MAX_WINDOW_BYTES = 2**28
# So many lines are sent before the earlier ones get a turn to reach the engine.
LINES_PER_TURN = 16

SendFn = Callable[[InputLine], Awaitable[Reply]]


class Window:
    """Counts the choices that have been sent and are not answered yet.

    It is refilled only when it is half empty. The `cycle` policy runs the shortest prompts first,
    so a window that was kept full would fill up with the longest, and leave it nothing to sort.
    """

    def __init__(self, max_num_choices: int) -> None:
        self._max_num_choices = max_num_choices
        self._num_choices = 0
        self._num_bytes = 0
        self._is_half_empty = asyncio.Event()

    async def add(self, line: InputLine) -> None:
        if self._share_used() >= 1:
            self._is_half_empty.clear()
            await self._is_half_empty.wait()
        self._num_choices += line.num_choices
        self._num_bytes += len(line.body)

    def remove(self, line: InputLine) -> None:
        self._num_choices -= line.num_choices
        self._num_bytes -= len(line.body)
        if self._share_used() <= 0.5:
            self._is_half_empty.set()

    def _share_used(self) -> float:
        num_choices = min(self._num_choices, self._max_num_choices)  # A line's `n` has no bound.
        return max(num_choices / self._max_num_choices, self._num_bytes / MAX_WINDOW_BYTES)


async def run_job(plan: Plan, output: OutputFile, model: str, send: SendFn, window: Window) -> None:
    """Answer every pending line. An exception from `send` or from the output ends the job."""

    async def answer(line: InputLine) -> None:
        reply = Reply.error(line.problem) if line.problem else await send(line)
        data, result = encode_result(line, reply, model)
        output.append(data)
        progress_bar.add(result, reply.num_output_tokens)
        window.remove(line)

    with closing(ProgressBar(plan.tally)) as progress_bar:
        try:
            async with asyncio.TaskGroup() as tasks:
                for index, line in enumerate(plan.pending_lines(), 1):
                    await window.add(line)
                    tasks.create_task(answer(line))
                    if index % LINES_PER_TURN == 0:
                        await asyncio.sleep(0)
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None  # The others have the same cause.
