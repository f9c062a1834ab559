"""Block-causal families share the KV of equal prefixes, and only where it is the same KV."""

import pytest
from prompts import greedy_params, random_prompt

PAGE = 32


@pytest.fixture(params=["sdar", "fast-dllm-v2", "nemotron-diffusion", "llada2"])
def family(request, engines):
    yield from engines(request.param).lend()


def logprobs(engine, prompt, options, **params):
    return engine.generate_outputs([prompt], greedy_params(8, options, logprobs=0, **params))[
        0
    ].cumulative_logprob


def test_the_tenth_turn_computes_little_more_than_itself(family):
    chat, length = [], family.scheduler.options.defaults.block_length
    for turn in range(10):
        chat += random_prompt(23, turn)
        with family.record_passes() as passes:
            reply = family.generate_one(chat, greedy_params(18, {"threshold": 0.5}))
        chat += reply
    (first_row,) = passes[0].values()
    assert len(chat) - len(reply) - first_row.first <= 23 + PAGE + length
    assert reply == family.generate_one(
        chat[:-18], greedy_params(18, {"threshold": 0.5}, skip_reading_prefix_cache=True)
    )


def test_choices_compute_their_prompt_once(family):
    with family.record_outputs() as results:
        before = family.scheduler.block_stats.refresh_tokens
        family.llm.generate(
            {"prompt_token_ids": random_prompt(330)},
            greedy_params(1, {"threshold": 0}, n=8, temperature=1),
            use_tqdm=False,
        )
    assert (
        len(results[0].blocks) == 8
        and family.scheduler.block_stats.refresh_tokens - before < 2 * 352 + 64
    )


@pytest.mark.parametrize("length", [48, 64])
def test_a_page_is_not_shared_when_its_block_goes_on_differently(family, length):
    options, start = {"block_length": length, "threshold": 0}, random_prompt(PAGE)
    prompts = [start + random_prompt(200, seed) for seed in (1, 2)]
    wanted = [
        logprobs(family, prompt, options, skip_reading_prefix_cache=True) for prompt in prompts
    ]
    assert [logprobs(family, prompt, options) for prompt in prompts] == pytest.approx(
        wanted, abs=1e-3
    )


def test_pages_are_not_shared_between_block_lengths(family):
    wanted = logprobs(family, random_prompt(130), {"block_length": 8})
    family.llm.reset_prefix_cache()
    logprobs(family, random_prompt(130), {"block_length": 16})
    assert logprobs(family, random_prompt(130), {"block_length": 8}) == pytest.approx(
        wanted, abs=1e-3
    )


def test_a_commit_shares_its_pass_with_the_next_block(engines):
    engine = engines("sdar")
    engine.configure()
    with engine.record_passes() as passes:
        engine.generate_one(random_prompt(8), greedy_params(12, {"threshold": 0}))
    assert [(row.start_pos, len(row.input_ids)) for rows in passes for row in rows.values()] == [
        (0, 12),
        (8, 8),
        (12, 8),
    ]
