"""The committed package installs into a clean environment, and works there."""

import shutil
import sys

import pytest
from commands import run
from toys import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.timeout(3600)]


@pytest.fixture
def venv(tmp_path):
    yield tmp_path / "venv"
    shutil.rmtree(tmp_path / "venv", ignore_errors=True)  # 3.5 GB, which pytest would keep.


# One test covers both ways, because installing vLLM takes minutes.
def test_a_wheel_and_then_a_git_url_install_and_run_the_demo(tmp_path, venv):
    clone = tmp_path / "clone"
    run("git", "clone", "--quiet", ROOT, clone)
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, clone)
    (wheel,) = tmp_path.glob("*.whl")

    run(sys.executable, ROOT / "scripts/install.py", venv, wheel)

    stdout = run(venv / "bin/blockserve", "demo", cwd=tmp_path)
    assert "It is Lima." in stdout
    assert stdout.count("░") > 50
    (package,) = venv.glob("lib/*/site-packages/vllm_blockserve")
    assert sorted(toy.name for toy in package.glob("*/toy-*")) == ["toy-dream", "toy-llada"]
    assert (package / "frontend/web_ui.html").exists()
    assert list(package.glob("models/**/*.jinja"))

    run(venv / "bin/python", "-m", "pip", "uninstall", "--yes", "vllm-blockserve")
    run(venv / "bin/python", "-m", "pip", "install", f"git+file://{ROOT}")

    assert "tokens per second" in run(venv / "bin/blockserve", "demo", "toy-dream", cwd=tmp_path)
