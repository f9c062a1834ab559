"""The paper's five tasks as workloads. lm-evaluation-harness builds the prompts and scores.

The harness is an optional dependency, so it is imported only where it is used.
"""

from dataclasses import dataclass
from pathlib import Path
from statistics import mean
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any
from unittest import mock

from vllm_blockserve.bench.code_extraction import extract_humaneval_completion, extract_mbpp_program
from vllm_blockserve.bench.judge import Judge
from vllm_blockserve.bench.local_datasets import read_splits
from vllm_blockserve.bench.workloads import Request, Workload

if TYPE_CHECKING:
    from lm_eval.api.instance import Instance
    from lm_eval.api.task import Task

CODE_TIMEOUT_SECONDS = 10
FEWSHOT_SEED = 1234  # The harness's own default.


@dataclass(frozen=True)
class TaskSpec:
    harness_name: str
    num_fewshot: int  # As in the paper.
    metric: str  # The harness's "metric,filter" that is reported as accuracy.
    runs_code: bool = False


TASK_SPECS = {
    "gsm8k": TaskSpec("gsm8k", num_fewshot=5, metric="exact_match,flexible-extract"),
    "humaneval": TaskSpec("humaneval", num_fewshot=0, metric="pass@1,create_test", runs_code=True),
    "mbpp": TaskSpec("mbpp", num_fewshot=3, metric="pass_at_1,none", runs_code=True),
    "math": TaskSpec("minerva_math500", num_fewshot=4, metric="math_verify,none"),
    "truthfulqa": TaskSpec("truthfulqa_gen", num_fewshot=0, metric="rougeL_acc,none"),
}


def check_code_execution_allowed(task: str, allow_code_execution: bool) -> None:
    if TASK_SPECS[task].runs_code and not allow_code_execution:
        raise ValueError(
            f"{task} runs the model's code on this machine; pass --allow-code-execution to allow it"
        )


class HarnessTask:
    """One task's prompts, and the scorer for the replies that any system gives to them."""

    def __init__(
        self,
        name: str,
        num_requests: int | None,
        datasets_folder: Path | None,
        allow_code_execution: bool,
        judge: Judge | None = None,
    ) -> None:
        check_code_execution_allowed(name, allow_code_execution)
        self.name = name
        self.judge = judge
        self.task = _load_task(name, datasets_folder)
        self.task.build_all_requests(limit=num_requests)
        # An instance's `args` are its prompt and its generation settings.
        self.instances: list[Instance] = list(self.task.instances)

    def workload(self, max_tokens: int) -> Workload:
        requests = [Request(prompt=instance.args[0]) for instance in self.instances]
        return Workload(
            name=self.name, requests=requests, max_tokens=max_tokens, scorer=self.accuracy
        )

    def accuracy(self, replies: list[str]) -> float:
        """Score the replies to the first `len(replies)` prompts."""
        answer_by_doc_id = {
            instance.doc_id: self._extract_answer(instance, reply)
            for instance, reply in zip(self.instances, replies)
        }
        if self.judge and self.name == "truthfulqa":
            docs = [instance.doc for instance in self.instances]
            return self.judge.accuracy(docs, list(answer_by_doc_id.values()))
        return self._score_with_harness(answer_by_doc_id)

    def _extract_answer(self, instance: "Instance", reply: str) -> str:
        if self.name == "humaneval":
            # The harness's stop strings would cut a whole function off at its `def`.
            return extract_humaneval_completion(instance.doc["prompt"], reply)
        _, generation_settings = instance.args
        for stop_string in generation_settings["until"]:
            reply = reply.split(stop_string)[0]
        if self.name == "mbpp":
            return extract_mbpp_program(reply)
        return reply

    def _score_with_harness(self, answer_by_doc_id: dict[int, str]) -> float:
        from lm_eval.api.model import LM
        from lm_eval.evaluator import evaluate

        class RecordedAnswers(LM):
            """The harness scores only what a model returns, so this stands in for one."""

            loglikelihood = None
            loglikelihood_rolling = None

            def generate_until(self, requests: list["Instance"], **_: Any) -> list[str]:
                return [answer_by_doc_id[request.doc_id] for request in requests]

        spec = TASK_SPECS[self.name]
        scores = evaluate(
            RecordedAnswers(),
            {"tasks": {spec.harness_name: self.task}, "groups": {}, "group_map": {}},
            limit=len(answer_by_doc_id),
            bootstrap_iters=0,
            confirm_run_unsafe_code=True,
        )
        return float(scores["results"][spec.harness_name][spec.metric])


def _load_task(name: str, datasets_folder: Path | None) -> "Task":
    try:
        import datasets
        from lm_eval.tasks import TaskManager
    except ImportError as error:
        raise ValueError(
            f"--tasks needs lm-evaluation-harness ({error}); install this package's [eval] extra"
        ) from None

    load_dataset = datasets.load_dataset
    if datasets_folder is not None:
        splits = {
            split: datasets.Dataset.from_list(examples)
            for split, examples in read_splits(name, datasets_folder).items()
        }
        load_dataset = mock.Mock(return_value=datasets.DatasetDict(splits))
    # The harness would download its `code_eval` metric as a script. That script came from the
    # human-eval package, which needs no network.
    code_eval = SimpleNamespace(compute=_compute_pass_at_1)

    spec = TASK_SPECS[name]
    with (
        mock.patch("datasets.load_dataset", load_dataset),
        mock.patch("evaluate.load", return_value=code_eval),
    ):
        task = TaskManager().load([spec.harness_name])["tasks"][spec.harness_name]
    task.set_config(key="num_fewshot", value=spec.num_fewshot)
    task.set_fewshot_seed(seed=FEWSHOT_SEED)
    return task


def _compute_pass_at_1(
    references: list[str], predictions: list[list[str]], k: list[int]
) -> tuple[dict[str, float], None]:
    """Run each program with its tests. The signature is that of `code_eval.compute`."""
    from human_eval.execution import check_correctness

    scores = []
    for tests, programs in zip(references, predictions):
        # human-eval ends the program with `check(entry_point)`. The harness's tests have made
        # that call already, so it is turned into `bool(0)`.
        problem = {
            "task_id": "",
            "prompt": "",
            "test": f"{tests}\ncheck = bool",
            "entry_point": "0",
        }
        result = check_correctness(problem, programs[0], CODE_TIMEOUT_SECONDS)
        scores.append(float(result["passed"]))
    return {"pass@1": mean(scores)}, None
