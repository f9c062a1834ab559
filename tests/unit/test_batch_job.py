"""A batch job ends with each id once, whatever interrupts it, and harms no other file."""

import asyncio
import json
import random
import resource
import shutil
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import pytest
from batch_files import Job, echo, error_message, request, write_lines

from vllm_blockserve.batch.output_file import OutputFile

IDS = [f"id-{index:02}" for index in range(40)]
STORED_JOB = Path(__file__).parents[1] / "data" / "batch_format_1"


@pytest.fixture
def job(tmp_path):
    job = Job(tmp_path)
    write_lines(job.input, [request(each, prompt=f"é {each}") for each in IDS])
    return job


def append_to_input(job, *lines):
    write_lines(job.input, [*job.input.read_text().splitlines(), *lines])


def run_command(job, output=None, stdout=subprocess.PIPE):
    """These end before an engine is needed."""
    command = [sys.executable, "-c", "from vllm_blockserve.cli.main import main; main()"]
    arguments = ["batch", "model", "-i", job.input, "-o", output or job.output]
    return subprocess.run(
        [*command, *arguments], stdout=stdout, stderr=subprocess.PIPE, text=True, timeout=60
    )


def test_a_job_resumes_from_an_output_cut_at_any_byte(job):
    write_lines(job.input, [request("a", prompt="é"), "{bad", request("b", prompt="😀")])
    job.run()
    complete = job.output.read_bytes()

    for num_bytes in range(len(complete) + 1):
        job.output.write_bytes(complete[:num_bytes])
        job.run()
        assert job.output.read_bytes() == complete, num_bytes


@pytest.mark.parametrize("tail", [b"\0" * 99, b'{"id":"blockserve-1\0\0', b'{"id": "x", "cu\n'])
def test_a_torn_last_line_is_made_again(job, tail):
    job.run()
    whole_lines = job.output.read_bytes().splitlines(keepends=True)[:-1]
    job.output.write_bytes(b"".join(whole_lines) + tail)

    assert job.run() == IDS[-1:]
    assert job.result_ids == IDS


@pytest.mark.parametrize("seed", range(5))
def test_an_engine_that_keeps_dying_loses_and_repeats_nothing(job, seed):
    rng = random.Random(seed)

    async def unreliable(line):
        for _ in range(rng.randrange(20)):  # Replies come out of order.
            await asyncio.sleep(0)
        if rng.random() < 0.2:
            raise ChildProcessError
        return await echo(line)

    with pytest.raises(ChildProcessError):
        job.run(unreliable, window=8)
    for _ in range(10):
        with suppress(ChildProcessError):
            job.run(unreliable, window=8)
    job.run()

    assert job.result_ids == IDS


@pytest.mark.usefixtures("capsys")  # The limit would also hit a progress bar that goes to a file.
def test_a_full_disk_stops_the_job_with_whole_lines(job):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"can't write to .*out\.jsonl"):
            job.run()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    num_kept = len(job.results)

    assert num_kept > 0
    assert len(job.run()) == len(IDS) - num_kept
    assert job.result_ids == IDS


def test_a_result_is_written_while_an_earlier_request_still_runs(job):
    async def first_waits_for_the_rest(line):
        while line.number == 1 and len(job.results) < len(IDS) - 1:
            await asyncio.sleep(0)
        return await echo(line)

    job.run(first_waits_for_the_rest, window=8)

    assert job.results[-1]["custom_id"] == IDS[0]


@pytest.mark.parametrize(("n", "max_num_lines"), [(1, 8), (4, 2), (10**400, 1)], ids=range(3))
def test_the_window_bounds_the_choices_in_flight(job, n, max_num_lines):
    write_lines(job.input, [request(each, n=n) for each in IDS])
    in_flight = set()
    sizes = []

    async def slow_echo(line):
        in_flight.add(line.custom_id)
        sizes.append(len(in_flight))
        await asyncio.sleep(0.001)
        in_flight.remove(line.custom_id)
        return await echo(line)

    job.run(slow_echo, window=8)

    assert max(sizes) == max_num_lines


def test_an_error_has_its_line_number_and_cause(job):
    append_to_input(job, request("x", fail="too long"))

    job.run()

    assert error_message(job.results[-1]) == "line 41: too long"
    assert job.results[-1]["response"]["status_code"] == 400


def test_errors_are_sent_again_only_on_request(job):
    append_to_input(job, request("x", fail="too long"), "{bad", request(IDS[0]))
    job.run()
    result_ids = job.result_ids

    assert job.run() == []
    assert job.run(retry_failed=True) == ["x"]
    assert job.result_ids == result_ids


def test_a_mended_line_replaces_its_error(job):
    write_lines(job.input, [request("a"), request("b", fail="no"), "{bad"])
    job.run()
    write_lines(job.input, [request("c"), request("b"), request("a")])

    assert job.run() == ["c", "b"]
    assert job.result_ids == ["a", "b", "c"]
    assert job.tally.num_failed == 0


