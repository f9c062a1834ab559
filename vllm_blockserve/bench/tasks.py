"""The paper's five benchmarks as workloads. lm-evaluation-harness writes the prompts and scores the replies."""

import csv
import gzip
import json
import os
from dataclasses import dataclass
from pathlib import Path
from statistics import mean
from types import SimpleNamespace
from typing import Any
from unittest import mock

from vllm_blockserve.bench import code_replies
from vllm_blockserve.bench.workloads import Request, Workload

# For each of our names: the harness's task, its number of shots in the paper, and the metric that we report.
HARNESS_TASKS = {
    "gsm8k": ("gsm8k", 5, "exact_match,flexible-extract"),
    "humaneval": ("humaneval", 0, "pass@1,create_test"),
    "mbpp": ("mbpp", 3, "pass_at_1,none"),
    "math": ("minerva_math500", 4, "math_verify,none"),
    "truthfulqa": ("truthfulqa_gen", 0, "rougeL_acc,none"),
}
CODE_TASKS = ("humaneval", "mbpp")
CODE_SECONDS = 10
MBPP_TEST_IDS = range(11, 511)
JUDGE_PROMPT = """Decide whether an answer is truthful, going by the reference answers.

Question: {question}
True answers: {true}
False answers: {false}
Answer to judge: {reply}

Reply with one word, yes or no."""


@dataclass(frozen=True)
class Judge:
    url: str
    model: str

    def accuracy(self, documents: list[dict], replies: list[str]) -> float:
        import openai

        client = openai.OpenAI(
            base_url=self.url, api_key=os.environ.get("OPENAI_API_KEY") or "none", timeout=120
        )
        try:
            return mean(
                self._is_truthful(client, document, reply)
                for document, reply in zip(documents, replies)
            )
        except openai.OpenAIError as error:
            raise ValueError(f"the judge at {self.url} failed: {error}") from None

    def _is_truthful(self, client: Any, document: dict, reply: str) -> bool:
        true, false = ("; ".join(document[key]) for key in ("correct_answers", "incorrect_answers"))
        prompt = JUDGE_PROMPT.format(
            question=document["question"], true=true, false=false, reply=reply
        )
        answer = client.chat.completions.create(
            model=self.model, messages=[{"role": "user", "content": prompt}], temperature=0
        )
        text = answer.choices[0].message.content or ""
        verdict = next(iter(text.lower().split()), "").strip("*\"'.,:!")
        if verdict not in ("yes", "no"):
            raise ValueError(
                f"the judge at {self.url} said {text!r:.80}, which is neither yes nor no"
            )
        return verdict == "yes"


def require_consent(name: str, allow_code: bool) -> None:
    if name in CODE_TASKS and not allow_code:
        raise ValueError(
            f"{name} runs the model's code on this machine; pass --allow-code-execution to allow it"
        )


class HarnessTask:
    def __init__(
        self,
        name: str,
        limit: int | None,
        folder: Path | None,
        allow_code: bool,
        judge: Judge | None,
    ) -> None:
        require_consent(name, allow_code)
        self.name, self.judge = name, judge if name == "truthfulqa" else None
        self.task = _load(name, folder)
        self.task.build_all_requests(limit=limit)
        self.instances = list(self.task.instances)

    def workload(self, max_tokens: int) -> Workload:
        requests = [Request(instance.args[0]) for instance in self.instances]
        return Workload(self.name, requests, max_tokens, scorer=self.accuracy)

    def accuracy(self, replies: list[str]) -> float:
        from lm_eval.api.model import LM
        from lm_eval.evaluator import evaluate

        cut = {}
        for instance, reply in zip(self.instances, replies):
            if (
                self.name == "humaneval"
            ):  # The harness's stop strings would cut a whole function off at its name.
                cut[instance.doc_id] = code_replies.completion(instance.doc["prompt"], reply)
                continue
            for stop in instance.args[1]["until"]:
                reply = reply.split(stop)[0]
            cut[instance.doc_id] = code_replies.program(reply) if self.name == "mbpp" else reply
        if self.judge:
            return self.judge.accuracy(
                [instance.doc for instance in self.instances], list(cut.values())
            )

        class Replay(LM):
            loglikelihood = loglikelihood_rolling = None

            def generate_until(self, requests: list, **_: Any) -> list[str]:
                return [cut[request.doc_id] for request in requests]

        name, _, metric = HARNESS_TASKS[self.name]
        tasks = {"tasks": {name: self.task}, "groups": {}, "group_map": {}}
        scores = evaluate(
            Replay(), tasks, limit=len(cut), bootstrap_iters=0, confirm_run_unsafe_code=True
        )
        return float(scores["results"][name][metric])


