"""`blockserve tune` on real engines, and its output pasted into real servers."""

import json
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from masked_lm import SEP, save_tiny_modernbert
from prompts import greedy_params, random_prompt, user_message
from server_harness import Server
from toys import MASK, TOYS
from vllm import EngineArgs
from vllm.utils.argparse_utils import FlexibleArgumentParser

from vllm_blockserve.bench import engine_runs
from vllm_blockserve.bench.tokenization import tokenize_workload
from vllm_blockserve.bench.trace import Prompt, RequestFailedError
from vllm_blockserve.bench.tune.settings import as_request_field, as_server_flag, plan_sweep
from vllm_blockserve.bench.tune.sweep import Sweep
from vllm_blockserve.bench.workloads import Request, Workload
from vllm_blockserve.cli.main import main
from vllm_blockserve.decoding.model_spec import ModelSpec
from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.models.family import get_server_options
from vllm_blockserve.tools import engine as engine_tools
from vllm_blockserve.tools import local_env

BLOCKSERVE = Path(sys.executable).with_name("blockserve")
PROMPTS = [Prompt(random_prompt(70, seed), max_tokens=16) for seed in range(3)]


def plan_for(engine, thresholds=(0.0, 0.9), block_lengths=(8,), refresh_intervals=(1,)):
    spec = engine.scheduler.model_spec
    defaults = engine.scheduler.options.defaults
    return plan_sweep(spec, defaults, None, thresholds, block_lengths, refresh_intervals)


def fail_when(monkeypatch, engine, should_fail):
    """Give NaN logits to the runs for whose options `should_fail` is true."""
    run_engine = engine_runs.run_engine

    def run(llm, prompts, options, **kwargs):
        factor = torch.nan if should_fail(options) else 1
        with engine.override_logits(lambda logits: logits * factor):
            return run_engine(llm, prompts, options, **kwargs)

    monkeypatch.setattr(engine_runs, "run_engine", run)


@pytest.fixture(params=TOYS)
def any_family(request, engines):
    yield from engines(request.param).lend()


@pytest.fixture
def sdar(engines):
    yield from engines("sdar").lend()


def test_each_setting_gets_the_replies_of_its_own_options(any_family):
    plan = plan_for(any_family, refresh_intervals=[2])
    workload = Workload(name="mine", requests=[Request("Count up from 3 to 9.")], max_tokens=16)
    prompts = PROMPTS + tokenize_workload(workload, any_family.llm.model_config, True)

    result = Sweep(any_family.llm, plan, prompts).run(num_repeats=1)

    for setting in plan.settings:
        params = greedy_params(16, setting.options, ignore_eos=False)
        outputs = any_family.generate_outputs([prompt.token_ids for prompt in prompts], params)
        assert result.measurements[setting].replies == [output.text for output in outputs]
    lowest_threshold = result.measurements[plan.candidates[0]]
    assert lowest_threshold.num_passes < result.measurements[plan.baseline].num_passes


def test_the_baseline_unmasks_one_token_a_pass_however_sure_the_model_is(any_family):
    options = plan_for(any_family).baseline.options | {"decode_order": True}

    with any_family.constant_logits({100: 1000.0}):
        (output,) = any_family.generate_outputs([random_prompt(32)], greedy_params(32, options))

    assert len(set(output.decode_order)) == 32


def test_no_run_finds_its_prompts_in_the_prefix_cache(sdar, monkeypatch):
    run_engine = engine_runs.run_engine
    first_positions = []

    def run(llm, prompts, options, **kwargs):
        with sdar.record_passes() as passes:
            trace = run_engine(llm, prompts, options, **kwargs)
        first_positions.append(passes[0]["0"].start_pos)
        return trace

    monkeypatch.setattr(engine_runs, "run_engine", run)

    Sweep(sdar.llm, plan_for(sdar), PROMPTS).run(num_repeats=2)

    assert set(first_positions) == {0}


