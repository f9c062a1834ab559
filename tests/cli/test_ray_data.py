"""examples/ray_data_batch.py on a local Ray, through a killed job and then a killed replica."""

import json
import os
import re
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest
import vllm
from local_ray import local_ray
from toys import ROOT, reference_outputs, toy_path

pytestmark = pytest.mark.slow

CASES = reference_outputs("dream")
NUM_CHATS = 60
ENGINE_ARGS = {
    "served_model_name": "toy",
    "dtype": "float32",
    "enforce_eager": True,
    "max_model_len": 512,
    "kv_cache_memory_bytes": 100_000_000,
}
if vllm.__version__ >= "0.35":  # It launches Triton kernels of its own, even on a CPU.
    ENGINE_ARGS["kernel_config"] = {"enable_jit_warmup": False}
STARTED = re.compile(r"pid=(\d+)\).*Started (\d+) rows")
ANSWERED = re.compile(r"pid=(\d+)\).*Answered (\d+) rows")


def request_line(custom_id, url, **body):
    request = {"custom_id": custom_id, "method": "POST", "url": url}
    return json.dumps(request | {"body": {"model": "toy"} | body})


def chat_line(custom_id, question="What is the capital of Peru?", **body):
    messages = [{"role": "user", "content": question}]
    return request_line(custom_id, "/v1/chat/completions", messages=messages, **body)


def reference_line(index, case):
    return request_line(
        f"reference-{index}",
        "/v1/completions",
        prompt=case["prompt"],
        max_tokens=case["max_tokens"],
        vllm_xargs=case["options"],
        ignore_eos=True,
        return_token_ids=True,
    )


def counting_line(index):
    options = {"rule": "quota", "decode_order": True}
    return chat_line(f"chat-{index}", f"Count up from {index} to {index + 9}.", vllm_xargs=options)


# Each has its custom_id in the output, its status, and a part of its error. They start the file.
BAD_LINES = [
    ('{"custom_id": "torn", "bo', None, 400, "not JSON"),
    ("[]", None, 400, "custom_id"),
    (chat_line("option", vllm_xargs={"threshold": "high"}), "option", 400, "threshold"),
    (request_line("messages", "/v1/chat/completions"), "messages", 400, "messages"),
    (request_line("url", "/v1/embeddings", input="a"), "url", 400, "/v1/embeddings"),
    (chat_line("stream", stream=True), "stream", 400, "stream"),
    (chat_line("model", model="other"), "model", 404, "other"),
    (chat_line("long", "a " * 600), "long", 400, "512"),
]
LINES = [line for line, *_ in BAD_LINES]
LINES += [chat_line("twice", n=2, temperature=0.01, seed=0)]
LINES += [counting_line(index) for index in range(1, NUM_CHATS + 1)]
LINES += [reference_line(index, case) for index, case in enumerate(CASES)]
LINES += [chat_line("twice")]


@dataclass
class Run:
    """One run of the script."""

    process: subprocess.Popen
    log: Path

    def count_rows(self, pattern):
        """The number of rows that each replica has logged, by its pid."""
        counts = Counter()
        for pid, num_rows in pattern.findall(self.log.read_text()):
            counts[int(pid)] += int(num_rows)
        return counts

    def num_unfinished_rows(self, pid):
        return self.count_rows(STARTED)[pid] - self.count_rows(ANSWERED)[pid]

    def wait_for(self, condition):
        while not (result := condition()):
            assert self.process.poll() is None, self.log.read_text()[-6000:]
            time.sleep(0.05)
        return result


@contextmanager
def start_job(folder, ray_env, num_replicas):
    command = [sys.executable, ROOT / "examples/ray_data_batch.py", "model", "--cpu"]
    command += ["-i", "requests.jsonl", "-o", "output", "--batch-size", "3"]
    command += ["--replicas", str(num_replicas), "--engine-args", json.dumps(ENGINE_ARGS)]
    env = os.environ | ray_env
    env["PYTHONUNBUFFERED"] = "1"
    env["RAY_DEDUP_LOGS"] = "0"
    env["RAY_DATA_DEFAULT_WAIT_FOR_MIN_ACTORS_S"] = "900"  # So that every replica gets rows.
    log = folder / f"{num_replicas}-replicas.log"
    with log.open("w") as file:
        process = subprocess.Popen(command, cwd=folder, env=env, stdout=file, stderr=file)
    try:
        yield Run(process, log)
    finally:
        process.kill()
        process.wait()


def own_process(pid):
    """The process with this pid among those that the test has started."""
    (process,) = (child for child in psutil.Process().children(recursive=True) if child.pid == pid)
    return process


def kill_while_it_has_rows(run, pid):
    """Kill a replica, and return its child processes, among which is its engine."""
    replica = own_process(pid)
    children = replica.children(recursive=True)
    try:
        for child in children:
            child.suspend()  # Now the replica can finish no more rows.
        time.sleep(2)  # The log of those that it has finished is still on its way.
        run.wait_for(lambda: run.num_unfinished_rows(pid))
        replica.kill()
    finally:
        for child in children:
            with suppress(psutil.NoSuchProcess):
                child.resume()
    return children


def saved_files(folder):
    """The text of each file of replies that Ray's checkpoint has committed."""
    committed = {path.stem for path in folder.glob("output/checkpoint/*.parquet")}
    paths = folder.glob("output/replies/*.jsonl")
    return {path.name: path.read_text() for path in paths if path.stem in committed}


