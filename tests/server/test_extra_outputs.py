"""The options `decode_order` and `watch`, over HTTP."""

from api_clients import QUESTION, TOKENIZER, stream_comments
from prompts import random_prompt, user_message
from toys import MASK

TWO_PROMPTS_WITH_TWO_CHOICES = {
    "prompt": [random_prompt(9), random_prompt(20, seed=1)],
    "n": 2,
    "temperature": 1,
    "seed": 1,
    "max_tokens": 30,
    "ignore_eos": True,
    "vllm_xargs": {"rule": "quota", "steps": 4, "decode_order": True},
}


def decode_orders(response):
    return [choice["decode_order"] for choice in response.json()["choices"]]


def test_each_choice_has_its_own_decode_order(server):
    orders = decode_orders(server.post(**TWO_PROMPTS_WITH_TWO_CHOICES))

    assert orders[0] != orders[2]  # The first choice of each prompt.
    for order in orders:
        assert len(order) == 30
        assert set(order) == {1, 2, 3, 4}


def test_a_stream_has_the_same_decode_orders_in_comments(server):
    orders = decode_orders(server.post(**TWO_PROMPTS_WITH_TWO_CHOICES))

    comments = stream_comments(server.post(**TWO_PROMPTS_WITH_TWO_CHOICES, stream=True))

    streamed_orders = {comment["index"]: comment["decode_order"] for comment in comments}
    assert streamed_orders == dict(enumerate(orders))


def test_the_decode_order_ends_at_a_stop_string(server):
    response = server.post(
        "messages",
        messages=user_message(QUESTION),
        max_tokens=32,
        stop_sequences=[" 5"],
        vllm_xargs={"decode_order": 1},
    ).json()

    num_output_tokens = response["usage"]["output_tokens"]
    assert num_output_tokens < 12
    assert len(response["decode_order"]) == num_output_tokens


def test_watch_shows_the_open_block_after_each_pass(server):
    four_tokens_per_pass = {"rule": "quota", "steps": 8}
    response = server.post(
        prompt=random_prompt(9),
        max_tokens=32,
        ignore_eos=True,
        stream=True,
        vllm_xargs=four_tokens_per_pass | {"watch": True},
    )

    comments = stream_comments(response)
    assert len(comments) > 2  # The server may merge passes.
    assert sum(comment["tokens"] for comment in comments) == 32
    assert comments[-1]["open_block"] == []
    for comment in comments:
        assert comment["open_block"].count(None) == 32 - 4 * comment["passes"]


def test_watch_shows_a_character_of_several_tokens_at_its_last_token(server):
    template = [MASK, MASK, *TOKENIZER.encode("😀你")]
    options = {"template": template, "rule": "quota", "watch": True, "confidence": "margin"}

    response = server.post(prompt=random_prompt(9), stream=True, vllm_xargs=options)

    open_block = stream_comments(response)[0]["open_block"]
    assert open_block[-7:] == ["", "", "", "😀", "", "", "你"]


def test_a_stream_has_no_comments_by_default(server):
    assert stream_comments(server.post(prompt=random_prompt(9), stream=True)) == []
