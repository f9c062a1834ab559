"""Every option, command and path that has been released keeps working.

Add to these tables, and never take from them. tests/server/test_released_server.py has the rest.
"""

import dataclasses
import importlib.util
from typing import Any, NamedTuple

import pytest

from vllm_blockserve.cli.main import build_parser
from vllm_blockserve.decoding.options import (
    RequestOptions,
    parse_request_options,
    parse_server_options,
)
from vllm_blockserve.toy import TOYS


class Option(NamedTuple):
    default: Any
    values: list  # Its bounds, or all its choices.


REQUEST_OPTIONS = {
    "block_length": Option(default=32, values=[1, 1_000_000]),
    "rule": Option(default="threshold", values=["threshold", "quota", "factor", "dream"]),
    "threshold": Option(default=0.9, values=[0, 1]),
    "steps": Option(default=None, values=[1, 1_000_000]),
    "factor": Option(default=1.0, values=[0, 1000]),
    "suffix": Option(default=0, values=[0, 1_000_000, "full"]),
    "cache": Option(default="dual", values=["dual", "prefix", "none"]),
    "confidence": Option(default="probability", values=["probability", "margin", "entropy"]),
    "refresh_interval": Option(default=1, values=[1, 1_000_000]),
    "sub_block_length": Option(default=None, values=[1, 1_000_000]),
    "sub_block_cache": Option(default=False, values=[True, False]),
    "editing_threshold": Option(default=None, values=[0, 1]),
    "max_post_steps": Option(default=16, values=[0, 1024]),
    "guidance": Option(default=0.0, values=[0, 100]),
    "end_tokens": Option(default="plain", values=["plain", "never", "last"]),
    "confidence_top_p": Option(default=None, values=[0, 1]),
    "confidence_top_k": Option(default=None, values=[0, 1_000_000]),
    "template": Option(default=None, values=[(7, 5)]),
    "continuation": Option(default=None, values=[(7, 8)]),
    "samples": Option(default=128, values=[1, 16_384]),
    "decode_order": Option(default=False, values=[True, False]),
    "watch": Option(default=False, values=[True, False]),
}
SERVER_OPTIONS = {
    "policy": Option(default="step", values=["step", "cycle"]),
    "sort": Option(default=True, values=[True, False]),
    "max_wait": Option(default=30, values=[0, 2.5, 86_400]),
    "kernels": Option(default="auto", values=["auto", "triton", "torch"]),
    "drafts": Option(default="auto", values=["auto", 0, 7]),
}
# What must be given beside an option for it to have an effect.
COMPANIONS = {
    "steps": {"rule": "quota"},
    "factor": {"rule": "factor"},
    "max_post_steps": {"editing_threshold": 0.5},
    "confidence_top_p": {"rule": "dream"},
    "confidence_top_k": {"rule": "dream"},
    "samples": {"continuation": [7]},
    "sort": {"policy": "cycle"},
}
NO_SERVER_DEFAULT = ["template", "continuation", "decode_order", "watch"]
COMMANDS = [
    "demo",
    "demo toy-dream --engine-args {}",
    "check toy-llada:mid --engine-args {}",
    "support",
    "eval",
    "bench a b --engine-args {} --quick --requests 1 --max-tokens 1 --batch-sizes 1 2",
    "bench --repeats 1 --seed 1 --out x --dtype float16 --report x",
    "bench --experiments speed rq1 rq2 rq3 rq4 rq5 timeline host scaling online drafts estimate",
    "bench --systems vanilla static paper authors fixed budget cycle step --baseline-dtype float32",
    "bench --workloads long-prompt short-prompt short-answer mixed",
    "bench --prompts a b --encoding x --list-prompts --no-chat-template",
    "bench --tasks gsm8k humaneval mbpp math truthfulqa --datasets x --allow-code-execution",
    "bench --judge-url x --judge-model y",
]
RUNNABLE_MODULES = [
    "vllm_blockserve.toy.train",
    "vllm_blockserve.toy.grow",
    "vllm_blockserve.toy.quantize",
]


def each_value(options):
    return [(name, value) for name, option in options.items() for value in option.values]


def test_the_request_options_keep_their_defaults():
    released = {name: option.default for name, option in REQUEST_OPTIONS.items()}

    assert dataclasses.asdict(RequestOptions()).items() >= released.items()


def test_the_server_options_keep_their_defaults():
    released = {name: option.default for name, option in SERVER_OPTIONS.items()}

    assert dataclasses.asdict(parse_server_options({})).items() >= released.items()


@pytest.mark.parametrize(("name", "value"), each_value(REQUEST_OPTIONS))
def test_a_request_takes_the_option(name, value):
    given = COMPANIONS.get(name, {}) | {name: value}

    assert getattr(parse_request_options(given, RequestOptions()), name) == value


@pytest.mark.parametrize(
    ("name", "value"),
    [(name, value) for name, value in each_value(REQUEST_OPTIONS) if name not in NO_SERVER_DEFAULT],
)
def test_a_server_takes_the_request_option_as_a_default(name, value):
    options = parse_server_options({"blockserve": {name: value}})

    assert getattr(options.defaults, name) == value


@pytest.mark.parametrize(("name", "value"), each_value(SERVER_OPTIONS))
def test_a_server_takes_the_option(name, value):
    given = COMPANIONS.get(name, {}) | {name: value}

    assert getattr(parse_server_options({"blockserve": given}), name) == value


@pytest.mark.parametrize(
    "given",
    [
        {
            "block_length": 16,
            "rule": "threshold",
            "threshold": 0.5,
            "suffix": "full",
            "cache": "prefix",
        },
        {"rule": "quota", "steps": 4, "confidence": "entropy", "suffix": 7, "cache": "none"},
        {
            "rule": "factor",
            "factor": 2.0,
            "confidence": "margin",
            "refresh_interval": 8,
            "cache": "dual",
        },
    ],
)
def test_request_options_combine_in_a_request_and_as_defaults(given):
    in_request = parse_request_options(given, RequestOptions())
    as_defaults = parse_server_options({"blockserve": given}).defaults

    assert dataclasses.asdict(in_request).items() >= given.items()
    assert dataclasses.asdict(as_defaults).items() >= given.items()


@pytest.mark.parametrize(
    "given",
    [
        {"policy": "cycle", "sort": False, "max_wait": 2.5, "kernels": "torch"},
        {"policy": "step", "kernels": "triton"},
    ],
)
def test_server_options_combine(given):
    options = parse_server_options({"blockserve": given})

    assert dataclasses.asdict(options).items() >= given.items()


@pytest.mark.parametrize("command", COMMANDS)
def test_the_command_takes_its_flags(command):
    assert build_parser().parse_args(command.split()).command == command.split()[0]


@pytest.mark.parametrize("module", RUNNABLE_MODULES)
def test_the_module_is_a_program(module):
    source = importlib.util.find_spec(module).loader.get_source(module)

    assert 'if __name__ == "__main__":' in source


@pytest.mark.parametrize("family", ["llada", "dream"])
def test_the_toy_keeps_its_path(family):
    assert TOYS[family].parts[-3:] == ("vllm_blockserve", "toy", f"toy-{family}")
