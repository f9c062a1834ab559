"""How the commands start an engine for a model on the hub."""

from unittest import mock

import pytest
from toys import toy_path

from vllm_blockserve.tools import checkpoints, engine


def test_an_argument_that_only_llm_takes_gets_past_the_download(monkeypatch):
    llm_class = mock.Mock()
    monkeypatch.setattr(engine, "LLM", llm_class)
    monkeypatch.setattr(checkpoints, "is_local", lambda model: False)

    engine.start_llm(str(toy_path("llada")), {"chat_template": "{{ messages }}"})

    assert llm_class.call_args.kwargs["chat_template"] == "{{ messages }}"


def test_an_argument_that_only_llm_takes_gets_past_reading_the_config():
    model_config = engine.read_model_config(str(toy_path("llada")), {"chat_template": "{{ x }}"})

    assert model_config.architecture == "LLaDAModelLM"


def test_an_unknown_engine_argument_is_named_with_a_similar_one():
    with pytest.raises(ValueError, match=r"'max_model_length' is not .* such as 'max_model_len'"):
        engine.start_llm("toy-llada", {"max_model_length": 100})
