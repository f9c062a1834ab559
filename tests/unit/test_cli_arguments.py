"""The `blockserve` command's arguments, up to the point where it would start an engine."""

import pytest

from vllm_blockserve.cli import main as main_module
from vllm_blockserve.cli.main import build_parser, main
from vllm_blockserve.tools import checkpoints, local_env
from vllm_blockserve.toy import TOYS


def test_engine_args_are_read_as_json():
    args = build_parser().parse_args(["demo", "--engine-args", '{"enforce_eager": false}'])

    assert args.engine_args == {"enforce_eager": False}


@pytest.mark.parametrize("text", ["dtype=float32", "[1]", "null"])
def test_engine_args_that_are_no_json_object_are_rejected(text, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args(["demo", "--engine-args", text])

    assert f"{text!r} is not a JSON object" in capsys.readouterr().err


def test_an_unknown_flag_is_rejected(capsys):
    with pytest.raises(SystemExit):
        main(["demo", "--dtype=float32"])

    assert "unrecognized arguments: --dtype=float32" in capsys.readouterr().err


def test_a_toys_name_resolves_to_its_packaged_folder():
    assert checkpoints.is_local("toy-dream")
    assert checkpoints.resolve("toy-dream") == str(TOYS["dream"])


def test_a_hugging_face_name_is_left_to_vllm():
    assert not checkpoints.is_local("GSAI-ML/LLaDA-8B-Instruct")
    assert checkpoints.resolve("GSAI-ML/LLaDA-8B-Instruct") == "GSAI-ML/LLaDA-8B-Instruct"


@pytest.mark.parametrize(
    "command", [["check"], ["demo"], ["fill", "--model"], ["bench"], ["tune", "--prompts=a"]]
)
@pytest.mark.parametrize(
    ("engine_args", "is_offline"),
    [
        ("{}", True),
        ('{"tokenizer": ".", "generation_config": "vllm"}', True),
        ('{"tokenizer": "org/name"}', False),
        ('{"hf_config_path": "org/name"}', False),
        ('{"generation_config": "org/name"}', False),
        ('{"trust_remote_code": true}', False),
    ],
)
def test_a_command_is_offline_only_if_all_is_local(monkeypatch, command, engine_args, is_offline):
    modes = []
    monkeypatch.setattr(local_env, "prepare", lambda offline, show_warnings: modes.append(offline))
    monkeypatch.setattr(main_module, "_run", lambda args: 0)

    with pytest.raises(SystemExit):
        main([*command, "toy-llada", "--engine-args", engine_args])

    assert modes == [is_offline]


def test_a_folder_takes_precedence_over_a_toy_of_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "toy-llada").mkdir()

    assert checkpoints.resolve("toy-llada") == "toy-llada"


def parse_tune(*flags):
    return build_parser().parse_args(["tune", "toy-llada", "--prompts", "mine.csv", *flags])


@pytest.mark.parametrize(("text", "share"), [("2", 0.02), ("0.5%", 0.005), ("0", 0)])
def test_the_loss_is_in_percentage_points(text, share):
    assert parse_tune("--max-loss", text).max_loss == share


def test_a_repeated_list_of_values_adds_to_the_first():
    assert parse_tune("--thresholds", "0.5", "--thresholds", "0.9").thresholds == [0.5, 0.9]


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--max-loss=-1", "not at least 0 and below 100"),
        ("--max-loss=nan", "not at least 0 and below 100"),
        ("--max-loss=100", "not at least 0 and below 100"),
        ("--repeats=0", "below 1"),
        ("--repeats=101", "above 100"),
        ("--block-lengths=0", "below 1"),
        ("--extract=(", "not a regular expression"),
        ("--extract=(a)(b)", "has 2 groups"),
    ],
)
def test_a_bad_flag_of_tune_is_rejected(flag, message, capsys):
    with pytest.raises(SystemExit):
        parse_tune(flag)

    assert message in capsys.readouterr().err
