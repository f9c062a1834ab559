"""The report of a results file: Markdown and PNG files beside it."""

from pathlib import Path
from typing import Any

from vllm_blockserve.tools.bench import plots, results, summary
from vllm_blockserve.tools.bench.tables import TABLES, Table


def write(path: Path) -> str:
    stored = results.load(path)
    runs, parts = summary.typical_runs(stored["runs"]), _preamble(stored)
    for experiment, tables in TABLES.items():
        if not (records := [run for run in runs if experiment in run["experiments"]]):
            continue
        for title, table in tables.items():
            if markdown := _markdown(table(records)):
                parts += [f"## {title}", markdown]
        picture = path.with_name(f"{path.stem}-{experiment}.png")
        if plots.draw(experiment, records, picture):
            parts.append(f"![{experiment}]({picture.name})")
    text = "\n\n".join(parts) + "\n"
    path.with_suffix(".md").write_text(text)
    return text


def _preamble(stored: dict[str, Any]) -> list[str]:
    parts = [f"# Benchmark of {stored['created']}"]
    parts += [
        ", ".join(f"{name} {value or 'none'}" for name, value in stored[key].items())
        for key in ("hardware", "versions")
    ]
    if not stored["complete"]:
        parts.append("**This benchmark did not finish.** These are the runs that did.")
    if stored["settings"]["quick"]:
        parts.append("This is a quick run. At such sizes overheads weigh most, so it shows little about speed.")
    dtype = stored["settings"]["dtype"]
    if not stored["settings"]["baseline_dtype"] and any(run.get("dtype", dtype) != dtype for run in stored["runs"]):
        parts.append(
            f"This CPU has no {dtype} instructions, and PyTorch's emulation is several times slower than float32. "
            f"So the baselines ran in float32, which favours them; `--baseline-dtype {dtype}` compares like types."
        )
    return parts


def _markdown(table: Table) -> str:
    lines = list(table)
    columns = list(dict.fromkeys(name for line in lines for name in line))
    cells = [columns, *([str(line.get(name, "")) for name in columns] for line in lines)]
    widths = [max(3, *map(len, column)) for column in zip(*cells)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells) if lines else ""
