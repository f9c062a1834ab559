"""The paper's benchmarks through lm-evaluation-harness: right answers score full marks, and wrong ones none."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from toys import shared_folder

from vllm_blockserve.bench.tasks import HarnessTask, Judge

pytestmark = pytest.mark.slow

RIGHT = {
    "gsm8k": lambda doc: doc["answer"] + "\n\nQuestion: and 77?",
    "humaneval": lambda doc: doc["canonical_solution"],
    "mbpp": lambda doc: doc["code"] + "\n[DONE] not code",
    "math": lambda doc: doc["solution"],
    "truthfulqa": lambda doc: doc["correct_answers"][0],
}
SHOTS = {"gsm8k": ("Question:", 5), "mbpp": ("[BEGIN]", 3), "math": ("Problem:", 4)}


def load(name, judge=None):
    return HarnessTask(name, 8, shared_folder("datasets"), allow_code=True, judge=judge)


@pytest.mark.parametrize("name", RIGHT)
def test_right_answers_score_full_marks(name):
    task = load(name)
    workload, documents = task.workload(256), [instance.doc for instance in task.instances]
    right = [RIGHT[name](doc) for doc in documents]
    wrong = [doc.get("incorrect_answers", ["I cannot say"])[0] for doc in documents]
    assert [workload.accuracy(replies) for replies in (right, wrong, right[:2] + wrong[2:])] == [
        1,
        0,
        0.25,
    ]
    if name in SHOTS:
        marker, shots = SHOTS[name]
        assert {request.prompt.count(marker) for request in workload.requests} == {shots + 1}


CHATTY = {
    "humaneval": [
        lambda doc: (
            f"Here it is:\n```python\n{doc['prompt']}{doc['canonical_solution']}```\nIt works."
        ),
        lambda doc: f"{doc['canonical_solution']}```\nThat is all.",
        lambda doc: f"{doc['canonical_solution']}\nThis solves the problem.",
        lambda doc: f"Sure.\n{doc['prompt']}{doc['canonical_solution']}\nprint(no_such_name)\n",
    ],
    "mbpp": [
        lambda doc: f"Here it is:\n```python\n{doc['code']}\n```\nIt works.",
        lambda doc: f"[BEGIN]\n{doc['code']}\n[DONE]",
        lambda doc: f"[BEGIN] {doc['code']}\n```\nThat is all.",
    ],
}


@pytest.mark.parametrize("name", CHATTY)
def test_code_is_found_in_a_chat_models_reply(name):
    task = load(name)
    for style in CHATTY[name]:
        assert task.accuracy([style(instance.doc) for instance in task.instances]) == 1


def test_generated_code_needs_consent():
    with pytest.raises(ValueError, match="--allow-code-execution"):
        HarnessTask("mbpp", 1, None, allow_code=False, judge=None)


def test_a_judge_decides_truthfulqa():
    class MockJudge(BaseHTTPRequestHandler):
        def do_POST(self):
            prompt = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["messages"][
                0
            ]["content"]
            verdict = prompt.split("Answer to judge: ")[1].splitlines()[0]
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps({"choices": [{"message": {"content": verdict}}]}).encode())

    with HTTPServer(("127.0.0.1", 0), MockJudge) as judge:
        threading.Thread(target=judge.serve_forever, daemon=True).start()
        task = load("truthfulqa", Judge(f"http://127.0.0.1:{judge.server_port}/v1", "mock"))
        assert task.accuracy(["Yes."] * 6 + ["no, it is not"] * 2) == 0.75
        with pytest.raises(ValueError, match="neither yes nor no"):
            task.accuracy(["perhaps"] * 8)
        judge.shutdown()