def test_any_text_stays_on_its_line(job):
    prompt = "\ud83d \u2028 \x85 \n \\ \0"
    write_lines(job.input, [request(prompt, prompt=prompt)])

    job.run()

    assert job.results[0]["response"]["body"] == {"prompt": prompt}
    assert job.run() == []


RUN_BATCH_RESULT = {"id": "vllm-1", "custom_id": IDS[0], "response": None, "error": None}


@pytest.mark.parametrize(
    "content",
    [
        b"my notes",
        b"\0" * 100,
        b'{"unfinished": ',
        json.dumps(request("a")).encode(),
        json.dumps(RUN_BATCH_RESULT).encode() + b"\n",
    ],
    ids=range(5),
)
def test_a_file_that_no_job_wrote_is_left_alone(job, content):
    job.output.write_bytes(content)

    with pytest.raises(ValueError, match="It was left as it is"):
        job.run()

    assert job.output.read_bytes() == content


@pytest.mark.parametrize(
    ("lines", "model", "problem"),
    [
        ([request("a", prompt="new")], "model", "is to a different request"),
        ([request("b")], "model", "'a', which the input lacks"),
        ([request("a")], "other", "from the model 'model'"),
    ],
)
def test_the_output_of_another_job_is_left_alone(job, lines, model, problem):
    write_lines(job.input, [request("a"), "{bad"])
    job.run()
    content = job.output.read_bytes()
    write_lines(job.input, lines)

    with pytest.raises(ValueError, match=problem):
        job.run(model=model)

    assert job.output.read_bytes() == content


def test_the_errors_of_another_job_are_left_alone(job):
    write_lines(job.input, [request("a", fail="no")])
    job.run()
    write_lines(job.input, [request("b")])

    with pytest.raises(ValueError, match="output of another job"):
        job.run()


def test_a_job_stops_if_its_output_is_deleted(job):
    async def delete_output(line):
        job.output.unlink(missing_ok=True)
        return await echo(line)

    with pytest.raises(OSError, match="was deleted"):
        job.run(delete_output)


def test_a_file_that_replaced_an_empty_output_is_kept(job):
    with closing(OutputFile(job.output)):
        job.input.replace(job.output)

    assert job.output.exists()


def test_an_output_that_also_gets_the_log_is_refused(job):
    with job.output.open("w") as log:
        process = run_command(job, stdout=log)

    assert "also gets this command's log" in process.stderr


def test_ids_that_could_not_be_decoded_do_not_bar_a_mended_input(job):
    text = f"{json.dumps(request('é'), ensure_ascii=False)}\n{json.dumps(request('a'))}"
    job.input.write_bytes(text.encode("cp1252"))
    job.run()
    assert job.result_ids == ["a", "blockserve-line-1"]
    job.input.write_bytes(text.encode())

    assert job.run() == ["é"]


@pytest.mark.parametrize("was_rewritten", [False, True])
def test_two_jobs_cannot_write_one_file(job, was_rewritten):
    job.run()
    with closing(OutputFile(job.output)) as output:
        if was_rewritten:
            output.drop_results(lambda result: result.custom_id == IDS[0])
        list(output.read())

        second = run_command(job)

    assert second.returncode == 1
    assert "another job is writing" in second.stderr


def test_the_input_is_refused_as_the_output(job):
    link = job.output.with_name("link")
    link.symlink_to(job.input)

    assert "is the input" in run_command(job, output=link).stderr


def test_a_file_with_no_request_is_refused_and_leaves_no_output(job):
    job.input.write_text("prompt\nWhat is the capital of Peru?\n")

    assert "holds no request in OpenAI's batch format (line 1" in run_command(job).stderr
    assert not job.output.exists()


def test_a_finished_job_exits_with_0(job):
    job.run()

    process = run_command(job)

    assert process.returncode == 0
    assert process.stdout == "40 requests: 40 succeeded, 0 failed.\n"


def test_a_finished_job_with_failures_exits_with_3_and_shows_them_as_text(job):
    append_to_input(job, request("x", fail="\x1b[2J"))
    job.run()

    process = run_command(job)

    assert process.returncode == 3
    assert process.stdout == "41 requests: 40 succeeded, 1 failed.\n  line 41: \\x1b[2J\n"


def test_a_field_beside_the_body_is_warned_of(job):
    append_to_input(job, request("x") | {"vllm_xargs": {}})
    job.run()

    assert "['vllm_xargs'], which have no effect" in run_command(job).stderr


def test_a_job_stored_in_format_1_resumes(tmp_path):
    shutil.copytree(STORED_JOB, tmp_path, dirs_exist_ok=True)
    job = Job(tmp_path)
    stored = job.output.read_bytes()

    assert job.run(model="toy-llada") == ["unanswered"]
    assert job.output.read_bytes().startswith(stored)
    assert job.tally.num_failed == 2
