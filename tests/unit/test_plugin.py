"""The plugin's check of vLLM's version."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from vllm_blockserve import compat

ROOT = Path(__file__).parents[2]


def test_the_checked_range_is_the_declared_dependency():
    pyproject = tomllib.loads((ROOT / "pyproject.toml").read_text())

    assert f"vllm{compat.SUPPORTED_VLLM}" in pyproject["project"]["dependencies"]


@pytest.mark.parametrize("version", ["0.32.0+cpu", "0.35.2.dev4"])
def test_a_version_within_the_range_is_accepted(version):
    assert compat.version_problem(version) is None


@pytest.mark.parametrize("version", ["0.31.9", "0.36.0rc1", "dev"])
def test_another_version_is_named_in_the_error(version):
    assert f"this is {version}; run: pip install" in compat.version_problem(version)


def test_the_plugin_does_not_break_a_vllm_whose_internals_have_all_changed(tmp_path):
    (tmp_path / "vllm.py").write_text('__version__ = "0.40.0"')
    program = "from vllm_blockserve import plugin; plugin.register()"

    # The working directory comes first on the path, so that file stands in for vLLM.
    run = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )

    assert run.returncode == 0, run.stderr
    assert "needs vllm>=0.32,<0.36, and this is 0.40.0" in run.stderr
