"""Run one benchmark command on a released commit and on this checkout, in turns, and print the ratios.

python scripts/against_release.py COMMIT toy-llada:mid --experiments speed --systems step
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import median

ROOT = Path(__file__).parents[1]
# The command's module has moved between releases; the package's own metadata names it.
PROGRAM = """
import pkgutil, sys, tomllib
with open(sys.argv.pop(1), "rb") as file:
    pkgutil.resolve_name(tomllib.load(file)["project"]["scripts"]["blockserve"])()
"""


def measure(source: Path, arguments: list[str], out: Path) -> list[dict]:
    environment = os.environ | {"PYTHONPATH": f"{source}{os.pathsep}{source / 'kernels'}"}
    command = [
        sys.executable,
        "-c",
        PROGRAM,
        source / "pyproject.toml",
        "bench",
        *arguments,
        "--out",
        out,
    ]
    subprocess.run(command, env=environment, cwd=source, check=True, stdout=subprocess.DEVNULL)  # type: ignore[arg-type]
    return json.loads(next(out.glob("*.json")).read_text())["runs"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("commit")
    parser.add_argument("--turns", type=int, default=2)
    args, arguments = parser.parse_known_args()
    times: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    with tempfile.TemporaryDirectory() as scratch:
        (release := Path(scratch) / "release").mkdir()
        archive = subprocess.run(
            ["git", "archive", args.commit], cwd=ROOT, check=True, capture_output=True
        ).stdout
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for turn in range(args.turns):
            for side, source in [("release", release), ("now", ROOT)][:: -1 if turn % 2 else 1]:
                for run in measure(source, arguments, Path(scratch) / f"{side}-{turn}"):
                    name = f"{run['model']} {run['workload']} {run['system']} {run['settings']}"
                    times[name][side].append(run.get("host_ms") or run["seconds"])
    for name, sides in times.items():
        before, now = median(sides["release"]), median(sides["now"])
        print(f"{name}: {before:.3f} at {args.commit}, {now:.3f} now, {before / now:.2f}x")


if __name__ == "__main__":
    main()
