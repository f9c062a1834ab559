"""vLLM's features on the simulated GPU: offloading, weight updates, LoRA and quantization."""

import pytest
import torch
from checkpoints import save_checkpoint, save_four_bit_dream, save_random_lora
from gpu_checks import assert_blockserve_check_passes, assert_full_graphs_are_on, graph_report
from prompts import greedy_params, random_prompt, token_prompt
from reference_model_checks import (
    TINY_ENGINE_ARGS,
    assert_matches_reference_model,
    assert_one_pass_matches_reference_model,
    needs_fp8,
)
from toys import VOCAB_SIZE, toy_path
from trainer import assert_reference_outputs, load_weights_one_by_one
from vllm.lora.request import LoRARequest

from vllm_blockserve.toy.quantize import quantize
from vllm_blockserve.worker import sampler
from vllm_blockserve.worker.gpu import cuda_graphs


def weight_dtypes(engine):
    return {weight.dtype for weight in engine.model.parameters()}


@pytest.mark.parametrize("offloading", [{"offload_group_size": 2}, {"cpu_offload_gb": 1}], ids=str)
def test_offloaded_weights_give_the_reference_outputs(start_engine, monkeypatch, offloading):
    monkeypatch.setenv("VLLM_WEIGHT_OFFLOADING_DISABLE_UVA", "1")
    assert_reference_outputs(start_engine(**offloading), "llada")


def test_graphs_read_weights_that_arrive_after_their_capture(start_engine):
    engine = start_engine(load_format="dummy")

    load_weights_one_by_one(engine, "llada")

    assert engine.block_runner.full_graphs
    assert_reference_outputs(engine, "llada")


def test_lora_and_the_base_model_share_an_engine_with_graphs(start_engine, tmp_path):
    merged = save_checkpoint(
        "dream", tmp_path / "merged", save_random_lora("dream", tmp_path / "lora", ["o_proj"], 1)
    )
    lora = LoRARequest("a", 1, str(tmp_path / "lora"))
    engine_args = {
        "dtype": "float16",
        "max_num_batched_tokens": 34,
        "max_model_len": 32,
        "max_num_seqs": 2,
    }

    def reply_logprobs(engine, lora_requests):
        prompts = [token_prompt(random_prompt(9))] * len(lora_requests)
        params = greedy_params(8, {"block_length": 8, "rule": "quota", "steps": 2}, logprobs=0)
        outputs = engine.llm.generate(prompts, params, lora_request=lora_requests, use_tqdm=False)
        return [output.outputs[0].cumulative_logprob for output in outputs]

    (tuned,) = reply_logprobs(start_engine(merged, **engine_args), [None])
    (base,) = reply_logprobs(start_engine("dream", **engine_args), [None])
    assert abs(tuned - base) > 0.2
    engine = start_engine(
        "dream", enable_lora=True, max_lora_rank=8, lora_target_modules=["o_proj"], **engine_args
    )

    assert_full_graphs_are_on(engine)
    assert reply_logprobs(engine, [lora, None]) == pytest.approx([tuned, base], abs=0.05)
    # Without the adapter, the passes replay the graphs.
    assert reply_logprobs(engine, [None]) == pytest.approx([base], abs=0.05)


@needs_fp8
@pytest.mark.parametrize("method", ["fp8", "fp8_per_channel"])
def test_weights_quantized_to_fp8_at_load_match_the_reference_model(start_engine, method):
    engine = start_engine(dtype="bfloat16", quantization=method)

    assert torch.float8_e4m3fn in weight_dtypes(engine)
    assert_matches_reference_model(engine)


def test_an_int8_checkpoint_matches_the_reference_model(start_engine, tmp_path):
    quantize(toy_path("dream"), tmp_path / "model", "W8A8")
    engine = start_engine(tmp_path / "model", dtype="bfloat16")

    assert torch.int8 in weight_dtypes(engine)
    assert_matches_reference_model(engine)


@needs_fp8
def test_an_fp8_kv_cache_matches_the_reference_model(start_engine):
    engine = start_engine(dtype="bfloat16", kv_cache_dtype="fp8")

    assert engine.block_runner.attention.last_layer.kv_cache.element_size() == 1
    assert_matches_reference_model(engine)


@pytest.mark.parametrize("method", ["gptq", "awq"])
def test_a_four_bit_checkpoint_matches_the_reference_model(start_engine, tmp_path, method):
    checkpoint = save_four_bit_dream(method, tmp_path)
    engine = start_engine(
        checkpoint, dtype="float16", linear_backend="triton", enforce_eager=True, **TINY_ENGINE_ARGS
    )

    assert torch.int32 in weight_dtypes(engine)
    assert_one_pass_matches_reference_model(engine)


def test_the_kv_cache_leaves_room_for_graphs_and_logits(start_engine):
    engine = start_engine(kv_cache_memory_bytes=None, gpu_memory_utilization=0.2)

    vllm_config = engine.llm.llm_engine.vllm_config
    kv_cache_bytes = sum(layer.kv_cache.nbytes for layer in engine.block_runner.attention.layers)
    reserved_bytes = cuda_graphs.memory_bytes(vllm_config) + sampler.workspace_bytes(VOCAB_SIZE)
    assert 0 < kv_cache_bytes <= engine.worker.requested_memory - reserved_bytes
    assert not getattr(vllm_config.cache_config, "enable_extensible_kv_cache", False)


@pytest.mark.parametrize(
    "engine_args",
    [{"enforce_eager": True}, {"compilation_config": {"mode": 0, "cudagraph_mode": "NONE"}}],
    ids=["enforce_eager", "cudagraph_mode"],
)
def test_vllms_flags_turn_the_graphs_off(start_engine, engine_args):
    assert graph_report(start_engine(**engine_args)) == "piecewise: off; full: off"


def test_vllms_flag_sets_the_largest_graph(start_engine):
    config = {"mode": 0, "cudagraph_mode": "FULL", "max_cudagraph_capture_size": 80}
    engine = start_engine(compilation_config=config)

    assert_full_graphs_are_on(engine)
    assert sorted(engine.block_runner.full_graphs.backbone_graphs)[-3:] == [32, 64, 80]


def test_check_reports_the_graphs_and_times_a_pass_with_and_without_them(start_engine, capsys):
    assert_blockserve_check_passes(start_engine())

    report = capsys.readouterr().out
    assert "| ok | CUDA graphs" in report
    assert "ms with graphs, " in report
    assert "ms without graphs, " in report
