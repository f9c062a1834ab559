"""What the models' authors offer: their samplers, infilling and likelihood, against their own code's outputs."""

import math
from collections import Counter

import pytest
import torch
from engine_harness import POLICIES
from prompts import greedy_params, random_prompt, token_prompt
from toys import END_OF_TEXT, END_OF_TURN, MASK, reference_outputs
from vllm import SamplingParams

from vllm_blockserve.decoding.likelihood import sample_masks
from vllm_blockserve.decoding.unmasking import dream_quotas


def authors(name, engine):
    return [
        case
        for case in reference_outputs(f"authors/{name}")
        if case["model"] == f"toy-{engine.family}"
    ]


def scoring(case, **options):
    options = case["options"] | {"continuation": case["continuation"]} | options
    return SamplingParams(max_tokens=64, logprobs=0, seed=1, extra_args=options)


@pytest.mark.parametrize("policy", POLICIES)
def test_their_tokens_and_passes_in_one_batch(engine, policy):
    cases = authors(engine.family, engine) + authors("infill", engine)
    engine.configure(policy)
    with engine.record_passes() as passes:
        assert engine.generate_cases(cases) == [case["tokens"] for case in cases]
    counts = Counter(int(name) for rows in passes for name in rows)
    if policy == "step":  # A long block that a cycle leaves out may have to refresh again.
        assert [counts[name] for name in sorted(counts)] == [case["passes"] for case in cases]


def test_their_tokens_on_a_small_pool_and_with_drafts(engine):
    cases = (authors(engine.family, engine) + authors("infill", engine))[::3]
    engine.configure(drafts=3, max_wait=0)
    with engine.limit_kv_cache(16):
        assert engine.generate_cases(cases) == [case["tokens"] for case in cases]


@pytest.mark.parametrize("cache", ["dual", "prefix"])
def test_the_twin_has_kv_of_its_own(llada, cache):
    def reply(**options):
        return llada.generate_one(
            random_prompt(20),
            greedy_params(64, {"rule": "quota", "steps": 4, "cache": cache} | options),
        )

    guided = reply(guidance=2)
    assert reply(guidance=1e-6) == reply() != guided
    llada.add(
        "a",
        random_prompt(20),
        greedy_params(64, {"rule": "quota", "steps": 4, "cache": cache, "guidance": 2}),
    )
    llada.step(), llada.step()
    llada.llm.reset_prefix_cache(reset_running_requests=True)
    assert llada.run_to_completion() == {"a": guided}


@pytest.mark.parametrize("steps", [1, 2, 3, 7, 24, 100, 256, 511, 1280])
@pytest.mark.parametrize("masks", [1, 5, 64, 256, 1280])
def test_dreams_schedule_is_that_of_torch_in_float32(masks, steps):
    times, left, wanted = torch.linspace(1, 0.001, steps + 1), masks, []
    for step in range(steps):
        wanted.append(
            int(torch.tensor(float(left)) * (1 - times[step + 1] / times[step]))
            if step < steps - 1
            else left
        )
        left -= wanted[-1]
    assert list(dream_quotas(masks, steps)) == [share for share in wanted if share]


@pytest.mark.parametrize(
    ("temperature", "top_p", "wanted"),
    [
        (0, 1, [0.46306, 0.18220, -1.27518]),
        (0, 0.9, [0.50648, 0.19928, -1.02019]),
        (0.5, 1, [0.65616, 0.41477, -0.89817]),
        (0.5, 0.9, [0.66524, 0.42051, -0.83240]),
    ],
)
def test_dreams_confidence_comes_after_temperature_and_filters(dream, temperature, top_p, wanted):
    found = []
    with (
        dream.fixed_logits(dict(zip(range(10, 15), [2, 1.5, 1, 0, -1])), -math.inf),
        dream.record_outputs() as results,
    ):
        for measure in ("probability", "margin", "entropy"):
            options = {"rule": "dream", "confidence": measure, "confidence_top_p": top_p}
            dream.generate_one(
                [1], greedy_params(1, options, temperature=temperature, allowed_token_ids=[10])
            )
            found.append(results[-1].confidences[0])
    assert found == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize("temperature", [0, 0.5])