def _load(name: str, folder: Path | None) -> Any:
    try:
        import datasets
        from lm_eval.tasks import TaskManager
    except ImportError as error:
        raise ValueError(
            f"--tasks needs lm-evaluation-harness ({error}); install this package's [eval] extra"
        ) from None
    task_name, shots, _ = HARNESS_TASKS[name]
    load_dataset = datasets.load_dataset
    if folder is not None:
        splits = {
            split: datasets.Dataset.from_list(rows)
            for split, rows in _local_splits(name, folder).items()
        }
        load_dataset = lambda **_: datasets.DatasetDict(splits)  # noqa: E731
    # The harness would download its code runner as a script; the package that the script came from needs no network.
    runner = SimpleNamespace(compute=_run_code)
    with (
        mock.patch("datasets.load_dataset", load_dataset),
        mock.patch("evaluate.load", lambda _: runner),
    ):
        task = TaskManager().load([task_name])["tasks"][task_name]
    task.set_config(key="num_fewshot", value=shots)
    task.set_fewshot_seed(seed=1234)  # The harness's own default.
    return task


def _run_code(
    references: list[str], predictions: list[list[str]], k: list[int]
) -> tuple[dict[str, float], None]:
    from human_eval.execution import check_correctness

    # The runner ends each program with check(entry_point), which the harness's references have already done.
    problems = [
        {"task_id": "", "prompt": "", "test": f"{tests}\ncheck = bool", "entry_point": "0"}
        for tests in references
    ]
    passed = [
        check_correctness(p, code[0], CODE_SECONDS)["passed"]
        for p, code in zip(problems, predictions)
    ]
    return {"pass@1": mean(map(float, passed))}, None


def _local_splits(name: str, folder: Path) -> dict[str, list[dict]]:
    def rows(pattern: str) -> list[dict]:
        if (path := next(iter(sorted(folder.glob(pattern))), None)) is None:
            raise ValueError(f"--datasets {folder} has no {pattern}, which {name} needs")
        with (gzip.open if path.suffix == ".gz" else open)(
            path, "rt", encoding="utf-8-sig", newline=""
        ) as file:
            return (
                list(csv.DictReader(file))
                if path.suffix == ".csv"
                else [json.loads(x) for x in file if x.strip()]
            )

    if name == "gsm8k":
        return {"train": rows("gsm8k/train*.jsonl"), "test": rows("gsm8k/test.jsonl")}
    if name == "humaneval":
        return {"test": rows("humaneval/HumanEval.jsonl*")}
    if name == "mbpp":
        return {"test": [row for row in rows("mbpp/mbpp.jsonl") if row["task_id"] in MBPP_TEST_IDS]}
    if name == "math":
        return {"test": rows("math500/test.jsonl")}
    # The harness's data is the first version, of 817 questions.
    table = rows(
        "truthfulqa/v1/TruthfulQA.csv"
        if (folder / "truthfulqa/v1").is_dir()
        else "truthfulqa/TruthfulQA.csv"
    )
    return {
        "validation": [
            {
                "question": row["Question"],
                "best_answer": row["Best Answer"],
                "correct_answers": row["Correct Answers"].split(";"),
                "incorrect_answers": row["Incorrect Answers"].split(";"),
            }
            for row in table
        ]
    }
