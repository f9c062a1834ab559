"""Each tensor of an adapter has its effect, or the adapter's requests fail and name it."""

import math

import msgspec
import pytest
import torch
from adapters import LORA_ARGS, lora_engine, random_adapter, save_adapter
from checkpoints import weights_of
from engine_harness import Engine
from masked_lm import save_tiny_modernbert
from prompts import greedy_params, random_prompt, token_prompt
from safetensors.torch import load_file
from server_harness import Server
from toys import toy_path
from trainer import capturing_log, failure, logprob, probe, send_one_by_one

from vllm_blockserve.config.scheduler_flag import SCHEDULER_CLASS

Q_PROJ = "model.transformer.blocks.0.q_proj"
ATTN_OUT = "model.transformer.blocks.0.attn_out"
HEAD = "model.transformer.ff_out"
SDAR_MODULES = ["model.layers.0.self_attn.k_proj", "model.layers.0.self_attn.v_proj"]


def merged_logprob(engine, merged, original):
    """What the engine gives without an adapter, while it has the merged weights."""
    base = logprob(engine)
    send_one_by_one(engine, merged)
    expected = logprob(engine)
    send_one_by_one(engine, original)
    assert abs(expected - base) > 0.01
    return pytest.approx(expected, abs=1e-3)


def renamed(tensors, old, new):
    return {new + name.removeprefix(old): tensor for name, tensor in tensors.items()}


@pytest.mark.parametrize(
    ("family", "module", "old_prefix", "new_prefix"),
    [
        ("llada", Q_PROJ, "model.", ""),
        ("llada", ATTN_OUT, "", "model."),
        ("llada", HEAD, "", "module."),
        ("llada", Q_PROJ, "model.transformer.blocks.0", "model.layers.0.self_attn"),
        ("nemotron-diffusion", "encoder.layers.0.mlp.up_proj", "encoder.", ""),
        ("nemotron-diffusion", "encoder.layers.0.mlp.up_proj", "", "model."),
        ("sdar", "model.layers.0.mlp.down_proj", "model.", ""),
    ],
)
def test_an_adapter_of_the_inner_or_a_wrapped_model_is_applied(
    tmp_path, family, module, old_prefix, new_prefix
):
    engine = lora_engine(family)
    tensors, merged = random_adapter(weights_of(family), [module])

    lora = save_adapter(tmp_path, renamed(tensors, old_prefix, new_prefix))

    assert logprob(engine, lora) == merged_logprob(engine, merged, weights_of(family))


@pytest.mark.parametrize(
    ("family", "module"),
    [
        ("llada", "model.transformer.wte"),
        ("llada", HEAD),
        ("nemotron-diffusion", "encoder.embed_tokens"),
        ("nemotron-diffusion", "diffusion_head"),
    ],
)
def test_an_adapter_of_the_head_or_the_embeddings_is_applied(tmp_path, family, module):
    engine = lora_engine(family)
    weights = weights_of(family)
    tensors, merged = random_adapter(weights, [module])
    tensors[f"{module}.base_layer.weight"] = weights[f"{module}.weight"]  # As PEFT saves it.

    lora = save_adapter(tmp_path, tensors)

    assert logprob(engine, lora) == merged_logprob(engine, merged, weights)


@pytest.mark.slow
def test_an_adapter_of_modernbert_is_applied(tmp_path):
    folder = save_tiny_modernbert(tmp_path / "model")
    engine = Engine(folder, scheduler_cls=SCHEDULER_CLASS, **LORA_ARGS)
    weights = load_file(folder / "model.safetensors")
    modules = ["model.layers.1.attn.Wqkv", "model.layers.1.mlp.Wi", "model.layers.2.mlp.Wo"]
    tensors, merged = random_adapter(weights, modules)

    lora = save_adapter(tmp_path / "lora", renamed(tensors, "model.", ""))

    assert logprob(engine, lora) == merged_logprob(engine, merged, weights)


def matrices(module, input_size=128, output_size=128, rank=4, value=0.1):
    return {
        f"{module}.lora_A.weight": torch.full((rank, input_size), 0.1),
        f"{module}.lora_B.weight": torch.full((output_size, rank), value),
    }


