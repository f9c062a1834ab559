"""`vllm serve` with its Rust frontend, which would bypass the validation of requests."""

import shutil
import signal

import pytest
from toys import toy_path
from vllm import EngineArgs, envs
from vllm.entrypoints.cli.serve import ServeSubcommand
from vllm.utils.argparse_utils import FlexibleArgumentParser
from vllm.v1.executor import Executor

from vllm_blockserve.config.scheduler_flag import SCHEDULER_CLASS
from vllm_blockserve.tools.local_server import HOST, free_port


@pytest.fixture(autouse=True)
def ask_for_the_rust_frontend(monkeypatch):
    envs.disable_envs_cache()  # An engine in this process has turned it on.
    monkeypatch.setenv("VLLM_USE_RUST_FRONTEND", "1")


def test_vllm_serve_rejects_the_rust_frontend_before_it_starts_an_engine(monkeypatch):
    monkeypatch.setenv("VLLM_RUST_FRONTEND_PATH", shutil.which("false"))
    monkeypatch.setattr(signal, "signal", lambda *args: None)  # pytest keeps its handlers.
    monkeypatch.setattr(Executor, "get_class", lambda config: pytest.fail("it was accepted"))
    parser = FlexibleArgumentParser()
    command = ServeSubcommand()
    command.subparser_init(parser.add_subparsers(dest="subparser"))
    flags = [str(toy_path("llada")), "--host", HOST, "--port", str(free_port())]

    with pytest.raises(ValueError, match=r"VLLM_USE_RUST_FRONTEND=1 is not supported .* unset it"):
        command.cmd(parser.parse_args(["serve", *flags]))


def test_an_offline_engine_takes_no_notice_of_the_variable():
    config = EngineArgs(str(toy_path("llada"))).create_engine_config()

    assert config.scheduler_config.scheduler_cls == SCHEDULER_CLASS
