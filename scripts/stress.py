"""Measure how long the largest calls stall a server, and how the scheduler's work grows.

    make bench-limits

The first table has the slowest answer of `/health` beside each call, on `toy-llada`. The second has
the time in the real scheduler, with made-up forward passes. To run only some rows, give words from
their names as arguments.
"""

import asyncio
import json
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import aiohttp
import numpy as np

from vllm_blockserve.tools import local_env
from vllm_blockserve.tools.local_server import MODEL_NAME, LocalServer
from vllm_blockserve.toy import TOYS

TOKEN = 9
MASK = 5
PROBE_INTERVAL_SECONDS = 0.02
# After this long the client leaves, so that the abort of a large call is measured too.
PATIENCE_SECONDS = 5
SLOW_GRAMMAR_SECONDS = 20  # That request would take minutes.
NUM_STEPS = 100


class Call(NamedTuple):
    route: str
    body: dict[str, Any]


def completion(num_prompts: int = 1, **fields: Any) -> Call:
    """A call whose forward passes are as cheap as can be, since only the frontend is measured."""
    body = {"prompt": [[TOKEN]] * num_prompts, "max_tokens": 1, "vllm_xargs": {"block_length": 1}}
    return Call("/v1/completions", body | fields)


def largest_calls() -> dict[str, Call]:
    """Each is near a limit of docs/reference/options.md, or of vLLM's."""
    message = {"role": "user", "content": "a"}
    schema = {"properties": {f"key{index}": {"type": "integer"} for index in range(7000)}}
    choices = {"n": 16_384, "temperature": 1}
    return {
        "128 prompts, a bad word of 60,000 characters": completion(128, bad_words=["xq" * 30_000]),
        "1,024 prompts, 64 bad words of 1,000 characters": completion(
            1024, bad_words=[f"{index:05}" * 200 for index in range(64)]
        ),
        "1,024 prompts, 4 stops of 16,000 characters": completion(
            1024, stop=[letter * 16_000 for letter in "abcd"]
        ),
        "31 prompts, 262,144 allowed_token_ids": completion(31, allowed_token_ids=[TOKEN] * 2**18),
        "1,024 prompts, logit_bias on every token": completion(
            1024, logit_bias=dict.fromkeys(range(1024), 1)
        ),
        "32 prompts, a schema of 220,000 characters": completion(
            32, structured_outputs={"json": schema}
        ),
        "1,024 prompts, a template of 4,000 tokens": completion(
            1024, max_tokens=4000, vllm_xargs={"template": [MASK] + [TOKEN] * 3999}
        ),
        "1,024 prompts, a continuation of 4,000 tokens": completion(
            1024, max_tokens=4000, logprobs=0, vllm_xargs={"continuation": [TOKEN] * 4000}
        ),
        "1,024 prompts of 1,300 tokens": completion(prompt=[[TOKEN] * 1300] * 1024),
        "A prompt of 4 MB, truncated": completion(prompt="fox " * 10**6, truncate_prompt_tokens=9),
        "16,384 choices": completion(**choices),
        "16,384 choices of a chat, streamed and abandoned": Call(
            "/v1/chat/completions", {"messages": [message], "stream": True, **choices}
        ),
        "A batch of 16,384 chats": Call(
            "/v1/chat/completions/batch", {"messages": [[message]] * 16_384, "max_tokens": 1}
        ),
        "16,384 items to score": Call(
            "/generative_scoring", {"query": "a", "items": ["b"] * 16_384, "label_token_ids": [9]}
        ),
        "A chat of 16,384 messages": Call("/v1/chat/completions", {"messages": [message] * 16_384}),
        "2,000,000 invalid messages": Call("/v1/chat/completions", {"messages": [1] * 2_000_000}),
    }


async def post(session: aiohttp.ClientSession, route: str, body: bytes) -> int:
    headers = {"Content-Type": "application/json"}
    async with session.post(route, data=body, headers=headers) as response:
        async for _ in response.content.iter_any():
            pass
        return response.status


def encode(call: Call) -> bytes:
    return json.dumps({"model": MODEL_NAME} | call.body, separators=(",", ":")).encode()


async def send_and_settle(session: aiohttp.ClientSession, route: str, body: bytes) -> str:
    """Send a call, and wait until the server answers a small one again. Returns the outcome."""
    try:
        outcome = str(await asyncio.wait_for(post(session, route, body), PATIENCE_SECONDS))
    except TimeoutError:
        outcome = "abandoned"
    small = completion(prompt="a")  # A text, which must also get its turn with the tokenizer.
    assert await post(session, small.route, encode(small)) == 200
    return outcome


async def measure_health(url: str, calls: dict[str, Call]) -> None:
    print("| Call | Status | Seconds in all | Slowest `/health` |\n| --- | --- | --- | --- |")
    async with aiohttp.ClientSession(url) as session:
        for name, call in calls.items():
            body = encode(call)
            call_start = time.perf_counter()
            sending = asyncio.create_task(send_and_settle(session, call.route, body))
            slowest = 0.0
            while not sending.done():
                probe_start = time.perf_counter()
                async with session.get("/health") as response:
                    response.raise_for_status()
                slowest = max(slowest, time.perf_counter() - probe_start)
                await asyncio.sleep(PROBE_INTERVAL_SECONDS)
            seconds = time.perf_counter() - call_start
            print(f"| {name} | {sending.result()} | {seconds:.1f} | {slowest:.2f} s |", flush=True)


