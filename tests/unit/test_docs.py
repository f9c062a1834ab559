"""The links in the Markdown files resolve, and the paths and make targets that they name exist."""

import re
from collections import Counter
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

ROOT = Path(__file__).parents[2]
# Other folders may hold Markdown that is not the project's, such as .venv and benchmark reports.
SOURCE_FOLDERS = [
    "deploy",
    ".ci",
    ".github",
    "docs",
    "examples",
    "kernels",
    "scripts",
    "tests",
    "vllm_blockserve",
]
PAGES = sorted(ROOT.glob("*.md"))
for folder in SOURCE_FOLDERS:
    PAGES += sorted((ROOT / folder).rglob("*.md"))

CODE_BLOCK = re.compile(r"^ *```.*?\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
INLINE_CODE = re.compile(r"`([^`]+)`")
LINK_TARGET = re.compile(r"\]\(([^)\s]+)\)")
HEADING = re.compile(r"^#+ (.+)$", re.MULTILINE)
MAKE_COMMAND = re.compile(r"^make ([a-z][a-z-]*)", re.MULTILINE)
MAKE_RULE = re.compile(r"^([a-z][a-z-]*):", re.MULTILINE)
ANY_SOURCE_FOLDER = "|".join(re.escape(folder) for folder in SOURCE_FOLDERS)
REPOSITORY_PATH = re.compile(rf"(?<![\w./-])(?:{ANY_SOURCE_FOLDER})/[\w./*-]*")

for_each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def prose(page: Path) -> str:
    return CODE_BLOCK.sub("", page.read_text(encoding="utf-8"))


def code(page: Path) -> str:
    """The page's code blocks and its spans in backticks, each beginning on a new line."""
    blocks = CODE_BLOCK.findall(page.read_text(encoding="utf-8"))
    return "\n".join(blocks + INLINE_CODE.findall(prose(page)))


def anchors(page: Path) -> set[str]:
    """The anchors that GitHub gives the page's headings. It numbers those that repeat."""
    found = set()
    num_earlier = Counter()
    for heading in HEADING.findall(prose(page)):
        anchor = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
        found.add(f"{anchor}-{num_earlier[anchor]}" if num_earlier[anchor] else anchor)
        num_earlier[anchor] += 1
    return found


def relative_links(page: Path) -> list[str]:
    targets = LINK_TARGET.findall(INLINE_CODE.sub("", prose(page)))
    return [target for target in targets if not urlsplit(target).scheme]


def linked_file(page: Path, link: str) -> Path:
    path = unquote(urlsplit(link).path)
    return (page.parent / path).resolve() if path else page


def broken_links(page: Path) -> list[str]:
    broken = []
    for link in relative_links(page):
        file = linked_file(page, link)
        anchor = urlsplit(link).fragment
        if not file.exists() or (anchor and anchor not in anchors(file)):
            broken.append(link)
    return broken


def missing_paths(page: Path) -> list[str]:
    paths = REPOSITORY_PATH.findall(code(page))
    return [path for path in paths if not any(ROOT.glob(path.rstrip("/")))]


def missing_make_targets(page: Path) -> list[str]:
    targets = MAKE_RULE.findall((ROOT / "Makefile").read_text(encoding="utf-8"))
    return [target for target in MAKE_COMMAND.findall(code(page)) if target not in targets]


@for_each_page
def test_links_and_anchors_resolve(page):
    assert broken_links(page) == []


@for_each_page
def test_named_paths_exist(page):
    assert missing_paths(page) == []


@for_each_page
def test_named_make_targets_exist(page):
    assert missing_make_targets(page) == []


def test_the_readme_links_to_every_page_of_the_manual():
    readme = ROOT / "README.md"
    linked = {linked_file(readme, link) for link in relative_links(readme)}

    assert set((ROOT / "docs").resolve().rglob("*.md")) - linked == set()


def test_a_broken_link_or_anchor_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `step` policy\n[a](#the-step-policy) [b](page.md#cycle) [`c`](gone.md)")

    assert broken_links(page) == ["page.md#cycle", "gone.md"]


def test_a_missing_path_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("`tests/unit/` and `tests/gone.py`\n```sh\npython scripts/gone.py\n```\n")

    assert missing_paths(page) == ["scripts/gone.py", "tests/gone.py"]


def test_a_missing_make_target_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("`make test` and `make gone ARGS=-q`")

    assert missing_make_targets(page) == ["gone"]
