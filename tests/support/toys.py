"""The toy checkpoints, their reference outputs, and other people's files."""

import json
import os
import shutil
from pathlib import Path

import pytest

from vllm_blockserve.toy import TOYS as PACKAGED_TOYS

ROOT = Path(__file__).parents[2]

# Token ids of the toys' tokenizer.
END_OF_TEXT = 0
END_OF_TURN = 4
MASK = 5
VOCAB_SIZE = 1024

# The toys of these families are not in the wheel.
TEST_ONLY_FAMILIES = ["sdar", "fast-dllm-v2", "nemotron-diffusion", "llada2", "llada-moe"]
TOYS = PACKAGED_TOYS | {
    family: ROOT / f"tests/data/toys/toy-{family}" for family in TEST_ONLY_FAMILIES
}


def toy_path(family, copy_to=None, config=None, generation=None):
    """The family's toy, or a copy with changes to config.json and generation_config.json."""
    if copy_to is None:
        return TOYS[family]
    shutil.copytree(TOYS[family], copy_to, dirs_exist_ok=True)
    for name, changes in (("config.json", config), ("generation_config.json", generation)):
        if changes:
            path = copy_to / name
            path.write_text(json.dumps(json.loads(path.read_text()) | changes))
    return copy_to


def reference_outputs(name):
    """Cases with a prompt, options, and the tokens that the authors' sampler gave on the toy."""
    lines = (ROOT / f"tests/data/reference_outputs/{name}.jsonl").read_text().splitlines()
    return [json.loads(line) for line in lines]


def shared_folder(name):
    """A folder of files that the project may not ship. The test skips if it is absent."""
    folder = Path(os.environ.get("BLOCKSERVE_SHARED", "/nonexistent")) / name
    if not folder.is_dir():
        pytest.skip(f"set BLOCKSERVE_SHARED to a folder that holds {name}/")
    return folder
