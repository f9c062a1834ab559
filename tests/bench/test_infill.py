"""The experiments `infill` and `transformers`, from one command on a tiny random ModernBERT."""

import subprocess
import sys
from pathlib import Path

import pytest
from masked_lm import save_tiny_modernbert
from toys import MASK

from vllm_blockserve.bench import results

pytestmark = pytest.mark.slow

BLOCKSERVE = Path(sys.executable).with_name("blockserve")
# Each word is one token of the toys' tokenizer. The first two passages are longer than a block,
# and than the model's attention window.
PASSAGES = [
    "cedar chalk cherry cliff clock cloud clover coal comet coral crane crown daisy deer desk dove "
    "drum eagle elm ember fern field flute forest fox frost garden gate ginger glass goat grape "
    "harbor hawk hill honey horse island ivory jade kettle",
    "kite lake lamp leaf lemon lily lion maple marble meadow melon mint moon moss nest oak ocean "
    "olive otter owl panda pearl pepper piano pine",
    "plum pond quartz rabbit rain raven reed river robin",
]
# A quarter of each passage's words, not counting its first.
NUM_HOLES = 10 + 6 + 2
BASELINE_SETTINGS = {"block_length": 16, "cache": "none", "rule": "quota"}


@pytest.fixture(scope="module")
def results_path(tmp_path_factory):
    checkpoint = save_tiny_modernbert(tmp_path_factory.mktemp("modernbert"))
    folder = tmp_path_factory.mktemp("bench")
    passages = folder / "passages.txt"
    passages.write_text("\n".join(PASSAGES))
    command = [BLOCKSERVE, "bench", checkpoint, "--quick", "--prompts", passages]
    command += ["--dtype", "float32"]  # Rounding would hide which settings are exact.
    command += ["--experiments", "infill", "transformers", "--batch-sizes", "1", "3"]
    subprocess.run(command, cwd=folder, check=True)
    (path,) = folder.glob("results/*.json")
    return path


@pytest.fixture
def runs(results_path):
    return results.load(results_path)["runs"]


@pytest.fixture
def report(results_path):
    return results_path.with_suffix(".md").read_text()


def infill_run(runs, **changed_settings):
    (run,) = [run for run in runs if run["settings"] == BASELINE_SETTINGS | changed_settings]
    return run


def table_under(report, heading):
    """The lines of the table after this heading, each as a dict by column."""
    _, after_heading = report.split(f"## {heading}")
    table = after_heading.split("\n\n")[1]
    header, _, *lines = [
        [cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines()
    ]
    return [dict(zip(header, line)) for line in lines]


def test_every_run_fills_every_hole(runs):
    assert {name for run in runs for name in run["experiments"]} == {"infill", "transformers"}
    for run in runs:
        assert len(run["filled"]) == NUM_HOLES
        assert MASK not in run["filled"]


def test_the_baseline_takes_one_pass_for_each_hole(runs):
    assert infill_run(runs)["request_passes"] == NUM_HOLES


def test_drafts_give_the_same_tokens_in_fewer_passes(runs):
    baseline = infill_run(runs)
    with_drafts = infill_run(runs, drafts=3, seats=8)

    assert with_drafts["filled"] == baseline["filled"]
    assert with_drafts["request_passes"] < baseline["request_passes"]


def test_the_dual_cache_is_an_approximation(runs):
    assert infill_run(runs, cache="dual")["filled"] != infill_run(runs)["filled"]


def test_the_engine_and_transformers_fill_in_the_same_tokens(runs):
    compared = [run for run in runs if "transformers" in run["experiments"]]
    assert [run["system"] for run in compared] == ["transformers", "transformers", "step"]
    *transformers_runs, engine_run = compared

    assert len(set(engine_run["filled"])) > 1  # Otherwise agreement would show little.
    for run in transformers_runs:
        assert run["filled"] == engine_run["filled"]
        assert run["request_passes"] == engine_run["request_passes"]


def test_the_report_compares_each_setting_with_the_baseline(report, results_path):
    table = table_under(report, "Infilling: each setting")

    agreement = {line["Setting"]: line["Same as baseline"] for line in table}
    assert len(agreement) == 11
    assert agreement["drafts=3"] == "100.0%"
    assert agreement["cache=dual"] != "100.0%"
    assert {line["Workload"] for line in table} == {"passages.txt"}
    plot = results_path.with_name(f"{results_path.stem}-infill.png")
    assert plot.exists()
    assert f"![infill]({plot.name})" in report


def test_the_report_compares_the_engine_with_transformers(report):
    table = table_under(report, "Infilling against transformers")

    assert [line["Same as baseline"] for line in table] == ["100.0%"] * 3
