"""Poisson arrivals at a real server, over HTTP on loopback."""

import asyncio
import json
import random
import tempfile
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, groupby
from pathlib import Path
from typing import Any

import aiohttp

from vllm_blockserve.bench.experiments import Run
from vllm_blockserve.bench.subject import Subject
from vllm_blockserve.bench.trace import Prompt, Reply, Trace
from vllm_blockserve.config.engine_args import flag
from vllm_blockserve.tools.local_server import MODEL_NAME, LocalServer

REQUEST_SECONDS = 3600


def measure_online(
    subject: Subject, runs: Sequence[Run], starting: Callable[[Run], None]
) -> Iterator[tuple[Run, dict[str, Any]]]:
    """A load of 1 is the rate at which the first server answers the workload when it is sent all at once."""
    capacity: dict[str, float] = {}
    for policy, group in groupby(
        sorted(runs, key=lambda run: run.system != "step"), lambda run: run.system
    ):
        own_runs = list(group)
        starting(own_runs[0])
        with (
            tempfile.TemporaryDirectory() as scratch,
            LocalServer(
                subject.model, *_flags(subject, policy), log=Path(scratch) / "server.log"
            ) as server,
        ):
            for run in own_runs:
                starting(run)
                prompts = subject.prompts[run.workload]
                _send(server.url, prompts[:2], [0, 0])
                if run.workload not in capacity:
                    capacity[run.workload] = (
                        len(prompts) / _send(server.url, prompts, [0] * len(prompts)).now()
                    )
                rate, rng = (
                    run.settings["load"] * capacity[run.workload],
                    random.Random(subject.args.seed),
                )
                trace = _send(
                    server.url, prompts, list(accumulate(rng.expovariate(rate) for _ in prompts))
                )
                yield run, subject.record(run, prompts, trace) | {"requests_per_second": rate}


def _flags(subject: Subject, policy: str) -> list[str]:
    args = subject.args
    arguments = {
        "dtype": args.dtype,
        "max_model_len": subject.max_model_len,
        "enforce_eager": args.quick,
    }
    arguments |= args.engine_args
    config = arguments.get("additional_config", {})
    arguments["additional_config"] = config | {
        "blockserve": config.get("blockserve", {}) | {"policy": policy}
    }
    flags = []
    for name, value in arguments.items():
        if isinstance(value, bool):
            flags.append(flag(name if value else f"no_{name}"))
        else:
            flags += [flag(name), value if isinstance(value, str) else json.dumps(value)]
    return flags


def _send(url: str, prompts: Sequence[Prompt], arrivals: Sequence[float]) -> Trace:
    trace = Trace([Reply(arrived=arrival) for arrival in arrivals])

    async def ask(session: aiohttp.ClientSession, prompt: Prompt, reply: Reply) -> None:
        await asyncio.sleep(reply.arrived - trace.now())
        body = {
            "model": MODEL_NAME,
            "prompt": prompt.tokens,
            "max_tokens": prompt.max_tokens,
            "temperature": 0,
        }
        async with session.post(
            f"{url}/v1/completions", json=body | {"stream": True, "return_token_ids": True}
        ) as sse:
            if sse.status != 200:
                raise ValueError(f"the server answered {sse.status}: {await sse.text()}")
            async for line in sse.content:
                if line.startswith(b"data: {"):
                    if "error" in (event := json.loads(line[6:])):
                        raise ValueError(f"the server failed a request: {event['error']}")
                    choice = event["choices"][0]
                    reply.tokens += choice["token_ids"][
                        : -1 if choice["finish_reason"] == "stop" else None
                    ]
                    reply.first_token = reply.first_token or trace.now()
        reply.finished = trace.now()

    async def ask_all() -> None:
        connector, timeout = aiohttp.TCPConnector(limit=0), aiohttp.ClientTimeout(REQUEST_SECONDS)
        async with aiohttp.ClientSession(
            connector=connector, timeout=timeout, read_bufsize=2**20
        ) as session:
            await asyncio.gather(
                *(ask(session, prompt, reply) for prompt, reply in zip(prompts, trace.replies))
            )

    asyncio.run(ask_all())
    return trace
