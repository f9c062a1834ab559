"""A server's log gives its settings, and its errors say which prompt of a call was rejected."""

import pytest
from prompts import user_message
from toys import MASK


def test_start_up_logs_the_defaults_in_force_once(public_server):
    log = public_server.log.read_text()

    assert log.count("server options: policy=step, max_wait=2.0, kernels=auto, drafts=0\n") == 1
    assert log.count("decoding defaults: block_length=32, rule=threshold, threshold=0.9, ") == 1
    assert log.count("sampling defaults: {'temperature': 0.0}\n") == 1


@pytest.mark.parametrize("text", ["generation_config.json", "custom scheduler"])
def test_start_up_has_no_warning_about_what_the_plugin_has_set(server, text):
    assert text not in server.log.read_text()


def error_of(response):
    assert response.status_code == 400
    return response.json()["error"]


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"prompt": [[7], [7], [99999], [7]]}, "99999"),
        ({"prompt": ["a", "a", " fox" * 600]}, "512"),
        (
            {"prompt": [[7], [7], [7] * 500], "max_tokens": 1}
            | {"vllm_xargs": {"template": [MASK] + [7] * 20}},
            "take 521 positions",
        ),
    ],
    ids=["bad token", "too long", "too long with the template"],
)
def test_a_completions_bad_prompt_is_named(server, fields, cause, stream):
    error = error_of(server.post(stream=stream, **fields))

    assert error["message"].startswith("prompt at index 2: ")
    assert cause in error["message"]


def test_a_batchs_bad_conversation_is_named(server):
    conversations = [user_message("Hi"), user_message(" fox" * 600), user_message("Hi")]

    error = error_of(server.post("chat/completions/batch", messages=conversations))

    assert error["message"].startswith("prompt at index 1: ")


def test_a_bad_option_of_the_whole_call_names_no_prompt(server):
    error = error_of(server.post(prompt=["a", "b"], vllm_xargs={"threshold": 2}))

    assert error["message"].startswith("threshold=2 is not valid")
    assert error["param"] == "threshold"
