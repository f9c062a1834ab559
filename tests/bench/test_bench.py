"""The benchmark's baselines, counting, stored results and command."""

import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import torch
from markdown_it import MarkdownIt
from prompts import user_message
from torch.utils.flop_counter import FlopCounterMode
from toys import END_OF_TEXT, END_OF_TURN, ROOT, reference_outputs, shared_folder, toy_path
from vllm.utils.system_utils import kill_process_tree

from vllm_blockserve.bench import arguments, engine_runs, report, results, summary
from vllm_blockserve.bench.baselines import DenseRun, KeptKVRun
from vllm_blockserve.bench.costs import Network, h200_seconds
from vllm_blockserve.bench.experiments import Run
from vllm_blockserve.bench.subject import Subject
from vllm_blockserve.bench.trace import PassSize, Prompt
from vllm_blockserve.bench.workloads import Request, Workload
from vllm_blockserve.cli import main
from vllm_blockserve.reference.loader import load_reference_model
from vllm_blockserve.tools.engine import read_model_config

BLOCKSERVE = Path(sys.executable).with_name("blockserve")
FORMAT_1_EXPERIMENTS = "speed rq1 rq2 rq3 rq4 rq5 timeline host scaling online"
VANILLA = {"cache": "none", "suffix": "full", "rule": "quota", "steps": 32}


def plain(family):
    model_config = read_model_config(str(toy_path(family)))
    return load_reference_model(
        model_config, torch.float32, torch.device("cpu")
    ), model_config.hf_config


@pytest.mark.parametrize(
    ("family", "options", "run"),
    [
        ("llada", VANILLA, lambda dense: dense.in_groups(2, vanilla=True)),
        *[
            (family, {"suffix": "full"}, lambda dense: dense.in_groups(3, vanilla=False))
            for family in ("llada", "dream")
        ],
        *[(family, {}, lambda dense: dense.as_published(600)) for family in ("llada", "dream")],
    ],
)
def test_each_baseline_gives_the_published_samplers_tokens(family, options, run):
    cases = [case for case in reference_outputs(family) if case["options"] == options]
    trace = run(
        DenseRun(
            *plain(family),
            [Prompt(case["prompt"], case["max_tokens"]) for case in cases],
            stop_ids=[],
        )
    )
    assert cases and [reply.tokens for reply in trace.replies] == [case["tokens"] for case in cases]


@pytest.mark.parametrize("family", ["sdar", "fast-dllm-v2", "nemotron-diffusion", "llada2"])
def test_the_block_causal_baseline_gives_the_authors_tokens(family):
    cases = [case for case in reference_outputs(family) if not case["options"]]
    run = KeptKVRun(
        *plain(family), [Prompt(case["prompt"], case["max_tokens"]) for case in cases], stop_ids=[]
    )
    replies = run.in_groups_until_stopped(3).replies
    assert len(cases) > 1 and [reply.tokens for reply in replies] == [
        case["tokens"] for case in cases
    ]


def test_only_tokens_before_the_stop_count(llada):
    chat = [
        {"role": "system", "content": "Notes:" + " note" * 29},
        *user_message("Count up from 3 to 9."),
    ]
    prompts = [
        Prompt(
            llada.llm.get_tokenizer().apply_chat_template(
                chat, add_generation_prompt=True, return_dict=False
            ),
            96,
        )
    ]
    static = DenseRun(*plain("llada"), prompts, [END_OF_TEXT, END_OF_TURN]).in_groups(
        1, vanilla=False
    )
    ours = engine_runs.run(llada.llm, prompts, {}, lambda: None)
    assert [len(prompts[0].tokens), len(static.replies[0].tokens), len(ours.replies[0].tokens)] == [
        50,
        10,
        10,
    ]
    assert (static.active_at_refreshes, ours.active_at_refreshes) == ([1, 0, 0], [1])


