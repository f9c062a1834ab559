"""Time one `blockserve bench` command on a released commit and on this checkout, in turns.

    python scripts/against_release.py COMMIT toy-llada:mid --experiments speed --systems step

All arguments but COMMIT and --turns go to `blockserve bench`. For each run, this prints the median
time on each side (seconds, or the host's milliseconds for `host`), and this checkout's speedup.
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

CHECKOUT = Path(__file__).resolve().parents[1]
# Runs the `blockserve` command of the source tree in the working directory. The command's module
# differs between releases, so its name is read from pyproject.toml.
RUN_BLOCKSERVE = """
import pkgutil, tomllib
with open("pyproject.toml", "rb") as file:
    entry_point = tomllib.load(file)["project"]["scripts"]["blockserve"]
pkgutil.resolve_name(entry_point)()
"""


def export_commit(commit: str, folder: Path) -> None:
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", commit], cwd=CHECKOUT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def run_benchmark(source_tree: Path, bench_args: list[str]) -> list[dict]:
    """Run `blockserve bench` from this source tree, and return the runs of its results file."""
    python_path = os.pathsep.join([str(source_tree), str(source_tree / "kernels")])
    with tempfile.TemporaryDirectory() as out:
        subprocess.run(
            [sys.executable, "-c", RUN_BLOCKSERVE, "bench", *bench_args, "--out", out],
            cwd=source_tree,
            env=os.environ | {"PYTHONPATH": python_path},
            stdout=subprocess.DEVNULL,
            check=True,
        )
        (results_file,) = Path(out).glob("*.json")
        return json.loads(results_file.read_text())["runs"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("commit", metavar="COMMIT")
    parser.add_argument(
        "--turns", type=int, default=2, help="how many times to run each side (default: 2)"
    )
    args, bench_args = parser.parse_known_args()

    # By the run's name, and then by source tree.
    times: dict[str, dict[Path, list[float]]] = defaultdict(lambda: defaultdict(list))
    with tempfile.TemporaryDirectory() as folder:
        release = Path(folder) / "release"
        export_commit(args.commit, release)
        source_trees = [release, CHECKOUT]
        for _ in range(args.turns):
            for source_tree in source_trees:
                for run in run_benchmark(source_tree, bench_args):
                    name = f"{run['model']} {run['workload']} {run['system']} {run['settings']}"
                    times[name][source_tree].append(run.get("host_ms") or run["seconds"])
            source_trees.reverse()  # So that a drift in the machine's speed favours neither.

    for name, times_by_tree in times.items():
        release_time = median(times_by_tree[release])
        checkout_time = median(times_by_tree[CHECKOUT])
        print(
            f"{name}: {release_time:.3f} at {args.commit}, {checkout_time:.3f} in this checkout, "
            f"{release_time / checkout_time:.2f}x"
        )


if __name__ == "__main__":
    main()
