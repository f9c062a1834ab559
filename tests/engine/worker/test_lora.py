"""LoRA: in float32 an adapter gives the tokens of its merged checkpoint."""

import pytest
from checkpoints import adapter, saved
from engine_harness import POLICIES, Engine
from prompts import greedy_params, random_prompt, token_prompt
from toys import END_OF_TEXT, END_OF_TURN, toy_path
from vllm.lora.request import LoRARequest

# LLaDA's ff_out is each MLP's output, and the head too.
TARGETS = {
    "llada": [["q_proj", "v_proj", "attn_out"], ["k_proj", "ff_proj", "up_proj", "ff_out"]],
    "dream": [
        ["q_proj", "v_proj"],
        ["k_proj", "o_proj", "gate_proj", "up_proj", "down_proj", "lm_head"],
    ],
    "sdar": [["q_proj", "v_proj", "down_proj"]],
    "nemotron-diffusion": [["q_proj", "up_proj"]],
}
PROMPTS = [random_prompt(length, length) for length in (5, 40, 70)]
# With no way to end, the toy is unsure of every token.
PARAMS = greedy_params(
    40, {"rule": "quota", "steps": 4}, logit_bias={END_OF_TEXT: -100, END_OF_TURN: -100}
)


@pytest.fixture(scope="module", params=TARGETS)
def tuned(request, tmp_path_factory, engines):
    """An engine, and for no adapter and each of its adapters the right replies."""
    family, folder = request.param, tmp_path_factory.mktemp("adapters")
    engines(family).configure()
    wanted = {None: engines(family).generate(PROMPTS, PARAMS)}
    for number, targets in enumerate(TARGETS[family], 1):
        merged = saved(
            family,
            folder / f"merged{number}",
            adapter(family, folder / str(number), targets, number),
        )
        lora = LoRARequest(str(number), number, str(folder / str(number)))
        wanted[lora] = Engine(merged, enforce_eager=True).generate(PROMPTS, PARAMS)
        assert wanted[lora] != wanted[None]
    engine = Engine(
        toy_path(family), enforce_eager=True, enable_lora=True, max_loras=2, max_lora_rank=8
    )
    yield engine, wanted
    engine.assert_idle()


def replies(engine, loras):
    requests = [(token_prompt(prompt), lora) for lora in loras for prompt in PROMPTS]
    prompts, each = map(list, zip(*requests))
    return [
        output.outputs[0]
        for output in engine.llm.generate(prompts, PARAMS, lora_request=each, use_tqdm=False)
    ]


@pytest.mark.parametrize(("policy", "slots"), zip(POLICIES, (2, 1)))
def test_several_adapters_and_none_in_one_batch(tuned, policy, slots):
    engine, wanted = tuned
    engine.configure(policy, drafts=2)
    engine.limit_loras_per_batch(slots)
    found = [list(reply.token_ids) for reply in replies(engine, wanted)]
    assert found == [tokens for own in wanted.values() for tokens in own]


def test_an_adapter_that_does_not_load_fails_its_requests_alone(tuned, tmp_path):
    engine, wanted = tuned
    (tmp_path / "adapter_config.json").write_text("{")
    found = replies(engine, [LoRARequest("broken", 9, str(tmp_path)), None])
    assert all(
        reply.finish_reason == "error" and "'broken' did not load" in reply.stop_reason
        for reply in found[:3]
    )
    assert [list(reply.token_ids) for reply in found[3:]] == wanted[None]