@pytest.mark.parametrize("family", ["llada", "dream", "sdar"])
def test_counted_flops_are_pytorchs(family):
    model, ids = plain(family), torch.ones(1, 40, dtype=torch.long)
    with (
        torch.nn.attention.sdpa_kernel(torch.nn.attention.SDPBackend.MATH),
        FlopCounterMode(display=False) as counter,
    ):
        model.override_logits(model.hidden(ids, ids, ids.bool(), None, None))
    assert (
        Network.of(model.config).flops(PassSize(40, 40, 1600, 1600, 40))
        == counter.get_total_flops()
    )


def test_the_share_is_of_the_models_median_product_rate():
    rates = [("a", 10), ("a", 100), ("a", 110), ("b", 900), ("b", 900)]
    runs = [
        {"model": model, "product_flops_per_second": rate, "flops": 160, "seconds": 2}
        for model, rate in rates
    ]
    assert summary.product_share(runs[0], [*runs, {"model": "a"}]) == 0.8


def test_results_of_format_1_open_whole(tmp_path):
    path = Path(shutil.copy(ROOT / "tests/data/results_format_1.json", tmp_path))
    stored, text = results.load(path), report.write(path)
    assert {name for run in stored["runs"] for name in run["experiments"]} == set(
        FORMAT_1_EXPERIMENTS.split()
    )
    assert text.count("\n## ") == 12 and len(list(tmp_path.glob("*.png"))) == 8
    assert all(
        f"| {summary.speed(run):.1f} " in text
        for run in stored["runs"]
        if "rq1" in run["experiments"]
    )


@pytest.mark.parametrize(
    "name", ["from_$5_to_$9.txt", "a|b", "<img src=x>", "[a](b)\n# c", "**a** `b` \\"]
)
def test_a_users_names_stay_text_in_the_report_and_its_plots(tmp_path, name):
    stored = results.load(ROOT / "tests/data/results_format_1.json")
    runs = [run for run in stored["runs"] if "speed" in run["experiments"]]
    stored["runs"] = [
        run | {"workload": name, "model": name, "experiments": ["speed"]} for run in runs
    ]
    (tmp_path / "a (1).json").write_text(json.dumps(stored))
    tokens = MarkdownIt().enable("table").parse(report.write(tmp_path / "a (1).json"))
    inline = [token.children for token in tokens if token.type == "inline"]
    assert [part.type for parts in inline for part in parts if part.type != "text"].count(
        "image"
    ) == 1
    cells = [
        "".join(part.content for part in parts)
        for parts in inline
        if {part.type for part in parts} == {"text"}
    ]
    assert (
        cells.count(name.replace("\n", "\\n")) > len(runs)
        and (tmp_path / "a (1)-speed.png").exists()
    )


def test_the_estimate_is_the_roofline():
    lone, crowded = PassSize(32, 16, 0, 0, 0), PassSize(4096, 0, 0, 0, 0)
    assert h200_seconds([lone]) == pytest.approx(2 * 7.5e9 / 4.8e12, rel=0.01)
    assert h200_seconds([crowded], fp8=True) == pytest.approx(2 * 6.98e9 * 4096 / 1978e12, rel=0.01)


def test_dreams_plain_prompts_start_with_its_own_token(tmp_path):
    words = (toy_path("dream", tmp_path) / "tokenizer.json").read_text()
    (tmp_path / "tokenizer.json").write_text(words.replace("<|startoftext|>", "<|beginoftext|>"))
    args = main.build_parser().parse_args(["bench", "--no-chat-template"])
    workloads, runs = {"w": Workload("w", [Request(" 1 2")], 32)}, [Run("w", "step")]
    dream, llada = (
        Subject(read_model_config(str(model)), workloads, runs, args)
        for model in (tmp_path, toy_path("llada"))
    )
    assert dream.prompts["w"][0].tokens == [1, *llada.prompts["w"][0].tokens]


def test_a_slow_run_is_not_reported_as_zero(tmp_path):
    stored = results.load(ROOT / "tests/data/results_format_1.json")
    run = next(run for run in stored["runs"] if "rq1" in run["experiments"])
    stored["runs"] = [run | {"experiments": ["rq1"], "tokens": 19, "seconds": 513}]
    (tmp_path / "slow.json").write_text(json.dumps(stored))
    assert "| 0.037 " in report.write(tmp_path / "slow.json")


