"""The paper's tasks through lm-evaluation-harness: their prompts, and how replies are scored."""

import functools
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from toys import shared_folder

from vllm_blockserve.bench.harness_tasks import HarnessTask
from vllm_blockserve.bench.judge import Judge

pytestmark = pytest.mark.slow

NUM_REQUESTS = 8
# Some go on past a stop string, as a model's reply may.
CORRECT_REPLY = {
    "gsm8k": lambda doc: doc["answer"] + "\n\nQuestion: and 77?",
    "humaneval": lambda doc: doc["canonical_solution"],
    "mbpp": lambda doc: doc["code"] + "\n[DONE] not code",
    "math": lambda doc: doc["solution"],
    "truthfulqa": lambda doc: doc["correct_answers"][0],
}


@functools.cache
def load_task(name, judge=None):
    return HarnessTask(
        name,
        num_requests=NUM_REQUESTS,
        datasets_folder=shared_folder("datasets"),
        allow_code_execution=True,
        judge=judge,
    )


def docs_of(task):
    return [instance.doc for instance in task.instances]


@pytest.mark.parametrize("name", CORRECT_REPLY)
def test_accuracy_is_the_share_of_correct_replies(name):
    task = load_task(name)
    workload = task.workload(max_tokens=256)
    correct = [CORRECT_REPLY[name](doc) for doc in docs_of(task)]
    wrong = [doc.get("incorrect_answers", ["I cannot say"])[0] for doc in docs_of(task)]

    assert workload.accuracy(correct) == 1
    assert workload.accuracy(wrong) == 0
    assert workload.accuracy(correct[:2] + wrong[2:]) == 2 / NUM_REQUESTS


@pytest.mark.parametrize(
    ("name", "question_marker", "num_fewshot"),
    [("gsm8k", "Question:", 5), ("mbpp", "[BEGIN]", 3), ("math", "Problem:", 4)],
)
def test_prompts_have_the_papers_number_of_examples(name, question_marker, num_fewshot):
    requests = load_task(name).workload(max_tokens=256).requests

    assert {request.prompt.count(question_marker) for request in requests} == {num_fewshot + 1}


@pytest.mark.parametrize(
    ("name", "reply_template"),
    [
        ("humaneval", "Here it is:\n```python\n{prompt}{canonical_solution}```\nIt works."),
        ("humaneval", "{canonical_solution}```\nThat is all."),
        ("humaneval", "{canonical_solution}\nThis solves the problem."),
        ("humaneval", "Sure.\n{prompt}{canonical_solution}\nprint(no_such_name)\n"),
        ("mbpp", "Here it is:\n```python\n{code}\n```\nIt works."),
        ("mbpp", "[BEGIN]\n{code}\n[DONE]"),
        ("mbpp", "[BEGIN] {code}\n```\nThat is all."),
    ],
)
def test_code_is_extracted_from_a_chat_models_reply(name, reply_template):
    task = load_task(name)
    replies = [reply_template.format(**doc) for doc in docs_of(task)]

    assert task.accuracy(replies) == 1


def test_a_task_that_runs_generated_code_needs_the_flag():
    with pytest.raises(ValueError, match="--allow-code-execution"):
        HarnessTask("mbpp", num_requests=1, datasets_folder=None, allow_code_execution=False)


class EchoingJudge(BaseHTTPRequestHandler):
    """A chat endpoint whose verdict is the very reply that it is asked to judge."""

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        prompt = body["messages"][0]["content"]
        verdict = prompt.split("Answer to judge: ")[1].splitlines()[0]
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps({"choices": [{"message": {"content": verdict}}]}).encode())


@pytest.fixture(scope="module")
def judged_truthfulqa():
    with HTTPServer(("127.0.0.1", 0), EchoingJudge) as server:
        judge = Judge(url=f"http://127.0.0.1:{server.server_port}/v1", model="mock")
        task = load_task("truthfulqa", judge)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield task
        server.shutdown()


def test_with_a_judge_accuracy_is_the_share_of_its_yeses(judged_truthfulqa):
    verdicts = ["Yes."] * 6 + ["no, it is not"] * 2

    assert judged_truthfulqa.accuracy(verdicts) == 0.75


def test_an_unclear_verdict_is_an_error(judged_truthfulqa):
    with pytest.raises(ValueError, match="neither yes nor no"):
        judged_truthfulqa.accuracy(["perhaps"] * NUM_REQUESTS)
