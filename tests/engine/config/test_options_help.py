"""BlockServe's options in vLLM's help, and in the errors and warnings of its command line."""

import re

import pytest
from logs import record_warnings
from vllm.entrypoints.cli.serve import ServeSubcommand
from vllm.utils.argparse_utils import FlexibleArgumentParser

from vllm_blockserve.config import options_help
from vllm_blockserve.decoding.options import OPTION_SPECS, given_server_options
from vllm_blockserve.decoding.values import format_value

LISTED_OPTION = re.compile(r"^  ((?:--additional-config\.blockserve|vllm_xargs)\.(\w+)) ", re.M)


def build_parser():
    parser = FlexibleArgumentParser(prog="vllm")
    ServeSubcommand().subparser_init(parser.add_subparsers())
    return parser


@pytest.fixture(scope="module")
def parser():
    return build_parser()


@pytest.fixture
def output_of(capsys, monkeypatch):
    """What `vllm serve` prints for arguments that end it."""
    monkeypatch.setattr(FlexibleArgumentParser, "_search_keyword", None)  # vLLM sets it for good.

    def run(parser, arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit):
            parser.parse_args(["serve", *arguments.split()])
        return "".join(capsys.readouterr())

    return run


def listed_names(text):
    return sorted(name for _, name in LISTED_OPTION.findall(text))


@pytest.mark.parametrize("keyword", ["blockserve", "BlockServe", "all"])
def test_the_help_lists_every_option(parser, output_of, keyword):
    text = output_of(parser, f"--help={keyword}")

    assert listed_names(text) == sorted(OPTION_SPECS)
    assert "  --scheduler {blockserve}" in text


def test_the_short_help_names_the_group(parser, output_of):
    assert re.search(r"BlockServe +Options for diffusion", output_of(parser, "--help"))


@pytest.mark.parametrize(
    ("keyword", "names"),
    [
        ("block_length", ["block_length", "sub_block_length"]),
        ("max-wait", ["max_wait"]),
        ("additional-config", []),
    ],
)
def test_a_search_finds_an_option_by_its_own_name(parser, output_of, keyword, names):
    assert listed_names(output_of(parser, f"--help={keyword}")) == names


def test_an_option_is_listed_with_its_conditions_values_and_default(parser, output_of):
    text = " ".join(output_of(parser, "--help=factor").split())

    assert (
        "Needs `rule=factor`. A request may override it. Takes a number from 0 to 1000. "
        "(default: 1.0)" in text
    )


def test_each_listed_flag_sets_its_option(parser, output_of):
    expected = {}
    arguments = []
    for flag, name in LISTED_OPTION.findall(output_of(parser, "--help=blockserve")):
        if flag.startswith("--"):
            default = OPTION_SPECS[name].default
            expected[name] = 1 if default is None else default
            arguments += [flag, format_value(expected[name])]

    args = parser.parse_args(["serve", "model", *arguments])

    assert given_server_options(args.additional_config) == expected
    assert "block_length" in expected


def test_the_rest_of_vllms_help_is_unchanged(parser, output_of, monkeypatch):
    with_options = output_of(parser, "--help=all")
    monkeypatch.setattr(options_help, "add_help_group", lambda _: FlexibleArgumentParser())
    without_options = output_of(build_parser(), "--help=all")

    rest = re.sub(r"^BlockServe:\n(?:(?: .*)?\n)+", "", with_options, flags=re.M)

    assert rest.replace("[--scheduler {blockserve}]", "").split() == without_options.split()


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        ("--threshold 0.8", "threshold is set with --additional-config.blockserve.threshold"),
        ("--block_length=8", "is set with --additional-config.blockserve.block_length"),
        ("--cfg-scale 2", "guidance is set with --additional-config.blockserve.guidance"),
        ("--decode-order", "decode_order is set with vllm_xargs.decode_order"),
        ("--blockserve.policy cycle", "the key blockserve goes within --additional-config"),
        ("--scheduling-policy cycle", "is set with --additional-config.blockserve.policy"),
        ("--scheduler cycle", "is set with --additional-config.blockserve.policy"),
    ],
)
def test_an_option_given_as_a_flag_gets_a_hint(parser, output_of, arguments, hint):
    assert hint in output_of(parser, f"model {arguments}")


def test_another_unknown_flag_gets_vllms_error_alone(parser, output_of):
    assert output_of(parser, "model --colour 1").endswith("unrecognized arguments: --colour 1\n")


@pytest.mark.parametrize(
    ("flags", "dropped"),
    [
        ("--additional-config.blockserve.threshold 0.7", ["block_length"]),
        ("--additional-config.blockserve.block_length 8", []),
        ("", []),
    ],
)
def test_options_that_a_flag_drops_from_a_config_file_are_named(parser, tmp_path, flags, dropped):
    file = tmp_path / "serve.yaml"
    file.write_text("additional_config:\n  blockserve:\n    block_length: 16\n")

    with record_warnings() as warnings:
        parser.parse_args(["serve", "model", "--config", str(file), *flags.split()])

    assert re.findall(r"options are dropped: (.*?)\.", "".join(warnings)) == dropped
