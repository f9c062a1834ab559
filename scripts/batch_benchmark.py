"""Measures `blockserve batch`: results over many kills, speed beside `vllm run-batch`, and memory.

It prints a Markdown table. `make bench-batch` runs it.
"""

import argparse
import collections
import json
import os
import random
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from vllm_blockserve.tools import checkpoints
from vllm_blockserve.tools.local_env import LOCAL_ONLY, OFFLINE

BIN = Path(sys.executable).parent
# `blockserve` sets this itself. On a CPU it saves a process, so `run-batch` gets it too.
NO_WORKER_PROCESS = {"VLLM_ENABLE_V1_MULTIPROCESSING": "0"}
ENV = os.environ | LOCAL_ONLY | OFFLINE | NO_WORKER_PROCESS
# The KV cache is touched a page at a time, so a large one would look like growth.
KV_CACHE_BYTES = 2**27
ENGINE_ARGS = {"dtype": "float32", "enforce_eager": True, "kv_cache_memory_bytes": KV_CACHE_BYTES}
ENGINE_FLAGS = ["--dtype=float32", "--enforce-eager", f"--kv-cache-memory-bytes={KV_CACHE_BYTES}"]


@dataclass
class Run:
    seconds: float
    peak_bytes: int  # Of the command's own process.
    peak_bytes_with_engine: int


def write_input(path: Path, num_lines: int) -> None:
    rng = random.Random(0)
    with path.open("w") as file:
        for index in range(num_lines):
            first = rng.randrange(50)
            question = f"Count up from {first} to {first + rng.randrange(2, 25)}."
            body = {"messages": [{"role": "user", "content": question}], "max_tokens": 64}
            line = {"custom_id": str(index), "method": "POST", "url": "/v1/chat/completions"}
            print(json.dumps(line | {"body": body}), file=file)


def blockserve_batch(model: str, input_path: Path, output_path: Path) -> psutil.Popen:
    files: list[str | Path] = ["-i", input_path, "-o", output_path]
    return start(
        BIN / "blockserve", "batch", model, *files, "--engine-args", json.dumps(ENGINE_ARGS)
    )


def vllm_run_batch(model: str, input_path: Path, output_path: Path) -> psutil.Popen:
    files: list[str | Path] = ["-i", input_path, "-o", output_path]
    # Aging only slows a batch job, and `blockserve batch` switches it off by itself.
    no_aging = '--additional-config={"blockserve": {"max_wait": 86400}}'
    model = checkpoints.resolve(model)
    return start(BIN / "vllm", "run-batch", "--model", model, *files, *ENGINE_FLAGS, no_aging)


def start(*command: str | Path) -> psutil.Popen:
    return psutil.Popen(
        command, env=ENV, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, process_group=0
    )


def measure(process: psutil.Popen) -> Run:
    start_time = time.monotonic()
    peak_bytes = 0
    peak_bytes_with_engine = 0
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            own_bytes = process.memory_info().rss
            children_bytes = sum(each.memory_info().rss for each in process.children(True))
            peak_bytes = max(peak_bytes, own_bytes)
            peak_bytes_with_engine = max(peak_bytes_with_engine, own_bytes + children_bytes)
        time.sleep(0.1)
    if process.returncode != 0:
        sys.exit(f"{process.args} ended with status {process.returncode}")
    return Run(time.monotonic() - start_time, peak_bytes, peak_bytes_with_engine)


def read_replies(path: Path) -> list[tuple[str, str]]:
    results = map(json.loads, path.read_text().splitlines())
    return sorted(
        (result["custom_id"], result["response"]["body"]["choices"][0]["message"]["content"])
        for result in results
    )


def whole_lines(path: Path) -> bytes:
    data = path.read_bytes() if path.exists() else b""
    return data[: data.rfind(b"\n") + 1]


