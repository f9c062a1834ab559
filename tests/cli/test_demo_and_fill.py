"""What `blockserve demo` and `blockserve fill` print. They borrow the tests' running engine."""

import re

import pytest

from vllm_blockserve.cli import demo, fill


@pytest.fixture
def demo_output(llada, monkeypatch, capsys):
    llada.configure(max_num_seqs=demo.MAX_NUM_SEQS)
    monkeypatch.setattr(demo, "start_llm", lambda model, engine_args: llada.llm)
    assert demo.demo("toy-llada", {}) == 0
    return capsys.readouterr().out


def test_demo_shows_a_waiting_request_take_the_slot_of_a_finished_one(demo_output):
    timelines = dict(re.findall(r"^  ([A-F])  ([.R=]+) ", demo_output, re.MULTILINE))

    assert timelines["B"] == "R==="
    assert timelines["E"].startswith("....R===")


def test_demo_shows_a_reply_with_masks_and_then_without(demo_output):
    _, frames = demo_output.split("is a mask)")
    first_frame, *_, last_frame = frames.strip().splitlines()

    assert demo.MASK_SYMBOL in first_frame
    assert last_frame.endswith("27 28 29.")


def test_fill_unmasks_one_hole_in_each_forward_pass(llada, monkeypatch, capsys):
    monkeypatch.setattr(fill, "start_llm", lambda model, engine_args: llada.llm)

    assert fill.fill("toy-llada", ["Sure: 1 2 _ 4 5 _ 7."], {}) == 0

    lines = capsys.readouterr().out.splitlines()
    frames = [line for line in lines if line.startswith("  Sure: 1 2")]
    assert [frame.count(fill.MASK_SYMBOL) for frame in frames] == [2, 1, 0]
    assert lines[-1] == "2 holes in 2 forward passes."


def test_fill_rejects_a_text_with_no_hole():
    with pytest.raises(ValueError, match="'snake_case' has no hole"):
        fill.fill("toy-llada", ["snake_case"], {})


def test_fill_rejects_too_many_texts():
    with pytest.raises(ValueError, match="65 texts were given, and the limit is 64"):
        fill.fill("toy-llada", ["a _"] * 65, {})
