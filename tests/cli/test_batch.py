"""`blockserve batch` on a real engine: one job is interrupted in each way, and then finished."""

import json
import os
import signal
import subprocess
import time
from types import SimpleNamespace

import psutil
import pytest
import vllm
from batch_files import error_message, read_results, request, write_lines
from commands import BLOCKSERVE
from prompts import user_message
from vllm.entrypoints.launchers.run_batch import BatchRequestOutput

from vllm_blockserve.batch.server_args import parse_server_args

CHAT = "/v1/chat/completions"
QUESTION = "What is the capital of Peru?"
ENGINE_ARGS = {
    "dtype": "float32",
    "enforce_eager": True,
    "max_num_seqs": 4,
    "served_model_name": "model",
    "enable_prompt_tokens_details": True,
}


def counting_request(index):
    messages = user_message(f"Count up from {index % 9} to {index % 7 + 20}.")
    options = {"decode_order": 1}
    return request(
        f"count-{index}", CHAT, messages=messages, max_tokens=64, temperature=0, vllm_xargs=options
    )


def responses_request(index):
    return request(f"responses-{index}", "/v1/responses", input=QUESTION)


INFILLING_LINE = request("infilling", prompt="It is", suffix=".", max_tokens=1, temperature=0)
CHAT_LINES = [counting_request(index) for index in range(100)]
RESPONSES_LINES = [responses_request(index) for index in range(101)]
# The engine is stopped while only /v1/responses is left, whose replies don't show an abort.
GOOD_LINES = [INFILLING_LINE, *CHAT_LINES, *RESPONSES_LINES]
BAD_LINES = [
    request("no messages", CHAT),
    request("bad option", prompt="a", vllm_xargs={"threshold": 9}),
    request("stream", prompt="a", stream=True),
    request("other model", prompt="a", model="gpt"),
    "{torn",
]


def count_lines(path):
    return path.read_bytes().count(b"\n") if path.exists() else 0


def press_ctrl_c(process):
    os.killpg(process.pid, signal.SIGINT)


def terminate_engine(process):
    for child in process.children():
        if "EngineCore" in " ".join(child.cmdline()):
            child.terminate()


def run_job(folder, interrupt=None, min_num_lines=0):
    """Run the command, and call `interrupt` on it once it has ten more results, and enough."""
    output = folder / "out.jsonl"
    min_num_lines = max(min_num_lines, count_lines(output) + 10)
    engine_args = dict(ENGINE_ARGS)
    env = os.environ | {"VLLM_API_KEY": "secret"}  # It is for servers, and a job ignores it.
    if vllm.__version__ >= "0.35":  # As in `server_harness`.
        engine_args["kernel_config"] = {"enable_jit_warmup": False}
        env["TRITON_INTERPRET"] = "1"
    command = [BLOCKSERVE, "batch", "toy-llada", "-i", "in.jsonl", "-o", output]
    command += ["--engine-args", json.dumps(engine_args)]

    with (folder / "log").open("w") as log:
        process = psutil.Popen(
            command, cwd=folder, env=env, stdout=log, stderr=subprocess.STDOUT, process_group=0
        )
    while process.poll() is None and count_lines(output) < min_num_lines:
        time.sleep(0.01)
    assert process.poll() is None, (folder / "log").read_text()
    children = process.children(recursive=True)
    if interrupt:
        interrupt(process)
    exit_status = process.wait()

    return SimpleNamespace(
        exit_status=exit_status,
        survivors=wait_for_end(children),
        log=(folder / "log").read_text(),
        output=output.read_text(),
    )


