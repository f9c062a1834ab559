"""`blockserve eval` runs lm-evaluation-harness's tasks on the engine."""

import json
import shlex

import pytest
from commands import BLOCKSERVE, run

pytestmark = pytest.mark.slow

CAPITALS = {"Peru": "Lima", "Japan": "Tokyo", "France": "Paris"}
TASKS = {
    "choose": {
        "output_type": "multiple_choice",
        "doc_to_choice": "cities",
        "doc_to_target": "correct_index",
        "gen_prefix": "It is",
    },
    "generate": {
        "doc_to_target": "It is {{cities[correct_index]}}",
        "generation_kwargs": {"until": ["."], "max_gen_toks": 32},
    },
}


def save_tasks(folder):
    documents = [
        {"country": country, "cities": list(CAPITALS.values()), "correct_index": index}
        for index, country in enumerate(CAPITALS)
    ]
    dataset = folder / "data.jsonl"
    dataset.write_text("\n".join(map(json.dumps, documents)))
    common = {
        "dataset_path": "json",
        "dataset_kwargs": {"data_files": {"test": str(dataset)}},
        "test_split": "test",
        "doc_to_text": "What is the capital of {{country}}?",
    }
    for name, task in TASKS.items():
        (folder / f"{name}.yaml").write_text(json.dumps(common | task | {"task": name}))


@pytest.mark.parametrize("family", ["llada", "dream"])
def test_a_toy_scores_full_marks_at_multiple_choice_and_generation(tmp_path, family):
    save_tasks(tmp_path)
    arguments = f"""
        --model_args pretrained=toy-{family},enforce_eager=True,greedy_check=True,samples=8
        --tasks choose,generate --apply_chat_template
        --include_path '{tmp_path}' --output_path '{tmp_path / "out"}'
    """

    run(BLOCKSERVE, "eval", *shlex.split(arguments))

    (results_file,) = tmp_path.glob("out/**/results*.json")
    scores = json.loads(results_file.read_text())["results"]
    assert scores["choose"]["acc,none"] == 1
    assert scores["generate"]["exact_match,none"] == 1
