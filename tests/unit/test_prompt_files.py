"""The files of `blockserve bench --prompts`: each is read as it was meant, or rejected by line."""

import json
from typing import NamedTuple

import pytest

from vllm_blockserve.bench.prompt_files import read_prompts
from vllm_blockserve.bench.workloads import Request

# Between them these have non-ASCII letters, two of the delimiters, and both kinds of quote.
FIRST = "Où est le café, s'il vous plaît; merci?"
SECOND = 'Say "hi"'
BOTH_REQUESTS = [Request(prompt=FIRST, answer="ici", max_tokens=64), Request(prompt=SECOND)]


class PromptFile(NamedTuple):
    name: str
    text: str
    requests: list[Request] = BOTH_REQUESTS


PROMPT_FILES = [
    PromptFile(
        name="lines.jsonl",
        text=f'{{"prompt": "{FIRST}", "answer": "ici", "max_tokens": 64.0}}\n\n'
        f"{json.dumps(SECOND)}\n",
    ),
    PromptFile(
        name="array.json",
        text=json.dumps(
            [{"Question": FIRST, "answer": "ici", "max_tokens": "64"}, SECOND], indent=1
        ),
    ),
    PromptFile(
        name="comma.csv",
        text=f'id,Prompt,answer,Max Tokens\n1,"{FIRST}",ici,64\n,,,\n\n2,"Say ""hi""",,\n',
    ),
    PromptFile(
        name="semicolon.CSV",
        text="sep=;\nMy prompts;;\nprompt;answer;max_tokens\n"
        f'"{FIRST}";ici;64,0\n;;\n"Say ""hi"""\n',
    ),
    PromptFile(
        name="tabs.tsv",
        text=f'text\tanswer\tmax_tokens\n{FIRST}\tici\t64\nSay "hi"\t\t\n',
    ),
    PromptFile(
        name="pasted.csv",
        text=f'```csv\nprompt,answer,max_tokens\n"{FIRST}",ici,6.4E+01\n{SECOND}\n```\n',
    ),
    PromptFile(
        name="plain.txt",
        text=f"{FIRST}\n  \n{SECOND}",
        requests=[Request(FIRST), Request(SECOND)],
    ),
    PromptFile(
        name="multiline.csv",
        text='prompt\n"one\n\ntwo"\n',
        requests=[Request("one\n\ntwo")],
    ),
    PromptFile(
        name="chat.jsonl",
        text='{"messages": [{"role": "user", "content": "hi"}]}',
        requests=[Request([{"role": "user", "content": "hi"}])],
    ),
]


def write(path, data):
    path.write_bytes(data)
    return path


def system(text):
    return {"role": "system", "content": text}


def user(text):
    return {"role": "user", "content": text}


def assistant(text):
    return {"role": "assistant", "content": text}


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("file", PROMPT_FILES, ids=lambda file: file.name)
def test_each_format_is_read_in_any_unicode_encoding(tmp_path, file, encoding, newline):
    path = write(tmp_path / file.name, file.text.replace("\n", newline).encode(encoding))

    assert read_prompts(path) == file.requests


def test_another_encoding_can_be_named(tmp_path):
    path = write(tmp_path / "a.txt", FIRST.encode("cp1252"))

    assert read_prompts(path, encoding="cp1252") == [Request(FIRST)]


