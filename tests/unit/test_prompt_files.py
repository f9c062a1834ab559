import json

import pytest

from vllm_blockserve.bench.prompt_files import read_prompts
from vllm_blockserve.bench.workloads import Request

FIRST, SECOND = "Où est le café, s'il vous plaît; merci?", 'Say "hi"'
BOTH = [Request(FIRST, "ici", 64), Request(SECOND)]
FILES = {
    "a.jsonl": (
        f'{{"prompt": "{FIRST}", "answer": "ici", "max_tokens": 64.0}}\n\n{json.dumps(SECOND)}\n',
        BOTH,
    ),
    "a.json": (
        json.dumps([{"Question": FIRST, "answer": "ici", "max_tokens": "64"}, SECOND], indent=1),
        BOTH,
    ),
    "comma.csv": (
        f'id,Prompt,answer,Max Tokens\n1,"{FIRST}",ici,64\n,,,\n\n2,"Say ""hi""",,\n',
        BOTH,
    ),
    "semicolon.CSV": (
        f'sep=;\nMy prompts;;\nprompt;answer;max_tokens\n"{FIRST}";ici;64,0\n;;\n"Say ""hi"""\n',
        BOTH,
    ),
    "a.tsv": (f'text\tanswer\tmax_tokens\n{FIRST}\tici\t64\nSay "hi"\t\t\n', BOTH),
    "pasted.csv": (
        f'```csv\nprompt,answer,max_tokens\n"{FIRST}",ici,6.4E+01\n{SECOND}\n```\n',
        BOTH,
    ),
    "a.txt": (f"{FIRST}\n  \n{SECOND}", [Request(FIRST), Request(SECOND)]),
    "lines.csv": ('prompt\n"one\n\ntwo"\n', [Request("one\n\ntwo")]),
    "chat.jsonl": (
        '{"messages": [{"role": "user", "content": "hi"}]}',
        [Request([{"role": "user", "content": "hi"}])],
    ),
}


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("name", FILES)
def test_files_as_people_save_them(tmp_path, name, encoding, newline):
    text, wanted = FILES[name]
    (tmp_path / name).write_bytes(text.replace("\n", newline).encode(encoding))
    assert read_prompts(tmp_path / name) == wanted


@pytest.mark.parametrize(
    ("name", "data", "message"),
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
def test_what_cannot_be_read_names_its_line(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ValueError, match=message):
        read_prompts(tmp_path / name)


def test_a_named_encoding(tmp_path):
    (tmp_path / "a.txt").write_bytes(FIRST.encode("cp1252"))
    assert read_prompts(tmp_path / "a.txt", "cp1252") == [Request(FIRST)]


def turns(*texts, first=("user", "assistant")):
    return [{"role": first[nth % 2], "content": text} for nth, text in enumerate(texts)]


@pytest.mark.parametrize(
    ("record", "wanted"),
    [
        (
            {"instruction": "Reverse.", "input": "fox owl", "output": "owl fox"},
            Request("Reverse.\n\nfox owl", "owl fox"),
        ),
        (
            {"instruction": "Hi", "input": "", "output": "Yo", "text": "### Instruction: Hi Yo"},
            Request("Hi", "Yo"),
        ),
        (
            {"instruction": "Who?", "context": "Ann", "response": "A", "category": "qa"},
            Request("Who?\n\nAnn", "A"),
        ),
        (
            {"messages": turns("a", "b", "c", "d"), "prompt": "a"},
            Request(turns("a", "b", "c"), "d"),
        ),
        (
            {"conversations": [{"from": "human", "value": "a"}, {"from": "gpt", "value": "b"}]},
            Request(turns("a"), "b"),
        ),
        ({"prompt": turns("a"), "completion": "b"}, Request(turns("a"), "b")),
        (
            {"system_prompt": "s", "question": "q"},
            Request(turns("s", "q", first=("system", "user"))),
        ),
        (
            {"prompt": "def f():\n", "canonical_solution": "return 1 + 2", "test": "a b c d"},
            Request("def f():\n"),
        ),
        (
            {"prompt": "  e\u0301\ufeff\r\n", "_context": "left out on purpose"},
            Request("  e\u0301\ufeff\r\n"),
        ),
    ],
)
def test_common_layouts_are_read_whole_and_as_saved(tmp_path, record, wanted):
    (tmp_path / "a.jsonl").write_text(json.dumps(record, ensure_ascii=False))
    assert read_prompts(tmp_path / "a.jsonl") == [wanted]


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (
            {"question": "Who?", "context": "Ann", "choices": ["a", "b"]},
            "the text in context, choices may belong",
        ),
        ({"prompt": "a", "question": "b"}, "the text in question"),
        ({"question": "Why?", "background": "It was a dark night."}, "the text in background"),
        ({"messages": turns("a", first=["assistant"])}, "no turn for the model to answer"),
        ({"Prompt": "a", "prompt": "b"}, "two fields are named 'prompt'"),
        ({"prompt": "\ud800"}, "half of a surrogate pair"),
    ],
)
def test_a_record_is_never_read_in_part(tmp_path, record, message):
    (tmp_path / "a.jsonl").write_text(json.dumps(record))
    with pytest.raises(ValueError, match=f"line 1: .*{message}"):
        read_prompts(tmp_path / "a.jsonl")