def wait_for_end(processes):
    """The processes that are still alive after a while. A container may never reap a zombie."""

    def is_alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 30
    while any(map(is_alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.1)
    return list(filter(is_alive, processes))


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    write_lines(folder / "in.jsonl", BAD_LINES + GOOD_LINES)
    runs = {
        "ctrl-c": run_job(folder, press_ctrl_c),
        "sigkill": run_job(folder, psutil.Popen.kill),
        "engine stopped": run_job(folder, terminate_engine, min_num_lines=115),
        "last": run_job(folder),
    }
    results = read_results(folder / "out.jsonl")
    by_id = {result["custom_id"]: result for result in results}
    return SimpleNamespace(runs=runs, results=results, by_id=by_id)


@pytest.mark.slow
@pytest.mark.usefixtures("server")  # This keeps them in one xdist process, so the job runs once.
class TestInterruptedJob:
    def test_each_id_has_one_result(self, job):
        assert len(job.results) == len(job.by_id) == len(GOOD_LINES + BAD_LINES)

    def test_no_result_is_lost(self, job):
        for run in job.runs.values():
            whole_lines, _, _ = run.output.rpartition("\n")
            assert job.runs["last"].output.startswith(whole_lines)

    def test_the_replies_are_the_servers(self, job, server):
        for line in [INFILLING_LINE, *CHAT_LINES]:
            expected = server.post(line["url"].removeprefix("/v1/"), **line["body"]).json()
            body = job.by_id[line["custom_id"]]["response"]["body"]
            assert body["choices"] == expected["choices"]

    def test_no_reply_of_the_responses_route_is_cut_short(self, job):
        for line in RESPONSES_LINES:
            (message,) = job.by_id[line["custom_id"]]["response"]["body"]["output"]
            assert message["content"][0]["text"] == "It is Lima."

    def test_vllm_reads_the_results_of_chats(self, job):
        for result in job.results:
            if not result["custom_id"].startswith(("responses", "infilling")):
                assert BatchRequestOutput.model_validate(result).custom_id == result["custom_id"]

    @pytest.mark.parametrize(
        ("custom_id", "line_number", "cause"),
        [
            ("no messages", 1, "messages"),
            ("bad option", 2, "threshold=9"),
            ("stream", 3, "can't stream"),
            ("other model", 4, "`gpt` does not exist"),
            ("blockserve-line-5", 5, "not valid JSON"),
        ],
    )
    def test_a_bad_line_gets_its_number_and_cause(self, job, custom_id, line_number, cause):
        message = error_message(job.by_id[custom_id])
        assert message.startswith(f"line {line_number}: ")
        assert cause in message

    def test_the_exit_status_tells_what_happened(self, job):
        statuses = {name: run.exit_status for name, run in job.runs.items()}
        assert statuses == {"ctrl-c": 130, "sigkill": -9, "engine stopped": 1, "last": 3}

    def test_no_engine_outlives_its_job(self, job):
        assert [run.survivors for run in job.runs.values()] == [[]] * len(job.runs)

    def test_ctrl_c_says_how_to_resume_and_prints_no_traceback(self, job):
        assert "Run the same command to resume" in job.runs["ctrl-c"].log
        assert "Traceback" not in job.runs["ctrl-c"].log

    def test_the_progress_and_the_summary_are_shown(self, job):
        assert "00:00 left" in job.runs["last"].log
        assert "tokens/s" in job.runs["last"].log
        assert "207 requests: 202 succeeded, 5 failed." in job.runs["last"].log


def test_engine_args_of_every_type_reach_the_server():
    args = parse_server_args(
        "toy-llada",
        {
            "enable_prefix_caching": False,
            "max_model_len": 512,
            "compilation_config": {"mode": 0},
            "lora_modules": [{"name": "a", "path": "a"}, "b=b"],
            "chat_template": "{{ messages }}",
            "additional_config": {"blockserve": {"policy": "cycle"}},
        },
    )

    assert args.enable_prefix_caching is False
    assert args.max_model_len == 512
    assert args.compilation_config.mode == 0
    assert [module.name for module in args.lora_modules] == ["a", "b"]
    assert args.chat_template == "{{ messages }}"
    assert args.served_model_name == ["toy-llada"]
    assert args.additional_config == {"blockserve": {"policy": "cycle", "max_wait": 86400}}


@pytest.mark.parametrize(
    ("engine_args", "problem"),
    [
        ({"max_model_length": 5}, "such as 'max_model_len'"),
        ({"port": 8000}, "'port' is not an engine argument"),
        ({"dtype": "int3"}, "invalid choice"),
        ({"enforce_eager": "no"}, "not true or false"),
        ({"max_num_queued_reqs": 5}, "use --window"),
    ],
)
def test_a_bad_engine_arg_is_named(engine_args, problem):
    with pytest.raises(ValueError, match=problem):
        parse_server_args("toy-llada", engine_args)
