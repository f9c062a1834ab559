"""The scripts in examples/ run, and print the right answers."""

import contextlib
import io
import json
import runpy
import sys

import pytest
import vllm
from toys import ROOT, toy_path

EXAMPLES = ROOT / "examples"
COUNT_TO_40 = f"Sure: {' '.join(map(str, range(1, 41)))}."


@pytest.fixture
def run_example(monkeypatch):
    """A function that runs a script as `__main__` in this process, and returns its lines."""

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        # Unlike capsys, this leaves out vLLM's log.
        with contextlib.redirect_stdout(io.StringIO()) as stdout:
            runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return [line.strip() for line in stdout.getvalue().splitlines()]

    return run


@pytest.fixture
def shared_llm(monkeypatch, llada):
    """Make `LLM(...)` return the tests' running engine, which saves each script a start."""

    def get_llm(model, **engine_args):
        assert model == str(toy_path("llada"))
        vllm.EngineArgs(model, **engine_args)  # Raises on an argument that vLLM doesn't have.
        return llada.llm

    monkeypatch.setattr(vllm, "LLM", get_llm)


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.py")))
def test_each_script_has_a_test_here(name):
    assert any(function.startswith(f"test_{name}_") for function in globals())


def test_offline_generation_answers_each_question(run_example, shared_llm):
    lines = run_example("offline_generation")

    assert "It is Lima." in lines
    assert COUNT_TO_40 in lines
    assert "Sure: apple moon tiger." in lines


def test_infilling_fills_the_holes(run_example, shared_llm):
    assert "Sure: 1 2 3 4 5 6 7 8." in run_example("infilling")


def test_structured_output_fits_both_constraints(run_example, shared_llm):
    sentence, *json_lines = run_example("structured_output")

    assert sentence == "It is Lima."
    assert json.loads("".join(json_lines)).keys() == {"capital"}


def test_likelihood_ranks_the_right_answer_first(run_example, shared_llm):
    lines = run_example("likelihood")

    assert len(lines) == 3
    assert lines[0].endswith("It is Lima.")


def test_openai_client_gets_a_reply_its_decode_order_and_a_stream(run_example, server):
    reply, decode_order, streamed = run_example("openai_client", "--base-url", f"{server.url}/v1")

    assert reply == "It is Lima."
    assert "[1, " in decode_order
    assert streamed == COUNT_TO_40


@pytest.fixture
def no_ray_cluster(monkeypatch):
    """Many of Ray's calls start a cluster by themselves, with defaults that leave loopback."""
    monkeypatch.setattr("ray.init", lambda *args, **kwargs: pytest.fail("this would start Ray"))


# test_ray_data.py runs this script on a cluster.
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-i", "absent.jsonl"], "absent.jsonl is not a file"),
        (["-i", __file__, "--replicas", "0"], "--replicas: must be at least 1"),
        (["-i", __file__, "--engine-args", "[]"], "--engine-args: must be a JSON object"),
    ],
)
@pytest.mark.usefixtures("no_ray_cluster")
def test_ray_data_batch_rejects_a_bad_argument(run_example, capsys, arguments, message):
    with pytest.raises(SystemExit, match="2"):
        run_example("ray_data_batch", "model", "-o", "output", *arguments)

    assert message in capsys.readouterr().err


@pytest.fixture
def read_batch_file(no_ray_cluster):
    """A function that gives the rows that ray_data_batch.py reads from a file's bytes."""
    read_blocks = runpy.run_path(str(EXAMPLES / "ray_data_batch.py"))["read_blocks"]

    def read(content):
        blocks = read_blocks(io.BytesIO(content), "requests.jsonl")
        return [row for block in blocks for row in block.to_pylist()]

    return read


def test_ray_data_batch_reads_past_a_bom_blank_lines_and_bad_bytes(read_batch_file):
    rows = read_batch_file(b'\xef\xbb\xbf{"custom_id": "a"}\r\n\r\n\xff\n{"custom_id": "line 3"}')

    assert [row["row_id"] for row in rows] == ['"a"', "line 3", '"line 3"']
    assert [bool(row["problem"]) for row in rows] == [False, True, False]


def test_ray_data_batch_reads_every_line_of_a_long_file(read_batch_file):
    rows = read_batch_file(b"".join(b'{"custom_id": "%d"}\n' % index for index in range(2500)))

    assert [row["line_number"] for row in rows] == list(range(1, 2501))


def test_ray_data_batch_rejects_a_file_with_no_requests(read_batch_file):
    with pytest.raises(ValueError, match="has no requests"):
        read_batch_file(b"\n")
