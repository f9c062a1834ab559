"""Unpack the newest supported vLLM for tests on a CPU: python scripts/unpack_newest_vllm.py FOLDER

It has no CPU build, so its Python files are joined with the installed CPU build's compiled ones.
"""

import importlib.util
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

NEWEST = "0.35.0"


def main() -> None:
    folder, spec = Path(sys.argv[1]), importlib.util.find_spec("vllm")
    assert spec and spec.origin, "run this with the Python of `make setup`"
    with tempfile.TemporaryDirectory() as scratch:
        download = [
            "download",
            "--quiet",
            "--no-deps",
            "--only-binary=:all:",
            "--dest",
            scratch,
            f"vllm=={NEWEST}",
        ]
        subprocess.run([sys.executable, "-m", "pip", *download], check=True)
        with zipfile.ZipFile(next(Path(scratch).glob("*.whl"))) as wheel:
            wheel.extractall(
                folder, [name for name in wheel.namelist() if not name.endswith(".so")]
            )
    for library in Path(spec.origin).parent.glob("*.so"):
        (folder / "vllm" / library.name).unlink(missing_ok=True)
        (folder / "vllm" / library.name).symlink_to(library)


if __name__ == "__main__":
    main()
