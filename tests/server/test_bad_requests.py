"""A bad HTTP request gets status 400 and a message that names the cause. The server goes on."""

import pytest
from prompts import user_message
from toys import MASK
from vllm import envs

MESSAGES = user_message("Count up from 1 to 80.")
TOOL = {"type": "function", "function": {"name": "one", "parameters": {"type": "object"}}}
SCORING = {"logprobs": 0, "vllm_xargs": {"continuation": [9, 10, 11, 12]}}

# Each is a request's fields, and a part of its error message. The server's max_model_len is 512.
BAD_COMPLETIONS = [
    # The prompt and the length.
    ({"prompt": ""}, "empty"),
    ({"prompt": [7] * 600}, "512"),
    ({"prompt": [7, 99999]}, "99999"),
    ({"max_tokens": 600}, "512"),
    ({"max_tokens": 400, "min_tokens": 401}, "min_tokens"),
    # Decoding options.
    ({"vllm_xargs": {"block_length": 8192}}, "block_length=8192 is above max_model_len (512)"),
    ({"max_tokens": 256, "vllm_xargs": {"steps": 8, "threshold": 0.9}}, "steps=8"),
    ({"suffix": "b", "vllm_xargs": {"template": [MASK]}}, "suffix"),
    ({"suffix": " fox" * 500, "max_tokens": 64}, "max_model_len is 512"),
    ({"vllm_xargs": {"template": [MASK, True]}}, "template=[5, True] is not valid"),
    ({"vllm_xargs": {"dynamic_threshold": 0.9}}, "did you mean 'threshold'"),
    ({"topk": 5}, "send it as top_k"),
    # Sampling parameters beside a continuation. At temperature 0, vLLM would reset top_k.
    (SCORING | {"stop_token_ids": [10]}, "stop_token_ids is not supported with continuation"),
    (SCORING | {"repetition_penalty": 1.2}, "drop repetition_penalty=1.2"),
    (SCORING | {"top_k": 5}, "drop top_k=5"),
    # Features that are not supported.
    ({"prompt_logprobs": 1}, "prompt_logprobs"),
    ({"echo": True, "logprobs": 1}, "echo with logprobs"),
    ({"use_beam_search": True, "n": 2}, "beam search"),
    # Limits on size.
    ({"logprobs": 500}, "logprobs"),
    ({"prompt": "a" * 5_000_000, "truncate_prompt_tokens": 100}, "the limit is 4202496"),
    ({"vllm_xargs": {f"k{index}": 1 for index in range(100_000)}}, "the limit is 256"),
    ({"allowed_token_ids": [7] * 1_000_000, "n": 64, "temperature": 1}, "the limit is 262144"),
    ({"prompt": ["a"] * 20_000}, "1024"),
    ({"prompt": ["a"] * 3, "n": 8000, "temperature": 1}, "24000 choices"),
]
BAD_CHATS = [
    ({"use_beam_search": True}, "beam search"),
    ({"length_penalty": 2}, "length_penalty"),
    ({"bad_words": [" "]}, "bad_words"),
    ({"tools": [TOOL]}, "tool"),
    ({"kv_transfer_params": {"a": 1}}, "kv_transfer_params"),
    ({"vllm_xargs": {"treshold": 0.5}}, "did you mean 'threshold'"),
    ({"threshold": 0.5}, "vllm_xargs"),
    ({"structured_outputs": {"regex": "("}}, "regex"),
]


def message_as_id(value):
    return value if isinstance(value, str) else ""


def assert_rejected(response, message):
    assert response.status_code == 400
    assert message in response.json()["error"]["message"]


def assert_still_serves(server):
    assert len(server.generate([1, 9], max_tokens=2, vllm_xargs={"threshold": 0})) == 2


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(("fields", "message"), BAD_COMPLETIONS, ids=message_as_id)
def test_a_bad_completion_is_rejected(server, fields, message, stream):
    response = server.post(stream=stream, **{"prompt": "a"} | fields)

    assert_rejected(response, message)
    assert_still_serves(server)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(("fields", "message"), BAD_CHATS, ids=message_as_id)
def test_a_bad_chat_is_rejected(server, fields, message, stream):
    response = server.post("chat/completions", messages=MESSAGES, stream=stream, **fields)

    assert_rejected(response, message)
    assert_still_serves(server)


def test_several_choices_without_a_temperature_are_told_of_the_default(server):
    response = server.post(prompt="a", n=2)

    assert_rejected(response, "default temperature is 0")
    assert_rejected(response, "send a temperature")


def test_the_models_end_tokens_count_towards_vllms_limit_on_stop_tokens(server):
    limit = getattr(envs, "VLLM_MAX_STOP_TOKEN_IDS", None)  # vLLM 0.32 has none.
    num_stop_tokens = limit or 128

    response = server.post(
        prompt="a", max_tokens=2, stop_token_ids=list(range(500, 500 + num_stop_tokens))
    )

    assert response.status_code == (400 if limit else 200)
    assert_still_serves(server)
