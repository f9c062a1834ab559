"""The results file. docs/benchmark.md describes its format, which later releases must go on reading."""

import json
from pathlib import Path
from typing import Any

FORMAT_VERSION = 1


def load(path: Path) -> dict[str, Any]:
    try:
        results = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not a results file: {error}") from None
    version = results.get("format_version") if isinstance(results, dict) else None
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format_version {version!r}, and this release reads {FORMAT_VERSION}"
        )
    return results


def save(path: Path, results: dict[str, Any]) -> None:
    """All or nothing, so that an interrupt keeps every run that was saved before it."""
    draft = path.with_suffix(".part")
    draft.write_text(
        json.dumps({"format_version": FORMAT_VERSION} | results, separators=(",", ":"), default=str)
        + "\n"
    )
    draft.replace(path)
