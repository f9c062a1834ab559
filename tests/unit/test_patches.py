"""The table of patches agrees with the source and with the docs."""

import ast
import re
import sys
from pathlib import Path
from types import ModuleType

import pytest

from vllm_blockserve.patches import PATCHES, patch, replace

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "vllm_blockserve"


@pytest.fixture
def greeter(monkeypatch):
    """An instance of the class `greetings:Greeter`."""

    class Greeter:
        word = "hello"

        def greet(self, name):
            return f"{self.word} {name}"

    module = ModuleType("greetings")
    module.Greeter = Greeter
    monkeypatch.setitem(sys.modules, "greetings", module)
    return Greeter()


def test_a_patch_gets_the_original_and_the_instance(greeter):
    @patch("greetings:Greeter.greet")
    def shout(original, instance, name):
        return original(instance, name).upper()

    assert greeter.greet("you") == "HELLO YOU"


def test_replace_sets_an_attribute(greeter):
    replace("greetings:Greeter.word", "goodbye")

    assert greeter.greet("you") == "goodbye you"


def patched_targets(source):
    """The first argument of each call of `patch` or `replace` from `vllm_blockserve.patches`."""
    nodes = list(ast.walk(ast.parse(source)))
    callees = {"patches.patch", "patches.replace"}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module == "vllm_blockserve.patches":
            callees |= {alias.name for alias in node.names} & {"patch", "replace"}
    return [
        ast.literal_eval(node.args[0])  # This fails unless the target is a string literal.
        for node in nodes
        if isinstance(node, ast.Call) and ast.unparse(node.func) in callees
    ]


def test_the_table_lists_the_patches_in_the_source():
    in_source = set()
    for path in PACKAGE.rglob("*.py"):
        source = path.read_text()
        if "patches" in source:
            file = path.relative_to(PACKAGE).as_posix()
            in_source |= {(file, target) for target in patched_targets(source)}
    in_table = {
        (entry.file, target)
        for entry in PATCHES
        if not entry.by_assignment
        for target in entry.targets
    }

    assert in_source == in_table


def test_a_patch_by_assignment_is_in_the_file_that_the_table_names():
    for entry in PATCHES:
        if entry.by_assignment:
            (target,) = entry.targets
            attribute = re.split("[:.]", target)[-1]
            source = (PACKAGE / entry.file).read_text()
            assert re.search(rf"\b{attribute}(\[\w+\])? = ", source), target


def table_line(entry):
    names = dict.fromkeys(target.partition(":")[2] for target in entry.targets)
    targets = ", ".join(f"`{name}`" for name in names)
    link = f"[`{entry.file}`](../../vllm_blockserve/{entry.file})"
    return f"| {targets} | {entry.reason} | {entry.removed_by} | {link} |"


def test_the_docs_list_the_patches_in_the_table():
    page = (ROOT / "docs/design/patches.md").read_text()
    documented = [line for line in page.splitlines() if "](../../vllm_blockserve/" in line]

    assert [line for line in documented if line.startswith("|")] == list(map(table_line, PATCHES))