def kills(model: str, folder: Path, args: argparse.Namespace) -> None:
    """A quarter of the kills come during start-up, and the rest while results are written."""
    input_path = folder / "in.jsonl"
    output_path = folder / "killed.jsonl"
    write_input(input_path, args.lines)
    rng = random.Random(args.seed)
    num_rewritten = 0
    for _ in range(args.kills):
        before = whole_lines(output_path)
        process = blockserve_batch(model, input_path, output_path)
        if rng.random() < 0.25:
            time.sleep(rng.uniform(0, 5))
        else:
            target = before.count(b"\n") + rng.randint(1, args.lines // args.kills // 2)
            while process.poll() is None and whole_lines(output_path).count(b"\n") < target:
                time.sleep(0.005)
        if process.poll() is not None:
            sys.exit(f"the job ended with status {process.returncode} before it was killed")
        send_signal = rng.choice([os.kill, os.killpg])
        send_signal(process.pid, rng.choice([signal.SIGKILL, signal.SIGINT, signal.SIGTERM]))
        if process.wait() == 0:
            sys.exit("the job ignored a signal")
        num_rewritten += not whole_lines(output_path).startswith(before)
    measure(blockserve_batch(model, input_path, output_path))
    measure(blockserve_batch(model, input_path, folder / "undisturbed.jsonl"))

    replies = read_replies(output_path)
    counts = collections.Counter(custom_id for custom_id, _ in replies)
    num_different = len(set(replies) - set(read_replies(folder / "undisturbed.jsonl")))
    print(
        f"| {args.kills} kills of a job of {args.lines} lines | {args.lines - len(counts)} lost, "
        f"{len(replies) - len(counts)} repeated, {num_different} unlike an undisturbed job's; "
        f"{num_rewritten} runs changed an earlier result |"
    )


def speed(model: str, folder: Path, args: argparse.Namespace) -> None:
    input_path = folder / "in.jsonl"
    write_input(input_path, args.lines)
    our_seconds = []
    their_seconds = []
    for repeat in range(args.repeats):
        ours = folder / f"ours-{repeat}.jsonl"
        theirs = folder / f"theirs-{repeat}.jsonl"
        our_seconds.append(measure(blockserve_batch(model, input_path, ours)).seconds)
        their_seconds.append(measure(vllm_run_batch(model, input_path, theirs)).seconds)
        if read_replies(ours) != read_replies(theirs):
            sys.exit("the two commands gave different replies")

    def describe(seconds: list[float]) -> str:
        return f"{statistics.median(seconds):.1f} s ({min(seconds):.1f} to {max(seconds):.1f})"

    ratio = statistics.median(their_seconds) / statistics.median(our_seconds)
    print(
        f"| Speed over `vllm run-batch`, {args.lines} lines | {ratio:.2f}x: "
        f"{describe(our_seconds)} against {describe(their_seconds)} |"
    )


def memory(model: str, folder: Path, args: argparse.Namespace) -> None:
    runs = []
    for num_lines in (args.lines, 10 * args.lines):
        write_input(folder / "in.jsonl", num_lines)
        output_path = folder / f"{num_lines}.jsonl"
        runs.append(measure(blockserve_batch(model, folder / "in.jsonl", output_path)))
    small, large = runs

    def describe(before: int, after: int) -> str:
        return f"{after / before - 1:+.1%} ({before / 2**20:.0f} to {after / 2**20:.0f} MiB)"

    print(
        f"| Peak memory, from {args.lines} to {10 * args.lines} lines | "
        f"{describe(small.peak_bytes_with_engine, large.peak_bytes_with_engine)}; "
        f"without the engine's process, {describe(small.peak_bytes, large.peak_bytes)} |"
    )


EXPERIMENTS = {"kills": kills, "speed": speed, "memory": memory}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="toy-llada")
    parser.add_argument("--experiments", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS)
    parser.add_argument("--lines", type=int, default=2000)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    # A shell's background job ignores SIGINT, and the commands would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    print("| Measure | Result |\n| --- | --- |")
    for name in args.experiments:
        with tempfile.TemporaryDirectory() as folder:
            EXPERIMENTS[name](args.model, Path(folder), args)
        sys.stdout.flush()


if __name__ == "__main__":
    main()
