"""Generation through the OpenAI API of a compiled `vllm serve --scheduler blockserve`."""

import re

import pytest
from api_clients import ANSWER, QUESTION, stream_chunks
from prompts import random_prompt, user_message

LONG_QUESTION = user_message("Count up from 1 to 80.")
LONG_ANSWER = f"Sure: {' '.join(map(str, range(1, 81)))}."
# Settings at which the sampling noise shows in the tokens.
HOT_SAMPLING = {
    "max_tokens": 64,
    "temperature": 2,
    "seed": 1,
    "vllm_xargs": {"rule": "quota", "steps": 8},
}


def chat(server, **fields):
    return server.client.chat.completions.create(model="model", messages=LONG_QUESTION, **fields)


def test_start_up_logs_the_policy_budget_and_capacity_once(server):
    line = (
        r"BlockServe: policy step, budget 4096 tokens, capacity \d+ requests and 2048 tokens of KV"
    )

    assert len(re.findall(line, server.log.read_text())) == 1


def test_requests_that_outgrow_the_kv_cache_are_preempted_and_give_the_same_tokens(server):
    fields = {"max_tokens": 320, "ignore_eos": True, "vllm_xargs": {"rule": "quota", "steps": 4}}
    alone = server.generate(random_prompt(9), **fields)
    num_preemptions_before = server.metrics()["num_preemptions_total"]

    response = server.post(prompt=[random_prompt(9)] * 12, return_token_ids=True, **fields)

    assert [choice["token_ids"] for choice in response.json()["choices"]] == [alone] * 12
    assert server.metrics()["num_preemptions_total"] > num_preemptions_before


@pytest.mark.parametrize("fields", [{}, {"max_tokens": 96}], ids=str)
def test_the_checkpoints_max_new_tokens_does_not_limit_a_chat(server, fields):
    assert chat(server, **fields).choices[0].message.content == LONG_ANSWER


def test_a_completion_defaults_to_16_greedy_tokens_whatever_the_checkpoint_says(server):
    expected = server.generate(random_prompt(9), temperature=0, max_tokens=16)

    assert server.generate(random_prompt(9)) == expected


def test_a_seed_changes_nothing_at_temperature_zero(server):
    def generate(**fields):
        return [
            server.generate(random_prompt(30, seed), **HOT_SAMPLING | fields) for seed in range(3)
        ]

    greedy = generate(temperature=0, seed=None)

    assert generate(temperature=0, seed=42) == greedy
    assert generate(temperature=2, seed=42) != greedy  # So sampling would have shown.


@pytest.mark.parametrize(
    "field",
    [
        {"top_k": 1},
        {"top_p": 0.1},
        {"min_p": 0.9},
        {"presence_penalty": 2},
        {"frequency_penalty": 2},
        {"repetition_penalty": 2},
        {"logit_bias": {"300": 100}},
    ],
    ids=str,
)
def test_each_sampling_field_takes_effect(server, field):
    def changes_the_output(prompt):
        without_field = server.generate(prompt, **HOT_SAMPLING)
        return server.generate(prompt, **HOT_SAMPLING, **field) != without_field

    assert any(changes_the_output(random_prompt(30, seed)) for seed in range(8))


def test_each_choice_has_its_logprobs_and_counts_in_the_usage(server):
    response = chat(server, n=2, temperature=0.5, max_tokens=5, logprobs=True, top_logprobs=3)

    assert len(response.choices) == 2
    for choice in response.choices:
        assert [len(token.top_logprobs) for token in choice.logprobs.content] == [3] * 5
    assert response.usage.completion_tokens == 10


@pytest.mark.parametrize("include_usage", [False, True])
def test_a_streamed_chat_has_the_same_text_and_usage_only_on_request(server, include_usage):
    extra_body = {"vllm_xargs": {"rule": "quota", "steps": 8}}
    usage = chat(server, extra_body=extra_body).usage

    stream_options = {"include_usage": include_usage}
    chunks = list(chat(server, extra_body=extra_body, stream=True, stream_options=stream_options))

    text = "".join(chunk.choices[0].delta.content or "" for chunk in chunks if chunk.choices)
    assert text == LONG_ANSWER
    streamed_usages = [chunk.usage for chunk in chunks if chunk.usage]
    assert len(streamed_usages) == int(include_usage)
    for streamed in streamed_usages:
        assert streamed.prompt_tokens == usage.prompt_tokens
        assert streamed.completion_tokens == usage.completion_tokens


def test_a_streamed_completion_has_the_same_tokens(server):
    response = server.post(
        prompt=random_prompt(9), max_tokens=40, ignore_eos=True, stream=True, return_token_ids=True
    )

    choices = [chunk["choices"][0] for chunk in stream_chunks(response)]
    token_ids = [token_id for choice in choices for token_id in choice["token_ids"]]
    assert token_ids == server.generate(random_prompt(9), max_tokens=40)
    assert choices[-1]["finish_reason"] == "length"


def test_usage_does_not_count_the_rest_of_the_last_block(server):
    messages = [
        {"role": "system", "content": "Notes:" + " note" * 29},
        *user_message("Count up from 3 to 8."),
    ]

    usage = server.post("chat/completions", messages=messages, max_tokens=256).json()["usage"]

    assert usage["prompt_tokens"] == 50
    assert usage["completion_tokens"] == 10


def test_a_chat_can_echo_the_message_that_it_continues(server):
    response = server.post(
        "chat/completions",
        messages=[*user_message(QUESTION), {"role": "assistant", "content": "Sure: 1 2"}],
        echo=True,
        continue_final_message=True,
        add_generation_prompt=False,
    )

    assert response.json()["choices"][0]["message"]["content"] == ANSWER
