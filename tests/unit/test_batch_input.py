"""The input of `blockserve batch`: files as people save them, and lines that are no request."""

import codecs
import gzip
import json
import os
from pathlib import Path

import pytest
from batch_files import request, write_lines

from vllm_blockserve.batch import input_file, json_lines
from vllm_blockserve.batch.input_file import open_input

REQUESTS = [request("a", prompt="café, [x] \u2028 {y}"), request("b", prompt="naïve")]
FIRST, SECOND = (json.dumps(each, ensure_ascii=False) for each in REQUESTS)
TEXT = f"{FIRST}\n{SECOND}\n"

SAVED_FORMS = {
    "plain": TEXT.encode(),
    "no final newline": TEXT.rstrip().encode(),
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "CR": TEXT.replace("\n", "\r").encode(),
    "blank lines": f"\n{FIRST}\n \t\n\n{SECOND}\n\n".encode(),
    "byte order mark": TEXT.encode("utf-8-sig"),
    "joined with marks": f"\ufeff{FIRST}\n\ufeff{SECOND}\n".encode(),
    "joined with no newline": f"{FIRST}{SECOND}".encode(),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 with no mark": TEXT.encode("utf-16-le"),
    "UTF-16, big-endian": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "Ctrl-Z": f"{TEXT}\x1a".encode(),
    "commas": f"{FIRST},\n{SECOND},\n".encode(),
    "array": json.dumps(REQUESTS).encode(),
    "indented array": json.dumps(REQUESTS, indent=2).encode(),
    "indented objects": "\n".join(json.dumps(each, indent=2) for each in REQUESTS).encode(),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.jsonl"


def read(path, encoding=None):
    with open_input(path, encoding) as lines:
        return list(lines)


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_are_read_alike(path, form, monkeypatch):
    monkeypatch.setattr(json_lines, "CHUNK_CHARS", 16)  # Every value spans several chunks.
    path.write_bytes(SAVED_FORMS[form])

    lines = read(path)

    assert [line.custom_id for line in lines] == ["a", "b"]
    assert [json.loads(line.body) for line in lines] == [each["body"] for each in REQUESTS]


def test_a_pipe_can_be_read_twice():
    read_end, write_end = os.pipe()
    os.write(write_end, TEXT.encode())
    os.close(write_end)

    with open_input(Path(f"/dev/fd/{read_end}")) as lines:
        assert len(list(lines)) == 2
        assert len(list(lines)) == 2
    os.close(read_end)


def test_another_encoding_fails_its_lines_until_it_is_named(path):
    path.write_bytes(f"{SECOND}\n{json.dumps(request('c'))}".encode("cp1252"))

    accented, plain = read(path)

    assert accented.custom_id == "b"
    assert "--encoding" in accented.problem
    assert plain.problem is None
    assert json.loads(read(path, "cp1252")[0].body) == {"prompt": "naïve"}


@pytest.mark.parametrize(
    ("bad_line", "custom_id", "problem"),
    [
        ('{"custom_id": "x", "body": {', "blockserve-line-2", "not valid JSON"),
        ("[" * 100_000, "blockserve-line-2", "nested too deeply"),
        ("12 monkeys", "blockserve-line-2", "not a JSON object"),
        ({"body": {}}, "blockserve-line-2", "custom_id is missing"),
        (request(None), "blockserve-line-2", "custom_id=None is not a string"),
        (request("x" * 1025), "blockserve-line-2", "longer than 1024"),
        (request("a"), "blockserve-line-2", "custom_id 'a' is repeated from line 1"),
        (request("x") | {"method": "GET"}, "x", "method='GET' is not POST"),
        (request("x", url="/v1/embeddings"), "x", "url='/v1/embeddings' is not supported"),
        (request("x") | {"body": "hi"}, "x", "body is not a JSON object"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_line_fails_alone_with_its_cause(path, bad_line, custom_id, problem):
    write_lines(path, [request("a"), bad_line, request("b")])

    before, bad, after = read(path)

    assert (bad.number, bad.custom_id) == (2, custom_id)
    assert problem in bad.problem
    assert before.problem is None
    assert after.problem is None


def test_a_line_past_the_limit_fails_alone(path, monkeypatch):
    monkeypatch.setattr(json_lines, "MAX_VALUE_CHARS", 200)
    write_lines(path, [request("a", prompt="x" * 1000), request("b")])

    too_long, after = read(path)

    assert "longer than 200" in too_long.problem
    assert (after.number, after.custom_id) == (2, "b")


def test_a_file_past_the_limit_is_refused(path, monkeypatch):
    monkeypatch.setattr(input_file, "MAX_REQUESTS", 2)
    write_lines(path, map(request, "abc"))

    with pytest.raises(ValueError, match="more than 2 requests"):
        read(path)


def test_an_error_in_an_indented_file_names_its_line(path):
    path.write_text(json.dumps(REQUESTS, indent=2).replace('"b"', "b"))

    with pytest.raises(ValueError, match="begins on line 10 is not valid JSON"):
        read(path)


def test_a_compressed_file_is_refused(path):
    path.write_bytes(gzip.compress(TEXT.encode()))

    with pytest.raises(ValueError, match="compressed"):
        read(path)


def test_a_number_is_taken_as_a_custom_id(path):
    write_lines(path, [request(7)])

    assert read(path)[0].custom_id == "7"


def test_a_body_keeps_the_order_of_its_keys(path):
    write_lines(path, [request("a", z=1, a=2)])

    assert list(json.loads(read(path)[0].body)) == ["z", "a"]
