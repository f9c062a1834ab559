"""What has been released keeps working. Add to these lists; never take from them."""

import dataclasses

import pytest

from vllm_blockserve.decoding.options import RequestOptions, read_request_options, read_server_options
from vllm_blockserve.tools.cli import build_parser
from vllm_blockserve.toy import TOYS

REQUEST_DEFAULTS = {
    "block_length": 32, "rule": "threshold", "threshold": 0.9, "steps": None, "factor": 1.0, "suffix": 0,
    "cache": "dual", "confidence": "probability", "refresh_interval": 1,
}  # fmt: skip
REQUESTS = [
    {"block_length": 16, "rule": "threshold", "threshold": 0.5, "suffix": "full", "cache": "prefix"},
    {"rule": "quota", "steps": 4, "confidence": "entropy", "suffix": 7, "cache": "none"},
    {"rule": "factor", "factor": 2.0, "confidence": "margin", "refresh_interval": 8, "cache": "dual"},
]
SERVERS = [
    {"policy": "cycle", "sort": False, "max_wait": 2.5, "kernels": "torch"},
    {"policy": "step", "kernels": "triton"},
    {"kernels": "auto"},
]
COMMANDS = [
    "demo",
    "demo toy-dream --engine-args {}",
    "check toy-llada:mid --engine-args {}",
    "bench a b --engine-args {} --quick --requests 1 --max-tokens 1 --batch-sizes 1 2 --repeats 1 --seed 1 --out x",
    "bench --experiments speed rq1 rq2 rq3 rq4 rq5 timeline host scaling online --dtype float16 --report x",
    "bench --systems vanilla static paper fixed budget cycle step --baseline-dtype float32",
    "bench --workloads long-prompt short-prompt short-answer mixed --prompts a b --encoding x --list-prompts",
    "bench --tasks gsm8k humaneval mbpp math truthfulqa --datasets x --allow-code-execution --no-chat-template",
    "bench --judge-url x --judge-model y",
]
METRICS = """passes_total row_passes_total computed_tokens_total refresh_tokens_total fixed_tokens_total
    budget_used_total tokens_fixed_per_pass refresh_share budget_use"""


def test_the_defaults():
    assert dataclasses.asdict(RequestOptions()).items() >= REQUEST_DEFAULTS.items()
    server = read_server_options({})
    assert (server.policy, server.sort, server.max_wait, server.kernels) == ("step", True, 30, "auto")


@pytest.mark.parametrize("given", REQUESTS)
def test_request_options_in_a_request_and_as_a_servers_defaults(given):
    for options in (read_request_options(given, RequestOptions()), read_server_options({"blockserve": given}).defaults):
        assert dataclasses.asdict(options).items() >= given.items()


@pytest.mark.parametrize("given", SERVERS)
def test_server_options(given):
    assert dataclasses.asdict(read_server_options({"blockserve": given})).items() >= given.items()


@pytest.mark.parametrize("command", COMMANDS)
def test_commands_and_flags(command):
    assert build_parser().parse_args(command.split()).command == command.split()[0]


def test_the_toys_paths():
    assert [TOYS[name].parts[-3:] for name in ("llada", "dream")] == [
        ("vllm_blockserve", "toy", "toy-llada"),
        ("vllm_blockserve", "toy", "toy-dream"),
    ]


def test_the_scheduler_flag_and_the_metrics(server):
    assert "--scheduler" in server.process.cmdline()
    server.tokens([1, 9], max_tokens=1)
    assert {f"blockserve_{name}" for name in METRICS.split()} <= server.metrics().keys()
