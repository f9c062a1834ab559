"""The report of a results file. These need no engine, but drawing plots is too slow for unit/."""

import json
import shutil
from pathlib import Path

import pytest
from markdown_it import MarkdownIt
from toys import ROOT

from vllm_blockserve.bench import results
from vllm_blockserve.bench.report import write_report

FORMAT_1_SAMPLE = ROOT / "tests/data/results_format_1.json"
FLOAT32_NOTE = "the baselines ran in float32"


def sample_runs(experiment):
    """The sample's runs of one experiment, as if it had been the only one."""
    runs = results.load(FORMAT_1_SAMPLE)["runs"]
    return [run | {"experiments": [experiment]} for run in runs if experiment in run["experiments"]]


def report_of(path, runs, **flags):
    """The report of a results file like the sample, with other runs and flags."""
    stored = results.load(FORMAT_1_SAMPLE)
    stored["runs"] = runs
    stored["settings"] |= flags
    path.write_text(json.dumps(stored))
    return write_report(path)


def transformers_run(workload="passages.txt"):
    return {
        "model": "modernbert",
        "workload": workload,
        "system": "transformers",
        "settings": {"batch": 1, "requests": 16},
        "experiments": ["transformers"],
        "dtype": "float32",
        "seconds": 1.0,
        "tokens": 2,
        "filled": [7, 8],
    }


def test_a_results_file_of_format_1_renders_whole(tmp_path):
    path = Path(shutil.copy(FORMAT_1_SAMPLE, tmp_path))
    with_plots = {"speed", "rq1", "rq2", "rq3", "rq4", "rq5", "timeline", "online"}
    experiments = {name for run in results.load(path)["runs"] for name in run["experiments"]}
    assert experiments == with_plots | {"host", "scaling"}

    report = write_report(path)

    assert report.count("\n## ") == 12  # `speed` has three tables, and the others one each.
    plots = {plot.name for plot in tmp_path.glob("*.png")}
    assert plots == {f"{path.stem}-{experiment}.png" for experiment in with_plots}
    for run in sample_runs("rq1"):
        assert f"| {run['tokens'] / run['seconds']:.1f} " in report


@pytest.mark.parametrize(
    "name", ["from_$5_to_$9.txt", "a|b", "<img src=x>", "[a](b)\n# c", "**a** `b` \\"]
)
def test_a_users_names_stay_text_in_the_report_and_its_plots(tmp_path, name):
    runs = [run | {"workload": name, "model": name} for run in sample_runs("speed")]

    report = report_of(tmp_path / "a (1).json", runs, prompts=[name])

    # The content of each heading, paragraph and table cell, as a list of text and markup tokens.
    parsed = MarkdownIt().enable("table").parse(report)
    contents = [token.children for token in parsed if token.type == "inline"]
    images = [token for content in contents for token in content if token.type == "image"]
    assert len(images) == 1
    plain_texts = [
        "".join(token.content for token in content)
        for content in contents
        if all(token.type == "text" for token in content)
    ]
    assert plain_texts.count(name.replace("\n", "\\n")) > len(runs)
    assert (tmp_path / "a (1)-speed.png").exists()


def test_a_slow_run_is_not_reported_as_zero(tmp_path):
    slow_run = sample_runs("rq1")[0] | {"tokens": 19, "seconds": 513}

    assert "| 0.037 " in report_of(tmp_path / "a.json", [slow_run])


def test_a_note_says_when_the_baselines_fell_back_to_float32(tmp_path):
    runs = sample_runs("speed")

    assert FLOAT32_NOTE in report_of(tmp_path / "a.json", runs, dtype="bfloat16")


def test_an_experiment_that_chooses_float32_itself_gets_no_such_note(tmp_path):
    runs = [transformers_run()]

    assert FLOAT32_NOTE not in report_of(tmp_path / "a.json", runs, dtype="bfloat16")


def test_a_prompt_file_is_shown_by_its_name(tmp_path):
    path = "/home/me/data/passages.txt"

    report = report_of(tmp_path / "a.json", [transformers_run(path)], prompts=[path])

    assert "| passages.txt " in report
    assert "/home/me" not in report


def test_prompt_files_with_the_same_name_keep_their_paths(tmp_path):
    paths = ["news/passages.txt", "novels/passages.txt"]
    runs = [transformers_run(path) for path in paths]

    report = report_of(tmp_path / "a.json", runs, prompts=paths)

    assert "| news/passages.txt " in report
    assert "| novels/passages.txt " in report
