"""The steps of `blockserve batch`, and its exit status."""

import argparse
import asyncio
import gc
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from vllm_blockserve.batch.input_file import open_input
from vllm_blockserve.batch.job import Window, run_job
from vllm_blockserve.batch.output_file import OutputFile
from vllm_blockserve.batch.resume import Plan, plan_job
from vllm_blockserve.batch.watchdog import children_die_with_this_process

SOME_FAILED_EXIT_STATUS = 3
MIN_DEFAULT_WINDOW = 1024
# A half-empty window then still holds as many waiting requests as running ones.
WINDOW_PER_RUNNING_REQUEST = 4
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def batch(args: argparse.Namespace) -> int:
    """Both files are checked before vLLM is imported, so that a mistake shows at once."""
    _reject_output_in_use(args.output_file, args.input_file)
    with (
        open_input(args.input_file, args.encoding) as input_file,
        closing(OutputFile(args.output_file)) as output,
    ):
        plan = plan_job(input_file, output, args.model, args.retry_failed)
        if plan.unknown_fields:
            print(
                f"Warning: {args.input_file} has the fields {plan.unknown_fields!r:.300}, which "
                "have no effect. A request's parameters belong in its body.",
                file=sys.stderr,
            )
        try:
            stop_signal = _run(args, plan, output) if plan.tally.num_left else None
        finally:
            print(plan.tally.summary())

    if stop_signal:
        return 128 + stop_signal
    if plan.tally.num_left:
        raise ValueError(f"{args.input_file} changed while the job ran")
    return SOME_FAILED_EXIT_STATUS if plan.tally.num_failed else 0


def _reject_output_in_use(output_path: Path, input_path: Path) -> None:
    if not output_path.is_file():
        return
    if output_path.samefile(input_path):
        raise ValueError(f"{output_path} is the input; choose another output")
    for stream in (sys.stdout, sys.stderr):
        if os.path.samestat(output_path.stat(), os.fstat(stream.fileno())):
            raise ValueError(f"{output_path} also gets this command's log; redirect that elsewhere")


def _run(args: argparse.Namespace, plan: Plan, output: OutputFile) -> signal.Signals | None:
    """Start an engine and run the job. Return the signal that interrupted it, if any."""
    with _garbage_collection_paused():
        import uvloop

        from vllm_blockserve.batch.server import start_server
        from vllm_blockserve.batch.server_args import parse_server_args
        from vllm_blockserve.tools.engine import LLM_ARG_NAMES, download_weights

    server_args = parse_server_args(args.model, args.engine_args)
    llm_args = {name: args.engine_args[name] for name in args.engine_args.keys() & LLM_ARG_NAMES}
    download_weights(args.model, llm_args)

    async def serve_job() -> signal.Signals | None:
        async with start_server(server_args) as server:
            window_size = args.window or max(
                MIN_DEFAULT_WINDOW, WINDOW_PER_RUNNING_REQUEST * server.max_num_running
            )
            job = run_job(plan, output, args.model, server.send, Window(window_size))
            return await _run_until_signal(asyncio.create_task(job))

    with children_die_with_this_process():
        return uvloop.run(serve_job())


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Importing vLLM makes many lasting objects, which the collector would scan again and again."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


async def _run_until_signal(job: asyncio.Task[None]) -> signal.Signals | None:
    received = []

    def stop(stop_signal: signal.Signals) -> None:
        received.append(stop_signal)
        job.cancel()

    loop = asyncio.get_running_loop()
    for stop_signal in STOP_SIGNALS:
        loop.add_signal_handler(stop_signal, stop, stop_signal)
    try:
        await job
    except (asyncio.CancelledError, ChildProcessError):
        # Ctrl-C reaches the engine too, which may be the first to stop.
        if not received:
            raise
    return received[0] if received else None
