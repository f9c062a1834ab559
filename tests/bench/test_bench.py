"""`blockserve bench`, run as a user runs it."""

import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from toys import shared_folder, toy_path
from vllm.utils.system_utils import kill_process_tree

from vllm_blockserve.bench import results
from vllm_blockserve.bench.experiments import DEFAULT_EXPERIMENTS

BLOCKSERVE = Path(sys.executable).with_name("blockserve")


def bench_command(flags, *more_arguments):
    return [BLOCKSERVE, "bench", *shlex.split(flags), *more_arguments]


def load_results(folder):
    (path,) = folder.glob("results/*.json")
    return results.load(path)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--tasks humaneval", "--allow-code-execution"),
        ("--judge-url http://127.0.0.1:1/v1", "--judge-model"),
        ("--prompts missing.csv", "missing.csv"),
        ("--experiments rq3 --systems step", "use none of step"),
        ("--experiments infill", "give those in --prompts"),
    ],
)
def test_bad_flags_get_a_message_and_no_traceback(tmp_path, flags, message):
    process = subprocess.run(bench_command(flags), cwd=tmp_path, capture_output=True, text=True)

    assert process.returncode == 1
    assert message in process.stderr
    assert "Traceback" not in process.stderr


@pytest.mark.slow
def test_every_default_experiment_runs_on_a_users_prompts(tmp_path):
    lines = [
        "prompt;answer",
        "What is the capital of Peru?;It is Lima.",
        "",
        "Count up from 1 to 3.;wrong",
    ]
    (tmp_path / "mine.csv").write_bytes("\r\n".join(lines).encode("utf-16"))
    flags = "toy-dream --quick --prompts mine.csv --max-tokens 32 --batch-sizes 2"

    subprocess.run(bench_command(flags), cwd=tmp_path, check=True)

    stored = load_results(tmp_path)
    assert stored["complete"]
    assert stored["hardware"]["cpu"]
    assert stored["versions"]["vllm"]
    runs = stored["runs"]
    assert {name for run in runs for name in run["experiments"]} == set(DEFAULT_EXPERIMENTS)
    assert {run["accuracy"] for run in runs if "host" not in run["experiments"]} == {0.5}
    assert len(list(tmp_path.glob("results/*.png"))) == 8


@pytest.mark.slow
def test_a_block_causal_family_is_measured_against_its_authors_sampler(tmp_path):
    flags = (
        "--experiments speed rq5 host drafts --workloads short-answer "
        "--quick --requests 2 --max-tokens 16"
    )

    subprocess.run(bench_command(flags, toy_path("fast-dllm-v2")), cwd=tmp_path, check=True)

    (report,) = tmp_path.glob("results/*.md")
    assert "step / authors" in report.read_text()


def num_saved_runs(folder):
    return sum(len(results.load(path)["runs"]) for path in folder.glob("results/*.json"))


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None
        time.sleep(0.005)


def wait_for_a_new_child(process):
    known = set(process.children(recursive=True))
    wait_until(lambda: set(process.children(recursive=True)) - known, process)
    time.sleep(0.02)


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["between runs", "as the code runner starts"])
def test_an_interrupted_benchmark_ends_and_keeps_its_finished_runs(tmp_path, moment):
    flags = (
        "toy-llada --experiments speed --tasks mbpp --allow-code-execution "
        "--quick --requests 1 --max-tokens 32 --repeats 1000"
    )
    command = bench_command(flags, "--datasets", shared_folder("datasets").resolve())

    with psutil.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as process:
        try:
            wait_until(lambda: num_saved_runs(tmp_path) > 3, process)
            if moment == "as the code runner starts":
                wait_for_a_new_child(process)
            process.send_signal(signal.SIGTERM)
            # Every process that it started holds this pipe, so its end shows that all are gone.
            report, _ = process.communicate(timeout=120)
        finally:
            if process.poll() is None:
                kill_process_tree(process.pid)

    assert process.returncode == 130
    assert "did not finish" in report
    stored = load_results(tmp_path)
    assert not stored["complete"]
    assert {run["system"] for run in stored["runs"]} >= {"static", "paper", "step"}
    # The task's few-shot prompt was sent, and the toy's reply to it was scored.
    first_run = stored["runs"][0]
    assert first_run["requests"][0]["prompt_tokens"] > 500
    assert first_run["accuracy"] == 0