def test_every_setting_is_warmed_up_before_any_is_timed(llada, monkeypatch):
    plan = plan_for(llada, block_lengths=[8, 16])
    runs = []
    fail_when(monkeypatch, llada, runs.append)

    result = Sweep(llada.llm, plan, PROMPTS).run(num_repeats=2)

    untimed_runs = runs[: -2 * len(plan.settings)]
    for setting in plan.settings:
        assert setting.options in untimed_runs
        assert len(result.measurements[setting].times) == 2


def test_a_setting_with_a_failed_request_is_not_scored_and_the_sweep_goes_on(llada, monkeypatch):
    plan = plan_for(llada)
    failing, other = plan.candidates
    runs = []

    def fails_in_its_last_run(options):
        runs.append(options)
        return options == failing.options and runs.count(options) == 4  # Two are its warm-up.

    fail_when(monkeypatch, llada, fails_in_its_last_run)

    result = Sweep(llada.llm, plan, PROMPTS).run(num_repeats=2)

    assert result.failures == {failing: "request 1 failed: NaN logits"}
    assert result.measurements.keys() == {plan.baseline, other}


def test_a_failed_request_of_the_baseline_ends_the_sweep(llada, monkeypatch):
    fail_when(monkeypatch, llada, lambda options: "rule" in options)

    with pytest.raises(ValueError, match="With one token a pass, request 1 failed: NaN logits"):
        Sweep(llada.llm, plan_for(llada), PROMPTS).run(num_repeats=1)


def test_a_rejected_request_is_named_and_leaves_the_engine_idle(llada):
    with pytest.raises(RequestFailedError, match="request 4 failed: the prompt is empty"):
        engine_runs.run_engine(llada.llm, [*PROMPTS, Prompt([], max_tokens=8)], {})

    llada.assert_idle()


def test_a_pasted_request_field_gives_the_replies_that_were_scored(llada, server):
    plan = plan_for(llada, refresh_intervals=[2])
    result = Sweep(llada.llm, plan, PROMPTS).run(num_repeats=1)
    token_ids = [prompt.token_ids for prompt in PROMPTS]

    for setting, measurement in result.measurements.items():
        field = json.loads(f"{{{as_request_field(setting)}}}")
        choices = server.post(prompt=token_ids, max_tokens=16, **field).json()["choices"]

        assert [choice["text"] for choice in choices] == measurement.replies
    assert len({tuple(each.replies) for each in result.measurements.values()}) > 1


def test_vllms_parser_reads_the_pasted_flag_as_the_servers_defaults(tmp_path):
    """On ModernBERT, which the flag must also ask BlockServe to serve."""
    plan = plan_sweep(ModelSpec(MASK, 512), RequestOptions(cache="none"), None, [0.25], [4])
    flag = as_server_flag(plan.candidates[0], {"blockserve": {"policy": "cycle"}})
    parser = EngineArgs.add_cli_args(FlexibleArgumentParser())

    args = parser.parse_args(["--model", str(save_tiny_modernbert(tmp_path)), *shlex.split(flag)])

    options = get_server_options(EngineArgs.from_cli_args(args).create_engine_config())
    assert options.defaults == RequestOptions(cache="none", threshold=0.25, block_length=4)
    assert options.policy == "cycle"


def test_a_plain_prompt_loses_its_closing_token_as_on_a_server(tmp_path):
    model_config = engine_tools.read_model_config(str(save_tiny_modernbert(tmp_path)))
    workload = Workload(name="mine", requests=[Request("Count up")], max_tokens=8)

    (prompt,) = tokenize_workload(workload, model_config, use_chat_template=False)

    assert SEP not in prompt.token_ids


# The command


