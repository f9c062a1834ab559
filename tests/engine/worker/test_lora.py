"""In float32, a LoRA adapter gives the same tokens as the checkpoint that has it merged in."""

from typing import NamedTuple

import pytest
from checkpoints import save_checkpoint, save_random_lora
from engine_harness import Engine
from prompts import greedy_params, random_prompt, token_prompt
from toys import END_OF_TEXT, END_OF_TURN, toy_path
from vllm.lora.request import LoRARequest

# The target modules of each family's adapters.
ADAPTER_TARGETS = {
    # LLaDA's ff_out is the name of each MLP's output, and of the LM head too.
    "llada": [["q_proj", "v_proj", "attn_out"], ["k_proj", "ff_proj", "up_proj", "ff_out"]],
    "dream": [
        ["q_proj", "v_proj"],
        ["k_proj", "o_proj", "gate_proj", "up_proj", "down_proj", "lm_head"],
    ],
    "sdar": [["q_proj", "v_proj", "down_proj"]],
    "nemotron-diffusion": [["q_proj", "up_proj"]],
}
PROMPTS = [random_prompt(length, seed=length) for length in (5, 40, 70)]
# When it can't end its reply, a toy is unsure of every token, so an adapter changes them.
PARAMS = greedy_params(
    40, {"rule": "quota", "steps": 4}, logit_bias={END_OF_TEXT: -100, END_OF_TURN: -100}
)


class LoRASetup(NamedTuple):
    engine: Engine
    # The replies to PROMPTS for each adapter, and under None for the base model.
    expected: dict[LoRARequest | None, list[list[int]]]


@pytest.fixture(scope="module", params=ADAPTER_TARGETS)
def lora_setup(request, tmp_path_factory, engines):
    family = request.param
    folder = tmp_path_factory.mktemp("adapters")
    base_engine = engines(family)
    base_engine.configure()
    expected = {None: base_engine.generate(PROMPTS, PARAMS)}

    for lora_id, targets in enumerate(ADAPTER_TARGETS[family], start=1):
        lora_folder = folder / f"lora{lora_id}"
        merged_weights = save_random_lora(family, lora_folder, targets, seed=lora_id)
        merged = save_checkpoint(family, folder / f"merged{lora_id}", merged_weights)
        lora = LoRARequest(lora_folder.name, lora_id, str(lora_folder))
        expected[lora] = Engine(merged, enforce_eager=True).generate(PROMPTS, PARAMS)
        assert expected[lora] != expected[None]

    engine = Engine(
        toy_path(family), enforce_eager=True, enable_lora=True, max_loras=2, max_lora_rank=8
    )
    yield LoRASetup(engine, expected)
    engine.assert_idle()


def generate_with_each(engine, loras):
    """Run every prompt with every adapter in one call. Return the replies by adapter."""
    prompts = [token_prompt(prompt) for _ in loras for prompt in PROMPTS]
    lora_requests = [lora for lora in loras for _ in PROMPTS]
    outputs = engine.llm.generate(prompts, PARAMS, lora_request=lora_requests, use_tqdm=False)
    replies = {lora: [] for lora in loras}
    for lora, output in zip(lora_requests, outputs, strict=True):
        replies[lora].append(output.outputs[0])
    return replies


def token_ids(replies):
    return [list(reply.token_ids) for reply in replies]


@pytest.mark.parametrize(("policy", "max_loras"), [("step", 2), ("cycle", 1)])
def test_several_adapters_and_the_base_model_run_together(lora_setup, policy, max_loras):
    lora_setup.engine.configure(policy, drafts=2)
    lora_setup.engine.limit_loras_per_batch(max_loras)

    replies = generate_with_each(lora_setup.engine, lora_setup.expected)

    assert {lora: token_ids(replies[lora]) for lora in replies} == lora_setup.expected


def test_an_adapter_that_does_not_load_fails_only_its_own_requests(lora_setup, tmp_path):
    (tmp_path / "adapter_config.json").write_text("{")
    broken = LoRARequest("broken", 9, str(tmp_path))

    replies = generate_with_each(lora_setup.engine, [broken, None])

    for reply in replies[broken]:
        assert reply.finish_reason == "error"
        assert "'broken' did not load" in reply.stop_reason
    assert token_ids(replies[None]) == lora_setup.expected[None]
