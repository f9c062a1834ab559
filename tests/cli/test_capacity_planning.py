"""The commands of the guide to capacity planning run as printed, and measure what it says."""

import json
import math
import random
import re
import shlex
from typing import NamedTuple

import pytest
from commands import VLLM, run
from toys import ROOT, toy_path

from vllm_blockserve.toy import tasks

pytestmark = pytest.mark.slow

GUIDE = (ROOT / "docs/guides/capacity-planning.md").read_text()
OWN_PROMPTS, READ_GAUGE, RANDOM_DATA, OFFLINE = re.findall(r"```sh\n(.*?)\n```", GUIDE, re.DOTALL)
BLOCK_LENGTH = 32
NUM_PROMPTS = 8


class Benchmark(NamedTuple):
    result: dict  # vLLM's result file.
    counts: dict[str, float]  # How much each metric rose.


def run_snippet(snippet, folder, **variables):
    """Run it in a shell that has these variables, and `vllm` on its path."""
    lines = [f'PATH={shlex.quote(str(VLLM.parent))}:"$PATH"']
    lines += [f"{name}={shlex.quote(str(value))}" for name, value in variables.items()]
    return run("sh", "-c", "\n".join([*lines, snippet]), cwd=folder)


def bench_serve(server, snippet, folder, **variables):
    before = server.metrics()
    # Four at a time fit in the KV cache, so no preemption adds a pass.
    run_snippet(
        snippet, folder, URL=server.url, NUM_PROMPTS=NUM_PROMPTS, CONCURRENCY=4, **variables
    )
    counts = {name: value - before.get(name, 0) for name, value in server.metrics().items()}
    return Benchmark(result=json.loads((folder / "result.json").read_text()), counts=counts)


@pytest.fixture(scope="module")
def own_prompts(server, tmp_path_factory):
    folder = tmp_path_factory.mktemp("own_prompts")
    rng = random.Random(0)
    questions = [tasks.request(rng, "up", length=50)[0] for _ in range(NUM_PROMPTS)]
    lines = [json.dumps({"prompt": question}) for question in questions]
    (folder / "prompts.jsonl").write_text("\n".join(lines))
    return bench_serve(server, OWN_PROMPTS, folder, MAX_TOKENS=256)


@pytest.fixture(scope="module")
def variables(own_prompts):
    """As the guide derives them. The server is shared, so its counters stand in for the gauge."""
    counts = own_prompts.counts
    tokens_per_pass = (
        counts["blockserve_fixed_tokens_total"] / counts["blockserve_row_passes_total"]
    )
    mean_reply_len = own_prompts.result["total_output_tokens"] / NUM_PROMPTS
    return {
        "STEPS": math.ceil(BLOCK_LENGTH / tokens_per_pass),
        "INPUT_LEN": round(own_prompts.result["total_input_tokens"] / NUM_PROMPTS),
        "OUTPUT_LEN": BLOCK_LENGTH * math.ceil(mean_reply_len / BLOCK_LENGTH),
    }


@pytest.fixture(scope="module")
def random_data(server, variables, tmp_path_factory):
    return bench_serve(server, RANDOM_DATA, tmp_path_factory.mktemp("random_data"), **variables)


def test_replies_to_own_prompts_end_by_themselves_with_no_padding(own_prompts):
    assert own_prompts.result["completed"] == NUM_PROMPTS
    assert own_prompts.result["total_output_tokens"] < NUM_PROMPTS * 256
    assert own_prompts.counts["blockserve_padding_tokens_total"] == 0


def test_the_gauge_can_be_read(server, own_prompts, tmp_path):
    (line,) = run_snippet(READ_GAUGE, tmp_path, URL=server.url).splitlines()

    assert float(line.split()[-1]) == server.metrics()["blockserve_tokens_fixed_per_pass"]


def test_random_data_takes_the_given_steps_for_each_block_despite_padding(random_data, variables):
    num_blocks = NUM_PROMPTS * variables["OUTPUT_LEN"] // BLOCK_LENGTH

    assert random_data.result["completed"] == NUM_PROMPTS
    assert random_data.counts["blockserve_padding_tokens_total"] > 0
    assert random_data.counts["blockserve_row_passes_total"] == num_blocks * variables["STEPS"]


def test_random_data_takes_about_the_work_of_own_prompts(random_data, own_prompts):
    name = "blockserve_computed_tokens_total"

    # STEPS is rounded up, which adds less than one pass to each block.
    excess = random_data.counts[name] - own_prompts.counts[name]
    assert 0 <= excess < own_prompts.counts["blockserve_fixed_tokens_total"]


def test_the_offline_benchmark_gets_no_warning_of_padding(tmp_path):
    stdout = run_snippet(
        f"{OFFLINE} --enforce-eager 2>&1",
        tmp_path,
        MODEL=toy_path("llada"),
        INPUT_LEN=32,
        OUTPUT_LEN=128,
        STEPS=2,
        NUM_PROMPTS=NUM_PROMPTS,
    )

    assert json.loads((tmp_path / "result.json").read_text())["num_requests"] == NUM_PROMPTS
    assert f"Total num output tokens:  {NUM_PROMPTS * 128}" in stdout
    assert "end-of-text padding" not in stdout