def parse(texts):
    return [json.loads(line) for text in texts for line in text.splitlines()]


def write_inputs(folder):
    """Write the requests, and a Dream whose tokenizer is remote code, as the real one's is."""
    (folder / "requests.jsonl").write_text("\n".join(LINES) + "\n")
    config_file = toy_path("dream", copy_to=folder / "model") / "tokenizer_config.json"
    remote_tokenizer = {
        "tokenizer_class": "DreamTokenizer",
        "auto_map": {"AutoTokenizer": ["tokenization_dream.DreamTokenizer", None]},
    }
    config_file.write_text(json.dumps(json.loads(config_file.read_text()) | remote_tokenizer))


@dataclass
class Job:
    saved_by_first_run: dict[str, str]
    second_run: Run
    killed_pid: int
    left_by_killed_replica: list[psutil.Process]
    files: dict[str, str]

    @property
    def replies(self):
        return parse(self.files.values())

    def choices(self, custom_id):
        (body,) = (
            reply["response"]["body"]
            for reply in self.replies
            if reply["custom_id"] == custom_id and reply["error"] is None
        )
        return body["choices"]

    def failure(self, line_number):
        (reply,) = (
            reply
            for reply in self.replies
            if reply["error"] and error_message(reply).startswith(f"line {line_number}: ")
        )
        return reply


def error_message(reply):
    return reply["error"]["error"]["message"]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A job that is killed and run again. The second run has two replicas, and loses one."""
    folder = tmp_path_factory.mktemp("ray-data")
    write_inputs(folder)
    with pytest.MonkeyPatch.context() as monkeypatch:
        # By default Ray's workers have a low priority, and would starve beside other tests.
        monkeypatch.setenv("RAY_worker_niceness", "0")
        if vllm.__version__ >= "0.35":
            monkeypatch.setenv("TRITON_INTERPRET", "1")
        with local_ray() as ray_env:
            with start_job(folder, ray_env, num_replicas=1) as first:
                first.wait_for(lambda: saved_files(folder))
            saved_by_first_run = saved_files(folder)

            with start_job(folder, ray_env, num_replicas=2) as second:
                killed_pid, *_ = second.wait_for(lambda: second.count_rows(STARTED))
                children = kill_while_it_has_rows(second, killed_pid)
                second.process.wait()
            _, survivors = psutil.wait_procs(children, timeout=10)

    files = {path.name: path.read_text() for path in folder.glob("output/replies/*")}
    return Job(saved_by_first_run, second, killed_pid, survivors, files)


def test_no_row_is_lost_or_repeated(job):
    expected = [custom_id for _, custom_id, *_ in BAD_LINES]
    expected += [json.loads(line)["custom_id"] for line in LINES[len(BAD_LINES) :]]

    assert Counter(reply["custom_id"] for reply in job.replies) == Counter(expected)


def test_the_second_run_keeps_what_the_first_has_saved(job):
    assert 0 < len(parse(job.saved_by_first_run.values())) < len(LINES)
    assert job.saved_by_first_run.items() <= job.files.items()


def test_the_killed_replica_had_unfinished_rows(job):
    assert job.second_run.num_unfinished_rows(job.killed_pid) > 0


def test_the_other_replica_carries_on(job):
    _, after_the_kill = job.second_run.log.read_text().split(f"Worker PID: {job.killed_pid} ", 1)

    assert {int(pid) for pid, _ in ANSWERED.findall(after_the_kill)} - {job.killed_pid}


def test_the_killed_replica_leaves_no_engine_running(job):
    running = [p for p in job.left_by_killed_replica if p.status() != psutil.STATUS_ZOMBIE]

    assert running == []


def test_each_row_is_decoded_with_its_own_options(job):
    token_ids = [job.choices(f"reference-{index}")[0]["token_ids"] for index in range(len(CASES))]

    assert token_ids == [case["tokens"] for case in CASES]


def test_dream_chats_without_remote_code(job):
    (choice,) = job.choices("chat-3")

    assert choice["message"]["content"] == "Sure: 3 4 5 6 7 8 9 10 11 12."
    assert choice["finish_reason"] == "stop"


def test_decode_order_is_kept(job):
    (choice,) = job.choices("chat-3")

    # Two tokens, ten numbers, a full stop and the end of the turn. The quota is one a step.
    assert len(choice["decode_order"]) == 14
    assert len(set(choice["decode_order"])) == 14


def test_every_choice_is_kept(job):
    texts = [choice["message"]["content"] for choice in job.choices("twice")]

    assert texts == ["It is Lima.", "It is Lima."]


@pytest.mark.parametrize("line_number", range(1, len(BAD_LINES) + 1))
def test_a_bad_line_gets_an_error_with_its_number_and_cause(job, line_number):
    _, custom_id, status_code, cause = BAD_LINES[line_number - 1]

    reply = job.failure(line_number)

    assert reply["custom_id"] == custom_id
    assert reply["response"]["status_code"] == status_code
    assert cause in error_message(reply)


def test_a_repeated_custom_id_is_named(job):
    message = error_message(job.failure(len(LINES)))

    assert f'"twice" is already on line {len(BAD_LINES) + 1}' in message


def test_the_summary_and_the_exit_status_report_the_errors(job):
    assert f"{len(BAD_LINES) + 1} of them are errors" in job.second_run.log.read_text()
    assert job.second_run.process.returncode == 3
