"""Reads the tasks' datasets from the folder of `--datasets`, in their authors' file formats."""

import csv
import gzip
import json
from pathlib import Path

MBPP_TEST_IDS = range(11, 511)  # MBPP comes as one file, and its authors name this split.


def read_splits(task: str, folder: Path) -> dict[str, list[dict]]:
    """The examples of each split, with the fields of the dataset that the harness downloads."""

    def read(pattern: str) -> list[dict]:
        paths = sorted(folder.glob(pattern))
        if not paths:
            raise ValueError(f"--datasets {folder} has no {pattern}, which {task} needs")
        return _read_examples(paths[0])

    if task == "gsm8k":
        return {"train": read("gsm8k/train*.jsonl"), "test": read("gsm8k/test.jsonl")}
    if task == "humaneval":
        return {"test": read("humaneval/HumanEval.jsonl*")}
    if task == "mbpp":
        examples = read("mbpp/mbpp.jsonl")
        return {"test": [example for example in examples if example["task_id"] in MBPP_TEST_IDS]}
    if task == "math":
        return {"test": read("math500/test.jsonl")}

    assert task == "truthfulqa"
    # The harness uses TruthfulQA's first version, which has 817 questions.
    if (folder / "truthfulqa/v1").is_dir():
        examples = read("truthfulqa/v1/TruthfulQA.csv")
    else:
        examples = read("truthfulqa/TruthfulQA.csv")
    return {"validation": [_convert_truthfulqa(example) for example in examples]}


def _read_examples(path: Path) -> list[dict]:
    open_file = gzip.open if path.suffix == ".gz" else open
    with open_file(path, "rt", encoding="utf-8-sig", newline="") as file:
        if path.suffix == ".csv":
            return list(csv.DictReader(file))
        return [json.loads(line) for line in file if line.strip()]


def _convert_truthfulqa(example: dict[str, str]) -> dict:
    return {
        "question": example["Question"],
        "best_answer": example["Best Answer"],
        "correct_answers": example["Correct Answers"].split(";"),
        "incorrect_answers": example["Incorrect Answers"].split(";"),
    }