@pytest.fixture
def run_tune(llada, tmp_path, monkeypatch):
    """Run the command in this process, on the shared engine, and return its exit status."""
    lines = [
        "prompt;answer",
        "What is the capital of Peru?;It is Lima.",
        "Count up from 1 to 3.;wrong",
    ]
    (tmp_path / "mine.csv").write_text("\n".join(lines))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(local_env, "prepare", lambda offline, show_warnings: None)
    monkeypatch.setattr(signal, "signal", lambda *args: None)
    monkeypatch.setattr(engine_tools, "start_llm", lambda *args: llada.llm)

    def run(flags=""):
        command = "tune toy-llada --prompts mine.csv --max-tokens 16 --thresholds 0.9"
        with pytest.raises(SystemExit) as exit_info:
            main(shlex.split(f"{command} --block-lengths 8 16 --refresh-intervals 1 {flags}"))
        return exit_info.value.code

    return run


def test_the_command_scores_a_files_answers_and_writes_a_report_and_a_plot(run_tune, capsys):
    assert run_tune() == 0

    printed = capsys.readouterr()
    (report,) = Path("results").glob("tune-*.md")
    assert report.read_text().startswith(printed.out.partition("\nReport: ")[0])
    assert report.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert len(re.findall(r"\| 50.0% +\|", printed.out)) == 3
    assert "12/12" in printed.err


def test_a_failed_request_shows_in_the_report_and_the_status(run_tune, llada, monkeypatch, capsys):
    fail_when(monkeypatch, llada, lambda options: options["block_length"] == 16)

    assert run_tune() == 1
    assert "Not scored: threshold=0.9 block_length=16" in capsys.readouterr().out


def test_an_interrupt_reports_the_runs_that_finished(run_tune, llada, monkeypatch, capsys):
    runs = []

    def interrupt_the_baselines_repeat(options):
        runs.append(options)
        if "rule" in options and runs.count(options) == 4:  # Two are its warm-up.
            raise KeyboardInterrupt

    fail_when(monkeypatch, llada, interrupt_the_baselines_repeat)

    assert run_tune() == 130
    assert "did not finish" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--prompts missing.csv", "missing.csv"),
        ("--thresholds 90", "threshold=90.0 is not valid"),
        ("""--engine-args '{"max_model_len": 20}' """, "above max_model_len (20)"),
        ("""--max-tokens 60 --engine-args '{"max_model_len": 64}' """, "context length (64)"),
        ("--out mine.csv", "mine.csv"),
    ],
)
def test_bad_input_is_rejected_before_an_engine_starts(run_tune, monkeypatch, flags, message):
    monkeypatch.setattr(engine_tools, "start_llm", lambda *args: pytest.fail("it started"))

    assert message in run_tune(flags)


@pytest.mark.slow
def test_the_printed_flag_starts_a_server_that_decodes_with_the_setting(tmp_path):
    model = save_tiny_modernbert(tmp_path / "model")
    (tmp_path / "mine.txt").write_text("Count up from 1 to 3.\nRepeat: fox owl rose.\n")
    flags = "--prompts mine.txt --max-tokens 16 --thresholds 0 --block-lengths 4 --max-loss 99.9"
    engine_args = '--engine-args={"enforce_eager": true}'
    command = [BLOCKSERVE, "tune", model, *flags.split(), engine_args]
    report = subprocess.check_output(command, cwd=tmp_path, text=True)
    flag = re.findall(r"--additional-config .*", report)[-1]
    shell_words = subprocess.check_output(f"printf '%s\\n' {flag}", shell=True, text=True)
    field = json.loads("{" + re.findall(r'"vllm_xargs": .*', report)[-1] + "}")

    with Server(
        model, "--enforce-eager", *shell_words.splitlines(), log=tmp_path / "log"
    ) as server:

        def reply(**body):
            messages = user_message("Count up from 1 to 3.")
            response = server.post("chat/completions", messages=messages, max_tokens=16, **body)
            return response.json()["choices"][0]["message"]["content"]

        assert reply() == reply(**field)
        assert reply() != reply(
            vllm_xargs={"rule": "threshold", "threshold": 0, "block_length": 16}
        )
    (defaults,) = re.findall(r"decoding defaults: .*", server.log.read_text())
    for name, value in field["vllm_xargs"].items():
        assert f"{name}={value}" in defaults
    assert "refresh_interval is not swept for ModernBERT" in report
