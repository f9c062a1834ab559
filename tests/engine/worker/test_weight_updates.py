"""New weights give the output of an engine that started with them, or else an error."""

import functools
from unittest import mock

import pytest
import torch
from adapters import lora_engine
from checkpoints import save_checkpoint, weights_of
from engine_harness import Engine
from masked_lm import save_tiny_modernbert
from safetensors.torch import load_file, save_file
from toys import toy_path
from trainer import capturing_log, failure, logprob, reload_weights, scaled, send_one_by_one
from vllm.model_executor.model_loader import reload

from vllm_blockserve.config.scheduler_flag import SCHEDULER_CLASS
from vllm_blockserve.toy.quantize import quantize
from vllm_blockserve.worker.cpu import matmul

each_way = pytest.mark.parametrize("send", [reload_weights, send_one_by_one])
each_moe = pytest.mark.parametrize("family", ["llada-moe", "llada2"])

K_PROJ = "model.transformer.blocks.1.k_proj.weight"
FF_OUT = "model.transformer.blocks.1.ff_out.weight"


def start(model, **engine_args):
    limits = {"max_model_len": 128, "max_num_batched_tokens": 128, "max_num_seqs": 2}
    no_drafts = {"blockserve": {"drafts": 0}}
    return Engine(model, enforce_eager=True, additional_config=no_drafts, **limits, **engine_args)


@functools.cache
def _own_engine(family):
    engine = start(toy_path(family))
    return engine, logprob(engine)


def own_engine(family):
    """An engine with the toy's weights that a test may change, and its logprob when it started."""
    engine, fresh = _own_engine(family)
    reload_weights(engine, weights_of(family))
    return engine, fresh


def without(weights, name):
    return {other: tensor for other, tensor in weights.items() if other != name}


def assert_takes_new_weights(engine, weights, send):
    fresh = logprob(engine)
    floats = {name: tensor for name, tensor in weights.items() if tensor.is_floating_point()}

    send(engine, weights | scaled(floats, ("weight", "weight_scale")))
    assert abs(logprob(engine) - fresh) > 0.01
    send(engine, weights)
    assert logprob(engine) == pytest.approx(fresh, abs=1e-4)


@each_way
@each_moe
def test_an_moe_model_takes_new_weights(family, send):
    engine, fresh = own_engine(family)

    assert logprob(engine) == pytest.approx(fresh, abs=1e-4)
    assert_takes_new_weights(engine, weights_of(family), send)


@each_moe
def test_some_of_the_experts_can_be_replaced(family):
    engine, fresh = own_engine(family)
    changed = scaled(weights_of(family), ("0.up_proj.weight", "1.down_proj.weight"), factor=-2)
    changed = {name: tensor for name, tensor in changed.items() if ".experts." in name}

    send_one_by_one(engine, changed)
    actual = logprob(engine)

    reload_weights(engine, weights_of(family) | changed)
    assert actual == pytest.approx(logprob(engine), abs=1e-4)
    assert abs(actual - fresh) > 0.01


@each_way
def test_new_projections_count_in_an_engine_with_lora(send):
    engine = lora_engine("sdar")
    fresh = logprob(engine)

    send(engine, scaled(weights_of("sdar"), "_proj.weight", factor=0))
    assert abs(logprob(engine) - fresh) > 0.01
    send(engine, weights_of("sdar"))
    assert logprob(engine) == pytest.approx(fresh, abs=1e-4)


@pytest.fixture(scope="module")
def fp8():
    return start(toy_path("dream"), dtype="bfloat16", quantization="fp8_per_channel")


@each_way
def test_weights_that_are_quantized_as_they_load_can_be_replaced(fp8, send):
    assert_takes_new_weights(fp8, weights_of("dream"), send)


@pytest.fixture(scope="module")
def int8(tmp_path_factory):
    """An engine for a quantized checkpoint, and that checkpoint's tensors."""
    folder = tmp_path_factory.mktemp("int8") / "model"
    quantize(toy_path("llada"), folder, "W8A8")
    return start(folder, dtype="bfloat16"), load_file(folder / "model.safetensors")


@each_way
def test_a_quantized_checkpoint_can_be_replaced(int8, send):
    assert_takes_new_weights(*int8, send)


def test_requests_fail_while_a_quantized_layer_has_only_some_of_its_new_tensors(int8):
    engine, weights = int8
    fresh = logprob(engine)

    send_one_by_one(engine, without(weights, f"{K_PROJ}_scale"))
    assert f"lack {K_PROJ}_scale;" in failure(engine)
    send_one_by_one(engine, {f"{K_PROJ}_scale": weights[f"{K_PROJ}_scale"]})

    assert logprob(engine) == fresh
    engine.assert_idle()


@pytest.mark.slow
def test_a_model_with_a_tied_head_takes_new_weights(tmp_path):
    folder = save_tiny_modernbert(tmp_path)
    engine = start(folder, scheduler_cls=SCHEDULER_CLASS)
    weights = load_file(folder / "model.safetensors")
    changed = (
        weights | scaled(weights, "tok_embeddings.weight") | {"decoder.bias": torch.ones(1024)}
    )

    reload_weights(engine, changed)

    save_file(changed, folder / "model.safetensors", metadata={"format": "pt"})
    expected = logprob(start(folder, scheduler_cls=SCHEDULER_CLASS))
    assert logprob(engine) == pytest.approx(expected, abs=1e-4)


