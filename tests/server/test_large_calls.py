"""Calls with many prompts or choices: they give the right replies, or a 400 that names a limit."""

import re

import pytest
import vllm
from api_clients import BadRequestError, post, stream_chunks
from prompts import random_prompt, user_message

from vllm_blockserve.frontend.choices import GROUP_SIZE

ONE_PASS = {"block_length": 2, "rule": "quota", "steps": 1}
SAMPLED = {"prompt": random_prompt(5), "max_tokens": 2, "temperature": 2, "vllm_xargs": ONE_PASS}
NUM_CHOICES = GROUP_SIZE + 1


@pytest.fixture(scope="module")
def many_choices(server):
    """Each choice's token ids, by its index."""
    response = server.post(**SAMPLED, n=NUM_CHOICES, seed=7, ignore_eos=True, return_token_ids=True)
    return {choice["index"]: choice["token_ids"] for choice in response.json()["choices"]}


@pytest.mark.parametrize("index", [0, GROUP_SIZE - 1, GROUP_SIZE])
def test_a_choice_of_any_group_has_the_seed_plus_its_index(server, many_choices, index):
    assert many_choices[index] == server.generate(**SAMPLED, seed=7 + index)


def test_the_streamed_choices_of_all_groups_are_the_unstreamed_ones(server, many_choices):
    response = server.post(
        **SAMPLED, n=NUM_CHOICES, seed=7, ignore_eos=True, return_token_ids=True, stream=True
    )

    streamed = {index: [] for index in range(NUM_CHOICES)}
    for chunk in stream_chunks(response):
        (choice,) = chunk["choices"]
        streamed[choice["index"]] += choice["token_ids"]
    assert streamed == many_choices


@pytest.mark.skipif(vllm.__version__ >= "0.35", reason="vLLM itself rejects so long a word")
def test_many_prompts_with_a_long_bad_word_are_served(server):
    response = server.post(
        prompt=[[9]] * 128, bad_words=["xq" * 30_000], max_tokens=1, vllm_xargs={"block_length": 1}
    )

    assert len(response.json()["choices"]) == 128


@pytest.mark.parametrize("stream", [False, True])
def test_a_bad_last_prompt_gets_status_400_before_any_prompt_runs(server, stream):
    num_passes_before = server.metrics()["blockserve_passes_total"]

    response = server.post(
        prompt=[[9], [9] * 500],
        max_tokens=8,
        stream=stream,
        vllm_xargs={"template": [5] + [9] * 99},
    )

    assert response.status_code == 400
    assert "max_model_len is 512" in response.text
    assert server.metrics()["blockserve_passes_total"] == num_passes_before


@pytest.mark.parametrize(
    ("fields", "unit"),
    [
        ({"request_id": "a" * 100_000}, "bytes"),
        ({"stop": ["a" * 60_000]}, "bytes"),
        ({"prompt": "fox " * 9000, "truncate_prompt_tokens": 9, "echo": True}, "bytes"),
        ({"vllm_xargs": {"of_another_plugin": [1] * 1000}}, "list entries"),
        ({"bad_words": ["xq" * 200], "max_tokens": 500}, "list entries"),
    ],
    ids=["request_id", "stop", "echo", "vllm_xargs", "bad_words"],
)
def test_what_each_choice_copies_counts_towards_the_calls_limits(server, fields, unit):
    response = server.post(**{"prompt": [9], "n": 16_000, "temperature": 1} | fields)

    assert response.status_code == 400
    assert unit in response.json()["error"]["message"]


def test_a_batch_that_would_copy_too_much_is_rejected_before_any_chat_is_rendered(server):
    body = {"messages": [user_message("a")] * 1000, "user": "a" * 300_000}

    with pytest.raises(BadRequestError, match="bytes of prompts and parameters"):
        post(server, "/v1/chat/completions/batch", body)


def test_items_that_are_scored_together_get_the_scores_that_they_get_alone(server):
    def scores(items):
        body = {"query": "Repeat:", "items": items, "label_token_ids": [7, 8]}
        (response,) = post(server, "/generative_scoring", body)
        return [item["score"] for item in response["data"]]

    alone = scores([" fox"]) + scores([" owl"])

    assert scores([" fox", " owl"]) == pytest.approx(alone, abs=1e-3)


@pytest.mark.parametrize("path", ["/v1/chat/completions", "/v1/messages", "/tokenize"])
def test_more_invalid_entries_make_no_more_errors(server, path):
    def num_errors(num_messages):
        with pytest.raises(BadRequestError) as error:
            post(server, path, {"messages": [1] * num_messages, "max_tokens": 1})
        return re.search(r"(\d+) validation error", str(error.value))[1]

    assert num_errors(1000) == num_errors(1)


@pytest.mark.parametrize(
    ("path", "field"),
    [
        ("/v1/chat/completions", "messages"),
        ("/v1/messages", "messages"),
        ("/v1/responses", "input"),
    ],
)
def test_too_many_messages_are_rejected(server, path, field):
    with pytest.raises(BadRequestError, match=f"{field} has 16385 entries"):
        post(server, path, {field: user_message("a") * 16_385})


def test_a_huge_prompt_is_trimmed_before_it_is_tokenized_and_keeps_its_tokens(server):
    def complete(num_words, **fields):
        prompt = "It is" + " fox" * num_words + " Lima."
        response = server.post(prompt=prompt, truncate_prompt_tokens=9, max_tokens=1, **fields)
        return response.json()["choices"][0]

    huge = complete(50_000, return_token_ids=True)

    assert huge["prompt_token_ids"] == complete(20, return_token_ids=True)["prompt_token_ids"]
    assert len(complete(50_000, echo=True)["text"]) < 100_000
