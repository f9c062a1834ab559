"""vLLM's `bad_words`, for a model that does not write from left to right."""

from prompts import user_message
from vllm import SamplingParams

REPEAT = "Repeat: apple moon tiger."


def reply(engine, message, bad_words, max_tokens=32):
    params = SamplingParams(max_tokens=max_tokens, bad_words=bad_words)
    (request_output,) = engine.llm.chat(user_message(message), params, use_tqdm=False)
    return request_output.outputs[0].text


def test_a_bad_word_of_one_token_is_banned(engine):
    assert "moon" not in reply(engine, REPEAT, bad_words=["moon"])


def test_a_bad_word_of_several_tokens_bans_only_the_last(engine):
    text = reply(engine, REPEAT, bad_words=["moon tiger"])

    assert text.startswith("Sure: apple moon")
    assert "moon tiger" not in text


def test_a_bad_words_tokens_are_allowed_in_another_order(engine):
    assert reply(engine, REPEAT, bad_words=[]) == "Sure: apple moon tiger."
    assert reply(engine, REPEAT, bad_words=["tiger moon"]) == "Sure: apple moon tiger."


def test_a_bad_word_is_banned_after_a_space_too(llada):
    text = reply(llada, "What is the capital of Peru?", bad_words=["Lima"], max_tokens=8)

    assert text.startswith("It is")
    assert "Lima" not in text