BAD_TENSORS = {
    "lacks: model.transformer.blocks.9.q_proj": matrices("model.transformer.blocks.9.q_proj"),
    "lacks: lm.transformer.blocks.0.q_proj": matrices("lm.transformer.blocks.0.q_proj"),
    "are the same module": matrices("transformer.blocks.0.q_proj"),
    f"{ATTN_OUT} lacks lora_B": {f"{ATTN_OUT}.lora_A.weight": torch.ones(4, 128)},
    f"{ATTN_OUT} has matrices of sizes [[4, 64], [128, 4]]": matrices(ATTN_OUT, input_size=64),
    f"{ATTN_OUT} has rank 16": matrices(ATTN_OUT, rank=16),
    f"{ATTN_OUT}.lora_B is NaN": matrices(ATTN_OUT, value=math.nan),
    f"{ATTN_OUT}.lora_B.weight has dtype torch.int64": matrices(ATTN_OUT, value=1),
    "ln_f.weight is not a LoRA matrix": {"model.transformer.ln_f.weight": torch.ones(128)},
    f"{HEAD}.weight differs from the model's": {f"{HEAD}.weight": torch.ones(1024, 128)},
}


@pytest.mark.parametrize("message", BAD_TENSORS)
def test_one_unusable_module_fails_the_adapter_and_is_named(tmp_path, message):
    engine = lora_engine("llada")
    base = logprob(engine)

    lora = save_adapter(tmp_path, matrices(Q_PROJ) | BAD_TENSORS[message])

    assert message in failure(engine, lora)
    assert message in failure(engine, lora)  # Nothing of it has stayed loaded.
    assert logprob(engine) == base


def test_an_adapter_with_modules_to_save_is_refused(tmp_path):
    tensors = matrices(Q_PROJ) | {"model.transformer.ln_f.weight": torch.ones(128)}

    lora = save_adapter(tmp_path, tensors, modules_to_save=["ln_f"])

    assert "modules_to_save: ['ln_f']" in failure(lora_engine("llada"), lora)


def test_add_lora_refuses_a_bad_adapter_at_once(tmp_path):
    lora = save_adapter(tmp_path, matrices("blocks.0.q_proj"))

    with pytest.raises(ValueError, match=r"lacks: blocks\.0\.q_proj"):
        lora_engine("llada").llm.llm_engine.add_lora(lora)


@pytest.fixture(scope="module")
def restricted():
    targets = ["q_proj", "attn_out", "ff_proj", "ff_out"]
    return Engine(toy_path("llada"), lora_target_modules=targets, **LORA_ARGS)


def test_lora_target_modules_takes_the_checkpoints_names(restricted, tmp_path):
    block = "model.transformer.blocks.1"
    modules = [Q_PROJ, ATTN_OUT, HEAD, f"{block}.ff_proj", f"{block}.ff_out"]
    tensors, merged = random_adapter(weights_of("llada"), modules)

    lora = save_adapter(tmp_path, tensors)

    assert logprob(restricted, lora) == merged_logprob(restricted, merged, weights_of("llada"))


def test_lora_target_modules_warns_of_what_it_leaves_out(restricted, tmp_path, caplog):
    tensors, _ = random_adapter(weights_of("llada"), [Q_PROJ, "model.transformer.wte"])

    with capturing_log(caplog):
        assert logprob(restricted, save_adapter(tmp_path, tensors)) != logprob(restricted)

    assert "leaves out these modules of an adapter: model.transformer.wte" in caplog.text


def test_an_adapter_that_lora_target_modules_leaves_out_wholly_fails(restricted, tmp_path):
    tensors, _ = random_adapter(weights_of("llada"), ["model.transformer.wte"])

    assert "model.transformer.wte" in failure(restricted, save_adapter(tmp_path, tensors))


def save_sdar_adapter(folder, seed):
    tensors, _ = random_adapter(weights_of("sdar"), SDAR_MODULES, seed)
    return save_adapter(folder, tensors)


def in_place(lora):
    return msgspec.structs.replace(lora, load_inplace=True)


