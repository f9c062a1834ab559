"""Offloading, new weights, adapters and quantization, each with graphs on."""

import pytest
import torch
from against_plain import (
    ON,
    TINY,
    assert_near_the_plain_network,
    assert_one_pass_of_the_plain_network,
    needs_fp8,
)
from checkpoints import adapter, four_bit, saved
from prompts import greedy_params, random_prompt, token_prompt
from toys import toy_path
from trainer import assert_reference, send_one_by_one
from vllm.lora.request import LoRARequest

from vllm_blockserve.cli.check.command import check_engine
from vllm_blockserve.toy.quantize import quantize
from vllm_blockserve.worker import sampler
from vllm_blockserve.worker.gpu import cuda_graphs


@pytest.mark.parametrize("offloading", [{"offload_group_size": 2}, {"cpu_offload_gb": 1}], ids=str)
def test_offloaded_weights_give_the_reference(start, monkeypatch, offloading):
    monkeypatch.setenv("VLLM_WEIGHT_OFFLOADING_DISABLE_UVA", "1")
    assert_reference(start(**offloading), "llada")


def test_the_graphs_read_weights_that_arrive_one_by_one_after_a_dummy_start(start):
    engine = start(load_format="dummy")
    send_one_by_one(engine, "llada")
    assert engine.block_runner.full_graphs
    assert_reference(engine, "llada")


def test_an_adapter_beside_the_base_model(start, tmp_path):
    merged = saved("dream", tmp_path / "merged", adapter("dream", tmp_path / "lora", ["o_proj"], 1))
    params, lora = (
        greedy_params(8, {"block_length": 8, "rule": "quota", "steps": 2}, logprobs=0),
        LoRARequest("a", 1, str(tmp_path / "lora")),
    )
    half = {
        "dtype": "float16",
        "max_num_batched_tokens": 34,
        "max_model_len": 32,
        "max_num_seqs": 2,
    }
    wanted = [
        start(model, **half).generate_outputs([random_prompt(9)], params)[0].cumulative_logprob
        for model in (merged, "dream")
    ]
    engine = start(
        "dream", enable_lora=True, max_lora_rank=8, lora_target_modules=["o_proj"], **half
    )
    outputs = engine.llm.generate(
        [token_prompt(random_prompt(9))] * 2, params, lora_request=[lora, None], use_tqdm=False
    )
    found = [output.outputs[0].cumulative_logprob for output in outputs]
    found.append(engine.generate_outputs([random_prompt(9)], params)[0].cumulative_logprob)
    assert engine.worker.describe_runner()["CUDA graphs"].endswith(ON)
    assert abs(wanted[0] - wanted[1]) > 0.2
    assert found == pytest.approx([*wanted, wanted[1]], abs=0.05)


@needs_fp8
@pytest.mark.parametrize("method", ["fp8", "fp8_per_channel"])
def test_fp8_weights_at_load(start, method):
    engine = start(dtype="bfloat16", quantization=method)
    assert torch.float8_e4m3fn in {weight.dtype for weight in engine.model.parameters()}
    assert_near_the_plain_network(engine)


def test_an_int8_checkpoint(start, tmp_path):
    quantize(toy_path("dream"), tmp_path / "model", "W8A8")
    engine = start(tmp_path / "model", dtype="bfloat16")
    assert torch.int8 in {weight.dtype for weight in engine.model.parameters()}
    assert_near_the_plain_network(engine)


@needs_fp8
def test_an_fp8_kv_cache(start):
    engine = start(dtype="bfloat16", kv_cache_dtype="fp8")
    assert engine.block_runner.attention.last_layer.kv_cache.element_size() == 1
    assert_near_the_plain_network(engine)


@pytest.mark.parametrize("method", ["gptq", "awq"])
def test_four_bits_on_vllms_triton_kernel(start, tmp_path, method):
    engine = start(
        four_bit(method, tmp_path),
        dtype="float16",
        linear_backend="triton",
        enforce_eager=True,
        **TINY,
    )
    assert torch.int32 in {weight.dtype for weight in engine.model.parameters()}
    assert_one_pass_of_the_plain_network(engine)


def test_graphs_and_logits_are_counted_before_the_pool_is_sized(start):
    engine = start(kv_cache_memory_bytes=None, gpu_memory_utilization=0.2)
    config, worker = engine.llm.llm_engine.vllm_config, engine.worker
    pool = sum(layer.kv_cache.nbytes for layer in engine.block_runner.attention.layers)
    assert (
        0
        < pool
        <= worker.requested_memory
        - cuda_graphs.memory_bytes(config)
        - sampler.workspace_bytes(1024)
    )
    assert not getattr(config.cache_config, "enable_extensible_kv_cache", False)


@pytest.mark.parametrize(
    ("settings", "report"),
    [
        ({"enforce_eager": True}, "piecewise: off; full: off"),
        (
            {"compilation_config": {"mode": 0, "cudagraph_mode": "NONE"}},
            "piecewise: off; full: off",
        ),
        (
            {
                "compilation_config": {
                    "mode": 0,
                    "cudagraph_mode": "FULL",
                    "max_cudagraph_capture_size": 80,
                }
            },
            ON,
        ),
    ],
    ids=["eager", "none", "full"],
)
def test_vllms_flags_set_the_graphs(start, settings, report):
    engine = start(**settings)
    assert engine.worker.describe_runner()["CUDA graphs"].endswith(report)
    assert report != ON or sorted(engine.block_runner.full_graphs.trunks)[-3:] == [32, 64, 80]


def test_check_reports_the_graphs_and_times_a_pass_with_and_without(start, capsys):
    assert check_engine(start().llm, "toy", {}) == 0
    report = capsys.readouterr().out
    assert (
        "| ok | CUDA graphs" in report
        and "ms with graphs, " in report
        and "ms without graphs, " in report
    )