@pytest.mark.parametrize(
    ("file_name", "data", "message"),
    [
        (
            "a.jsonl",
            b'{"prompt": "a"}\n\n{"prompt": "b"\n{"prompt": "c"}\n',
            "line 3: not valid JSON",
        ),
        ("a.jsonl", b'{"prompt": "a"}\n{"promt": "b"}\n', "line 2: no prompt"),
        ("a.jsonl", b'{"prompt": 7}\n', "line 1: prompt=7 is not a string"),
        ("a.jsonl", b'"a"\n{"messages": ["hi"]}\n', "line 2: messages must be"),
        ("a.csv", b'prompt,max_tokens\n"a\nb",1\nc,1.000\n', "line 4: max_tokens='1.000'"),
        ("a.csv", b"prompt\nfine\nnot, quoted\n", "line 3: 2 cells under a header of 1"),
        ("a.csv", b'prompt\nfine\n"never closed\nmore\n', "line 3: not valid CSV"),
        ("a.csv", b"prompt,answer\n,4\n", "line 2: no prompt"),
        ("a.csv", b"what,why\na,b\n", "line 1: no header"),
        ("a.txt", b"fine\r\ncaf\xe9\r\n", "line 2: byte 0xe9 .* --encoding cp1252"),
        ("a.txt", b"PK\x03\x04\n\x00", "line 2: a NUL byte"),
        ("a.txt", b"\n\n", "no prompts"),
    ],
)
def test_an_error_names_its_line(tmp_path, file_name, data, message):
    path = write(tmp_path / file_name, data)

    with pytest.raises(ValueError, match=message):
        read_prompts(path)


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        pytest.param(
            {"instruction": "Reverse.", "input": "fox owl", "output": "owl fox"},
            Request(prompt="Reverse.\n\nfox owl", answer="owl fox"),
            id="Alpaca",
        ),
        pytest.param(
            {"instruction": "Hi", "input": "", "output": "Yo", "text": "### Instruction: Hi Yo"},
            Request(prompt="Hi", answer="Yo"),
            id="Alpaca with its formatted text",
        ),
        pytest.param({"instruction": "No"}, Request(prompt="No"), id="an instruction alone"),
        pytest.param(
            {"instruction": "Who?", "context": "Ann", "response": "A", "category": "qa"},
            Request(prompt="Who?\n\nAnn", answer="A"),
            id="Dolly",
        ),
        pytest.param(
            {"messages": [user("a"), assistant("b"), user("c"), assistant("d")], "prompt": "a"},
            Request(prompt=[user("a"), assistant("b"), user("c")], answer="d"),
            id="a chat, with its first turn repeated",
        ),
        pytest.param(
            {"conversations": [{"from": "human", "value": "a"}, {"from": "gpt", "value": "b"}]},
            Request(prompt=[user("a")], answer="b"),
            id="ShareGPT",
        ),
        pytest.param(
            {"prompt": [user("a")], "completion": "b"},
            Request(prompt=[user("a")], answer="b"),
            id="a chat as the prompt",
        ),
        pytest.param(
            {"system_prompt": "s", "question": "q"},
            Request(prompt=[system("s"), user("q")]),
            id="a system prompt",
        ),
        pytest.param(
            {"prompt": "def f():\n", "canonical_solution": "return 1 + 2", "test": "a b c d"},
            Request(prompt="def f():\n"),
            id="HumanEval",
        ),
        pytest.param(
            {"prompt": "  e\u0301\ufeff\r\n", "_context": "left out on purpose"},
            Request(prompt="  e\u0301\ufeff\r\n"),
            id="text that is not normalized, and a field that is left out",
        ),
    ],
)
def test_the_fields_of_common_datasets_are_understood(tmp_path, record, expected):
    path = write(tmp_path / "a.jsonl", json.dumps(record, ensure_ascii=False).encode())

    assert read_prompts(path) == [expected]


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (
            {"question": "Who?", "context": "Ann", "choices": ["a", "b"]},
            "the text in context, choices may belong",
        ),
        ({"prompt": "a", "question": "b"}, "the text in question"),
        ({"question": "Why?", "background": "It was a dark night."}, "the text in background"),
        ({"messages": [assistant("a")]}, "no turn for the model to answer"),
        ({"Prompt": "a", "prompt": "b"}, "two fields are named 'prompt'"),
        ({"prompt": "\ud800"}, "half of a surrogate pair"),
    ],
)
def test_a_record_that_cannot_be_read_whole_is_rejected(tmp_path, record, message):
    path = write(tmp_path / "a.jsonl", json.dumps(record).encode())

    with pytest.raises(ValueError, match=f"line 1: .*{message}"):
        read_prompts(path)
