"""Compare the Triton kernels with their reference implementations.

Without a GPU the kernels run in Triton's interpreter. That has to be chosen before Triton is
imported, so this module then runs itself in a child process.
"""

import importlib.util
import os
import pickle
import subprocess
import sys

from blockserve_kernels.selection import KernelShape, select_kernels
from vllm_blockserve.cli.check.verdict import Status, Verdict

TITLE = "Triton kernels against their reference implementations"
ALL_AGREE = "all agree"


def check_kernels(shape: KernelShape) -> Verdict:
    if shape.device.type != "cpu":
        outcome = _compare(shape)
        return Verdict(Status.of(outcome == ALL_AGREE), f"{TITLE}: {outcome}")
    if importlib.util.find_spec("triton") is None:
        return Verdict(Status.SKIPPED, f"{TITLE}: there is no GPU, and Triton is not installed")
    outcome = _compare_in_interpreter(shape)
    description = f"{TITLE}, in Triton's interpreter (no GPU): {outcome}"
    return Verdict(Status.of(outcome == ALL_AGREE), description)


def _compare(shape: KernelShape) -> str:
    _, errors = select_kernels(shape)
    return str(errors) if errors else ALL_AGREE


def _compare_in_interpreter(shape: KernelShape) -> str:
    child = subprocess.run(
        [sys.executable, "-m", __name__],
        input=pickle.dumps(shape),
        env=os.environ | {"TRITON_INTERPRET": "1"},
        capture_output=True,
    )
    output = child.stdout.strip() or child.stderr[-500:]
    return output.decode(errors="replace")


if __name__ == "__main__":
    print(_compare(pickle.load(sys.stdin.buffer)))