@pytest.mark.parametrize("how", ["request", "add_lora", "remove_lora", "new id"])
def test_a_replaced_adapter_does_not_use_the_old_ones_cached_kv(tmp_path, how):
    engine = lora_engine("sdar")
    expected = logprob(engine, save_sdar_adapter(tmp_path / "other", seed=2))
    lora = save_sdar_adapter(tmp_path / "lora", seed=1)
    assert abs(logprob(engine, lora) - expected) > 0.01

    with_new_id = save_sdar_adapter(tmp_path / "lora", seed=2)
    if how == "request":
        lora = in_place(lora)
    elif how == "add_lora":
        engine.llm.llm_engine.add_lora(in_place(lora))
    elif how == "remove_lora":
        engine.llm.llm_engine.remove_lora(lora.lora_int_id)
    else:
        lora = with_new_id
    output = probe(engine, lora)

    assert output.outputs[0].cumulative_logprob == pytest.approx(expected, abs=1e-3)
    assert output.num_cached_tokens == 0
    engine.assert_idle()


def test_an_adapter_that_is_reloaded_unchanged_keeps_its_cached_kv(tmp_path):
    engine = lora_engine("sdar")
    logprob(engine, lora := save_sdar_adapter(tmp_path, seed=1))
    save_sdar_adapter(tmp_path, seed=2)
    logprob(engine, in_place(lora))

    assert probe(engine, in_place(lora)).num_cached_tokens > 0


def test_a_batch_of_long_blocks_repeats_its_pass_with_a_replaced_adapter(tmp_path):
    engine = lora_engine("sdar")
    block_length = 2 * engine.scheduler.block_size
    prompts = [token_prompt(random_prompt(3 * block_length))] * 2
    params = greedy_params(8, {"block_length": block_length, "threshold": 0}, logprobs=0)

    def logprobs(lora):
        outputs = engine.llm.generate(prompts, params, lora_request=lora, use_tqdm=False)
        return [output.outputs[0].cumulative_logprob for output in outputs]

    expected = logprobs(save_sdar_adapter(tmp_path / "other", seed=2))
    logprobs(lora := save_sdar_adapter(tmp_path / "lora", seed=1))
    save_sdar_adapter(tmp_path / "lora", seed=2)

    assert logprobs(in_place(lora)) == pytest.approx(expected, abs=1e-3)
    engine.assert_idle()


def test_a_running_request_computes_its_kv_again_when_its_adapter_is_replaced(tmp_path):
    engine = lora_engine("sdar")
    lora = save_sdar_adapter(tmp_path, seed=1)
    engine.add("a", random_prompt(70), greedy_params(16, {"rule": "quota"}), lora_request=lora)
    engine.step()
    engine.step()

    save_sdar_adapter(tmp_path, seed=2)
    engine.llm.llm_engine.add_lora(in_place(lora))
    with engine.record_passes() as passes:
        finished = engine.run_to_completion()

    assert passes[1]["a"].start_pos == 0
    assert len(finished["a"]) == 16


def test_a_failed_reload_leaves_the_old_adapter(tmp_path):
    engine = lora_engine("sdar")
    lora = save_sdar_adapter(tmp_path, seed=1)
    expected = logprob(engine, lora)

    save_adapter(tmp_path, matrices("nothing"))

    assert "lacks: nothing" in failure(engine, in_place(lora))
    assert logprob(engine, lora) == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_a_refused_adapter_does_not_affect_the_next_under_tensor_parallelism(tmp_path):
    weights = weights_of("llada")
    tensors, _ = random_adapter(weights, [HEAD])
    head = weights[f"{HEAD}.weight"].clone()
    save_adapter(tmp_path / "good", tensors | {f"{HEAD}.base_layer.weight": head})
    head[-1] += 1  # Only the second rank has this row.
    save_adapter(tmp_path / "bad", tensors | {f"{HEAD}.base_layer.weight": head})
    flags = ["--dtype=float32", "--enforce-eager", "--enable-lora", "--tensor-parallel-size=2"]
    flags += ["--kv-cache-memory-bytes=100000000", "--max-model-len=128"]
    env = {"VLLM_ALLOW_RUNTIME_LORA_UPDATING": "1", "OMP_NUM_THREADS": "1"}

    with Server(toy_path("llada"), *flags, log=tmp_path / "log", env=env) as server:
        refusal = server.post("load_lora_adapter", lora_name="a", lora_path=str(tmp_path / "bad"))
        response = server.post("load_lora_adapter", lora_name="a", lora_path=str(tmp_path / "good"))

        assert "differs from the model's" in refusal.text
        assert response.ok, response.text
        assert len(server.generate(random_prompt(9), model="a", max_tokens=4)) == 4
