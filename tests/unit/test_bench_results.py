"""Reading a benchmark's results file, and the figures that are computed from it."""

import pytest

from vllm_blockserve.bench import results
from vllm_blockserve.bench.roofline import h200_seconds
from vllm_blockserve.bench.run_metrics import matmul_utilization
from vllm_blockserve.bench.trace import PassSize


def pass_without_attention(num_tokens, num_proposals):
    return PassSize(
        num_tokens=num_tokens,
        num_proposals=num_proposals,
        num_attention_pairs=0,
        num_proposal_attention_pairs=0,
        num_kv_tokens=0,
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        pytest.param('{"format_version": 2}', "format_version 2", id="a later format"),
        pytest.param("{", "not a results file", id="not JSON"),
    ],
)
def test_an_unreadable_results_file_is_rejected(tmp_path, content, message):
    path = tmp_path / "a.json"
    path.write_text(content)

    with pytest.raises(ValueError, match=message):
        results.load(path)


def test_matmul_utilization_is_against_the_models_median_rate():
    run = {"model": "a", "product_flops_per_second": 10, "flops": 160, "seconds": 2}
    other_runs = [
        {"model": "a", "product_flops_per_second": 100},
        {"model": "a", "product_flops_per_second": 110},
        {"model": "a"},  # A baseline's run has no rate.
        {"model": "b", "product_flops_per_second": 900},
        {"model": "b", "product_flops_per_second": 900},
    ]

    assert matmul_utilization(run, [run, *other_runs]) == 0.8


def test_the_roofline_of_a_small_pass_is_the_time_to_read_the_weights():
    size = pass_without_attention(num_tokens=32, num_proposals=16)
    num_weights = 7.5e9
    bytes_per_second = 4.8e12

    assert h200_seconds([size]) == pytest.approx(2 * num_weights / bytes_per_second, rel=0.01)


def test_the_roofline_of_a_large_pass_is_the_time_of_its_matmuls():
    size = pass_without_attention(num_tokens=4096, num_proposals=0)
    num_layer_weights = 6.98e9
    fp8_flops_per_second = 1978e12

    expected = 2 * num_layer_weights * 4096 / fp8_flops_per_second
    assert h200_seconds([size], fp8=True) == pytest.approx(expected, rel=0.01)