async def measure_slow_grammar(url: str) -> None:
    """Time an ordinary request alone, and then beside one whose grammar is ambiguous."""
    ordinary = completion(max_tokens=64, ignore_eos=True, vllm_xargs={})
    slow = completion(
        max_tokens=300,
        min_tokens=300,
        vllm_xargs={"threshold": 0},
        structured_outputs={"grammar": r"root ::= root root | [^\x00]"},
    )
    async with aiohttp.ClientSession(url) as session:

        async def time_call(call: Call) -> float:
            start = time.perf_counter()
            assert await post(session, call.route, encode(call)) == 200
            return time.perf_counter() - start

        alone = [await time_call(ordinary) for _ in range(10)]
        slow_call = asyncio.create_task(time_call(slow))
        beside: list[float] = []
        while not slow_call.done() and sum(beside) < SLOW_GRAMMAR_SECONDS:
            beside.append(await time_call(ordinary))
        slow_call.cancel()
    print(
        f"\nA request takes {statistics.median(alone):.2f} s alone, and at most "
        f"{max(beside):.2f} s during {sum(beside):.0f} s beside a slow grammar."
    )


class Load(NamedTuple):
    family: str
    prompt_len: int
    options: dict[str, Any]
    max_tokens: int = 1024
    num_requests: int = 1


def scheduler_loads() -> dict[str, Load]:
    """Each at a usual size, and at ten times that."""
    loads = {}
    for size in (400, 4000):
        options = {"continuation": (TOKEN,) * size}
        loads[f"A continuation of {size:,} tokens"] = Load("llada", 10, options, max_tokens=size)
    for size in (400, 4000):
        options = {"template": (MASK, TOKEN) * (size // 2)}
        loads[f"A template of {size:,} tokens"] = Load("llada", 10, options, max_tokens=size)
    for size in (400, 4000):
        loads[f"LLaDA, a prompt of {size:,}"] = Load("llada", size, {})
    for size in (1000, 10_000):
        loads[f"LLaDA, {size:,} requests at once"] = Load("llada", 100, {}, num_requests=size)
    for block_length in (1023, 1024):
        for size in (3000, 30_000):
            name = f"SDAR, a prompt of {size:,}, blocks of {block_length:,}"
            loads[name] = Load("sdar", size, {"block_length": block_length}, max_tokens=2048)
    return loads


def time_scheduler(load: Load) -> tuple[float, list[float]]:
    """The seconds to add a request, and those of each step."""
    # These import vLLM, which must come after `local_env.prepare`.
    from bare_scheduler import BareScheduler

    from vllm_blockserve.decoding.protocol import BatchOutput, Logprobs
    from vllm_blockserve.messages import BlockRunnerOutput

    max_model_len = 32_768 if load.family == "sdar" else 8192
    bare = BareScheduler(load.family, num_pages=2048, max_model_len=max_model_len)
    scheduler = bare.scheduler
    start = time.perf_counter()
    for _ in range(load.num_requests):
        bare.add(load.prompt_len, load.max_tokens, **load.options)
    add_seconds = (time.perf_counter() - start) / load.num_requests

    step_seconds: list[float] = []
    while scheduler.has_unfinished_requests() and len(step_seconds) < NUM_STEPS:
        start = time.perf_counter()
        scheduler_output = scheduler.schedule()
        schedule_seconds = time.perf_counter() - start

        output = BatchOutput([], [0], np.zeros(0, np.int64), np.zeros(0, np.float32))
        for seq_index, sequence in enumerate(scheduler_output.batch_input.sequences):
            mask_indices = sequence.mask_indices(scheduler.model_spec.mask_id)
            block = list(sequence.block)
            for index in mask_indices[: max(len(block) // 32, 1)]:
                block[index] = TOKEN
            output.blocks.append(block)
            output.proposal_start_loc.append(output.proposal_start_loc[-1] + len(mask_indices))
            if "continuation" in load.options:
                zeros = np.zeros((len(mask_indices), 1))
                output.logprobs[seq_index] = Logprobs(zeros, zeros, zeros[:, 0])
        output.proposed_token_ids = np.full(output.proposal_start_loc[-1], TOKEN)
        output.confidences = np.full(output.proposal_start_loc[-1], 0.5, np.float32)

        start = time.perf_counter()
        scheduler.update_from_output(scheduler_output, BlockRunnerOutput.carrying(output))
        step_seconds.append(schedule_seconds + time.perf_counter() - start)
    assert scheduler.block_stats.passes == len(step_seconds) > 50, "a request failed"
    return add_seconds, step_seconds


def measure_scheduler(loads: dict[str, Load]) -> None:
    print("| Load | Adding a request | Mean step | Slowest step |\n| --- | --- | --- | --- |")
    for name, load in loads.items():
        add_seconds, step_seconds = time_scheduler(load)
        figures = (add_seconds, statistics.mean(step_seconds), max(step_seconds))
        print(f"| {name} |", *(f"{1000 * seconds:.2f} ms |" for seconds in figures), flush=True)


def selected(rows: dict[str, Any]) -> dict[str, Any]:
    words = sys.argv[1:] or [""]
    return {name: row for name, row in rows.items() if any(word in name for word in words)}


def main() -> None:
    local_env.prepare(offline=True)
    if calls := selected(largest_calls()):
        with tempfile.TemporaryDirectory() as folder:
            flags = ["--enforce-eager", "--dtype=float32"]
            with LocalServer(TOYS["llada"], *flags, log=Path(folder, "server.log")) as server:
                asyncio.run(measure_health(server.url, calls))
                asyncio.run(measure_slow_grammar(server.url))
        print()
    if loads := selected(scheduler_loads()):
        os.environ["VLLM_ALLOW_LONG_MAX_MODEL_LEN"] = "1"  # No model runs.
        sys.path.append(str(Path(__file__).parents[1] / "tests/support"))
        measure_scheduler(loads)


if __name__ == "__main__":
    main()