@pytest.fixture(scope="module")
def packed():
    """An engine whose layers vLLM has packed, as on a CPU with bfloat16 instructions."""
    with mock.patch.object(matmul, "use_float32_matmuls"):
        return start(toy_path("llada"))


@pytest.mark.slow
@each_way
def test_weights_that_vllm_packs_for_its_own_matmul_can_be_replaced(packed, send):
    assert_takes_new_weights(packed, weights_of("llada"), send)


def test_weights_in_the_kernels_format_count():
    engine, fresh = own_engine("llada")
    name = "model.layers.0.mlp.down_proj.weight"
    update = [(name, torch.zeros_like(engine.model.get_parameter(name)))]
    logprob(engine)

    engine.worker.reload_weights(update, is_checkpoint_format=False)

    assert abs(logprob(engine) - fresh) > 0.01


def test_the_float32_copies_come_back_after_an_update():
    engine, _ = own_engine("llada")

    logprob(engine)

    assert engine.model.lm_head.weight.data_ptr() in matmul._float32_copies


@pytest.mark.slow
def test_requests_fail_until_every_dummy_weight_is_replaced():
    _, fresh = own_engine("llada2")
    engine = start(toy_path("llada2"), load_format="dummy")
    weights = weights_of("llada2")

    send_one_by_one(engine, without(weights, "lm_head.weight"))
    assert "lack lm_head.weight;" in failure(engine)
    send_one_by_one(engine, {"lm_head.weight": weights["lm_head.weight"]})

    assert logprob(engine) == pytest.approx(fresh, abs=1e-4)


@pytest.mark.parametrize(
    ("family", "name"),
    [("llada", K_PROJ), ("llada-moe", "model.layers.1.mlp.experts.2.up_proj.weight")],
)
def test_a_reload_that_lacks_part_of_a_layer_names_it_and_keeps_the_layer(family, name):
    engine, fresh = own_engine(family)

    with pytest.raises(ValueError, match=f"lack {name}"):
        reload_weights(engine, without(weights_of(family), name))

    assert logprob(engine) == pytest.approx(fresh, abs=1e-4)


def test_a_reload_that_lacks_a_whole_layer_warns_and_keeps_it(caplog):
    engine, fresh = own_engine("llada")

    with capturing_log(caplog):
        reload_weights(engine, without(weights_of("llada"), FF_OUT))

    assert f"stay as they were: {FF_OUT}" in caplog.text
    assert logprob(engine) == pytest.approx(fresh, abs=1e-4)


def test_a_bias_can_be_replaced_after_a_reload_has_skipped_its_layer():
    engine, fresh = own_engine("dream")
    weights = weights_of("dream")
    reload_weights(engine, scaled(weights, "norm.weight", factor=1))

    send_one_by_one(engine, {name: bias + 1 for name, bias in scaled(weights, "bias").items()})

    assert abs(logprob(engine) - fresh) > 0.01


@pytest.mark.parametrize("name", [K_PROJ, "model.transformer.blocks.1.extra.weight"])
def test_a_bad_tensor_in_a_reload_is_named_and_the_engine_goes_on(name):
    engine, fresh = own_engine("llada")

    with pytest.raises(ValueError, match=name):
        reload_weights(engine, weights_of("llada") | {name: torch.ones(3, 3)})

    assert logprob(engine) == pytest.approx(fresh, abs=1e-4)


def test_a_list_with_a_bad_tensor_changes_nothing():
    engine, fresh = own_engine("llada")
    update = [*scaled(weights_of("llada"), "weight").items(), ("extra.weight", torch.ones(1))]

    with pytest.raises(ValueError, match=r"extra\.weight"):
        engine.worker.reload_weights(update)

    assert logprob(engine) == pytest.approx(fresh, abs=1e-4)


def test_a_checkpoint_that_lacks_a_tensor_changes_nothing(tmp_path):
    engine, fresh = own_engine("llada")
    save_checkpoint("llada", tmp_path, without(scaled(weights_of("llada"), "weight"), FF_OUT))

    with pytest.raises(ValueError, match=FF_OUT):
        engine.worker.reload_weights(weights_path=str(tmp_path))

    assert logprob(engine) == pytest.approx(fresh, abs=1e-4)


def test_the_checkpoint_can_be_read_again():
    engine, fresh = own_engine("llada")
    send_one_by_one(engine, scaled(weights_of("llada"), "weight"))

    engine.worker.reload_weights()

    assert logprob(engine) == pytest.approx(fresh, abs=1e-4)


def test_requests_fail_during_a_weight_transfer_and_not_after_it():
    engine, fresh = own_engine("llada2")
    worker = engine.worker
    transfer_engine = mock.Mock(  # It does what vLLM's do, which need a GPU.
        start_weight_update=lambda: reload.initialize_layerwise_reload(engine.model),
        finish_weight_update=lambda: reload.finalize_layerwise_reload(
            engine.model, worker.model_config
        ),
    )

    with mock.patch.object(worker, "weight_transfer_engine", transfer_engine):
        worker.start_weight_update()
        assert "has started and not finished" in failure(engine)
        send_one_by_one(engine, weights_of("llada2"))
        worker.finish_weight_update()

    assert logprob(engine) == pytest.approx(fresh, abs=1e-4)
