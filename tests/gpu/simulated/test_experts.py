"""vLLM's fused experts. They are Triton kernels, slow in the interpreter, so a model has one layer of them."""

import re

import pytest
import torch
from against_plain import ON, TINY, assert_one_pass_of_the_plain_network, needs_fp8
from checkpoints import adapter, saved, weights_of
from prompts import greedy_params, random_prompt, token_prompt
from toys import toy_path
from vllm import EngineArgs
from vllm.lora.request import LoRARequest

LAYERS = {"llada-moe": 1, "llada2": 2}  # LLaDA2's first has no experts.
ONE_GRAPH = {
    "compilation_config": {
        "mode": 0,
        "cudagraph_mode": "FULL_DECODE_ONLY",
        "cudagraph_capture_sizes": [32],
    }
}


def first_layers(family):
    later = re.compile(rf"layers\.[{LAYERS[family]}-9]")
    return {name: tensor for name, tensor in weights_of(family).items() if not later.search(name)}


def shallow(family, folder, weights=None):
    return saved(
        family, folder, weights or first_layers(family), {"num_hidden_layers": LAYERS[family]}
    )


@pytest.mark.parametrize("family", LAYERS)
def test_experts_give_the_plain_networks_pass(start, tmp_path, family):
    engine = start(shallow(family, tmp_path), **TINY, **ONE_GRAPH)
    assert engine.worker.describe_runner()["CUDA graphs"].endswith(ON)
    assert_one_pass_of_the_plain_network(engine)


@needs_fp8
@pytest.mark.parametrize("method", ["fp8", "fp8_per_tensor"])
def test_one_fp8_scale_for_a_whole_pass_is_refused(start, method):
    with pytest.raises(
        ValueError,
        match=f"--quantization is not supported for LLaDA2 as {method}: .* fp8_per_channel",
    ):
        start("llada2", dtype="bfloat16", quantization=method)


def compressed(**inputs):
    weights = {"num_bits": 8, "type": "float", "strategy": "tensor"}
    group = {"targets": ["Linear"], "weights": weights, "input_activations": weights | inputs}
    return {
        "quant_method": "compressed-tensors",
        "format": "float-quantized",
        "config_groups": {"all": group},
    }


@needs_fp8
@pytest.mark.parametrize(
    ("scheme", "refused"),
    [
        ({"quant_method": "fp8", "activation_scheme": "dynamic"}, True),
        ({"quant_method": "fp8", "activation_scheme": "static"}, False),
        (
            {
                "quant_method": "fp8",
                "activation_scheme": "dynamic",
                "weight_block_size": [128, 128],
            },
            False,
        ),
        (compressed(dynamic=True), True),
        (compressed(dynamic=False), False),
        (compressed(dynamic=True, strategy="token"), False),
    ],
)
def test_a_checkpoint_is_refused_if_it_scales_by_pass(tmp_path, scheme, refused):
    arguments = EngineArgs(
        str(toy_path("llada2", tmp_path, {"quantization_config": scheme})), dtype="bfloat16"
    )
    if refused:
        with pytest.raises(
            ValueError, match=f"LLaDA2 as {scheme['quant_method']}: .* would share one scale"
        ):
            arguments.create_engine_config()
    else:
        assert arguments.create_engine_config().model_config.quantization == scheme["quant_method"]


@needs_fp8
@pytest.mark.parametrize("family", LAYERS)
def test_fp8_experts(start, tmp_path, family):
    model = shallow(family, tmp_path)
    engine = start(
        model, dtype="bfloat16", quantization="fp8_per_channel", enforce_eager=True, **TINY
    )
    experts = [
        weight for name, weight in engine.model.named_parameters() if name.endswith("w13_weight")
    ]
    assert [weight.dtype for weight in experts] == [torch.float8_e4m3fn]
    assert_one_pass_of_the_plain_network(
        engine, within=0.05
    )  # The plain network's weights are not rounded to FP8.


@pytest.mark.parametrize("family", ["llada-moe", pytest.param("llada2", marks=pytest.mark.slow)])
def test_an_adapter_of_the_experts_gives_what_its_merged_checkpoint_does(start, tmp_path, family):
    targets = ["gate_proj", "up_proj", "down_proj"]
    merged = adapter(family, tmp_path / "lora", targets, 1, first_layers(family), alpha=64)
    settings = TINY | {"dtype": "float16", "enforce_eager": True}
    params, prompt = (
        greedy_params(8, {"block_length": 8, "threshold": 0}, logprobs=0),
        token_prompt(random_prompt(9)),
    )

    def logprob(engine, lora=None):
        return (
            engine.llm.generate(prompt, params, lora_request=lora, use_tqdm=False)[0]
            .outputs[0]
            .cumulative_logprob
        )

    wanted = logprob(start(shallow(family, tmp_path / "merged", merged), **settings))
    engine = start(
        shallow(family, tmp_path / "base"), enable_lora=True, max_lora_rank=8, **settings
    )
    assert logprob(engine, LoRARequest("a", 1, str(tmp_path / "lora"))) == pytest.approx(
        wanted, abs=0.05
    )
    assert abs(logprob(engine) - wanted) > 0.2
