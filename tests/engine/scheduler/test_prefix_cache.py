"""Block-causal models share the KV of equal prefixes, but only where that KV is the same."""

import pytest
from prompts import greedy_params, random_prompt, token_prompt

PAGE_SIZE = 32


@pytest.fixture(params=["sdar", "fast-dllm-v2", "nemotron-diffusion", "llada2"])
def engine(request, engines):
    yield from engines(request.param).lend()


@pytest.fixture
def sdar(engines):
    yield from engines("sdar").lend()


def cumulative_logprob(engine, prompt, options, **params):
    """This shows a wrong KV even where the tokens stay the same."""
    (output,) = engine.generate_outputs([prompt], greedy_params(8, options, logprobs=0, **params))
    return output.cumulative_logprob


def test_the_tenth_turn_of_a_chat_computes_little_more_than_its_own_message(engine):
    message_len = 23
    options = {"threshold": 0.5}
    history = []

    for turn in range(10):
        prompt = history + random_prompt(message_len, seed=turn)
        with engine.record_passes() as passes:
            reply = engine.generate_one(prompt, greedy_params(18, options))
        history = prompt + reply

    (first_input,) = passes[0].values()
    num_computed_prompt_tokens = len(prompt) - first_input.start_pos
    block_length = engine.scheduler.options.defaults.block_length
    assert num_computed_prompt_tokens <= message_len + PAGE_SIZE + block_length
    uncached_params = greedy_params(18, options, skip_reading_prefix_cache=True)
    assert reply == engine.generate_one(prompt, uncached_params)


def test_parallel_samples_compute_their_prompt_once(engine):
    params = greedy_params(1, {"threshold": 0}, n=8, temperature=1)
    num_tokens_before = engine.scheduler.block_stats.refresh_tokens

    with engine.record_outputs() as batch_outputs:
        engine.llm.generate(token_prompt(random_prompt(330)), params, use_tqdm=False)

    assert len(batch_outputs[0].blocks) == 8
    # One sample computes all 11 pages. The others compute only the last, which is not full.
    num_prefill_tokens = engine.scheduler.block_stats.refresh_tokens - num_tokens_before
    assert num_prefill_tokens < 24 * PAGE_SIZE


@pytest.mark.parametrize("block_length", [48, 64])
def test_a_page_is_not_shared_if_its_block_continues_differently(engine, block_length):
    options = {"block_length": block_length, "threshold": 0}
    first_page = random_prompt(PAGE_SIZE)
    prompts = [first_page + random_prompt(200, seed) for seed in (1, 2)]
    expected = [
        cumulative_logprob(engine, prompt, options, skip_reading_prefix_cache=True)
        for prompt in prompts
    ]

    logprobs = [cumulative_logprob(engine, prompt, options) for prompt in prompts]

    assert logprobs == pytest.approx(expected, abs=1e-3)


def test_pages_are_not_shared_between_block_lengths(engine):
    prompt = random_prompt(130)
    expected = cumulative_logprob(engine, prompt, {"block_length": 8})
    engine.llm.reset_prefix_cache()
    cumulative_logprob(engine, prompt, {"block_length": 16})

    logprob = cumulative_logprob(engine, prompt, {"block_length": 8})

    assert logprob == pytest.approx(expected, abs=1e-3)


def test_a_commit_shares_its_pass_with_the_next_block(sdar):
    with sdar.record_passes() as passes:
        sdar.generate_one(random_prompt(8), greedy_params(12, {"threshold": 0}))

    computed_positions = [
        range(sequence.start_pos, sequence.start_pos + len(sequence.input_ids))
        for batch in passes
        for sequence in batch.values()
    ]
    # SDAR's blocks have 4 tokens, and each takes one pass here.
    assert computed_positions == [range(0, 12), range(8, 16), range(12, 20)]
