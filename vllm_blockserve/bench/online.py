"""The `online` experiment: Poisson arrivals at a real `vllm serve`, over HTTP on loopback."""

import asyncio
import itertools
import json
import random
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import aiohttp

from vllm_blockserve.bench.experiments import Run
from vllm_blockserve.bench.generation import GenerationRunner
from vllm_blockserve.bench.results import RunRecord
from vllm_blockserve.bench.trace import Prompt, RequestTrace, Trace
from vllm_blockserve.config.engine_args import flag
from vllm_blockserve.tools.local_server import MODEL_NAME, LocalServer

REQUEST_TIMEOUT_SECONDS = 3600
READ_BUFFER_BYTES = 2**20  # The first event repeats the prompt's token ids, on one line.
NUM_WARMUP_REQUESTS = 2


def measure_online(
    runner: GenerationRunner, runs: Sequence[Run], on_start: Callable[[Run], None]
) -> Iterator[tuple[Run, RunRecord]]:
    """Start a server for each policy in turn, and measure its runs.

    A run's `load` is its arrival rate as a share of capacity. Capacity is the rate at which the
    first server answers the workload when it is sent all at once, so both policies get the same
    arrivals.
    """
    capacity_by_workload: dict[str, float] = {}
    for policy in ("step", "cycle"):
        policy_runs = [run for run in runs if run.system == policy]
        if not policy_runs:
            continue
        on_start(policy_runs[0])
        with _serve(runner, policy) as url:
            for run in policy_runs:
                on_start(run)
                prompts = runner.prompts[run.workload]
                _send_at_once(url, prompts[:NUM_WARMUP_REQUESTS])
                if run.workload not in capacity_by_workload:
                    seconds = _send_at_once(url, prompts).elapsed()
                    capacity_by_workload[run.workload] = len(prompts) / seconds

                request_rate = run.settings["load"] * capacity_by_workload[run.workload]
                rng = random.Random(runner.args.seed)
                intervals = [rng.expovariate(request_rate) for _ in prompts]
                trace = asyncio.run(_send(url, prompts, list(itertools.accumulate(intervals))))

                record = runner.build_record(run, prompts, trace)
                record["requests_per_second"] = request_rate
                yield run, record


@contextmanager
def _serve(runner: GenerationRunner, policy: str) -> Iterator[str]:
    """Run a server with this policy, and yield its URL."""
    flags = _server_flags(runner, policy)
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "server.log"
        with LocalServer(runner.model_config.model, *flags, log=log) as server:
            yield server.url


def _server_flags(runner: GenerationRunner, policy: str) -> list[str]:
    engine_args = {
        "dtype": runner.args.dtype,
        "max_model_len": runner.max_model_len,
        "enforce_eager": runner.args.quick,
    }
    engine_args |= runner.args.engine_args
    additional_config = engine_args.get("additional_config", {})
    server_options = additional_config.get("blockserve", {}) | {"policy": policy}
    engine_args["additional_config"] = additional_config | {"blockserve": server_options}

    flags = []
    for name, value in engine_args.items():
        if value is True:
            flags.append(flag(name))
        elif value is False:
            flags.append(flag(f"no_{name}"))
        elif isinstance(value, str):
            flags += [flag(name), value]
        elif isinstance(value, list):
            flags += [flag(name), *map(str, value)]
        else:
            flags += [flag(name), json.dumps(value)]
    return flags


def _send_at_once(url: str, prompts: Sequence[Prompt]) -> Trace:
    return asyncio.run(_send(url, prompts, arrival_times=[0] * len(prompts)))


async def _send(url: str, prompts: Sequence[Prompt], arrival_times: Sequence[float]) -> Trace:
    trace = Trace(requests=[RequestTrace(arrival_time=time) for time in arrival_times])
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),  # A limit would queue requests in the client.
        timeout=aiohttp.ClientTimeout(total=REQUEST_TIMEOUT_SECONDS),
        read_bufsize=READ_BUFFER_BYTES,
    ) as session:
        completions = [
            _stream_completion(session, url, prompt, trace, index)
            for index, prompt in enumerate(prompts)
        ]
        await asyncio.gather(*completions)
    return trace


async def _stream_completion(
    session: aiohttp.ClientSession, url: str, prompt: Prompt, trace: Trace, index: int
) -> None:
    """Send request `index` of the trace at its arrival time, and record its output."""
    await asyncio.sleep(trace.requests[index].arrival_time - trace.elapsed())
    body = {
        "model": MODEL_NAME,
        "prompt": prompt.token_ids,
        "max_tokens": prompt.max_tokens,
        "temperature": 0,
        "stream": True,
        "return_token_ids": True,
    }
    async with session.post(f"{url}/v1/completions", json=body) as response:
        if response.status != 200:
            raise ValueError(f"the server answered {response.status}: {await response.text()}")
        async for line in response.content:
            if not line.startswith(b"data: {"):
                continue
            event = json.loads(line.removeprefix(b"data: "))
            if "error" in event:
                raise ValueError(f"the server failed a request: {event['error']}")
            choice = event["choices"][0]
            token_ids = choice["token_ids"]
            if choice["finish_reason"] == "stop":
                token_ids = token_ids[:-1]
            trace.add_output(index, token_ids)
    trace.finish(index)