def test_end_tokens_come_last_at_any_temperature(llada, temperature):
    def ends_first(logits):
        logits[:] = -50
        logits[:, 300] = 0
        if len(logits) == 4:
            logits[0, END_OF_TEXT], logits[1, END_OF_TURN] = 50, 50
        return logits

    options = {"block_length": 4, "rule": "quota", "steps": 2, "decode_order": True}
    with llada.override_logits(ends_first):
        plain, last = (
            llada.generate_outputs(
                [[1]], greedy_params(4, options | {"end_tokens": kind}, temperature=temperature)
            )[0]
            for kind in ("plain", "last")
        )
    assert (plain.decode_order, last.decode_order) == ([1, 1, 2, 2], [2, 2, 1, 1])


def test_a_template_as_text_and_an_end_token_in_it(llada):
    mask = llada.llm.get_tokenizer().decode([MASK])
    template = f"Sure: 3{mask}{mask} 6<|eot_id|>{mask}"
    chat = [{"role": "user", "content": "Count up from 3 to 7."}]
    params = SamplingParams(
        max_tokens=32, logprobs=1, extra_args={"template": template, "decode_order": True}
    )
    (reply,) = llada.llm.chat(chat, params, use_tqdm=False)[0].outputs
    assert reply.text.startswith("Sure: 3 4 5 6") and reply.token_ids[-2] == END_OF_TURN
    given = [order == 0 for order in reply.decode_order]
    assert given == [
        token != MASK
        for token in llada.llm.get_tokenizer().encode(template, add_special_tokens=False)
    ]
    assert all(
        line[token].logprob == 0
        for line, token, own in zip(reply.logprobs, reply.token_ids, given)
        if own
    )


def test_blocks_of_a_template_that_have_no_mask_cost_no_pass(engine):
    template = [*random_prompt(9), MASK, *random_prompt(14, 1), MASK, *random_prompt(9, 2)]
    with engine.record_passes() as passes:
        reply = engine.generate_one(
            [1], greedy_params(64, {"template": template, "block_length": 4})
        )
    assert len(passes) == 2 and MASK not in reply
    assert [
        given if given != MASK else token for given, token in zip(template, reply, strict=True)
    ] == reply


@pytest.mark.parametrize("policy", POLICIES)
def test_the_exact_likelihood(engine, policy):
    engine.configure(policy)
    cases = [case for case in authors("likelihood", engine) if len(case["continuation"]) <= 7]
    replies = engine.generate_outputs(
        [case["context"] for case in cases], [scoring(case) for case in cases]
    )
    assert len(cases) > 2 and [list(reply.token_ids) for reply in replies] == [
        case["continuation"] for case in cases
    ]
    assert [reply.cumulative_logprob for reply in replies] == pytest.approx(
        [case["exact"] for case in cases], abs=1e-3
    )


def test_one_token_takes_one_pass(llada):
    with llada.record_passes() as passes:
        llada.llm.generate(
            token_prompt([1, 9]), scoring({"options": {}, "continuation": [30]}), use_tqdm=False
        )
    assert len(passes) == 1


@pytest.mark.parametrize("size", [4, 9])
def test_the_estimator_has_no_bias(size):
    def score(places):
        return sum((place + 1) * len(places) ** 2 for place in places)

    exact = sum(weight * score(places) for places, weight in sample_masks(size, 2**size, 0))
    means = [
        sum(weight * score(places) for places, weight in sample_masks(size, 8, seed))
        for seed in range(2000)
    ]
    assert sum(means) / len(means) == pytest.approx(exact, rel=0.01)
