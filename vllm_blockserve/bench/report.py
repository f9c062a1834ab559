"""The report of a results file: Markdown and PNG files beside it."""

from pathlib import Path
from typing import Any
from urllib.parse import quote

from vllm_blockserve.bench import plots, results, summary
from vllm_blockserve.bench.tables import TABLES
from vllm_blockserve.tools.markdown import as_text
from vllm_blockserve.tools.markdown import table as markdown_table


def write(path: Path) -> str:
    stored = results.load(path)
    runs, parts = summary.typical_runs(stored["runs"]), _preamble(stored)
    for experiment, tables in TABLES.items():
        if not (records := [run for run in runs if experiment in run["experiments"]]):
            continue
        for title, table in tables.items():
            if markdown := markdown_table(table(records)):
                parts += [f"## {title}", markdown]
        picture = path.with_name(f"{path.stem}-{experiment}.png")
        if plots.draw(experiment, records, picture):
            parts.append(f"![{experiment}]({quote(picture.name)})")
    text = "\n\n".join(parts) + "\n"
    path.with_suffix(".md").write_text(text, encoding="utf-8")
    return text


def _preamble(stored: dict[str, Any]) -> list[str]:
    parts = [f"# Benchmark of {as_text(stored['created'])}"]
    parts += [
        ", ".join(as_text(f"{name} {value or 'none'}") for name, value in stored[key].items())
        for key in ("hardware", "versions")
    ]
    if not stored["complete"]:
        parts.append("**This benchmark did not finish.** These are the runs that did.")
    if stored["settings"]["quick"]:
        parts.append(
            "This is a quick run. At such sizes overheads weigh most, so it shows little about speed."
        )
    dtype = as_text(stored["settings"]["dtype"])
    if not stored["settings"]["baseline_dtype"] and any(
        run.get("dtype", dtype) != dtype for run in stored["runs"]
    ):
        parts.append(
            f"This CPU has no {dtype} instructions, and PyTorch's emulation is several times slower than float32. "
            f"So the baselines ran in float32, which favours them; `--baseline-dtype {dtype}` compares like types."
        )
    return parts
