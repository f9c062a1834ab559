"""In bfloat16 on real weights, `blockserve check` tells a sound engine from a broken one."""

import re

import planted_errors
import pytest
from engine_harness import Engine
from masked_lm import OPT_IN
from real_models import MODERNBERT, download, save_smollm2_as

from vllm_blockserve.cli.check.logprobs import check_logprobs
from vllm_blockserve.cli.check.verdict import Status


def run_check(model_format, folder):
    """Whether the check failed, and each logprob gap as a share of its limit."""
    if model_format == "modernbert":
        model = download(MODERNBERT)
    elif model_format == "nemotron":
        model = save_smollm2_as(model_format, folder, block_size=8)
    else:
        model = save_smollm2_as(model_format, folder)
    engine = Engine(model, dtype="bfloat16", enforce_eager=True, max_model_len=512, **OPT_IN)

    verdicts = check_logprobs(engine.llm)
    report = "\n".join(verdict.description for verdict in verdicts)
    print(report)
    gaps_and_limits = re.findall(r"([\d.]+) \(limit ([\d.]+)\)", report)
    shares = [float(gap) / float(limit) for gap, limit in gaps_and_limits]
    return any(verdict.status is Status.FAILED for verdict in verdicts), shares


@pytest.mark.parametrize("model_format", ["modernbert", "dream", "nemotron"])
def test_a_sound_engine_passes_with_room_to_spare(tmp_path, model_format):
    failed, shares = run_check(model_format, tmp_path)

    assert not failed
    assert max(shares) < 0.8


@pytest.mark.parametrize(
    ("model_format", "plant_error"),
    [
        ("modernbert", planted_errors.wrong_rope_theta),
        ("dream", planted_errors.wrong_logit_shift),
        ("nemotron", planted_errors.wrong_block_edge),
        ("llada", planted_errors.lost_layer),
    ],
)
def test_a_planted_error_fails(tmp_path, monkeypatch, model_format, plant_error):
    plant_error(monkeypatch)

    failed, _ = run_check(model_format, tmp_path)

    assert failed