@pytest.mark.parametrize(
    ("content", "message"), [('{"format_version": 2}', "format_version 2"), ("{", "not a results")]
)
def test_results_that_this_release_cannot_read(tmp_path, content, message):
    (tmp_path / "a.json").write_text(content)
    with pytest.raises(ValueError, match=message):
        results.load(tmp_path / "a.json")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--tasks humaneval", "--allow-code-execution"),
        ("--judge-url http://127.0.0.1:1/v1", "--judge-model"),
        ("--prompts missing.csv", "missing.csv"),
        ("--experiments rq3 --systems step", "use none of step"),
    ],
)
def test_a_bad_command_gets_one_line(tmp_path, flags, message):
    run = subprocess.run(
        [BLOCKSERVE, "bench", *flags.split()], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 1 and message in run.stderr and "Traceback" not in run.stderr


@pytest.mark.slow
def test_every_experiment_on_a_users_prompts(tmp_path):
    rows = [
        "prompt;answer",
        "What is the capital of Peru?;It is Lima.",
        "",
        "Count up from 1 to 3.;wrong",
    ]
    (tmp_path / "mine.csv").write_bytes("\r\n".join(rows).encode("utf-16"))
    flags = "toy-dream --quick --prompts mine.csv --max-tokens 32 --batch-sizes 2"
    subprocess.run([BLOCKSERVE, "bench", *flags.split()], cwd=tmp_path, check=True)
    stored = results.load(next(tmp_path.glob("results/*.json")))
    assert stored["complete"] and stored["hardware"]["cpu"] and stored["versions"]["vllm"]
    assert {name for run in stored["runs"] for name in run["experiments"]} == set(
        arguments.EXPERIMENTS
    )
    assert {run["accuracy"] for run in stored["runs"] if "host" not in run["experiments"]} == {0.5}
    assert len(list(tmp_path.glob("results/*.png"))) == 8


def wait_for(condition, bench):
    while not condition():
        assert bench.poll() is None
        time.sleep(0.005)


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["between runs", "as the code runner starts"])
def test_an_interrupted_benchmark_ends_and_keeps_its_finished_runs(tmp_path, moment):
    flags = "toy-llada --quick --experiments speed --tasks mbpp --requests 1 --max-tokens 32 --repeats 1000"
    flags += " --allow-code-execution"
    command = [
        BLOCKSERVE,
        "bench",
        *flags.split(),
        "--datasets",
        shared_folder("datasets"),
        "--out",
        tmp_path,
    ]
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as bench:
        try:
            wait_for(
                lambda: any(
                    len(results.load(path)["runs"]) > 3 for path in tmp_path.glob("*.json")
                ),
                bench,
            )
            if moment == "as the code runner starts":
                known = set(bench.children(recursive=True))
                wait_for(lambda: set(bench.children(recursive=True)) - known, bench)
                time.sleep(0.02)
            bench.send_signal(signal.SIGTERM)
            # Every process that it started holds this pipe, so its end shows that they are all gone.
            assert "did not finish" in bench.communicate(timeout=120)[0] and bench.returncode == 130
        finally:
            if bench.poll() is None:
                kill_process_tree(bench.pid)
    stored = results.load(next(tmp_path.glob("*.json")))
    assert not stored["complete"] and {run["system"] for run in stored["runs"]} >= {
        "static",
        "paper",
        "step",
    }
    assert (
        stored["runs"][0]["accuracy"] == 0
        and stored["runs"][0]["requests"][0]["prompt_tokens"] > 500
    )


@pytest.mark.slow
def test_a_block_causal_family_is_measured_against_its_authors_sampler(tmp_path):
    flags = "--quick --requests 2 --max-tokens 16 --workloads short-answer --experiments speed rq5 host drafts"
    subprocess.run(
        [BLOCKSERVE, "bench", toy_path("fast-dllm-v2"), *flags.split()], cwd=tmp_path, check=True
    )
    assert "step / authors" in next(tmp_path.glob("results/*.md")).read_text()
